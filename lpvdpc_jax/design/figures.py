"""What the rehearsals showed, as tables. A saved design keeps these, and not the runs."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.tables import Table, rounded
from lpvdpc_jax.design.backoff import CONFIDENCE, Margin
from lpvdpc_jax.design.baseline import Baseline
from lpvdpc_jax.design.output_limits import faces_of
from lpvdpc_jax.design.rehearsal import Outcome, Rehearsal, Runs
from lpvdpc_jax.design.script import GAIN, LOAD, SIZES, Script, most_delay
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.design.transients import BAND, RECOVERED, transients
from lpvdpc_jax.design.verdict import input_limits, settling
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.pid import LAW, SETTINGS, extras_in_words
from lpvdpc_jax.studies.shares import share_interval
from lpvdpc_jax.twin.ensemble import Ensemble

Compared = dict[str, Rehearsal]


class Stairs(NamedTuple):
    """Runs with the same set points. Of each signal, the least, the quartiles and the most."""

    u: np.ndarray
    y: np.ndarray
    reference: np.ndarray


class PricedRun(NamedTuple):
    """The inputs and outputs are those of the controller, and then of the same at a flat price."""

    price: np.ndarray
    u: np.ndarray
    y: np.ndarray


class Figures(NamedTuple):
    """Those of steps are `None` if there is no set point."""

    performance: Table | None
    transients: tuple[Table, ...]
    stability: Table | None
    limits: Table
    margins: Table | None = None
    pid: Table | None = None
    stairs: Stairs | None = None
    pid_stairs: Stairs | None = None
    candidates: Table | None = None
    job: Table | None = None
    specs: Table | None = None
    job_runs: Stairs | None = None
    pid_job_runs: Stairs | None = None
    bills: Table | None = None
    priced_run: PricedRun | None = None


def percent(share: Any) -> str:
    return f"{100 * float(share):.3g} %"


def _time(samples: float, twin: Ensemble) -> str:
    if not np.isfinite(samples):
        return "not within the run"
    return f"{rounded(samples * twin.dt)} s" if twin.dt else f"{rounded(samples)} samples"


def side_by_side(title: str, columns: dict[str, dict[str, Any]], note: str) -> Table:
    names = next(iter(columns.values()))
    rows = [(name, *(each[name] for each in columns.values())) for name in names]
    return Table(title, rows, ("", *columns), [note])


def _performance(controller: Controller, script: Script, compared: Compared) -> Table:
    twin = script.twin

    def column(rehearsal: Rehearsal) -> dict[str, Any]:
        runs = rehearsal.noisy
        errors = np.median(settling(runs, twin, controller).error, axis=0)
        return {
            "loss, median": float(np.median(runs.loss)),
            "loss, worst tenth": float(np.quantile(runs.loss, 0.9, method="higher")),
            "loss under plant mismatch, median": float(np.median(rehearsal.mismatched.loss)),
            **{f"settled error of {twin.names.y[i]}": percent(errors[i]) for i in twin.tracked},
            "left the recorded range": percent(runs.outside.any(1).mean()),
        }

    title = f"On the twin, in {len(next(iter(compared.values())).noisy.loss)} fresh runs with noise"
    note = (
        f"Under mismatch, the plants have {1 / GAIN:.2g} to {GAIN:g} times the gain, up to "
        f"{most_delay(twin) * twin.every:.3g} more samples of dead time, and a load of "
        f"{percent(LOAD)}."
    )
    if script.varied:
        note += (
            f" In a quarter of those runs the steps have {percent(min(SIZES))} of their size, and"
        )
        note += " the errors count as much more."
    return side_by_side(title, {name: column(each) for name, each in compared.items()}, note)


def _transients(script: Script, compared: Compared) -> tuple[Table, Table]:
    twin, spans = script.twin, np.ptp(np.asarray(script.twin.recorded), axis=0)
    alone, steps, loads = 1 < len(twin.tracked) <= len(twin.moved), [], []
    found = {name: transients(each.tests, script) for name, each in compared.items()}
    for (place, output), who in itertools.product(enumerate(twin.tracked), found):
        name, each, loaded = twin.names.y[output], found[who][place], script.loads[place]
        rise, settles, recovery = (
            _time(blocks * twin.every, twin) for blocks in (each.rise, each.settling, each.recovery)
        )
        overshoot, others = (f"{100 * min(x, 1e4):.1f} %" for x in (each.overshoot, each.others))
        step = f"{name} {script.steps[place, output]:+.3g}"
        steps.append((step, who, rise, overshoot, settles, *[others] * alone))
        load = f"{twin.names.u[loaded]} {LOAD * spans[loaded]:+.3g}"
        loads.append((load, name, who, rounded(each.deviation), recovery))
    header = ("step", "", "rise time", "overshoot", "settling time", *["others move by"] * alone)
    of_steps = (
        "Without noise, from the middle of the set points. The rise is from 10 to 90 %, and "
        f"settling is within {percent(BAND)} of the step."
    ) + " The other outputs' errors are shares of their own steps." * alone
    of_loads = f"The recovery is to {percent(RECOVERED)} of the largest error."
    return (
        Table("A step of each set point", steps, header, [of_steps]),
        Table(
            "A load that nobody measures",
            loads,
            ("load on", "output", "", "largest error", "recovery"),
            [of_loads],
        ),
    )


def _stability(twin: Ensemble, compared: dict[str, Stability]) -> Table:
    lower = any(each.lower_gain_margin > 0.01 for each in compared.values())
    columns = {
        name: {
            "gain margin": each.gain_margin,
            **({"lower gain margin": each.lower_gain_margin} if lower else {}),
            "phase margin, in degrees": each.phase_margin,
            "delay margin": _time(each.delay_steps, twin) if each.delay_steps < np.inf else "any",
        }
        for name, each in compared.items()
    }
    note = "For small moves at the plant's inputs, at the worst set point and model of the twin."
    return side_by_side("Stability margins", columns, note)


def _limits(controller: Controller, twin: Ensemble, compared: dict[str, Runs]) -> Table:
    names, (lows, highs) = twin.names, input_limits(controller)
    broken = {
        face.label: [runs.y @ face.normal > face.offset for runs in compared.values()]
        for face in faces_of(controller)
    }

    def chance(beyond: np.ndarray) -> str:
        low, high = map(percent, share_interval(int(beyond.any(1).sum()), len(beyond)))
        runs = f"{percent(beyond.any(1).mean())} of runs ({low} to {high})"
        return f"{runs}, {percent(beyond.mean())} of samples"

    rows = [(label, *map(chance, each)) for label, each in broken.items()]
    for i, low, high in zip(twin.moved, lows[twin.moved], highs[twin.moved], strict=True):
        on = (
            np.mean((runs.u[..., i] <= low) | (runs.u[..., i] >= high))
            for runs in compared.values()
        )
        cells = (f"never; on it in {percent(share)} of samples" for share in on)
        rows.append((f"{names.u[i]} from {low:.4g} to {high:.4g}", *cells))
    note = "In brackets is the 95 % confidence interval." if broken else "No output is limited."
    return Table("The chance of breaking each limit", rows, ("limit", *compared), [note])


def _margins(margins: Sequence[Margin], risk: float | None) -> Table | None:
    rows = []
    for margin in margins:
        before, after = margin.before, margin.after
        if before is None or after is None:
            rows.append((margin.face.label, "unknown", "", "", ""))
            continue
        share = f"{percent(after.share)} (at most {percent(after.bound)})"
        price = f"{after.distance:.3g} ({percent(after.distance / margin.span)} of the range)"
        price += f"; without it, {before.distance:.3g}"
        rows.append((margin.face.label, margin.size, percent(before.share), share, price))
    if not rows:
        return None
    note = (
        "Each run is given a set point beyond the limit, and stays there. In brackets is the "
        f"{percent(CONFIDENCE)} confidence bound, from fresh draws. The price is how far inside "
        "the limit the output then stays, on average. Set points clear of the margin cost nothing."
    )
    header = ("limit", "margin", "beyond it, without", "with the margin", "price in tracking")
    return Table(f"Margins for a risk of {percent(risk)}", rows, header, [note])


def _pid(baseline: Baseline, script: Script) -> Table:
    twin, pid, (inputs, outputs, _) = script.twin, baseline.pid, script.pairs
    settings = (np.asarray(getattr(pid, name)) for name in SETTINGS)
    rows = [
        (
            f"{twin.names.u[u]} → {twin.names.y[y]}",
            float(gain),
            *(_time(each / (twin.dt or 1), twin) for each in times),
            float(weight),
        )
        for u, y, gain, *times, weight in zip(inputs, outputs, *settings, strict=True)
    ]
    law = f"{LAW} It was tuned on the twin for the same loss."
    law += " It uses no measured input, and keeps no zone." * bool(twin.measured or twin.zones)
    header, notes = ("loop", "Kp", "Ti", "Td", "Tf", "b"), [law, *extras_in_words(pid)]
    return Table("The PID controller beside it", rows, header, notes)


def stairs_of(runs: Runs) -> Stairs:
    signals = (np.nan_to_num(signal, posinf=1e30, neginf=-1e30) for signal in (runs.u, runs.y))
    u, y = (np.quantile(signal, [0, 0.25, 0.5, 0.75, 1], axis=0) for signal in signals)
    return Stairs(u, y, np.median(np.nan_to_num(runs.reference), axis=0))


def priced_run(outcome: Outcome) -> PricedRun:
    """The one with the median loss."""
    own, flat = outcome.noisy, outcome.flat or outcome.noisy
    at = np.argsort(own.loss)[len(own.loss) // 2]
    return PricedRun(
        own.price[at], np.array([own.u[at], flat.u[at]]), np.array([own.y[at], flat.y[at]])
    )


def figures_of(
    controller: Controller,
    script: Script,
    own: tuple[Outcome, Stability],
    baseline: Baseline | None,
    theirs: Stability | None,
    margins: Sequence[Margin],
    risk: float | None,
) -> Figures:
    twin, compared, stabilities = (
        script.twin,
        {"this controller": own[0].steps},
        {"this controller": own[1]},
    )
    if own[0].steps is None:
        return Figures(None, (), None, _limits(controller, twin, {"this controller": own[0].noisy}))
    if baseline and theirs:
        compared["PID"], stabilities["PID"] = baseline.outcome.steps, theirs
    return Figures(
        _performance(controller, script, compared),
        _transients(script, compared),
        _stability(twin, stabilities),
        _limits(controller, twin, {name: each.noisy for name, each in compared.items()}),
        _margins(margins, risk),
        baseline and _pid(baseline, script),
        stairs_of(own[0].steps.stairs),
        baseline and stairs_of(baseline.outcome.steps.stairs),
    )
