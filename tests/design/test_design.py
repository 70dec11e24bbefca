"""A design takes a while, so two serve every test: the demo's, and one that is not trusted."""

import contextlib
import datetime
import hashlib
import importlib.metadata
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import lpvdpc_jax as dpc
from benchmarks import faults
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.cli import design as command
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.cli.oven import oven
from lpvdpc_jax.design.aims import loss_of
from lpvdpc_jax.design.backoff import find_margins, share_bound
from lpvdpc_jax.design.glossary import loss_table
from lpvdpc_jax.design.horizon import onset_of
from lpvdpc_jax.design.rehearsal import Outcome, Rehearsal, Runs, Stage
from lpvdpc_jax.design.responses import pairing
from lpvdpc_jax.design.script import Script
from lpvdpc_jax.design.stability import stability_of
from lpvdpc_jax.design.verdict import (
    input_limits,
    objections_to,
    objections_to_margins,
    objections_to_stability,
)
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.storage.files import load_controller

HOSTILE = "<script>$x^$</script>"


def run(*arguments, result=None):
    """The command's exit code, its output, and the design, which may be given."""
    made, out, err = [], io.StringIO(), io.StringIO()

    def design(*arguments, **options):
        made.append(result or dpc.design(*arguments, **options))
        return made[0]

    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        patch.setattr(command, "design", design)
        code = main([*map(str, arguments), "--json"])
    data = json.loads(out.getvalue())
    return SimpleNamespace(code=code, data=data, err=err.getvalue(), result=made and made[0])


def write_log(path, u, y, name="y"):
    np.savetxt(path, np.column_stack([u, y]), "%.8g", ",", header=f"u,{name}", comments="")
    return ["design", path, "--u", "u", "--y", 1, "--u-min", 0, "--u-max", 100]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return run("demo", "design", "--figure", tmp_path_factory.mktemp("demo") / "design.png")


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    """A record of a fifth of the input's range, with weights, a horizon, limits and a risk."""
    folder = tmp_path_factory.mktemp("narrow")
    u, y = faults.experiment(faults.oven(), 20, (0, 20), 15, 0.05)
    flags = write_log(folder / "log.csv", u[:500], y[:500], HOSTILE)
    flags += ["--Q", 2, "--rate", 0.5, "--horizon", 8, "--y-max", 28, "-o", folder / "c.npz"]
    flags += ["--y-min", -40, "--risk", 0.05]
    found = run(*flags)
    found.flags, found.folder = flags, folder
    return found


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def on_the_oven(controller, reference):
    past = controller.predictor.past
    loop = dpc.RealTime(controller, dpc.Trajectory(np.zeros(past), np.full(past, 20.0)))
    advance, rng, y = oven(), np.random.default_rng(0), [20.0]
    for wanted in reference[:-1]:
        y.append(advance(loop.step(y[-1] + 0.3 * rng.normal(size=1), np.array([wanted]))[0][0]))
    return np.array(y)


def test_the_demo_names_what_it_found_and_shows_progress(demo):
    assert (demo.code, demo.data["trusted"], demo.data["warnings"]) == (0, True, [])
    said = " ".join(demo.data["findings"])
    assert "rows 1412, 3093" in said and f"once in {demo.data['every']} steps" in said
    assert all(f"[{stage}/4]" in demo.err for stage in (1, 2, 3, 4))
    assert demo.result.tuned.best_step > 0  # The search found better than its start.


def test_the_saved_controller_settles_on_the_true_plant_and_the_twin_foresees_its_cost(demo):
    controller, twin = dpc.load(demo.data["output"]), demo.result.twin
    reference = np.repeat([150.0, 60.0, 200.0, 90.0], 1000)
    errors = on_the_oven(controller, reference) - reference
    assert np.sqrt(np.mean(errors.reshape(4, -1)[:, -100:] ** 2, axis=1)).max() < 1

    draw = twin.draw(reference, u0=0.0)
    study = dpc.monte_carlo(controller, draw, 20, jax.random.key(0), progress=False)
    assert study.summary().mean_loss == pytest.approx(np.mean(errors**2), rel=0.1)


def test_the_twin_has_the_records_noise_and_members_of_its_own(demo):
    twin, learned = demo.result.twin, demo.result.learned
    assert twin.reliable and float(twin.noise[0]) == pytest.approx(0.3, rel=0.25)
    u, advance = np.repeat([30.0, 90.0, 10.0], 600), oven()
    true = np.array([20.0, *map(advance, u[:-1])])
    runs = np.array([twin._ensemble.member(i).record(u, x0=20.0).y[:, 0] for i in range(5)])
    assert np.abs(runs - true).mean(1).max() < 2.5
    own = learned.simulate(dpc.Trajectory(np.zeros(400), np.full(400, 20.0)), u)[:, 0]
    assert np.abs(np.diff([*runs, own], axis=0)).max(1).min() > 0.01


def test_the_twin_says_where_a_run_left_the_record_and_gives_no_preview(demo):
    twin = demo.result.twin
    outside = twin.outside(dpc.Trajectory([50.0, 120.0, 50.0], [100.0, 100.0, 400.0]))
    assert outside.tolist() == [[False, False], [True, False], [False, True]]
    scenario = twin.draw()(jax.random.key(0))
    assert not scenario.preview and twin.draw(preview=True)(jax.random.key(0)).preview
    assert 20 <= scenario.reference.min() < scenario.reference.max() <= 240
    with pytest.raises(ValueError, match="u0"):
        twin.draw(u0=[1.0, 2.0])


def test_a_twin_plays_external_signals_and_measured_inputs_again():
    u, p = np.repeat(np.random.default_rng(0).uniform(-1, 1, (50, 2)), 4, axis=0), np.arange(200.0)
    y = np.zeros(200)
    for k in range(199):
        y[k + 1] = (0.5 + p[k] / 1000) * y[k] + u[k] @ [1, 0.5]
    twin = dpc.Twin(dpc.Trajectory(u, y, p, names={"u": ["heat", "load"]}), progress=False)
    np.testing.assert_allclose(twin.record(u, p, x0=0.0).y[20:, 0], y[20:], atol=1e-4)
    scenario = twin.draw(np.zeros(30), measured=["load"])(jax.random.key(0))
    rows = np.round(scenario.p[:30, 0]).astype(int)
    assert np.all(np.abs(np.diff(rows)) == 1)
    np.testing.assert_allclose(scenario.measured[:30, 0], u[rows, 1])


def test_the_report_leads_with_the_verdict_and_needs_nothing_else(demo):
    with open(demo.data["report"], encoding="utf-8") as file:
        page = Page(file.read())
    order = ["Trusted", "read and found", "held-out fit", "answers", "rise time", "gain margin"]
    order += ["Limits", "The guard", "The PID"]
    assert sorted(order, key=page.text.index) == order
    assert not page.tags & {"script", "link", "iframe"}
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 7
    assert "Trusted" in Page(demo.result._repr_html_()).text


def test_the_report_names_its_day_version_log_and_controller(demo):
    text = Page((report := Path(demo.data["report"])).read_text(encoding="utf-8")).text
    (day,) = re.findall(r"Written on (\S+)", text)
    assert abs(datetime.datetime.fromisoformat(day).timestamp() - report.stat().st_mtime) < 1e5
    assert f"{importlib.metadata.version('lpvdpc-jax')}, for the log demo-oven.csv" in text
    assert hashlib.sha256(Path(demo.data["output"]).read_bytes()).hexdigest() in text
    assert "a·x² + b·|x|" in text and '"Left the recorded range" is' in text


def test_the_reports_formula_gives_the_loss(demo, narrow, disc):
    run = dpc.simulate(disc.controller, disc.scenario)
    u, y, reference = np.random.default_rng(0).normal(size=(3, 20, 1))
    for work in (demo.result._work, narrow.result._work):
        terms = zip(loss_table(work).rows, (y - reference, np.diff(u, axis=0)), strict=True)
        told = sum(np.mean(a * x**2 + b * np.abs(x)) for (_, a, b), x in terms)
        loss = loss_of(work.brief, work.allowed)
        assert told == pytest.approx(loss(replaced(run, u=u, y=y, reference=reference)))
    assert "given as loss" in loss_table(narrow.result._work._replace(own_loss=True)).text()


def test_a_narrow_record_narrows_the_set_points(narrow):
    (lower,), (upper,) = narrow.result.set_points
    assert 20 < lower < 23 and 27 < upper < 28
    assert "For other set points than those named" in " ".join(narrow.data["findings"])
    assert len(narrow.result._work.objections) == 1  # The limit that it never neared.


def test_nothing_is_saved_of_a_controller_that_is_not_trusted_unless_forced(narrow):
    assert (narrow.code, narrow.data["trusted"], narrow.data["output"]) == (1, False, None)
    assert {path.name for path in narrow.folder.iterdir()} == {"log.csv", "c.html"}
    kept = narrow.folder / "design.npz"
    run(*narrow.flags, "--save-design", kept, result=narrow.result)
    assert dpc.load(kept).findings == narrow.result.findings
    assert load_controller(kept, trusted=False).every == 1  # As `montecarlo --controller` does.
    assert "not trusted" in run("export", kept, "-o", narrow.folder).data["error"]
    assert run(*narrow.flags, "--force", result=narrow.result).code == 1
    assert dpc.load(narrow.folder / "c.npz").predictor.horizon == 8


def test_given_settings_are_kept_and_names_stay_text(narrow):
    controller = narrow.result.controller
    assert (controller.cost.Q, controller.cost.rate, controller.limits.y[1]) == (2, 0.5, 28)
    page = Page((narrow.folder / "c.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and f"{HOSTILE} at most 28" in page.text


def test_the_verdict_gives_each_margin_and_names_a_limit_that_the_record_never_neared(narrow):
    said, (below, above) = (
        " ".join(narrow.data["findings"]),
        narrow.result.controller.limits.backoff,
    )
    assert f"never came near the limit '{HOSTILE} at least -40'" in said and below == 0
    assert f"at most 28' has a margin of {above[0]:.3g}" in said and 0 < above < 0.25
    page = Page((narrow.folder / "c.html").read_text(encoding="utf-8"))
    assert "Margins for a risk of 5 %" in page.text and "price in tracking" in page.text


def test_margins_keep_the_risk_on_the_true_plant(demo):
    limits = dpc.Limits((0, 100), (60, None), y_polytope=([[2.0]], 300.0))
    start, recorded = demo.result.controller.replace(limits=limits), np.array([[20.0], [240.0]])
    controller, margins = find_margins(
        start, demo.result.twin._ensemble, recorded, 0.02, jax.random.key(0)
    )
    assert all(margin.before.share > 0.1 and margin.after.bound <= 0.02 for margin in margins)
    y = on_the_oven(controller, np.repeat([30.0, 190.0], 20_000)).reshape(2, -1)[:, 1500:]
    inside = np.array([y[0] - 60, 150 - y[1]])
    assert (inside < 0).mean(1).max() < 0.04 and inside.mean(1).max() < 5 * 0.3
    failed = [margins[0]._replace(after=margins[0].before)]
    assert "No margin was found" in next(objections_to_margins(failed, 0.02)).reason


def test_the_onset_is_where_the_true_oven_begins_to_answer(demo):
    work, every = demo.result._work, demo.result.controller.every
    blocks, advance = sizes_of(demo.result.controller.predictor).horizon, oven()
    rise = np.array([advance(50.0) - 20 for _ in range(blocks * every)])
    (onset,) = onset_of(work.family.plant, work.twin, blocks, 0.1)
    assert abs(onset - np.argmax(rise > 0.1 * rise[-1]) / every) <= 1.5


def test_the_confidence_bound_holds_for_correlated_samples():
    rng, bounds = np.random.default_rng(0), []
    for _ in range(100):
        kicks = np.sqrt(1 - 0.95**2) * rng.normal(size=(40, 400))
        level = scipy.signal.lfilter([1], [1, -0.95], kicks)[:, 100:]
        bounds.append(share_bound(level - scipy.stats.norm.isf(0.01), 300, 0.01))
    assert np.mean(np.array(bounds) >= 0.01) >= 0.9 and np.median(bounds) < 0.02


@pytest.mark.parametrize(
    ("y", "risk", "message"), [((0, 1), 1, "0.01 for 1 %"), ((None, None), 0.01, "there is none")]
)
def test_a_risk_is_a_share_and_needs_an_output_limit(y, risk, message):
    with pytest.raises(ValueError, match=message):
        dpc.design(dpc.Trajectory(*faults.dead_time()), dpc.Limits((0, 1), y), risk=risk)


def test_an_oscillating_or_sluggish_controller_meets_objections(narrow):
    result, twin = narrow.result, narrow.result.twin._ensemble
    script = Script(twin, jax.random.key(0), dpc.losses.tracking(), pairing(twin))

    def reasons(controller):
        rehearsal = Stage(script, controller).rehearse(controller)
        return " ".join(each.reason for each in objections_to(controller, twin, rehearsal, None))

    assert "misses" in reasons(result.controller.replace(cost=dpc.Cost([2.0], [0.0], [1e5])))
    # It was made for a quarter of this plant's gain.
    u, y = faults.experiment(faults.oven(), 20, (0, 20), 15, 0.05)
    weak = dpc.Predictor(dpc.DataDictionary(dpc.Trajectory(4 * u, y), 2, 8))
    eager = dpc.Controller(weak, dpc.Cost(rate=1e-6), dpc.Limits((0, 100)), solver=dpc.ActiveSet())
    assert "oscillates" in reasons(eager)


def test_an_error_with_the_input_at_rest_on_a_limit_is_not_noise(narrow):
    controller, twin = narrow.result.controller, narrow.result.twin._ensemble
    k = np.arange(twin.hold // twin.every * 4)[None, :, None]
    (low, high), warm = input_limits(controller), k % 6 < 4
    y, steps = 0.2 * twin.spans * warm, np.eye(len(dpc.Status), dtype=int)[:1]

    def reasons(u):
        noisy = Runs(u, y, 0 * y, steps, None, np.ones((1, 1)))
        quiet = noisy._replace(u=0 * u + (low + high) / 2, y=0 * y)
        rehearsal = Outcome(Rehearsal(noisy, quiet, None, None, None), noisy, None, None, None)
        return [each.reason for each in objections_to(controller, twin, rehearsal, None)]

    y = y * (k % 6 > 0)  # The input is there first.
    assert not reasons(np.where(warm, low, (low + high) / 2))
    assert "Noise and disturbances" in reasons(np.where(k % 2, low, high))[0]


def test_the_margins_name_a_reversed_model_and_object_to_a_growing_swing(narrow):
    controller, work = narrow.result.controller, narrow.result._work

    def margins(factors):
        coefficients = np.array(work.twin.equations.coefficients)
        coefficients[:, :, :, 1] *= np.reshape(factors, (-1, 1, 1, 1))
        twin = replaced(
            work.twin, equations=work.twin.equations._replace(coefficients=coefficients)
        )
        stability, notes = stability_of(controller, work.family.plant, twin)
        return bool(list(objections_to_stability(stability))), " ".join(notes)

    assert margins([1, 1, 1, 1, 1]) == (False, "")
    objects, note = margins([1, 1, -0.01, 1, 1])
    assert not objects and "disagree on the sign" in note
    assert margins([-0.01] * 5)[0]
    assert margins([1, 1, 2 * narrow.result.stability.gain_margin, 1, 1])[0]


@pytest.mark.long
def test_the_rival_of_a_lightly_damped_arm_has_the_right_sign_and_settles():
    data = dpc.Trajectory(*faults.propeller_arm(), dt=0.01)
    result = dpc.design(data, dpc.Limits((0, 100)), progress=False)
    own, rival = result._work.figures.performance.rows[0][1:]
    assert result.pid.gain > 0 and rival < 1.5 * own


def test_a_pi_loops_log_is_refused(tmp_path):
    flags = write_log(tmp_path / "log.csv", *faults.closed_loop())
    found = run(*flags, "-o", tmp_path / "c.npz", "--force")
    assert found.code == 1 and "only follows" in found.data["findings"][0]
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_an_interruption_leaves_no_broken_file(demo, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (path := tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        demo.result.report(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


@pytest.mark.parametrize("limits", [dpc.Limits(), dpc.Limits(u=(0, None)), dpc.Limits(y=(0, 1))])
def test_both_input_limits_are_required(limits):
    with pytest.raises(ValueError, match="a lower and an upper limit"):
        dpc.design(dpc.Trajectory(*faults.dead_time()), limits)
