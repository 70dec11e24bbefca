"""What the rehearsal of the user's own reference and specifications showed."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import Table, rounded
from lpvdpc_jax.design.baseline import Baseline
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.figures import percent, side_by_side, stairs_of
from lpvdpc_jax.design.job import GUESSED, beyond_the_record
from lpvdpc_jax.design.rehearsal import Outcome
from lpvdpc_jax.design.script import SPECIFIED_GAIN, Script
from lpvdpc_jax.design.verdict import SETTLED
from lpvdpc_jax.studies.shares import share_interval, share_text

_HELD_BACK = 0.25  # Of the samples. A step that is taken at full power lasts less.


def _errors(script: Script, compared: dict[str, Outcome]) -> Table:
    def column(outcome: Outcome) -> dict[str, Any]:
        runs, found = outcome.noisy, {}
        found["loss, median"] = float(np.median(runs.loss))
        found["loss under plant mismatch, median"] = float(np.median(outcome.mismatched.loss))
        for output in script.twin.tracked:
            errors = np.abs(np.nan_to_num(runs.y - runs.reference, nan=np.inf))[..., output]
            name = script.twin.names.y[output]
            found[f"mean error of {name}"] = float(np.median(errors.mean(1)))
            found[f"largest error of {name}"] = float(np.median(errors.max(1)))
        return found

    note = "Each run starts at rest on the first value. The figures are medians over fresh runs."
    return side_by_side("On the job", {who: column(each) for who, each in compared.items()}, note)


def _specs(script: Script, names: Sequence[str], compared: dict[str, Outcome]) -> Table:
    def cell(outcome: Outcome, index: int) -> str:
        values, holds, _ = (part[:, index] for part in outcome.specified.specs)  # pyright: ignore[reportOptionalMemberAccess]
        usual = np.quantile(values, 0.5, method="higher")
        return f"met in {percent(holds.mean())}, median {rounded(usual)}"

    rows = [
        (name, repr(spec), *(cell(each, index) for each in compared.values()))
        for index, (name, spec) in enumerate(zip(names, script.specs, strict=True))
    ]
    what = "the reference" if script.job else "the twin" if script.stakes else "the steps below"
    note = (
        f"In fresh runs of {what}, with "
        f"noise and {1 / SPECIFIED_GAIN:.2g} to {SPECIFIED_GAIN:g} times the twin's gain."
    )
    return Table("Specifications", rows, ("", "bound", *compared), [note])


def job_figures(
    script: Script, names: Sequence[str], own: Outcome, baseline: Baseline | None
) -> dict[str, Any]:
    """Fields of `Figures`."""
    compared = {"this controller": own} | ({"PID": baseline.outcome} if baseline else {})
    found: dict[str, Any] = {"specs": _specs(script, names, compared)} if names else {}
    if own.steps is not None and (script.job is not None or script.preview):
        found |= {"job": _errors(script, compared), "job_runs": stairs_of(own.stairs)}
        found["pid_job_runs"] = baseline and stairs_of(baseline.outcome.stairs)
    return found


def _held_back(script: Script, brief: Brief, outcome: Outcome) -> float:
    twin, runs = script.twin, outcome.noisy
    lower, upper = np.asarray(brief.bounds.u)[:, 0, twin.moved]
    u, errors = runs.u[..., twin.moved], np.abs(runs.y - runs.reference) / twin.spans
    pinned = ((u <= lower) | (u >= upper)) & (lower < upper)
    return float(np.mean(pinned.any(-1) & (errors > SETTLED).any(-1)))


def job_notes(script: Script, brief: Brief, outcome: Outcome) -> Iterator[str]:
    if outcome.specified is not None:
        met = outcome.specified.specs[1].all(1)
        share = share_text(met.mean(), share_interval(int(met.sum()), len(met)))
        yield f"On the twin, {share} of {len(met)} fresh runs meet all specifications."
    for share, words in beyond_the_record(script.twin, brief.references):
        if share <= GUESSED:
            yield f"{words} Beyond that the twin is a guess, so watch the loop there."
    if script.job is not None and (share := _held_back(script, brief, outcome)) > _HELD_BACK:
        yield (
            f"In {percent(share)} of the job an input is on its limit while the output is off the "
            "reference, so that asks for more than the limits allow. Widen them, or ease it."
        )
    if script.job is not None and script.job.cut:
        count, steps, _ = script.job.references.shape
        yield (
            f"The reference is too long to rehearse. The {count} pieces of {steps} steps that "
            "move most were run, each from rest, and any specifications were judged on those."
        )
    if script.preview:
        coming = "reference, p and loads" if script.stakes is None else "prices and loads"
        yield f"It was tuned with a preview. Give each step the coming {coming}."
