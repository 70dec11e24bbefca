"""Designs and twins of version 1, which were trees of the classes that the code had then."""

from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.running.constructors import HOMES
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.pid import PID


def _plain(node: Any) -> Any:
    """With a mapping of its fields in place of each object, but for the parts of controllers."""
    if isinstance(node, list):
        return list(map(_plain, node))
    if isinstance(node, dict) and "class" in node and node["class"] not in HOMES:
        return {name.lstrip("_"): _plain(item) for name, item in node["arguments"].items()}
    if isinstance(node, dict) and "items" in node:
        return {name: _plain(item) for name, item in node["items"].items()}
    return node


def _renamed(fields: dict[str, Any], **old: str) -> dict[str, Any]:
    kept = {name: item for name, item in fields.items() if name not in old.values()}
    return kept | {name: fields[before] for name, before in old.items()}


def pid_in(table: Table, controller: Controller) -> PID:
    """The rival from its table in the report, which has the times to three digits."""
    names = controller.predictor._shape.names
    loops = {f"{u} → {y}": (i, j) for i, u in enumerate(names.u) for j, y in enumerate(names.y)}
    labels, gain, *times, weight = zip(*table.rows, strict=True)
    inputs, outputs = zip(*(loops[label] for label in labels), strict=True)
    reset, derivative, lag = np.array([[float(x.split()[0]) for x in each] for each in times])
    settings = {"filter_time": lag, "set_point_weight": np.array(weight), "like": controller}
    return PID(np.array(gain), reset, derivative, inputs=inputs, outputs=outputs, **settings)


def upgraded(kind: str, version: int, content: Any) -> Any:
    """The header's content as the newest version has it. Controllers have only gained arguments."""
    if kind == "controller" or version > 1:
        return content
    old = _plain(content)
    twin = _renamed(old.get("twin", old)["replica"], innovations="kick", inputs="given")
    if kind == "twin":
        return twin
    work, learned = old["work"], old["learned"]
    request, family = _renamed(work["model"]["brief"], random_key="key"), work["family"]
    verdict = {"objections": work["objections"], "margins": work["margins"], "notes": old["notes"]}
    rate = {"every": twin["every"], "record": family["record"]}
    return {
        "controller": old["controller"],
        "verdict": verdict | {"stability": old["stability"]},
        "log": _renamed(request.pop("screening"), rows="log", dt="log_dt")
        | {"source": old["source"]},
        "request": request,
        "plant": _renamed(family["own"], drift="wander") | rate,
        "learned": learned | {"linear": learned["equations"]["LTI"]},
        "twin": twin | {"allowed_points": work["model"]["twin"]["points"]},
        "start": _renamed(family, controller="start"),
        "tuning": old["tuned"],
        "report": _renamed(work["figures"], steps="stairs", pid_steps="pid_stairs"),
    }
