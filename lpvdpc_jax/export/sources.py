"""Filling in the templates."""

import re
import textwrap
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from lpvdpc_jax.compiler.printer import array_of, number, table
from lpvdpc_jax.compiler.values import dtype_of
from lpvdpc_jax.control.evidence import Evidence
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.export.kernel import Kernel, arguments_of, input_box
from lpvdpc_jax.export.recording import Recording
from lpvdpc_jax.running.calls import BOUNDS
from lpvdpc_jax.running.controller import Controller

TOLERANCES = {"double": 1e-8, "float": 1e-2}  # Of an input's span, in the self-test.
ENDINGS = (".h", ".c", "_example.c", "_test.c")


def template(name: str) -> str:
    return (resources.files("lpvdpc_jax.export") / "templates" / name).read_text()


def as_comment(text: str) -> str:
    """Without anything that could end a comment, join two lines or form a trigraph."""
    return re.sub(r"[^ -~]|[*?\\]", lambda found: f"<U+{ord(found[0]):04X}>", text[:80])


def _channels(controller: Controller, externals: int) -> str:
    shape, coverage = controller.predictor._shape, controller.predictor._coverage
    box, lines = input_box(controller), []

    def recorded(ends: str, k: int) -> str:
        if coverage is None:
            return ""
        low, high = (float(end[k]) for end in getattr(coverage, ends))
        return f", recorded from {low:.7g} to {high:.7g}"

    for k, name in enumerate(shape.names.u):
        role = f"limited to {box[0, k]:.7g} to {box[1, k]:.7g}"
        role = role if np.isfinite(box[:, k]).any() else "NOT limited"
        if k in controller.measured:
            role = f"measured: pass it as disturbance[{controller.measured.index(k)}]"
        lines.append(f'u[{k}]  "{as_comment(name)}"{recorded("u_range", k)}, {role}')
    for k, name in enumerate(shape.names.y):
        wraps = f", wraps at {shape.periods[k]:.7g}" if shape.periods and shape.periods[k] else ""
        wraps += ", a zone: its reference is ignored" * (k in controller.zones)
        lines.append(f'y[{k}]  "{as_comment(name)}"{recorded("y_range", k)}{wraps}')
    names = shape.names.p[shape.np - externals :]
    lines += [f'p[{k}]  "{as_comment(name)}"' for k, name in enumerate(names)]
    return "\n".join(f" *   {line}" for line in lines)


def _statuses(prefix: str) -> str:
    def entry(status: Status) -> str:
        comment = "\n     * ".join(textwrap.wrap(status.message, 88))
        return f"    /* {comment} */\n    {prefix}_{status.name} = {status.value}"

    return ",\n".join(map(entry, Status))


def _evidence(prefix: str) -> str:
    return ",\n".join(f"    {prefix}_READING_{each.name} = {each.value}" for each in Evidence)


def _guard(controller: Controller) -> str:
    if (thresholds := controller._thresholds) is None:
        return "It has no guard, so it accepts every reading that is a number."
    if thresholds.safe is None:
        return "After a fault, its guard goes back to the last inputs that held the set point."
    moved = (k for k in range(len(thresholds.safe)) if k not in controller.measured)
    values = ", ".join(f"u[{k}] = {float(thresholds.safe[k]):.7g}" for k in moved)
    return f"After a fault, its guard sets {values}."


def _tables(recording: Recording, real: str, kind: str) -> str:
    arrays = recording.signals | {"u": recording.u, "span": recording.span}
    tables = [
        table(real, f"recorded_{name}", [number(x, kind) for x in np.nan_to_num(values).flat])
        for name, values in arrays.items()
    ]
    return "\n".join([*tables, table("char", "recorded_status", list(map(str, recording.status)))])


def sources(
    controller: Controller, kernel: Kernel, recording: Recording, name: str, kind: str
) -> dict[str, str]:
    """Each file's text by its name, with the header and the source first."""
    shape, blank, prefix = controller.predictor._shape, arguments_of(controller), name.upper()
    coverage, externals = controller.predictor._coverage, blank["p"].shape[1]
    usual = np.zeros(shape.np) if coverage is None else (coverage.p_lower + coverage.p_upper) / 2

    def listed(values: Any) -> str:
        return ", ".join(number(x, kind) for x in np.asarray(values)) or "0"

    fields = {
        "name": name,
        "NAME": prefix,
        "real": kind,
        "bytes": dtype_of(kind).itemsize,
        "cells": array_of(kind),
        "channels": _channels(controller, externals),
        "timing": f"every {shape.dt:.7g} s" if shape.dt else "at the rate of its record",
        "sample": "the previous" if shape.feedthrough else "this",
        "dt": f"#define {prefix}_DT {shape.dt!r} /* Seconds. */\n" if shape.dt else "",
        "statuses": _statuses(prefix),
        "evidence": _evidence(prefix),
        "guard": _guard(controller),
        "period": repr(shape.dt or 0.0),
        "limits": len(BOUNDS),
        "clocks": int(bool(shape.dt)),
        "members": "\n".join(f"    {member}" for member in kernel.members),
        "kernel": kernel.code,
        "nu": shape.nu,
        "ny": shape.ny,
        "np": externals,
        "nd": len(controller.measured),
        "nr": blank["u_reference"].shape[1],
        "nc": blank["price"].shape[1],
        "no_price": ", {0, 0} /* The coming prices go here. */" * bool(blank["price"].size),
        "horizon": shape.calls,
        "usual_p": listed(usual[shape.np - externals :]),
        "first_u": listed(recording.signals["applied"][0]),
        "first_y": listed(recording.signals["y"][0]),
        "first_reference": listed(recording.signals["reference"][0]),
        "first_disturbance": listed(recording.signals["applied"][0, list(controller.measured)]),
        "steps": len(recording.u),
        # Some compilers refuse NAN in a static table.
        "lost": int(np.isnan(recording.signals["y"]).any(1).argmax()),
        "tables": _tables(recording, f"{name}_real", kind),
        "tolerance": number(TOLERANCES[kind], kind),
    } | {f"at_{signal}": place for signal, place in kernel.places.items()}
    for bound in (each for names in BOUNDS.values() for each in names if each):
        fields[f"size_{bound}"] = blank[bound].shape[1]
    templates = {end: template(f"controller{end}.in") for end in ENDINGS}
    return {name + end: Template(text).substitute(fields) for end, text in templates.items()}
