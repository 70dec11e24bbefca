"""The review as tables, and as one HTML page in the design report's style."""

import math
from html import escape

import numpy as np

from lpvdpc_jax.base.tables import Table, rounded
from lpvdpc_jax.design.transients import BAND
from lpvdpc_jax.plotting.pages import page, paragraphs, picture, tables
from lpvdpc_jax.plotting.review import plot_history
from lpvdpc_jax.review import findings
from lpvdpc_jax.review.history import History

_MOST_ROWS = 100
_MODES = {
    "auto": "in auto",
    "manual": "in manual",
    "safe": "on the safe inputs, waiting for a reset",
    "shadow": "only watching",
    "": "with the auto flag lost",
}


def _seconds(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 1000 else f"{seconds:.4g} s"


def _stamp(utc: str) -> str:
    return utc[:19].replace("T", " ")


def _last(title: str, rows: list[tuple[str, ...]], header: tuple[str, ...], note: str) -> Table:
    cut = [f"These are the last {_MOST_ROWS} of {len(rows):,}."] * (len(rows) > _MOST_ROWS)
    notes = [*cut, *filter(None, [note])] if rows else ["There were none."]
    return Table(title, rows[-_MOST_ROWS:], header if rows else (), notes)


class Review:
    def __init__(self, path: str) -> None:
        self.history = history = History(path)
        self.verdict, self.faults = findings.verdict_of(history), findings.faults_of(history)
        steps = (step for name in history.tracked for step in findings.steps_of(history, name))
        self.steps = sorted(steps, key=lambda step: step.time)
        self.modes, self.statuses = (
            {name: float(history.lasting[column == name].sum()) for name in dict.fromkeys(column)}
            for column in (history.mode, history.status)
        )
        limits = {name: findings.at_limits(history, name) for name in history.signals}
        self.limits = {name: ends for name, ends in limits.items() if ends}
        self.errors = {name: findings.prediction_error(history, name) for name in history.outputs}

    def sentences(self) -> list[str]:
        history, count = self.history, len(self.faults)
        runs = int(history.run[-1]) + 1
        span = (
            f"{len(history.time):,} samples in {runs} run{'s' * (runs > 1)}, from "
            f"{_stamp(history.utc[0])} to {_stamp(history.utc[-1])} UTC."
        )
        faults = f"There {'was 1 fault' if count == 1 else f'were {count:,} faults'}."
        return [self.verdict.reason, faults + " Find the cause first." * bool(count), span]

    def _steps(self) -> Table:
        rows = [
            (
                _seconds(step.time),
                step.output,
                f"{step.start:.4g} → {step.goal:.4g}",
                f"{100 * step.overshoot:.1f} %",
                _seconds(step.settling) if step.settling < math.inf else "not seen",
                _seconds(step.held),
            )
            for step in self.steps
        ]
        note = (
            "A step is a change of the set point in auto, or a takeover away from it, and counts "
            f"from the reading then. It has settled once it stays within {100 * BAND:.0f} % of "
            "that step, or within its noise if that is more. The overshoot includes the noise."
        )
        header = ("at", "output", "step", "overshoot", "settling", "watched for")
        return _last("Steps", rows, header, note)

    def _time(self) -> Table:
        spent = {_MODES.get(mode, mode): seconds for mode, seconds in self.modes.items()}
        spent.setdefault(_MODES["manual"], 0.0)
        for name, ends in self.limits.items():
            where = "at" if name in self.history.inputs else "at or beyond"
            for end, seconds in ends.items():
                if np.isfinite(self.history[f"{end}.{name}"]).any():
                    spent[f"{name} {where} its {end}, in auto"] = seconds
        spent |= {f"with the status {name}": x for name, x in self.statuses.items() if name}
        total = self.history.lasting.sum()
        rows = [(name, _seconds(x), f"{100 * x / total:.1f} %") for name, x in spent.items()]
        notes = [] if self.limits else ["This log does not have the limits. A new one will."]
        return Table("Time", rows, notes=notes)

    def _predictions(self) -> Table:
        history = self.history
        rows = [
            (
                name,
                rounded(error) if math.isfinite(error) else "none",
                rounded(findings.noise_of(history.valid(name))),
                f"{np.isnan(history[name]).sum():,}",
            )
            for name, error in self.errors.items()
        ]
        note = (
            "The error is that of the prediction one sample ahead. Samples in which the guard "
            f"rejected a reading do not count: there were {history.rejected.sum():,}."
        )
        return Table("Predictions", rows, ("output", "RMS error", "noise", "lost readings"), [note])

    def tables(self) -> list[Table]:
        rows = [(_seconds(each.time), _stamp(each.utc), each.reason) for each in self.faults]
        faults = _last("Faults", rows, ("at", "UTC", "reason"), "")
        return [self._steps(), self._time(), faults, self._predictions()]

    def html(self, name: str) -> str:
        good = self.verdict.design_again is False and not self.faults
        head = f"<h1>{escape(self.verdict.headline)}</h1>{paragraphs(self.sentences())}"
        body = (
            f'<div class="verdict{" trusted" * good}">{head}</div><h2>Trends of {escape(name)}</h2>'
            + picture(plot_history(self.history), "Each signal and the health over time")
            + f"<h2>Figures</h2>{tables(*self.tables())}"
        )
        return page(f"Review of {name}", body)
