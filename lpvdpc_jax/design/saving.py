"""What planning for a price saves on the twin, and whether that claim can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lpvdpc_jax.base.tables import Table, Tabular, rounded
from lpvdpc_jax.design.figures import percent, side_by_side
from lpvdpc_jax.design.rehearsal import Outcome, Runs
from lpvdpc_jax.design.script import GAIN, LOAD, Script
from lpvdpc_jax.design.verdict import Objection
from lpvdpc_jax.twin.ensemble import Ensemble
from lpvdpc_jax.twin.tariff import CYCLES, DOUBT

_KEPT, _KEPT_UNDER_MISMATCH = 0.005, 0.02  # The most of a band that a zone is outside on average.
_RISK = 0.15  # The most of the time that it is, unless the user says otherwise.


@dataclass(frozen=True)
class Saving(Tabular):
    """On the twin, over the same controller that is told a flat price and pays the true one.

    Attributes:
        share: Of that one's bill. If it pays less than this one saves, as with a battery that
            would idle, it is the share of the saving and that bill together.
        interval: The 95 % confidence interval of that mean.
        spread: The least and the most in eight of ten single runs.
        outside: The share of the time in which a zone is beyond its limits.
        excess: How far it is beyond them on average, as a share of its band.
    """

    share: float
    interval: tuple[float, float]
    spread: tuple[float, float]
    outside: float
    excess: float

    def __str__(self) -> str:
        low, high = (round(100 * each) for each in self.spread)
        band = f"is outside its band for {100 * self.outside:.2g} % of the time"
        band = band if self.outside else "keeps its limits"
        return (
            f"On the twin it saves {100 * self.share:.1f} % of the bill over the same controller "
            f"at a flat price ({low} to {high} % in single runs), and {band}."
        )

    def _table(self) -> Table:
        ranges = (" to ".join(map(percent, each)) for each in (self.interval, self.spread))
        labels = ("saving", "its 95 % confidence interval", "in eight of ten runs")
        rows = list(zip(labels, (percent(self.share), *ranges), strict=True))
        rows += [("time outside the band", percent(self.outside))]
        rows += [("mean distance outside, of the band", percent(self.excess))]
        return Table("The saving over a flat price", rows)


def saving_of(outcome: Outcome) -> Saving | None:
    if outcome.flat is None:
        return None
    own, flat = outcome.noisy.account, outcome.flat.account
    saved = np.nan_to_num(flat.bill - own.bill, nan=-np.inf).clip(-1e30, 1e30)
    whole = np.nanmean(flat.gross)
    shares = saved / (whole + saved.mean() * (saved.mean() > whole) + 1e-300)
    mean, doubt = float(shares.mean()), 2 * float(shares.std(ddof=1)) / len(shares) ** 0.5
    low, high = np.quantile(shares, [0.1, 0.9]).tolist()
    zones = (float(own.outside.mean()), float(own.excess.mean()))
    return Saving(mean, (mean - doubt, mean + doubt), (low, high), *zones)


def _varies(script: Script) -> bool:
    return bool(np.ptp(np.asarray(script.twin.price), axis=0).any())


def objections_to_saving(script: Script, outcome: Outcome) -> Iterator[Objection]:
    if (saving := saving_of(outcome)) is None:
        return
    for runs, most, where in (
        (outcome.noisy, _KEPT, "On the twin"),
        (outcome.mismatched, _KEPT_UNDER_MISMATCH, "Under plant mismatch"),
    ):
        if not (excess := runs.account.excess.mean()) <= most:
            yield Objection(
                f"{where} it is outside its band by {percent(excess)} of that on average, and at "
                f"most {percent(most)} can be trusted.",
                "Widen the band or the inputs' limits, or log the loads and give them as measured.",
            )
            break
    if saving.outside > (risk := script.risk or _RISK):
        yield Objection(
            f"On the twin it is outside its band for {percent(saving.outside)} of the time, and "
            f"at most {percent(risk)} are allowed.",
            "Give a larger backoff, widen the band, or accept a higher risk.",
        )
    if script.preview and _varies(script) and not saving.interval[0] > 0:
        yield Objection(
            f"On the twin it saves nothing that is sure: {percent(saving.interval[0])} to "
            f"{percent(saving.interval[1])} of the bill at a flat price.",
            "The plant may store too little. Widen the band, or design without a price.",
        )


def cycle_in_words(twin: Ensemble) -> str:
    return f"{twin.cycle} steps" + (
        f" ({rounded(twin.cycle * twin.dt / 3600)} h)" if twin.dt else ""
    )


def saving_notes(script: Script, outcome: Outcome) -> Iterator[str]:
    if (saving := saving_of(outcome)) is None:
        return
    if not _varies(script):
        yield "The price is constant, so it only uses as little as it can."
        return
    yield str(saving)
    if not script.preview:
        yield "It is told only the present price, so it cannot buy ahead. Design with a preview."
    elif script.twin.measured or script.twin.names.p:
        yield (
            f"The prices repeat after about {cycle_in_words(script.twin)}. They are taken to start "
            "at the same time of day as the record, whose loads the twin plays beside them."
        )


def bills_table(script: Script, outcome: Outcome) -> Table:
    assert outcome.flat is not None
    twin = script.twin

    def column(runs: Runs) -> dict[str, str | float]:
        moves = np.abs(np.diff(runs.u, axis=1)).mean((0, 1)) * twin.cycle / twin.every
        return {
            "bill in a cycle": float(runs.account.bill.mean() * twin.cycle),
            "time outside the band": percent(runs.account.outside.mean()),
            "mean distance outside, of the band": percent(runs.account.excess.mean()),
            **{f"travel of {twin.names.u[i]} in a cycle": float(moves[i]) for i in twin.moved},
        }

    compared = {"this controller": outcome.noisy, "at a flat price": outcome.flat}
    compared["under mismatch"] = outcome.mismatched
    note = (
        f"A bill is the sum of price times input over the {cycle_in_words(twin)} of a cycle. The "
        f"first {100 // CYCLES} % of each run do not count. What it draws from "
        "its store is added to its bill. "
        + f"A forecast of the price or of a load one cycle ahead has {percent(DOUBT)} of another "
        "cycle's values. "
        * script.preview
        + f"Under mismatch, other draws have {1 / GAIN:.2g} to {GAIN:g} times the gain, more dead "
        f"time, and a load of {percent(LOAD)}."
    )
    title = f"On the twin, in {len(outcome.noisy.loss)} fresh runs with noise"
    return side_by_side(title, {name: column(runs) for name, runs in compared.items()}, note)
