import json
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.export import route
from tests.support.exported import ARM_TOOLS, Library, missing, on_cortex_m4, run, under_sanitisers
from tests.support.programs import first_order_controller

pytestmark = pytest.mark.skipif(bool(missing("cc")), reason="there is no C compiler")

HOSTILE = {"u": ["a */ int x; /*", "b??/\n#error"], "y": ["°C \\"], "p": ["$name"]}


def needs(*tools):
    return pytest.mark.skipif(bool(missing(*tools)), reason=f"it needs {', '.join(tools)}")


@pytest.fixture(scope="module")
def small(disc, tmp_path_factory):
    """The paper's disc, in float32."""
    result = dpc.export_c(disc.controller, folder := tmp_path_factory.mktemp("disc") / "new")
    assert result.passed and 0 < result.largest_difference < 1e-5 and "passed" in str(result)
    return folder


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    """In float64, with a disturbance, an external p, and every kind of limit."""
    rng = np.random.default_rng(0)
    u, p, y = rng.uniform(-1, 1, (300, 2)), rng.uniform(0, 1, 300), np.zeros(301)
    for k in range(300):
        y[k + 1] = (0.6 + 0.2 * p[k]) * y[k] + 0.4 * u[k, 0] + 0.2 * u[k, 1]
    data = dpc.Trajectory(u, y[:-1], p, 0.1, names=HOSTILE)
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, 1, 7)),
        dpc.Cost(1.0, 0.01, rate=0.1),
        dpc.Limits(u=(-0.7, 0.7), y=(-0.8, 0.8), rate=(-0.4, 0.4), onset=2),
        measured=[1],
    )
    folder = tmp_path_factory.mktemp("rich")
    with pytest.warns(UserWarning, match="ActiveSet solver in place of OSQP"):
        assert dpc.export_c(controller, folder, precision="float64").passed
    return controller, folder


@pytest.mark.parametrize(
    "compiler",
    [
        pytest.param(("gcc", "-std=c99", "-Og"), marks=needs("gcc"), id="gcc"),
        pytest.param(("clang", "-std=c99"), marks=needs("clang"), id="clang"),
        pytest.param(("g++", "-std=c++11", "-fsyntax-only", "-xc++"), marks=needs("g++"), id="C++"),
    ],
)
def test_it_compiles_without_a_warning(small, rich, compiler):
    for folder in (small, rich[1]):
        files = ("controller.c", "controller_example.c", "controller_test.c")
        assert run(*compiler, "-pedantic", "-Wall", "-Wextra", "-c", *files, folder=folder) == ""


@pytest.mark.parametrize("flag", ["-ffast-math", "-D_M_FP_FAST"])  # MSVC's /fp:fast defines that.
def test_fast_math_is_refused(small, flag):
    with pytest.raises(AssertionError, match="must be able to see NaN"):
        run("cc", flag, "-fsyntax-only", "controller.c", folder=small)


def test_no_static_table_holds_nan(small):
    """Recent Windows SDKs define NAN as a call."""
    text = "".join(path.read_text() for path in small.glob("controller*.c"))
    tables = re.findall(r"static const [^;(]*= \{[^;]*;", text)
    assert any("recorded_y" in each for each in tables) and "NAN" not in "".join(tables)


@needs("nm")
def test_the_example_runs_and_there_is_no_heap_or_mutable_global(rich):
    run("cc", "-c", "controller.c", folder=rich[1])
    symbols = [line.split()[-2:] for line in run("nm", "controller.o", folder=rich[1]).splitlines()]
    assert {kind.upper() for kind, _ in symbols} <= set("TRSU")
    assert not any("alloc" in name or "printf" in name for _, name in symbols)
    run("cc", "controller.o", "controller_example.c", "-lm", "-o", "example", folder=rich[1])
    assert run("./example", folder=rich[1]).count(", solved") == 5
    header = (rich[1] / "controller.h").read_text()
    assert '"a <U+002A>/ int x; /<U+002A>"' in header and "every 0.1 s" in header


def test_it_gives_real_times_answers_with_every_kind_of_signal(rich):
    controller, rng = rich[0].replace(solver=dpc.ActiveSet()), np.random.default_rng(1)
    ours, theirs = (
        Library(rich[1]),
        dpc.RealTime(controller, dpc.Trajectory([[0.1, 0.2]], [0.3], [0.4])),
    )
    assert ours.init([np.nan, 0.2], 0.3, 0.4) == dpc.Status.NONFINITE
    assert ours.init([0.1, 0.2], 0.3, 0.4) == dpc.Status.SOLVED
    statuses = set()
    for k in range(200):
        y, reference = rng.normal(0, 0.7) * (np.nan if k % 17 == 5 else 1), rng.normal(size=(7, 1))
        given = {"p": rng.uniform(0, 1, (7, 1)), "disturbance": rng.normal(0, 0.3, 1)}
        given |= (
            {"applied": rng.normal(0, 0.7, 2)} if k % 3 else {"u_reference": rng.normal(size=2)}
        )
        reference[3:] = reference[2]
        (u, status), expected = (
            ours.step(y, reference[:3], **given),
            theirs.step(y, reference, **given),
        )
        np.testing.assert_allclose(u, expected[0], rtol=0, atol=1e-9)
        assert status == expected[1]
        statuses.add(status.name)
    assert statuses == {"SOLVED", "RELAXED", "INFEASIBLE", "NONFINITE"}
    assert ours.step(0.0, 0.0)[1] == dpc.Status.NONFINITE  # p and the disturbance are missing.
    for p, outside in ((0.5, 0), (3.0, 1)):
        ours.step(0.0, 0.0, p=p, disturbance=0.0)
        assert ours.c.controller_extrapolated(ours.state.ctypes) == outside


def test_absurd_signals_break_no_limit_and_no_rule_of_c(small):
    counts = under_sanitisers(small, 10_000, 1, -0.25, 0.25)
    assert sum(counts) == 10_000 and min(counts[0], counts[1], counts[5]) > 100


@needs(*ARM_TOOLS)
def test_the_disc_fits_a_cortex_m4(small):
    found = on_cortex_m4(small)
    assert found.failed_steps == 0 and found.instructions.min() > 1000
    assert found.ram <= 4000 and found.flash <= 48_000


def test_float32_keeps_its_accuracy_far_from_zero(tmp_path):
    def plant(y, u):
        off = y - 101_325
        return 101_325 + 1.7 * off[-1] - 0.72 * off[-2] + (1 + off[-1] / 200) * (u - 5000) / 50

    u, y = (
        5000 + np.repeat(np.random.default_rng(0).uniform(-50, 50, 40), 10),
        np.full(2, 101_325.0),
    )
    for value in u[:-1]:
        y = np.append(y, plant(y, value))

    def schedule(y):
        return (y - 101_325) / 40

    data = dpc.Trajectory(u, y[1:] + np.random.default_rng(1).normal(0, 0.01, 400))
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data.with_schedule(schedule), 2, 8), affine=True),
        dpc.Cost(1.0, 0.01),
        dpc.Limits(u=(4950.1, 5049.9), y=(101_280, 101_350)),
        scheduling=dpc.Frozen(schedule),
        solver=dpc.ActiveSet(),
        offset_free=True,
        reference_filter=dpc.ReferenceFilter(0.3),
    )
    assert dpc.export_c(controller, tmp_path).passed
    ours, y = Library(tmp_path), np.full(2, 101_325.0)
    ours.init(5000, y[0])
    for reference, reached in ((101_290, 101_290), (101_365, 101_350)):
        for _ in range(80):
            (u,), _ = ours.step(y[-1], reference)
            y = np.append(y, plant(y, u))
            assert 4950.1 <= u <= 5049.9
        assert np.abs(y[-10:] - reached).max() < 0.02  # A float32 has steps of 0.008 there.


def test_the_command_exports_a_learned_controller_under_another_name(tmp_path, capsys):
    saved = Path(__file__).parents[1] / "samples" / "controller-v2-learned.npz"
    flags = ["-o", str(tmp_path), "--name", "oven", "--precision", "float64", "--json"]
    assert main(["export", str(saved), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["passed"] and found["largest_difference"] < 1e-9
    assert "int oven_step(oven_state *state" in Path(found["files"][0]).read_text()


def test_a_self_test_that_fails_or_cannot_run_is_told(tmp_path, monkeypatch):
    record = route.record
    monkeypatch.setattr(route, "record", lambda *args: (r := record(*args))._replace(u=r.u + 1))
    with pytest.warns(RuntimeWarning, match="fails 48 steps"):
        assert dpc.export_c(first_order_controller(), tmp_path).passed is False
    monkeypatch.setenv("CC", "false")
    with pytest.warns(RuntimeWarning, match="could not be built"):
        assert dpc.export_c(first_order_controller(), tmp_path).passed is None


def test_what_cannot_be_exported_is_refused_before_any_file(disc, tmp_path):
    def spectral(y):
        return dpc.sinc(y) + 0 * jnp.fft.fft(jnp.tile(y, 2)).real[:1]

    controller, dictionary = disc.controller, disc.controller.predictor.dictionary
    direct = dpc.Predictor(dictionary, direct=dpc.Direct(two_norm=1.0))
    for refused, options, message in (
        (controller.replace(predictor=direct), {}, "direct form"),
        (controller.replace(adaptation=dpc.Adaptation(forgetting=0.99)), {}, "Adaptation"),
        (controller.replace(scheduling=dpc.Frozen(spectral)), {}, "complex"),
        (controller, {"name": "../a"}, "name must be"),
        (controller, {"name": "math"}, "standard header"),
        (controller, {"precision": "float16"}, "precision"),
    ):
        with pytest.raises(ValueError, match=message):
            dpc.export_c(refused, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
    (tmp_path / "controller.c").write_text("int main(void);")
    with pytest.raises(ValueError, match="would be lost"):
        dpc.export_c(controller, tmp_path)
