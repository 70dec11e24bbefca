"""One design serves every test: a measured p, a reference from a file, a preview and specs."""

import contextlib
import importlib
import io
import json
import re

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.design.attempts import script_for
from lpvdpc_jax.design.job import as_references, job_on
from lpvdpc_jax.design.on_the_job import job_notes
from lpvdpc_jax.design.rehearsal import Outcome, Runs
from lpvdpc_jax.design.responses import responses_against
from lpvdpc_jax.design.settings import _with_room
from lpvdpc_jax.design.verdict import objections_to_twin
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.trials import Trials
from tests.support import hoist
from tests.support.exported import Library, missing
from tests.support.samples import SAMPLES

ROUTE = vars(importlib.import_module("lpvdpc_jax.design.route"))
SPECS = ["overshoot<=0.04", "settling_time(0.05)<=25"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    words = [*hoist.write_files(folder := tmp_path_factory.mktemp("job")), "--spec", *SPECS]
    words += ["-o", folder / "c.npz", "--save-design", folder / "design.npz", "--json"]
    with contextlib.redirect_stdout(out := io.StringIO()):
        assert main(["design", *map(str, words)]) == 0, out.getvalue()
    assert json.loads(out.getvalue())["candidates"][0]["result"] == "chosen"
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return dpc.load(folder / "design.npz")


def on_the_plant(policy, preview=True):
    options = {"p": hoist.masses(221, 5), "noise": hoist.NOISE, "key": jax.random.key(0)}
    scenario = dpc.Scenario(hoist.PLANT, hoist.REFERENCE, **options, preview=preview)
    return dpc.simulate(policy, scenario), scenario


def test_the_coefficients_follow_p_as_the_plants_do(result):
    levels, found = responses_against(result.twin._ensemble, 0)
    k = np.arange(found.shape[2])
    exact = (1 - (1 - 0.25 / levels[:, None]) ** k) / levels[:, None]
    assert np.ptp(levels) > 2 and "curves of degree" in str(result.learned)
    np.testing.assert_allclose(np.median(found, axis=1)[..., 0, 0], exact, rtol=0.08)
    u, y, p = hoist.record(304, seed=1)
    free = result.learned.simulate(dpc.Trajectory(u[:20], y[:20], p[:20]), u[20:], p[20:])
    assert np.abs(free[:, 0] - y[20:]).mean() < 0.015


def test_far_beyond_the_record_a_curve_is_held(result):
    curves = result.controller.predictor.curves
    np.testing.assert_array_equal(curves(np.array([-5.0])), curves(np.array([0.01])))
    np.testing.assert_array_equal(curves(np.array([50.0])), curves(np.array([1e9])))
    with pytest.raises(ValueError, match="curves of it"):
        result.controller.replace(scheduling=dpc.Tube(bounds=(1.0, 2.0)))


def test_it_meets_its_specifications_on_the_true_plant_and_gains_by_the_preview(result):
    run, blind = (on_the_plant(result.controller, preview)[0] for preview in (True, False))
    error = dpc.metrics.absolute_error()
    assert dpc.metrics.overshoot()(run) <= 0.04 and dpc.metrics.settling_time(0.05)(run) <= 25
    assert error(run) < 0.85 * error(blind)
    assert "meet all specifications" in " ".join(result.findings)


def test_the_rival_is_scheduled_and_looks_ahead(result):
    pid, error = result.pid, dpc.metrics.absolute_error()
    assert pid.p_factors[0, 0] > 1.3 and pid.lead > 0  # A heavy load needs more gain.
    fixed = replaced(pid, p_factors=np.ones((3, 1)))
    assert error(on_the_plant(pid)[0]) < error(on_the_plant(fixed)[0])


def test_a_future_p_is_answered_on_the_sample_that_it_comes_into_view(result):
    controller = result.controller
    past, horizon = controller.predictor.past, controller.predictor.horizon
    rest = dpc.Trajectory(np.full(past, 0.4), np.full(past, 0.4), np.ones(past))
    state, p = controller.init(rest), np.where(np.arange(horizon) < 3, 1.0, 2.0)
    held, told, short = (controller.step(state, 0.4, 0.4, p=x)[1].u for x in (1.0, p, p[:4]))
    assert np.ptp(held) < 0.02 and told[-3, 0] == pytest.approx(0.8, rel=0.15)
    np.testing.assert_array_equal(short, told)


def test_a_study_real_time_and_c_give_the_same_inputs(result, folder):
    run, scenario = on_the_plant(controller := dpc.load(folder / "c.npz"))
    past, horizon, p = controller.predictor.past, controller.predictor.horizon, scenario.p
    rest = dpc.Trajectory(np.zeros(past), np.zeros(past), np.full(past, p[0, 0]))
    loops = [(dpc.RealTime(controller, rest), 1e-8)]
    if not missing("cc"):
        assert main(["export", str(folder / "c.npz"), "-o", str(folder / "c")]) == 0
        loops.append((Library(folder / "c"), 2e-2))
        loops[-1][0].init(np.zeros(1), np.zeros(1), np.asarray(p[0]))
    for k in range(100):
        ahead = [np.array(x[k : k + horizon]) for x in (scenario.reference, p)]
        for loop, tolerance in loops:
            u = loop.step(np.asarray(run.measurement[k]), ahead[0], p=ahead[1])[0]
            assert u == pytest.approx(np.asarray(run.u[k]), abs=tolerance)


def test_the_report_shows_the_job_the_candidates_and_the_response_against_p(result, folder):
    page = (folder / "c.html").read_text(encoding="utf-8")
    order = ["for the given reference", "The job on the twin", "overshoot&lt;=0.04"]
    order += ["against the measured signal", "Candidates", "middle of &#x27;&lt;mass&gt;"]
    assert sorted(order, key=page.index) == order and "<mass>" not in page
    result.report(folder / "again.html")
    pages = (page, (folder / "again.html").read_text(encoding="utf-8"))
    assert len({re.sub(r"Written on \S+", "", each) for each in pages}) == 1
    table = result.candidates.to_pandas()
    assert table.horizon[0] == result.controller.predictor.horizon and table.horizon.nunique() > 1


def test_a_specification_that_cannot_be_met_is_named(result):
    specs = {"calm": dpc.metrics.overshoot() <= 1, "exact": dpc.metrics.absolute_error() <= 1e-3}
    strict = result.retune(specs=specs, progress=False)
    assert not strict.trusted and "meet the specification 'exact'" in strict.findings[0]


def test_a_reference_far_beyond_the_record_is_an_objection(result):
    work = result._work
    assert not list(objections_to_twin(work.twin, work.brief))
    kelvin = work.brief._replace(references=(work.brief.references[0] + 273,))
    assert "check the reference's units" in next(objections_to_twin(work.twin, kelvin)).remedy


def test_a_reference_that_the_limits_cannot_reach_is_a_finding(result):
    work, (blank, y) = result._work, np.zeros((2, 1, 100, 1))
    script = script_for(work.brief, work.twin, None)

    def said(pinned):
        u = np.where(np.arange(100)[:, None] < pinned, 4.0, 1.0) + blank
        outcome = Outcome(None, Runs(u, y, y + 0.1, None, None, None), None, None, None)
        return " ".join(job_notes(script, work.brief, outcome))

    assert "In 40 % of the job" in said(40) and "of the job" not in said(10)


def test_a_long_reference_is_cut_to_the_pieces_that_move_and_each_starts_at_rest(result):
    twin, long = result.twin._ensemble, np.full((100_000, 1), 0.2)
    long[70_000:70_100] = 0.6
    job = job_on(twin, (long,), np.array([[-4.0], [4.0]]))
    assert job.cut and job.references.size < 25_000 and job.references.max() == 0.6
    resting = 0.2 * twin.levels[0, 0], 0.2
    np.testing.assert_allclose(job.starts[0], np.tile(resting, (5, 1)), rtol=0.05)


def test_references_come_alone_or_in_a_list_and_without_their_zones():
    def shapes(given, ny=1, zones=(), rows=1):
        return [each.shape for each in as_references(given, ny, zones, rows)]

    assert shapes([0.0, 1, 1]) == shapes([[0.0], [1], [1]]) == [(3, 1)]
    assert shapes([np.zeros(5), np.zeros((8, 1))], rows=2) == [(3, 1), (4, 1)]
    assert shapes(np.zeros(5), 2, (0,)) == shapes([[np.nan, 1.0]] * 5, 2, (0,)) == [(5, 2)]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"reference": np.zeros((9, 2))}, r"shape \(time, 1\)"),
        ({"reference": 1.0}, "reference must have shape"),
        ({"reference": [0, np.nan, 1]}, "reference"),
        ({"preview": "no"}, "True or False"),
        ({"specs": {"calm": dpc.metrics.overshoot("level") <= 0.1}}, "'level'"),
        ({"specs": {"calm": dpc.metrics.overshoot()}}, "must be such as"),
    ],
)
def test_a_faulty_job_is_told_before_the_work(job, message, monkeypatch):
    monkeypatch.setitem(ROUTE, "prepared", None)
    with pytest.raises((ValueError, TypeError), match=message):
        dpc.design(dpc.Trajectory(*hoist.record(200)), dpc.Limits((-4, 4)), **job)


@pytest.mark.parametrize(("given", "expected"), [({}, 100), ({"slack_weight": 1e6}, 1e6)])
def test_only_a_default_slack_weight_is_lowered_for_a_zone(given, expected, monkeypatch):
    kept = dpc.load(SAMPLES / "design-v2.npz")

    def stop(brief, *_):
        raise InterruptedError(float(_with_room(brief, kept._work.twin).slack_weight))

    for name, stand_in in (("_twins", stop), ("quicker", lambda *_: [])):
        monkeypatch.setitem(ROUTE, name, stand_in)
    monkeypatch.setitem(ROUTE, "identify", lambda *_: kept._work.family.plant)
    data = dpc.Trajectory(*np.random.default_rng(0).normal(size=(2, 200, 2)))
    with pytest.raises(InterruptedError) as stopped:
        dpc.design(data, dpc.Limits((-1, 1), (-1, 1), **given), zones=[1], progress=False)
    assert stopped.value.args == (expected,)


def test_the_descent_follows_a_valley_to_a_bound_within_its_trials():
    def evaluate(x):
        loss = 1 + 5 * (x[0] - x[1]) ** 2 + 0.1 * (x[0] + x[1] - 4) ** 2 + (x[2] + 1) ** 2
        return Evaluation(loss, np.zeros(0), 0, 0, np.zeros(0))

    (trials := Trials(evaluate, [np.array([0.0, 0, 1])])).descend(np.array([-7, -7, 0]), 100)
    np.testing.assert_allclose(trials.best, [2, 2, 0], atol=0.5)
    assert len(trials.known) <= 104 and trials.best[2] == 0


def test_the_kept_samples_with_curves_open_whole():
    expected = json.loads((SAMPLES / "design-v3-answers.json").read_text())
    kept, twin = dpc.load(SAMPLES / "design-v3.npz"), dpc.load(SAMPLES / "twin-v3.npz")
    for controller in (kept.controller, dpc.load(SAMPLES / "controller-v4-curves.npz")):
        np.testing.assert_allclose(hoist.inputs_of(controller), expected["inputs"], rtol=1e-8)
    for each in (kept.twin, twin):
        y = each.record(np.ones(20), np.linspace(1, 2, 20), x0=0.0).y[-1, 0]
        assert y == pytest.approx(expected["y"], rel=1e-9)
    assert kept.trusted and [row["loss"] for row in kept.candidates] == expected["losses"]
    assert kept.pid.p_factors.tolist() == expected["p_factors"] and kept._work.brief.preview
    np.testing.assert_allclose(kept._work.brief.references[0][:, 0], hoist.REFERENCE, atol=1e-6)
