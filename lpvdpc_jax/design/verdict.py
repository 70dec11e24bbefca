"""Whether to trust a controller, from its rehearsal and from the twin's own errors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.design.aims import FEWEST_POINTS, allowed_points
from lpvdpc_jax.design.backoff import Margin
from lpvdpc_jax.design.baseline import Baseline
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.job import GUESSED, beyond_the_record
from lpvdpc_jax.design.output_limits import faces_of
from lpvdpc_jax.design.rehearsal import Outcome, Runs
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import first_limits
from lpvdpc_jax.twin.ensemble import Ensemble

SETTLED = 0.03  # Of the set points' span.
_SWINGS = 0.05  # Of an input's or output's span, back and forth, once a set point should be held.
_SMOOTH = 0.15  # Of an input's range, in a block.
_LOST = 0.3
_RARE = 0.06  # The share of set points that may fail.
_LOADED, _UNBEARABLE = 0.04, 0.08  # Under loads: what is always borne, and what never is.
_UNSURE = 0.2  # Of an output's spread.
_BEATEN = 1.25  # Times the baseline's loss.
_LOST_RUN = 4.0  # The most that one run counts for in that, as when either diverges.
_FAILED_STEPS = 0.01
PASS_RATE = 0.95
_CLOSE = 5  # Standard deviations of the sensor's noise, from a limit that the output rides.


class Objection(NamedTuple):
    reason: str
    remedy: str


class Settling(NamedTuple):
    """For each set point of each run, over the last fifth of its time."""

    error: np.ndarray  # (set point, ny): RMS, as a share of the span.
    swing: np.ndarray  # The most that a signal moves back and forth, as a share of its span.
    pinned: np.ndarray  # Whether an input rests on a limit, so that no controller could do more.
    unforced: np.ndarray  # As `error`, but zero in the samples in which one does.


def input_limits(controller: Controller) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.asarray(first_limits(controller).u)[:, 0]
    return lower, upper


def settling(runs: Runs, twin: Ensemble, controller: Controller) -> Settling:
    lower, upper = (bound[twin.moved] for bound in input_limits(controller))
    hold = twin.hold // twin.every
    span = twin.spans

    def ends(signal: np.ndarray) -> np.ndarray:
        return np.nan_to_num(signal, nan=1e100).reshape(-1, hold, signal.shape[-1])[:, -hold // 5 :]

    u, error = (
        ends(runs.u[..., twin.moved]),
        np.clip(ends(runs.y - runs.reference) / span, -1e3, 1e3),
    )
    moves = np.diff(
        np.concatenate([(u - lower) / (upper - lower + 1e-300), error], axis=-1), axis=1
    )
    swing = (np.abs(moves).sum(1) - np.abs(moves.sum(1))).max(1)
    pinned = (np.all(u <= lower, axis=1) | np.all(u >= upper, axis=1)) & (lower < upper)
    # Noise throws an input onto a limit and off again. A load that is too large keeps it there.
    resting = (u == np.roll(u, 1, axis=1)) & ((u <= lower) | (u >= upper)) & (lower < upper)
    error, unforced = (np.sqrt((x**2).mean(1)) for x in (error, error * ~resting.any(2)[..., None]))
    # Far from a set point that the other members can hold, it has pushed the wrong way. But at
    # the ends of a measured p any may be out of reach, and there the margins check the sign.
    near = (error.max(1) < _LOST) | bool(twin.names.p)
    return Settling(error, swing, pinned.any(1) & near, unforced)


def objections_to_twin(twin: Ensemble, brief: Brief) -> Iterator[Objection]:
    """Reasons to trust no controller at all."""
    for share, words in beyond_the_record(twin, brief.references):
        if share > GUESSED:
            yield Objection(words, "Record steps over all of it, or check the reference's units.")
    if allowed_points(twin, brief.bounds).sum() < FEWEST_POINTS:
        reason = "The record shows no set point that can be held within the limits."
        yield Objection(reason, "Record steps within them, or check the limits.")
    for name, share in zip(twin.names.y, np.asarray(twin.errors.model), strict=True):
        if share > _UNSURE:
            yield Objection(
                f"The record leaves {name!r} uncertain. Beyond noise and loads, equations that fit "
                f"it miss held-out samples and each other by {100 * share:.0f} % of that output's "
                f"spread, and at most {100 * _UNSURE:.0f} % can be trusted.",
                "Record for longer, with larger steps that are held until the output settles.",
            )


def causes_in(record: Record, twin: Ensemble, feedback: float) -> Iterator[Objection]:
    """What in the record may be behind the objections to a loop."""
    moves = np.abs(np.diff(record.u, axis=0)) / (np.ptp(record.u, axis=0) + 1e-300)
    for name, each in ((twin.names.u[index], moves[:, index]) for index in twin.moved):
        if not feedback and each.max() < _SMOOTH and np.mean(each == 0) < 0.5:
            yield Objection(
                f"The record only ever moves {name!r} smoothly, so it shows neither a quick move "
                "nor a rest. A controller makes both, and the twin can only guess there.",
                "Record steps, each held until the output settles.",
            )


def _of_quiet_runs(runs: Runs, twin: Ensemble, controller: Controller) -> Iterator[Objection]:
    quiet = settling(runs, twin, controller)
    swinging = quiet.swing > _SWINGS
    missed = (quiet.error.max(1) > SETTLED) & ~quiet.pinned & ~swinging
    levels = runs.reference[:, :: twin.hold // twin.every].reshape(len(missed), -1)
    for failed, fault, setting in (
        (swinging, "oscillates at", "give the input's movement more weight"),
        (missed, "misses", "give tracking more weight and a longer horizon"),
    ):
        if failed.mean() > _RARE:
            spans = zip(twin.names.y, *np.quantile(levels[failed], [0.1, 0.9], 0), strict=True)
            where = " and ".join(f"{name!r} from {a:.3g} to {b:.3g}" for name, a, b in spans)
            yield Objection(
                f"On the twin the loop {fault} {100 * failed.mean():.0f} % of its set points.",
                f"Record more steps with {where}, or {setting}.",
            )


def _noisy_error(runs: Runs, twin: Ensemble, controller: Controller) -> float:
    """What stays at a quarter of the set points, as a share of the span."""
    noisy = settling(runs, twin, controller)
    # Few set points may be left of a wide record, and the noise is none the worse for that.
    recorded = np.ptp(np.asarray(twin.recorded), axis=0)[twin.nu :]
    shares = twin.spans / np.maximum(
        twin.spans, 0.75 * (recorded - 6 * np.asarray(twin.errors.noise))
    )
    errors = (shares * noisy.unforced[~noisy.pinned]).max(1, initial=0)
    return float(np.quantile(errors, 0.75)) if errors.size else 0.0


def _kept_off(error: float) -> str:
    share = f"{100 * error:.0f} %"
    return f"Noise and disturbances keep the output {share} of its span off its set points."


def _of_noise(
    runs: Runs, twin: Ensemble, controller: Controller, baseline: Baseline | None
) -> Iterator[Objection]:
    error, allowed = _noisy_error(runs, twin, controller), _LOADED
    if baseline is not None:  # What the rival suffers too is not this controller's fault.
        theirs = _noisy_error(baseline.outcome.steps.noisy, twin, controller)
        allowed = np.clip(_BEATEN * theirs, _LOADED, _UNBEARABLE)
    # No controller escapes a load, but a sensor this noisy has also blurred the record.
    if np.any(twin.errors.noise > twin.errors.drift):
        if error > SETTLED:
            yield Objection(_kept_off(error), "Record with a quieter sensor.")
    elif error > allowed:
        yield Objection(_kept_off(error), "Log the disturbance, and give it as a measured input.")


def noise_notes(outcome: Outcome, twin: Ensemble, controller: Controller) -> Iterator[str]:
    """For a controller that meets no objection, which bears this only if its rival does too."""
    if outcome.steps and (error := _noisy_error(outcome.steps.noisy, twin, controller)) > _LOADED:
        yield (
            f"{_kept_off(error)} A tuned PID fares about as badly. The twin takes all that its "
            "equations miss for a disturbance, so the plant may well be calmer."
        )


def _of_failures(runs: Runs) -> Iterator[Objection]:
    if diverged := int(np.isinf(runs.loss).sum()):
        yield Objection(
            f"On the twin {diverged} of {len(runs.loss)} runs diverge.",
            "Record more steps near the ends of the range, or limit the outputs.",
        )
    failed = (
        runs.steps.sum(0) / runs.steps.sum() * (np.arange(len(Status)) > Status.ITERATION_LIMIT)
    )
    if failed.sum() > _FAILED_STEPS:
        worst = Status(failed.argmax())
        reason = f"On the twin {100 * failed.sum():.0f} % of the steps are {worst.name}."
        yield Objection(reason, worst.message)


def _passed(outcome: Outcome) -> float:
    return 1.0 if outcome.specified is None else float(outcome.specified.specs[1].all(1).mean())


def _of_the_specs(outcome: Outcome, names: Sequence[str]) -> Iterator[Objection]:
    if outcome.specified is not None and _passed(outcome) < PASS_RATE:
        shares = outcome.specified.specs[1].mean(0)
        yield Objection(
            f"On the twin {100 * shares.min():.0f} % of the runs meet the specification "
            f"{names[shares.argmin()]!r}, and {100 * PASS_RATE:.0f} % must meet all.",
            "Loosen it, or widen the inputs' limits. The report has the value that was reached.",
        )


def _of_the_baseline(controller: Controller, own: Outcome, theirs: Outcome) -> Iterator[Objection]:
    ours, rival = np.array(list(zip(own.mismatched.loss, theirs.mismatched.loss, strict=False))).T
    with np.errstate(all="ignore"):  # A user's loss may be negative.
        ratios = np.nan_to_num(np.where(rival < 0, 2 - ours / rival, ours / rival), nan=1.0)
    ratio = np.exp(np.log(ratios.clip(1 / _LOST_RUN, _LOST_RUN)).mean())
    # The baseline keeps no output limit, so it would win by breaking them, as by missing a spec.
    if ratio > _BEATEN and not faces_of(controller) and _passed(theirs) >= PASS_RATE:
        yield Objection(
            f"On the twin it costs {ratio:.2g} times as much as a tuned PID controller.",
            "Leave out any cost or horizon that you gave, or use the PID gains in the report.",
        )


def objections_to_stability(stability: Stability) -> Iterator[Objection]:
    if stability.gain_margin <= 1:
        yield Objection(
            "About some set points a small error grows, although the twin's runs stay near them.",
            "Record more steps over all set points, or give the input's movement more weight.",
        )


def objections_to_margins(margins: Sequence[Margin], risk: float) -> Iterator[Objection]:
    for margin in margins:
        label, riding = margin.face.label, margin.after
        if riding is None:
            yield Objection(
                f"The record never came near the limit {label!r} from within, so the risk of "
                "breaking it is unknown, and it has no margin for that.",
                "Record steps up to that limit, or move it into the recorded range, or drop it.",
            )
        elif riding.bound > risk:
            yield Objection(
                f"No margin was found that keeps the limit {label!r} at a risk of {100 * risk:.3g} "
                f"%. With {margin.size:.3g}, up to {100 * riding.bound:.3g} % of the twin's "
                "samples are beyond it.",
                "Accept a higher risk, widen the limits, or record with a quieter sensor.",
            )


def margin_notes(margins: Sequence[Margin], risk: float | None) -> Iterator[str]:
    """The price of each margin that keeps the risk, and its cause if it is high."""
    for margin in margins:
        if (riding := margin.after) is None or risk is None or riding.bound > risk:
            continue
        note = (
            f"The limit {margin.face.label!r} has a margin of {margin.size:.3g}. With a set point "
            f"beyond it, the twin stays {riding.distance:.3g} inside it on average, and is past it "
            f"in at most {100 * riding.bound:.2g} % of the samples."
        )
        if riding.distance > _CLOSE * margin.noise:
            cause = (
                "an input rests on its own limit first"
                if riding.pinned
                else "the output moves that much while it rides the limit: the loop passes noise "
                "on, and disturbances and model errors act before an input can"
            )
            note += f" That is over {_CLOSE} standard deviations of the sensor's noise, as {cause}."
        yield note


def objections_to(
    controller: Controller,
    twin: Ensemble,
    outcome: Outcome,
    baseline: Baseline | None,
    specs: Sequence[str] = (),
) -> list[Objection]:
    """What its closed loops say against it. `specs` are their names."""
    if outcome.steps is None:
        return [*_of_failures(outcome.noisy), *_of_the_specs(outcome, specs)]
    quiet = list(_of_quiet_runs(outcome.steps.quiet, twin, controller))
    return [
        *(quiet or _of_noise(outcome.steps.noisy, twin, controller, baseline)),
        *(list(_of_failures(outcome.noisy)) or _of_failures(outcome.steps.noisy)),
        *(_of_the_baseline(controller, outcome, baseline.outcome) if baseline else ()),
        *_of_the_specs(outcome, specs),
    ]
