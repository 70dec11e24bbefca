"""One small unit serves every test: a spare input, a measured load, a zone and a missing path."""

import contextlib
import io
import json
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.base.archive import read_archive, write_archive
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.design.responses import central_responses, limitations
from lpvdpc_jax.design.tournament import _FINAL, Entrant
from lpvdpc_jax.design.transients import transient
from lpvdpc_jax.storage.files import load_controller
from lpvdpc_jax.tuning.trials import Trials
from tests.support.exported import Library, missing
from tests.support.samples import SAMPLES
from tests.support.unit import FLAGS, UNIT, write_log


def lpvdpc(*arguments):
    with contextlib.redirect_stdout(out := io.StringIO()):
        code = main([*map(str, arguments), "--json"])
    return code, json.loads(out.getvalue())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_log((folder := tmp_path_factory.mktemp("unit")) / "log.csv")
    files = ["-o", folder / "c.npz", "--save-design", folder / "design.npz"]
    code, data = lpvdpc("design", folder / "log.csv", *FLAGS, *files)
    assert (code, data["inputs"]) == (0, ["steam", "fuel", "=feed"])
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return dpc.load(folder / "design.npz")


def at_rest(controller):
    past = controller.predictor.past
    return dpc.Trajectory(np.zeros((past, 3)), np.zeros((past, 2)))


@pytest.fixture(scope="module")
def loop(result):
    return dpc.RealTime(result.controller, at_rest(result.controller))


def test_each_path_has_its_own_dead_time_and_response(result):
    np.testing.assert_array_equal(result.learned.dead_times, [[1, 4, 6], [5, np.nan, 2]])
    said = " ".join(result.findings)
    assert "no path from 'fuel' to 'wall'" in said and "1 more than the set points need" in said
    found = central_responses(result.twin._ensemble)
    late = np.arange(found.shape[1])[:, None, None] - UNIT.dead
    assert np.abs(found - UNIT.gain * (1 - np.exp(-late.clip(0) / UNIT.lag))).max() < 0.15


def test_it_tracks_keeps_the_zone_and_gains_by_the_measured_load(result, loop):
    def track(told):
        loop.reset(at_rest(result.controller))
        statuses = set()

        def policy(y, r, d):
            u, status = loop.step(y, [r[0], np.nan], disturbance=d * told)  # A zone needs none.
            statuses.add(status)
            return u[:2]

        cost, _, y = UNIT.track(policy)
        assert statuses <= {dpc.Status.SOLVED, dpc.Status.RELAXED}
        return cost, np.abs(y[:, 1]).max()

    (cost, wall), (blind, _) = track(1.0), track(0.0)
    assert cost < min(0.97 * blind, 1.3 * UNIT.track(UNIT.dmc(0.3, 0.3))[0])
    assert 0.2 < wall < 0.32


def test_a_spare_input_goes_back_and_leaves_no_error(result, loop):
    loop.reset(at_rest(result.controller))
    limits, rng = dpc.Limits(u=([-1, 0.3, 0], [1, 1, 0])), np.random.default_rng(0)

    def policy(k, y, d):
        return loop.step(y, [0.0, 0.0], disturbance=d, limits=limits if k < 60 else None)[0][:2]

    u, _, y, _ = UNIT.still().run(policy, 900, rng)
    assert u[50, 1] >= 0.3 and np.abs(u[-300:].mean(0)).max() < 0.05
    assert abs(y[-300:, 0].mean()) < 0.005


def test_a_study_step_and_c_give_the_same_inputs(result, loop, folder):
    scenario = result.twin.draw(np.tile([0.8, np.nan], (40, 1)), [0.0, 0.0, 0.0])(jax.random.key(1))
    scenario = eqx.tree_at(
        lambda s: s.history, scenario, at_rest(result.controller), is_leaf=lambda x: x is None
    )
    run = dpc.simulate(result.controller, scenario)
    assert np.all(np.abs(run.reference[:, 1]) <= 0.3) and not run.diverged
    loop.reset(at_rest(result.controller))
    loops = [(loop, 1e-8)]
    if not missing("cc"):
        assert lpvdpc("export", folder / "design.npz", "-o", folder / "c")[0] == 0
        loops.append((Library(folder / "c"), 2e-3))
        loops[-1][0].init(np.zeros(3), np.zeros(2))
    for y, d, u in zip(*map(np.asarray, (run.measurement, scenario.measured, run.u)), strict=True):
        for each, tolerance in loops:
            assert each.step(y, [0.8, 7.0], disturbance=d)[0] == pytest.approx(u, abs=tolerance)


def test_a_loaded_design_has_the_same_verdict_report_and_draws(result, folder):
    result.report(folder / "again.html")
    pages = [(folder / name).read_bytes() for name in ("again.html", "c.html")]
    assert len({re.sub(rb"Written on \S+", b"", page) for page in pages}) == 1
    assert eqx.tree_equal(load_controller(folder / "design.npz"), dpc.load(folder / "c.npz"))
    page = (folder / "c.html").read_text(encoding="utf-8")
    assert page.count("-9999") == 1  # In the finding, and in no statistic.
    dpc.save(folder / "twin.npz", result.twin)
    twin, key = dpc.load(folder / "twin.npz"), jax.random.key(3)
    assert isinstance(twin, dpc.Twin) and str(twin) == str(result.twin)
    assert eqx.tree_equal(twin.draw()(key), result.twin.draw()(key))


@pytest.mark.parametrize("version", [1, 2])
def test_the_kept_samples_open_whole(version):
    kept, twin = (dpc.load(SAMPLES / f"{kind}-v{version}.npz") for kind in ("design", "twin"))
    expected = json.loads((SAMPLES / "design-v1-answers.json").read_text())
    assert kept.trusted and list(kept.findings[1:3]) == expected["findings"]
    assert kept.stability.gain_margin == expected["gain_margin"]
    assert not len(kept.candidates) and "saved without" in str(kept.candidates)
    assert "rise time" in kept._repr_html_() and "held-out" in f"{kept.learned} {kept.tuned}"
    for each in (kept.twin, twin):
        y = each.record(np.tile([0.2, -0.1, 0.1], (20, 1)), x0=[0.0, 0.0]).y[-1]
        np.testing.assert_allclose(y, expected["y"], rtol=1e-9)


def test_the_pid_is_the_reports_also_in_an_old_file(result):
    for design in (result, dpc.load(SAMPLES / "design-v1.npz")):
        pid, rows = design.pid, design._work.figures.pid.rows
        gains, weights = ([row[k] for row in rows] for k in (1, -1))
        np.testing.assert_allclose([pid.gain, pid.set_point_weight], [gains, weights])
        times = [float(row[2].split()[0]) for row in rows]
        np.testing.assert_allclose(pid.integral_time, times, 5e-3)
    assert (
        result.pid.measured == result.controller.measured
        and result.pid.zones == result.controller.zones
    )


def test_no_array_of_version_1_is_lost_but_copies(tmp_path):
    dpc.save(tmp_path / "again.npz", dpc.load(SAMPLES / "design-v1.npz"))
    old, new = (
        {array.tobytes() for array in read_archive(path, "design", 4)[1].values()}
        for path in (SAMPLES / "design-v1.npz", tmp_path / "again.npz")
    )
    assert old <= new and len(new - old) <= 5  # The PID's settings were only in the report.


def test_it_is_tuned_again_without_learning(result, monkeypatch):
    monkeypatch.setattr("lpvdpc_jax.learning.descent.run", None)
    calm = result.retune(
        dpc.losses.tracking([1.0, 0.0]) + dpc.losses.movement([300.0, 300, 0]), progress=False
    )
    assert calm.learned is result.learned and calm.controller.guard.safe.tolist() == [0, 0, 0]
    assert calm.controller.cost.rate[0] > 5 * result.controller.cost.rate[0]
    assert calm.stability.gain_margin > result.stability.gain_margin


@pytest.mark.long
def test_a_unit_whose_trials_are_dear_still_gets_a_gradient(result, monkeypatch):
    size, descend, tried = result._work.family.size, Trials.descend, []

    def counted(trials, *arguments):
        before = len(trials.known)
        descend(trials, *arguments)
        tried.append(len(trials.known) - before)

    # The whole descent pays for one gradient and a half.
    monkeypatch.setattr(Entrant, "_most", lambda _, seconds, __: int(3 * size * seconds / _FINAL))
    monkeypatch.setattr(Trials, "descend", counted)
    result.retune(progress=False)
    assert 2 * size <= sum(tried) <= 3 * size + 2


def test_montecarlo_takes_the_file_and_writes_the_runs(folder, result):
    spreads = ["--gain", 1.5, "--delay", 3, "--noise", 2, "--load", 0.1, "--runs", 64]
    spreads += ["--spec", "overshoot<=0.3", "settling_time(0.2, 0) = 1e3"]
    code, data = lpvdpc(
        "montecarlo", folder / "design.npz", *spreads, "--table", folder / "runs.csv"
    )
    runs = pd.read_csv(folder / "runs.csv")
    assert (code, len(runs), runs.loss.mean()) == (0, 64, pytest.approx(data["mean_loss"]))
    assert data["pass_probabilities"]["overshoot<=0.3"] == np.mean(
        runs["overshoot<=0.3 value"] <= 0.3
    )
    assert data["loss_less_pid"]["mean"] == pytest.approx(
        data["mean_loss"] - data["pid"]["mean_loss"]
    )
    for name, ends in {
        "gain": (1 / 1.5, 1.5),
        "delay": (0, 3),
        "noise": (1, 2),
        "load fuel": (-0.1, 0.1),
    }.items():
        assert (runs[name].min(), runs[name].max()) == pytest.approx(ends, abs=0.1 * np.ptp(ends))
    drawn = result.twin.draw(gain=1.5, delay=3, noise=2, load=0.1)(
        jax.random.fold_in(jax.random.key(0), 5)
    )
    assert float(drawn.plant.variation.gain[0]) == pytest.approx(runs.gain[5])
    assert drawn.disturbance[-1].tolist() == pytest.approx(
        [1.2 * runs["load steam"][5], 1.2 * runs["load fuel"][5], 0]
    )


def test_files_of_the_wrong_kind_are_named(folder, tmp_path):
    header, arrays = read_archive(SAMPLES / "design-v1.npz", "design", 1)
    write_archive(newer := tmp_path / "newer.npz", "design", 99, {}, {})
    write_archive(
        holed := tmp_path / "holed.npz", "design", 1, header, dict(list(arrays.items())[:-1])
    )
    for arguments, words in [
        (["montecarlo", folder / "c.npz"], "no plant to try it on"),
        (["montecarlo", SAMPLES / "twin-v1.npz"], "Give a --controller"),
        (["montecarlo", "disc", "--spec", "overshot<1"], "such as 'overshoot<=0.05'"),
        (["montecarlo", "nowhere"], "is no file"),
        (["montecarlo", "disc", "--gain", 2], "for a saved design"),
        (["montecarlo", newer], "Upgrade"),
        (["montecarlo", holed], "damaged"),
        (["export", SAMPLES / "twin-v1.npz", "-o", tmp_path], "no controller"),
    ]:
        code, data = lpvdpc(*arguments)
        assert code == 2 and words in data["error"]
    assert not Path("nowhere").exists()


def test_what_a_unit_cannot_do_is_named():
    twin = dpc.load(SAMPLES / "twin-v1.npz")._ensemble

    def said(ensemble, reach=1.0, **roles):
        ensemble = type(ensemble)(**vars(ensemble) | roles)
        return " ".join(limitations(ensemble, np.full(3, -reach), np.full(3, reach)))

    assert "'temp' and 'wall' cannot all be held together by 'steam'" in said(
        twin, measured=(1, 2), zones=()
    )
    assert said(twin, zones=()) == ""
    coefficients = np.array(twin.equations.coefficients)
    coefficients[:, :, :, 2] = 0.5 * coefficients[:, :, :, 1]
    alike = said(twin, zones=(), equations=twin.equations._replace(coefficients=coefficients))
    assert "'steam' and 'fuel' do nearly the same" in alike
    assert "Some set points of" in alike and "cannot be held together" in alike


def test_a_transient_is_read_as_the_textbook_has_it():
    time = np.arange(400.0)
    error = np.r_[-2 * np.exp(-time / 20), 3 * time / 10 * np.exp(1 - time / 10)][:, None]
    found = transient(error, np.array([2.0]), 0, np.array([2.0]))
    assert (found.rise, found.settling) == pytest.approx((20 * np.log(9), 20 * np.log(20)), abs=0.2)
    assert (found.overshoot, found.deviation, found.recovery) == pytest.approx((0, 3, 49))


@pytest.mark.parametrize(
    ("sizes", "asked", "message"),
    [
        (
            (9, 1),
            {},
            "9 moved inputs, 0 measured ones and 1 outputs. design takes at most 8, 4 and 8",
        ),
        ((2, 2), {"zones": [1]}, "zone 'y1' has no limit"),
        ((2, 2), {"zones": [0, 1]}, "zones must list some of the outputs"),
        ((2, 2), {"measured": ["feed"]}, "measured names 'feed'"),
    ],
)
def test_what_cannot_be_designed_is_refused_at_once(sizes, asked, message):
    data = dpc.Trajectory(*(np.zeros((9, size)) for size in sizes))
    with pytest.raises(ValueError, match=message):
        dpc.design(data, dpc.Limits((0, 1)), **asked)
