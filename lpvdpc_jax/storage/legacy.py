"""Designs and twins of version 1, which were trees of the classes that the code had then."""

from typing import Any

from lpvdpc_jax.running.constructors import HOMES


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
