"""FMUs, as FMPy imports them."""

import contextlib
import shutil
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave, fmi2Warning
from fmpy.validation import validate_fmu

import lpvdpc_jax as dpc
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.export import fmu, route
from lpvdpc_jax.export.sources import template
from tests.support import oven
from tests.support.exported import missing, run

pytestmark = pytest.mark.skipif(bool(missing("cc")), reason="there is no C compiler")

ODD = {"u": ['<a b="c">&amp;', "load\x00\n"], "y": ["温度 ]]> °C"], "p": ["$name */"]}


class Instance:
    def __init__(self, path, folder, starts):
        about = fmpy.read_model_description(path)
        self.at = {each.name: each.valueReference for each in about.modelVariables}
        self.unit = FMU2Slave(
            guid=about.guid,
            unzipDirectory=fmpy.extract(path, folder) if not folder.exists() else folder,
            modelIdentifier=about.coSimulation.modelIdentifier,
        )
        self.unit.instantiate()
        self.unit.setupExperiment(startTime=0.0)
        self.set(starts)
        self.unit.enterInitializationMode()
        self.unit.exitInitializationMode()

    def set(self, values):
        self.unit.setReal([self.at[name] for name in values], list(values.values()))

    def step(self, time, size, values, output):
        self.set(values)
        self.unit.doStep(time, size)
        return self.unit.getReal([self.at[output]])[0]

    @property
    def status(self):
        return self.unit.getInteger([self.at["controller.status"]])[0]

    def close(self):
        self.unit.terminate()
        self.unit.freeInstance()


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    path = tmp_path_factory.mktemp("fmu") / "oven.fmu"
    assert main(["export", str(oven.SAMPLE), "-o", str(path)]) == 0
    return path


def test_two_instances_each_give_real_times_inputs(heater, tmp_path):
    """The second is stepped four times for each sample, and its sensor fails."""
    assert validate_fmu(str(heater)) == []
    controller, starts = dpc.load(oven.SAMPLE), {"start.heater": oven.HOLDING}
    loop, folder, units = dpc.RealTime(controller, oven.at_rest(controller)), tmp_path / "u", []
    with contextlib.ExitStack() as stack:
        units += [
            stack.enter_context(contextlib.closing(Instance(heater, folder, starts))) for _ in "ab"
        ]
        found = {"own": [], "other": [], "readings": []}

        def policy(k, y):
            wrong, size = y if k < 100 else -40.0, oven.DT / 4
            given = {"temp": wrong, "reference.temp": 110.0}
            other = [units[1].step((4 * k + j) * size, size, given, "heater") for j in range(4)]
            own = units[0].step(
                k * oven.DT, oven.DT, {"temp": y, "reference.temp": 150.0}, "heater"
            )
            assert len(set(other)) == 1
            for name, value in zip(found, (own, other[0], (y, wrong)), strict=True):
                found[name].append(value)
            return own

        assert abs(oven.run(policy, 250)[-1] - 150) < 1
        statuses = [each.status for each in units]
    assert statuses == [dpc.Status.SOLVED, dpc.Status.FAULT]
    for name, goal, readings in zip(
        found, (150.0, 110.0), np.array(found["readings"]).T, strict=False
    ):
        loop.reset(oven.at_rest(controller, y=readings[0]))
        np.testing.assert_allclose(
            found[name], [loop.step(y, goal)[0][0] for y in readings], 0, 1e-9
        )


def test_fmpy_simulates_it_and_a_state_can_be_taken_back(heater, tmp_path):
    starts = {"start.heater": 40.0, "temp": 120.0, "reference.temp": 125.0}
    result = fmpy.simulate_fmu(str(heater), stop_time=20, start_values=starts)
    assert np.diff(result["time"]).max() == oven.DT
    assert result["heater"][0] == 40 and 40 < result["heater"][-1] <= 100
    with contextlib.closing(Instance(heater, tmp_path / "u", starts)) as one:
        state, first = one.unit.getFMUstate(), one.step(0, oven.DT, {}, "heater")
        one.step(oven.DT, oven.DT, {}, "heater")
        one.unit.setFMUstate(state)
        one.unit.freeFMUstate(state)
        assert one.step(0, oven.DT, {}, "heater") == first == result["heater"][1]


@pytest.mark.parametrize(("start", "limit"), [(150.0, 100.0), (-5.0, 0.0)])
def test_a_start_beyond_the_limits_is_never_an_output(heater, tmp_path, start, limit):
    """The plant is still taken to have rested under it."""
    given = {"start.heater": start, "temp": np.nan, "reference.temp": 130.0}
    with contextlib.closing(Instance(heater, tmp_path / "u", given)) as one:
        assert one.unit.getReal([one.at["heater"]]) == [limit]
        assert [one.step(k * oven.DT, oven.DT, {}, "heater") for k in range(3)] == [limit] * 3
        assert one.status == dpc.Status.NONFINITE
        late = one.step(3 * oven.DT, oven.DT, {"temp": 130.0}, "heater")
    with contextlib.closing(Instance(heater, tmp_path / "u", given | {"temp": 130.0})) as one:
        assert one.step(0, oven.DT, {}, "heater") == late


def test_a_wild_set_point_gives_a_status_and_the_last_good_one_is_held(heater, tmp_path):
    found, given = [], {"start.heater": oven.HOLDING, "temp": 130.0, "reference.temp": 131.0}
    for later, status in ((131.0, dpc.Status.SOLVED), (2.7e23, dpc.Status.NONFINITE)):
        with contextlib.closing(Instance(heater, tmp_path / "u", given)) as one:
            one.step(0, oven.DT, {}, "heater")
            changed = {"reference.temp": later}
            found.append([one.step(k * oven.DT, oven.DT, changed, "heater") for k in range(1, 6)])
            assert one.status == status
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("apart", "size", "warnings"), [(1, 1, 0), (0.995, 0.995, 0), (1.005, 1.005, 1), (2, 1, 1)]
)
def test_it_warns_once_if_samples_are_skipped(heater, tmp_path, apart, size, warnings):
    with contextlib.closing(Instance(heater, tmp_path / "u", {"temp": np.nan})) as one:
        times = apart * oven.DT * np.arange(300)
        answers = [one.unit.fmi2DoStep(one.unit.component, t, size * oven.DT, 1) for t in times]
    assert answers.count(fmi2Warning) == warnings


def test_its_sources_have_the_standards_prefix(heater, tmp_path):
    """FMPy's header leaves the prefix out, so one name is made here as the standard makes it."""
    folder = Path(fmpy.extract(heater, tmp_path)) / "sources"
    (folder / "fmi2Functions.h").write_text(
        template("fmi2_types.h") + "#ifdef FMI2_FUNCTION_PREFIX\n"
        "#define JOINED(a, b) a##b\n#define JOIN(a, b) JOINED(a, b)\n"
        "#define fmi2DoStep JOIN(FMI2_FUNCTION_PREFIX, fmi2DoStep)\n#endif\n"
    )
    for flags, name in (([], "oven_fmi2DoStep"), (["-DDISABLE_PREFIX"], "fmi2DoStep")):
        assert f"fmi2Status {name}(" in run("cc", "-E", "-P", *flags, "oven_fmu.c", folder=folder)


def test_its_sources_agree_with_the_standards_header(heater, tmp_path):
    headers = Path(fmpy.__file__).parent / "c-code"
    folder = Path(fmpy.extract(heater, tmp_path)) / "sources"
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-fsyntax-only", f"-I{headers}"]
    assert run("cc", *flags, "oven_fmu.c", folder=folder) == ""


def test_odd_names_stay_text_with_a_load_and_a_scheduling_signal(tmp_path):
    rng = np.random.default_rng(0)
    u, p, y = rng.uniform(-1, 1, (200, 2)), rng.uniform(0, 1, 200), np.zeros(201)
    for k in range(200):
        y[k + 1] = (0.6 + 0.2 * p[k]) * y[k] + 0.4 * u[k, 0] + 0.2 * u[k, 1]
    predictor = dpc.Predictor(dpc.DataDictionary(dpc.Trajectory(u, y[:-1], p, names=ODD), 1, 4))
    options = {"measured": [1], "solver": dpc.ActiveSet()}
    controller = dpc.Controller(predictor, dpc.Cost(1.0, rate=0.1), dpc.Limits((-1, 1)), **options)
    dpc.export_fmu(controller, path := tmp_path / "my unit.fmu")
    assert validate_fmu(str(path)) == []
    (moved, _), (output,), (signal,) = ODD.values()
    given = {output: 0.2, f"reference.{output}": 0.5, r"load\x00\n": -0.3, signal: 0.7}
    with contextlib.closing(Instance(path, tmp_path / "u", {f"start.{moved}": 0.1})) as one:
        found = [one.step(k, 1.0, given, moved) for k in range(3)]
    loop = dpc.RealTime(controller, dpc.Trajectory([[0.1, -0.3]], [0.2], [0.7]))
    wanted = [loop.step(0.2, 0.5, p=0.7, disturbance=-0.3)[0][0] for _ in range(3)]
    np.testing.assert_allclose(found, wanted, 0, 1e-9)


def test_without_a_compiler_it_has_sources_and_no_other_file_is_lost(
    disc, heater, tmp_path, monkeypatch
):
    for module in (fmu, route):
        monkeypatch.setattr(module, "find_compiler", lambda: None)
    with pytest.warns(RuntimeWarning, match="only its sources"):
        dpc.export_fmu(disc.controller, path := shutil.copy(heater, tmp_path / "a.fmu"))
    with zipfile.ZipFile(path) as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {
            "sources",
            "modelDescription.xml",
        }
    path.write_text("mine")
    with pytest.raises(ValueError, match="would be lost"):
        dpc.export_fmu(disc.controller, path)
