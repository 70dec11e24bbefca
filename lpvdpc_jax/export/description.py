"""An FMU's variables, and the modelDescription.xml that lists them."""

import re
from collections import Counter
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.export.kernel import input_box
from lpvdpc_jax.export.recording import recorded_ranges
from lpvdpc_jax.running.controller import Controller

_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_ROLES = {
    "input": {"variability": "continuous"},
    "output": {"variability": "discrete", "initial": "calculated"},
    "parameter": {"variability": "fixed"},
}


class Variable(NamedTuple):
    """Its value reference is its place in the list, which the C wrapper counts alike."""

    name: str
    causality: str  # Empty for a place that is not used.
    description: str
    start: float


def _of_the_price(controller: Controller, usual: list[float]) -> list[Variable]:
    """FMI 2 has no arrays, so a forecast is a variable for each sample, and their number."""
    if (own := controller._own_price()) is None:
        return []
    names, measured, found = controller.predictor._shape.names.u, controller.measured, []
    moved = [name for k, name in enumerate(names) if k not in measured]
    for k, row in enumerate(np.asarray(own).tolist()):
        words = f"Its price {k} samples ahead" if k else "Its present price"
        found += [
            Variable(f"price.{name}" + f"[{k}]" * (k > 0), "input", words, start)
            for name, start in zip(moved, row, strict=True)
        ]
    for k in range(1, len(own)):
        words = f"That load {k} samples ahead"
        found += [Variable(f"{names[i]}[{k}]", "input", words, usual[i]) for i in measured]
    words = "The samples ahead for which the {} are set. The last one holds"
    return [
        *found,
        Variable("forecast.prices", "input", words.format("prices"), 0.0),
        Variable("forecast.loads", "input" * bool(measured), words.format("loads"), 0.0),
    ]


def variables_of(controller: Controller) -> list[Variable]:
    """The reals, and then the status."""
    names, externals = controller.predictor._shape.names, controller._externals()
    u, y, p = (ends.mean(0).tolist() for ends in recorded_ranges(controller))
    starts = np.clip(0.0, *input_box(controller)).tolist()
    moved = [k not in controller.measured for k in range(len(u))]
    found = [
        Variable(name, "output", "The input to apply", starts[k])
        if moved[k]
        else Variable(name, "input", "A measured load", u[k])
        for k, name in enumerate(names.u)
    ]
    found += [Variable(x, "input", "A measured output", y[k]) for k, x in enumerate(names.y)]
    found += [
        Variable(names.p[k], "input", "A scheduling signal", p[k]) for k in range(-externals, 0)
    ]
    for k, name in enumerate(names.y):
        words = "Ignored, since this is a zone" if k in controller.zones else "The set point"
        found.append(Variable(f"reference.{name}", "input", words, y[k]))
    found += _of_the_price(controller, u)
    for k, name in enumerate(names.u):
        words = "The input under which the plant rests at the start"
        found.append(Variable(f"start.{name}", "parameter" * moved[k], words, starts[k]))
    statuses = ", ".join(f"{each.value} {each.name}" for each in Status)
    found.append(Variable("controller.health", "output", "Design again under 0.5", 1.0))
    found.append(Variable("controller.status", "output", statuses, 0))

    def legal(name: str) -> str:
        return _NOT_XML.sub(lambda letter: letter[0].encode("unicode_escape").decode(), name)

    found = [each._replace(name=legal(each.name)) for each in found]
    name, count = Counter(each.name for each in found if each.causality).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The FMU would have two variables named {name!r}. Rename that channel.")
    return found


def model_description(variables: list[Variable], name: str, guid: str, dt: float | None) -> bytes:
    add = ElementTree.SubElement
    about = {"fmiVersion": "2.0", "modelName": name, "guid": guid, "generationTool": "lpvdpc-jax"}
    root = ElementTree.Element("fmiModelDescription", about, variableNamingConvention="flat")
    abilities = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate")
    abilities += ("canNotUseMemoryManagementFunctions",)
    kind = add(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=name)
    add(add(kind, "SourceFiles"), "File", name=f"{name}_fmu.c")
    categories = add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=category)
    if dt:
        add(root, "DefaultExperiment", stepSize=repr(dt))
    listed, structure = add(root, "ModelVariables"), add(root, "ModelStructure")
    outputs, unknowns = add(structure, "Outputs"), add(structure, "InitialUnknowns")
    used = [(place, each) for place, each in enumerate(variables) if each.causality]
    indices = {each.name: str(index) for index, (_, each) in enumerate(used, 1)}
    for place, (own, causality, words, start) in used:
        fields = {"name": own, "valueReference": str(place), "description": words}
        element = add(listed, "ScalarVariable", fields | _ROLES[causality], causality=causality)
        value = add(element, "Integer" if place == len(variables) - 1 else "Real")
        if causality == "output":
            add(outputs, "Unknown", index=indices[own], dependencies="")
            add(
                unknowns,
                "Unknown",
                index=indices[own],
                dependencies=indices.get(f"start.{own}", ""),
            )
        else:
            value.set("start", repr(start))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)
