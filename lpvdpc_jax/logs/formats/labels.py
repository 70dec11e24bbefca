"""The values in a line such as 'volts: 1.5 V, speed=20', and their names."""

import re
from typing import NamedTuple

from lpvdpc_jax.logs.units import is_unit


class Field(NamedTuple):
    """`start` is the value's place in its line. The name of an unlabelled value is empty."""

    name: str
    value: str
    start: int


def _pattern(marks: str) -> re.Pattern[str]:
    number = rf"[-+−]?(?:\d+(?:[{marks}]\d+)?|\.\d+)(?:e[-+]?\d+)?"
    # What clings to a number and is no unit stays with it, so that 0x1F is refused, not read as 0.
    clinging = r"(?:x[\da-f]+|(?:[-.:/]|(?<=\d)[a-z](?![^\W_]*\s*[:=]))\d[\w.:/-]*)?"
    word = r"[-+]?(?:nan|inf|ovf|null|true|false|on|off)\b"
    return re.compile(
        rf"(?P<mark>[:=][\s\"'(\[]*)(?P<value>{number}{clinging}|{word})"
        rf"|(?<![^\s,;|])(?P<bare>{number})(?![\d.]|[^\W\d]* ?[:=]|[-/]\d)",
        re.IGNORECASE,
    )


_VALUES = {".": _pattern("."), ",": _pattern(".,")}
_BREAK = re.compile(r"[,;|\t:>{}]|\s{2,}| - |\] (?=\w)")
# A label whose value is a word, as in 'mode: AUTO', with the next label behind it.
_WORDED = re.compile(r"\w+ ?([:=]) ?[^\W\d]\w* (?=[^\W\d][^:=]*$)")
# A heading for the labels after it, as in 'bed: temp=40 duty=0.5 nozzle: temp=200 duty=1'.
_SECTION = re.compile(r"([^\W\d]\w*): +[^\W\d]\w*$")
_PADDING = " \t\"'<>{}-*"


def fields(line: str, decimal: str, start: int = 0) -> list[Field]:
    """The values from `start` on, named with their units. Those of a vector are numbered."""
    labels, units, matches = [], [], list(_VALUES[decimal].finditer(line, start))
    starts = [start, *(match.end() for match in matches)]
    for match in matches:
        unit, label = _unit_and_label(line[start : match.start()], after_value=bool(labels))
        units.append(unit)
        labels.append(label if match["mark"] or len(label) > 1 else "")
        start = match.end()
    units = [*units[1:], _unit_and_label(line[start:] + ",", after_value=True)[0]]

    if len(set(named := [label for label in labels if label])) < len(named):
        sections = [""]
        for match, after in zip(matches, starts, strict=False):
            opened = _SECTION.search(line, after, match.start())
            sections.append(opened[1] if opened else sections[-1])
        pairs = zip(sections[1:], labels, strict=True)
        labels = [f"{part}.{x}" if part and named.count(x) > 1 else x for part, x in pairs]

    found, first = [], 0
    for k, match in enumerate(matches):
        first = k if labels[k] else first
        name = labels[first]
        # A value without a label belongs to the label before it.
        if (
            name
            and (k > first or labels[k + 1 : k + 2] == [""])
            and not (units[first] and k == first)
        ):
            name += f"[{k - first}]"
        if name and units[k]:
            name += f" ({units[k]})"
        group = "value" if match["mark"] else "bare"
        found.append(Field(name, match[group].replace("ovf", "inf"), match.start(group)))
    return found


def _unit_and_label(text: str, after_value: bool) -> tuple[str, str]:
    """The words between two values: the unit of the first, and the label of the second."""
    if (worded := _WORDED.search(text)) and (after_value or worded[1] == "="):
        text = f"{text[: worded.start()]},{text[worded.end() :]}"
    *before, label = _BREAK.split(text.rstrip() if text.strip(" \t") else "")
    if not after_value:
        return "", label.strip(_PADDING)
    if before:
        unit = before[0].strip(_PADDING + "()[]")
        return unit if unit and is_unit(unit) else "", label.strip(_PADDING)
    first, _, rest = label.strip().partition(" ")
    if rest and (is_unit(first) or not label[0].isspace()):
        return first.strip("()[]") if is_unit(first) else "", rest.strip(_PADDING)
    return (first, "") if first[:1] in ("°", "%") else ("", label.strip(_PADDING))
