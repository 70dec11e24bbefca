"""The report of a design, as one HTML page. It reads the result by its attributes."""

import base64
import datetime
import importlib.metadata
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import Table, rounded, table_of
from lpvdpc_jax.control.encoding import checksum
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.attempts import Work
from lpvdpc_jax.design.glossary import loss_table, range_note
from lpvdpc_jax.design.guarding import guard_table
from lpvdpc_jax.design.responses import STEP, central_responses, gains_of
from lpvdpc_jax.plants.replica import Replica
from lpvdpc_jax.plants.twin import twin_table
from lpvdpc_jax.plotting.design import plot_gains, plot_log, plot_paths
from lpvdpc_jax.plotting.learning import plot_errors, plot_free_runs, plot_rests

_STYLE = """
.lpvdpc{font:16px/1.5 system-ui,sans-serif;color:#1c2330;background:#fff;max-width:60rem;
margin:0 auto;padding:1rem;overflow-wrap:anywhere}
.lpvdpc h1{font-size:1.5rem;margin:0 0 .4rem}
.lpvdpc h2{font-size:1.2rem;margin:2rem 0 .5rem;border-bottom:1px solid #d5dae3}
.lpvdpc .verdict{padding:1rem;border-left:.5rem solid #b3261e;background:#fcefee}
.lpvdpc .trusted{border-color:#1b7a3d;background:#edf7f0}
.lpvdpc .wide{overflow-x:auto;margin:1rem 0}
.lpvdpc table{border-collapse:collapse;margin:.3rem 0;overflow-wrap:normal}
.lpvdpc td,.lpvdpc th{padding:.2rem .9rem .2rem 0;border-bottom:1px solid #e6e9ef}
.lpvdpc p{margin:.4rem 0}
.lpvdpc img{display:block;width:100%;min-width:var(--least);max-width:none}
"""
_MOST_CURVES = 2  # Inputs whose steady-state curves are worth their room.
LOG_FILE = "file"  # The row that names the log, in the table of how it was read.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def headline(work: Work) -> str:
    if work.objections:
        return "Not trusted."
    levels = work.twin.set_points
    spans = [
        (work.twin.names.y[i], levels[:, i].min(), levels[:, i].max()) for i in work.twin.tracked
    ]
    where = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in spans)
    return f"Trusted, for set points of {where}."


def _settings(result: Any) -> Table:
    controller, tuned, table = result.controller, result.tuned, table_of(result.controller)
    rows = [*table.rows, ("gain of the offset filter", float(controller.offset_free))]
    gains = np.asarray(controller.observer.gains).diagonal(axis1=1, axis2=2)
    rows.append(("observer's gain on the newest output", ", ".join(f"{g:.3g}" for g in gains[0])))
    if controller.limits.y or controller.limits.y_polytope:
        rows.append(("slack weight", float(controller.limits.slack_weight)))
    notes = (
        [f"Tuning took the loss from {tuned.initial_loss:.4g} to {tuned.loss:.4g}."]
        if tuned
        else []
    )
    return Table(table.title, rows, notes=notes)


def _picture(figure: Any, text: str) -> str:
    import matplotlib.pyplot as plt

    figure.savefig(file := io.BytesIO(), format="png", dpi=120, metadata={"Software": None})
    least = round(55 * figure.get_figwidth())  # Narrower than this, it scrolls and stays legible.
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<div class="wide"><img alt="{text}" style="--least:{least}px" src="{source}"></div>'


def _tables(*tables: Table | None) -> str:
    def one(table: Table) -> str:
        bare = Table(table.title, table.rows, table.header)
        html = re.sub(r"(\d) (s|%)</td>", r"\1&nbsp;\2</td>", bare.html())  # For narrow pages.
        return f'<div class="wide">{html}</div>{_paragraphs(table.notes)}'

    return "".join(one(table) for table in tables if table)


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _verdict(result: Any, work: Work) -> str:
    items = (
        f"<p>{escape(reason)}<br><b>Next:</b> {escape(remedy)}</p>"
        for reason, remedy in work.objections
    )
    passed = (
        "<p>On a twin of the plant it reaches its set points and does not oscillate. "
        "The twin knows only the record, so watch the first runs on the real plant.</p>"
    )
    margins = (*work.margins, str(result.stability))
    body = ("".join(items) or passed) + _paragraphs(margins)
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
    return _paragraphs(
        [
            f"Written on {datetime.date.today()} by lpvdpc-jax {version}, for {record}.",
            f"The controller's file, if saved, has the SHA-256 {checksum(result.controller)}.",
        ]
    )


def _fit(learned: Any, twin: Replica) -> str:
    means = f" Each point is the mean of {twin.every} samples." * (twin.every > 1)
    free = (
        "A fifth of the record, in parts spread over it, was held out of this fit. In a free run "
        "the predictor is given the inputs and no reading, so it should follow the dots. The "
        f"panels of an output have the same scale.{means}"
    )
    ahead = "The controller corrects it with each reading, and looks only this far ahead:"
    text = (
        _paragraphs([free])
        + _picture(plot_free_runs(learned), "The free run on held-out parts of the record")
        + _paragraphs([ahead])
        + _picture(plot_errors(learned), "The held-out error against the time ahead")
    )
    if twin.nu <= _MOST_CURVES:
        text += _paragraphs(["Under a held input, the predictor comes to rest here:"])
        text += _picture(plot_rests(learned), "The outputs at rest against each input")
    return text


def _record(work: Work) -> Table:
    """Of the samples that were kept."""
    parts = work.model.brief.screening.experiments
    signals = (np.vstack([getattr(each, name) for each in parts]) for name in "uyp")
    return table_of(Trajectory(*signals, dt=work.twin.dt, names=parts[0].names))


def _paths(twin: Replica, dead_times: np.ndarray) -> str:
    steps, gains, dt = central_responses(twin), gains_of(twin), twin.every * (twin.dt or 1)
    time = f"{rounded(gains.blocks * dt)} {'s' if twin.dt else 'samples'}"
    note = (
        f"Each input is stepped by {100 * STEP:.0f} % of its recorded range, in the middle of the "
        "set points, and the change is divided by that step. The band spans the twin's members."
    )
    flat = " The equation has no scheduling, so it is the same everywhere." * (not twin.scheduled)
    later = f"The gain is that response after {time}, from each point of rest.{flat}"
    responses = plot_paths(steps, dead_times, twin.names, twin.every, twin.dt)
    return (
        _paragraphs([note])
        + _picture(responses, "The step response of each path")
        + _paragraphs([later])
        + _picture(plot_gains(gains.levels, gains.gains, twin.names), "The gain of each path")
    )


def _body(result: Any, work: Work, notes: Sequence[str], source: Table | None) -> str:
    found = notes or ["No filler, spike, wrapped output or dead time was found."]
    figures, twin, learned, screening = (
        work.figures,
        work.twin,
        result.learned,
        work.model.brief.screening,
    )
    log = plot_log(screening.log, screening.left_out, twin.names, screening.log_dt)
    sections = {
        "What was read and found": _tables(source, _record(work))
        + _picture(log, "The log, with what was left out marked")
        + _paragraphs(found),
        "The held-out fit": _tables(table_of(learned))
        + _fit(learned, twin)
        + _tables(twin_table(twin)),
        "How the plant answers": _paths(twin, learned.dead_times),
        "Step responses of the loop": _picture(result.plot(), "Step responses on the twin")
        + _tables(*figures.transients, figures.stability, figures.performance)
        + _paragraphs([range_note()])
        + _tables(loss_table(work)),
        "Limits": _tables(figures.margins, figures.limits),
        "When a sensor fails": _tables(guard_table(result.controller, twin)),
        "Settings": _tables(_settings(result), figures.pid),
    }
    rest = "".join(f"<h2>{title}</h2>{text}" for title, text in sections.items())
    return f'<div class="lpvdpc">{_verdict(result, work)}{_origin(result, source)}{rest}</div>'


def framed(result: Any, *parts: Any) -> str:
    """The report within another page, such as a notebook, whose formulas it is kept from."""
    inner = f"<style>{_STYLE}</style>{_body(result, *parts)}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'


def page(result: Any, *parts: Any) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>Controller report</title><style>body{{margin:0}}{_STYLE}</style></head>"
        f"<body>{_body(result, *parts)}</body></html>\n"
    )
