"""The report of a design, as one HTML page. It reads the result by its attributes."""

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.tables import Table, table_of
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.backoff import CONFIDENCE, Margin
from lpvdpc_jax.design.baseline import Baseline
from lpvdpc_jax.design.guarding import guard_table
from lpvdpc_jax.design.output_limits import faces_of
from lpvdpc_jax.design.rehearsal import GAIN, LOAD, Rehearsal, most_delay
from lpvdpc_jax.design.verdict import Objection, input_limits, margin_notes, settling
from lpvdpc_jax.plants.replica import Replica
from lpvdpc_jax.plants.twin import twin_table
from lpvdpc_jax.studies.study import share_interval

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
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Work(NamedTuple):
    """What the verdict and the report rest on."""

    experiments: tuple[Trajectory, ...]
    twin: Replica
    notes: tuple[str, ...]
    objections: tuple[Objection, ...]
    rehearsal: Rehearsal
    baseline: Baseline | None
    risk: float | None
    margins: tuple[Margin, ...]
    source: Table | None = None  # How a log was read.


def headline(work: Work) -> str:
    if work.objections:
        return "Not trusted."
    levels = work.twin.set_points
    spans = zip(work.twin.names.y, levels.min(0), levels.max(0), strict=True)
    where = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in spans)
    return f"Trusted, for set points of {where}."


def _percent(share: Any) -> str:
    return f"{100 * float(share):.3g} %"


def _compared(work: Work) -> dict[str, Rehearsal]:
    other = {"PI": work.baseline.rehearsal} if work.baseline else {}
    return {"this controller": work.rehearsal, **other}


def performance(result: Any, work: Work) -> Table:
    compared, names = _compared(work), work.twin.names

    def column(rehearsal: Rehearsal) -> dict[str, Any]:
        runs = rehearsal.noisy
        errors = np.median(settling(runs, work.twin, result.controller).error, axis=0)
        return {
            "loss, median": float(np.median(runs.loss)),
            "loss, worst tenth": float(np.quantile(runs.loss, 0.9, method="higher")),
            "loss on wrong plants, median": float(np.median(rehearsal.wrong.loss)),
            **{f"settled error of {n}": _percent(e) for n, e in zip(names.y, errors, strict=True)},
            "left the recorded range": _percent(runs.outside.any(1).mean()),
        }

    columns = [column(runs) for runs in compared.values()]
    rows = [(name, *(each[name] for each in columns)) for name in columns[0]]
    title = f"On the twin, in {len(work.rehearsal.noisy.loss)} fresh runs with noise"
    note = (
        f"Wrong plants have {1 / GAIN:.2g} to {GAIN:g} times the gain, up to "
        f"{most_delay(work.twin) * work.twin.every:.3g} more samples of dead time, and a load of "
        f"{_percent(LOAD)}."
    )
    return Table(title, rows, ("", *compared), [note])


def _limits(result: Any, work: Work) -> Table:
    controller, names = result.controller, work.twin.names
    compared = {name: rehearsal.noisy for name, rehearsal in _compared(work).items()}
    broken = {
        face.label: [runs.y @ face.normal > face.offset for runs in compared.values()]
        for face in faces_of(controller)
    }

    def chance(beyond: np.ndarray) -> str:
        low, high = map(_percent, share_interval(int(beyond.any(1).sum()), len(beyond)))
        runs = f"{_percent(beyond.any(1).mean())} of runs ({low} to {high})"
        return f"{runs}, {_percent(beyond.mean())} of samples"

    rows = [(label, *map(chance, each)) for label, each in broken.items()]
    for i, (low, high) in enumerate(zip(*input_limits(controller), strict=True)):
        on = (
            np.mean((runs.u[..., i] <= low) | (runs.u[..., i] >= high))
            for runs in compared.values()
        )
        cells = (f"never; on it in {_percent(share)} of samples" for share in on)
        rows.append((f"{names.u[i]} from {low:.4g} to {high:.4g}", *cells))
    note = "In brackets is the 95 % confidence interval." if broken else "No output is limited."
    return Table("The chance of breaking each limit", rows, ("limit", *compared), [note])


def _margins(work: Work) -> Table | None:
    rows = []
    for margin in work.margins:
        before, after = margin.before, margin.after
        if before is None or after is None:
            rows.append((margin.face.label, "unknown", "", "", ""))
            continue
        share = f"{_percent(after.share)} (at most {_percent(after.bound)})"
        price = f"{after.distance:.3g} ({_percent(after.distance / margin.span)} of the range)"
        price += f"; without it, {before.distance:.3g}"
        rows.append((margin.face.label, margin.size, _percent(before.share), share, price))
    if not rows:
        return None
    note = (
        "Each run is given a set point beyond the limit, and stays there. In brackets is the "
        f"{_percent(CONFIDENCE)} confidence bound, from fresh draws. The price is how far inside "
        "the limit the output then stays, on average. Set points clear of the margin cost nothing."
    )
    header = ("limit", "margin", "beyond it, without", "with the margin", "price in tracking")
    return Table(f"Margins for a risk of {_percent(work.risk)}", rows, header, [note])


def _settings(result: Any, work: Work) -> list[Table]:
    table, baseline, tuned = table_of(result.controller), work.baseline, result.tuned
    rows = [*table.rows, ("gain of the offset filter", float(result.controller.offset_free))]
    gains = np.asarray(result.controller.observer.gains).diagonal(axis1=1, axis2=2)
    rows.append(("observer's gain on the newest output", ", ".join(f"{g:.3g}" for g in gains[0])))
    if work.margins:
        rows.append(("slack weight", float(result.controller.limits.slack_weight)))
    notes = (
        [f"Tuning took the loss from {tuned.initial_loss:.4g} to {tuned.loss:.4g}."]
        if tuned
        else []
    )
    tables = [Table(table.title, rows, notes=notes)]
    if baseline:
        names, labels = work.twin.names, ("Kp", "Ki, for each sample", "set-point weight b")
        rows = [(label, *row.tolist()) for label, row in zip(labels, baseline[:3], strict=True)]
        loops = (f"{u} → {names.y[y]}" for u, y in zip(names.u, baseline.outputs, strict=True))
        law = (
            "u = Kp (b r − y) + Ki Σ (r − y), without windup, tuned on the twin for the same loss."
        )
        tables.append(Table("The PI controller beside it", rows, ("", *loops), [law]))
    return tables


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
        return f'<div class="wide">{bare.html()}</div>{_paragraphs(table.notes)}'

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
    margins = (*margin_notes(work.margins, work.risk), str(result.stability))
    body = ("".join(items) or passed) + _paragraphs(margins)
    kind = "verdict trusted" if result.trusted else "verdict"
    return f'<div class="{kind}"><h1>{escape(headline(work))}</h1>{body}</div>'


def _record(work: Work) -> Table:
    parts = work.experiments
    signals = (np.vstack([getattr(each, name) for each in parts]) for name in "uyp")
    return table_of(Trajectory(*signals, dt=work.twin.dt, names=parts[0].names))


def _body(result: Any, work: Work) -> str:
    found = work.notes or ["No filler, spike, wrapped output or dead time was found."]
    sections = {
        "What was read and found": _tables(work.source, _record(work)) + _paragraphs(found),
        "The held-out fit": _tables(table_of(result.learned))
        + _picture(result.learned.plot(), "Held-out errors, free run and steady state")
        + _tables(twin_table(work.twin)),
        "Step responses": _picture(result.plot(), "Step responses on the twin")
        + _tables(performance(result, work), table_of(result.stability)),
        "Limits": _tables(_margins(work), _limits(result, work)),
        "When a sensor fails": _tables(guard_table(result.controller, work.twin)),
        "Settings": _tables(*_settings(result, work)),
    }
    rest = "".join(f"<h2>{title}</h2>{text}" for title, text in sections.items())
    return f'<div class="lpvdpc">{_verdict(result, work)}{rest}</div>'


def framed(result: Any, work: Work) -> str:
    """The report within another page, such as a notebook, whose formulas it is kept from."""
    inner = f"<style>{_STYLE}</style>{_body(result, work)}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'


def page(result: Any, work: Work) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>Controller report</title><style>body{{margin:0}}{_STYLE}</style></head>"
        f"<body>{_body(result, work)}</body></html>\n"
    )
