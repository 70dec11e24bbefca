"""Designing for a price, from the command to the plant, and what is kept of it."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import lpvdpc_jax as dpc
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.design.pricing import Account, as_prices
from lpvdpc_jax.design.rehearsal import Outcome, Runs
from lpvdpc_jax.design.saving import objections_to_saving
from lpvdpc_jax.design.script import Script
from lpvdpc_jax.twin.tariff import cycle_of
from tests.support import tower
from tests.support.samples import SAMPLES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (data, price) = tmp_path_factory.mktemp("tower"), tower.log()
    table = np.c_[3600 * np.arange(len(price)), data.u, data.y, price]
    np.savetxt(
        folder / "log.csv",
        table,
        "%.8g",
        ",",
        header="time (s),pump,demand,level,tariff",
        comments="",
    )
    flags = "--u pump --measured demand --y level --u-min 0 --u-max 160 --y-min 2.5 --y-max 5.5"
    flags = [*flags.split(), "--price", "tariff", "--preview", "-o", str(folder / "c.npz")]
    assert (
        main(["design", str(folder / "log.csv"), *flags, "--save-design", str(folder / "d.npz")])
        == 0
    )
    return folder


def test_it_makes_the_saving_that_it_claims_and_nearly_all_that_there_is(folder):
    result, steps = dpc.load(folder / "d.npz"), 30 * tower.DAY
    assert result.trusted and result.controller.predictor.horizon >= tower.DAY
    (bill, _, y), (flat, *_) = (tower.loop(result.controller, steps, x) for x in (False, True))
    demand, price = (each[:steps] for each in tower.days(40, 5))
    rises = 0.004 * np.tri(steps)
    room = np.r_[1.5 + rises @ demand, 1.5 - rises @ demand]
    cheapest = linprog(price, np.vstack([rises, -rises]), room, bounds=(0, 160)).fun
    assert flat - bill > 0.9 * (flat - cheapest) and np.abs(y - y.clip(*tower.BAND)).mean() < 0.003
    assert result.saving.share == pytest.approx(1 - bill / flat, 0.15)
    assert result.saving.spread[0] < result.saving.interval[0] < result.saving.share
    page = (folder / "c.html").read_text()
    assert "level from 2.5 to 5.5" in page and "time outside the band" in page
    assert result.pid is None and np.isnan(result.stability.gain_margin)
    assert [each.get_ylabel() for each in result.plot().axes] == ["price", "pump", "level"]


def test_its_twin_plays_prices_and_wrong_forecasts(folder):
    result = dpc.load(folder / "d.npz")
    scenario = result.twin.draw(preview=True)(jax.random.key(3))
    exact = dpc.Scenario(
        scenario.plant,
        scenario.reference,
        scenario.x0,
        **{name: getattr(scenario, name) for name in ("u0", "noise", "measured", "price")},
    )
    run, other = (dpc.simulate(result.controller, each) for each in (scenario, exact))
    assert np.abs(run.u - other.u).max() > 1 and run.bill == pytest.approx(float(other.bill), 0.1)
    price = tower.log()[1]
    first = np.abs(price - float(run.price[0, 0])).argmin()
    assert first % tower.DAY == 0 and np.allclose(run.price[:9, 0], price[first:][:9])


def test_the_verdict_holds_the_claim_to_the_band_and_to_a_sure_saving(folder):
    script = Script(dpc.load(folder / "d.npz").twin._ensemble, None, None, None, preview=True)

    def reasons(bill=0.7, outside=0.0, excess=0.0, off=0.0, risk=None):
        def runs(bill, excess):
            account = Account(
                bill + 0.05 * np.sin(np.arange(24)), *np.outer([1, outside, excess], np.ones(24))
            )
            return Runs(*[None] * 6, account=account)

        flat = runs(1.0, 0.0)._replace(account=Account(*np.ones((4, 24))))
        outcome = Outcome(None, runs(bill, excess), None, runs(bill, off), None, flat)
        return " ".join(x.reason for x in objections_to_saving(script._replace(risk=risk), outcome))

    assert not reasons(outside=0.05, excess=0.004, off=0.015)
    assert "nothing that is sure" in reasons(bill=0.995) and "0.6 %" in reasons(excess=0.006)
    assert "mismatch" in reasons(off=0.03) and "5 % of the time" in reasons(outside=0.05, risk=0.01)


def test_the_cycle_is_found_beside_a_second_peak_and_in_a_single_day():
    hours = np.arange(14 * 96) / 4 % 24
    peaks = 1 + sum(np.exp(-((hours - at) ** 2) / 4) * size for at, size in ((8, 0.7), (18.5, 1.1)))
    noisy = peaks * np.exp(0.2 * np.random.default_rng(0).normal(size=len(hours)))
    assert [cycle_of(x[:, None], 900.0) for x in (noisy, peaks[:96], 0 * peaks + 2)] == [96, 96, 0]
    assert cycle_of(np.tile(np.arange(30.0), 8)[:, None], None) == 30


def test_prices_are_checked_before_the_work():
    assert as_prices(np.c_[np.arange(6.0), np.ones(6)], 2, (1,), 2).tolist() == [
        [0.5],
        [2.5],
        [4.5],
    ]
    data, limits = tower.log()[0], dpc.Limits((0, 160), tower.BAND)
    for match, options in {
        r"shape \(time, 1\)": {"price": np.ones((9, 3))},
        "without gaps": {"price": [1.0, np.nan, 1.0]},
        "zero throughout": {"price": 0.0},
        "none follows": {"price": 1.0, "zones": [0], "reference": np.ones(50)},
        "unless there is a price": {"zones": [0]},
    }.items():
        with pytest.raises(ValueError, match=match):
            dpc.design(data, limits, measured=[1], **options)


def test_a_risk_and_a_retuning_keep_it_further_inside(folder):
    result = dpc.load(folder / "d.npz")
    brief = result._work.brief._replace(risk=0.001)
    again = dataclasses.replace(result, _work=result._work._replace(brief=brief)).retune(
        progress=False
    )
    assert again.trusted and again.saving.outside <= 0.001 and again.saving.share > 0.2
    assert again.controller.limits.backoff >= result.controller.limits.backoff


def test_kept_samples_with_a_price():
    expected = json.loads((SAMPLES / "design-v4-answers.json").read_text())
    kept, twin = dpc.load(SAMPLES / "design-v4.npz"), dpc.load(SAMPLES / "twin-v4.npz")
    assert kept.trusted and kept.saving.share == expected["saving"]
    assert list(kept.findings) == expected["findings"] and "The price" in kept._repr_html_()
    blocked = dpc.load(SAMPLES / "controller-v5-moves.npz")
    for controller, name in ((kept.controller, "inputs"), (blocked, "blocked")):
        np.testing.assert_allclose(tower.loop(controller)[1], expected[name], atol=1e-5)
    price = twin.draw()(jax.random.key(0)).price
    np.testing.assert_allclose(price[:5, 0], expected["prices"])
