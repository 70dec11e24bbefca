"""The report of a design, in HTML. It reads the result by its attributes."""

import datetime
import importlib.metadata
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import Table, rounded, table_of
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.attempts import Work
from lpvdpc_jax.design.figures import Figures
from lpvdpc_jax.design.glossary import TERMS, loss_table, price_loss_table, range_note
from lpvdpc_jax.design.guarding import guard_table
from lpvdpc_jax.design.responses import STEP, central_responses, gains_of, responses_against
from lpvdpc_jax.plotting.design import plot_against_p, plot_gains, plot_log, plot_paths, plot_stairs
from lpvdpc_jax.plotting.learning import plot_errors, plot_free_runs, plot_rests
from lpvdpc_jax.plotting.pages import paragraphs, picture, tables
from lpvdpc_jax.running.encoding import checksum
from lpvdpc_jax.twin.ensemble import Ensemble
from lpvdpc_jax.twin.twin import twin_table

_MOST_CURVES = 2  # Inputs whose steady-state curves are worth their room.
LOG_FILE = "file"  # The row that names the log, in the table of how it was read.


def _band(name: str, low: float, high: float) -> str:
    if np.isfinite(high - low):
        return f"{name} from {low:.4g} to {high:.4g}"
    return f"{name} above {low:.4g}" if np.isfinite(low) else f"{name} below {high:.4g}"


def headline(work: Work) -> str:
    if work.objections:
        return "Not trusted."
    if work.brief.aimless and work.saving is not None:
        bands = zip(work.twin.names.y, *np.asarray(work.brief.bounds.y)[:, 0], strict=True)
        return f"Trusted, to keep {' and '.join(_band(*each) for each in bands)} for a low bill."
    levels = work.twin.set_points
    spans = [
        (work.twin.names.y[i], levels[:, i].min(), levels[:, i].max()) for i in work.twin.tracked
    ]
    where = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in spans)
    job = "the given reference, and for " * bool(work.brief.references)
    return f"Trusted, for {job}set points of {where}."


def _settings(result: Any) -> Table:
    controller, tuned, table = result.controller, result.tuned, table_of(result.controller)
    rows = [*table.rows, ("gain of the offset filter", float(controller.offset_free))]
    gains = np.asarray(controller.observer.gains).diagonal(axis1=1, axis2=2)
    rows.append(("observer's gain on the newest output", ", ".join(f"{g:.3g}" for g in gains[0])))
    if controller.reference_filter is not None:
        rows.append(("pole of the reference filter", float(controller.reference_filter.pole)))
    if controller.limits.y or controller.limits.y_polytope:
        rows.append(("slack weight", float(controller.limits.slack_weight)))
    notes = (
        [f"Tuning took the loss from {tuned.initial_loss:.4g} to {tuned.loss:.4g}."]
        if tuned
        else []
    )
    return Table(table.title, rows, notes=notes)


def _verdict(result: Any, work: Work) -> str:
    items = (
        f"<p>{escape(reason)}<br><b>Next:</b> {escape(remedy)}</p>"
        for reason, remedy in work.objections
    )
    aimless = work.brief.aimless
    does = "keeps its band" if aimless else "reaches its set points and does not oscillate"
    passed = (
        f"<p>On a twin of the plant it {does}. "
        "The twin is simulated from the record alone, so watch the first runs on the real plant. "
        "The last section explains the terms.</p>"
    )
    margins = (*work.margins, *[str(result.stability)] * (not aimless))
    body = ("".join(items) or passed) + paragraphs(margins)
    kind = "verdict trusted" if result.trusted else "verdict"
    return f'<div class="{kind}"><h1>{escape(headline(work))}</h1>{body}</div>'


def _origin(result: Any, source: Table | None) -> str:
    """What ties a page to its log and its controller, once there are several of each."""
    try:
        version = importlib.metadata.version("lpvdpc-jax")
    except importlib.metadata.PackageNotFoundError:
        version = "(not installed, so of no known version)"
    log = next((row[1] for row in source.rows if row[0] == LOG_FILE), None) if source else None
    record = f"the log {log}" if log else "a record whose file is not known"
    return paragraphs(
        [
            f"Written on {datetime.date.today()} by lpvdpc-jax {version}, for {record}.",
            f"The controller's file, if saved, has the SHA-256 {checksum(result.controller)}.",
        ]
    )


def _fit(learned: Any, twin: Ensemble) -> str:
    means = f" Each point is the mean of {twin.every} samples." * (twin.every > 1)
    free = (
        "A fifth of the record, in parts spread over it, was held out of this fit. In a free run "
        "the predictor is given the inputs and no reading, so it should follow the dots. The "
        f"panels of an output have the same scale.{means}"
    )
    ahead = "The controller corrects it with each reading, and looks only this far ahead:"
    text = (
        paragraphs([free])
        + picture(plot_free_runs(learned), "The free run on held-out parts of the record")
        + paragraphs([ahead])
        + picture(plot_errors(learned), "The held-out error against the time ahead")
    )
    if twin.nu <= _MOST_CURVES:
        text += paragraphs(["Under a held input, the predictor comes to rest here:"])
        text += picture(plot_rests(learned), "The outputs at rest against each input")
    return text


def _record(work: Work) -> Table:
    """Of the samples that were kept."""
    parts = work.brief.screening.experiments
    signals = (np.vstack([getattr(each, name) for each in parts]) for name in "uyp")
    return table_of(Trajectory(*signals, dt=work.twin.dt, names=parts[0].names))


def _paths(twin: Ensemble, dead_times: np.ndarray) -> str:
    steps, gains, dt = central_responses(twin), gains_of(twin), twin.every * (twin.dt or 1)
    time = f"{rounded(gains.blocks * dt)} {'s' if twin.dt else 'samples'}"
    note = (
        f"Each input is stepped by {100 * STEP:.0f} % of its recorded range, in the middle of the "
        "set points, and the change is divided by that step. The band spans the twin's five models."
    )
    flat = " The equation is linear in u and y, so it is the same from each." * (not twin.scheduled)
    later = f"The gain is that response after {time}, from each point of rest.{flat}"
    responses = plot_paths(steps, dead_times, twin.names, twin.every, twin.dt)
    return (
        paragraphs([note])
        + picture(responses, "The step response of each path")
        + paragraphs([later])
        + picture(plot_gains(gains.levels, gains.gains, twin.names), "The gain of each path")
        + "".join(_against(twin, signal) for signal in range(len(twin.names.p)))
    )


def _against(twin: Ensemble, signal: int) -> str:
    figure = plot_against_p(
        *responses_against(twin, signal), signal, twin.names, twin.every, twin.dt
    )
    note = (
        f"Those are at the mean of {twin.names.p[signal]!r}. Over its recorded range they become:"
    )
    return paragraphs([note]) + picture(figure, "The step responses against the measured signal")


def _job(result: Any, figures: Figures) -> str:
    if figures.job_runs is None:
        return tables(figures.specs)
    runs = plot_stairs(figures.job_runs, figures.pid_job_runs, result.controller, None)
    return picture(runs, "The job on the twin") + tables(figures.job, figures.specs)


def _price(result: Any, figures: Figures) -> str:
    if result.saving is None:
        return ""
    run = picture(result.plot(), "A run on the twin, beside the same at a flat price")
    return run + tables(table_of(result.saving), figures.bills)


def _steps(result: Any, work: Work) -> str:
    if (figures := work.figures).stairs is None:
        return ""
    steps = plot_stairs(figures.stairs, figures.pid_stairs, result.controller, None)
    return (
        picture(steps, "Step responses on the twin")
        + tables(*figures.transients, figures.stability, figures.performance)
        + paragraphs([range_note()])
        + tables(loss_table(work))
    )


def body(result: Any, work: Work, notes: Sequence[str], source: Table | None) -> str:
    found = notes or ["No filler, spike, wrapped output or dead time was found."]
    figures, twin, learned, screening = (
        work.figures,
        work.twin,
        result.learned,
        work.brief.screening,
    )
    log = plot_log(screening.log, screening.left_out, twin.names, screening.log_dt)
    sections = {
        "The price": _price(result, figures) + tables(price_loss_table(work)),
        "The job": _job(result, figures),
        "What was read and found": tables(source, _record(work))
        + picture(log, "The log, with what was left out marked")
        + paragraphs(found),
        "The held-out fit": tables(table_of(learned))
        + _fit(learned, twin)
        + tables(twin_table(twin)),
        "How the plant answers": _paths(twin, learned.dead_times),
        "Step responses of the loop": _steps(result, work),
        "Limits": tables(figures.margins, figures.limits),
        "When a sensor fails": tables(guard_table(result.controller, twin)),
        "Settings": tables(_settings(result), figures.candidates, figures.pid),
        "Terms": tables(TERMS),
    }
    rest = "".join(f"<h2>{title}</h2>{text}" for title, text in sections.items() if text)
    return _verdict(result, work) + _origin(result, source) + rest
