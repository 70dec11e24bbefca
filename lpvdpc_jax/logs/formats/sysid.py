"""The JSON of WPILib's SysId: up to four tests, each a list of rows."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np

from lpvdpc_jax.logs.formats.arrays import Arrays, Variable
from lpvdpc_jax.logs.source import decoding

_TEST = re.compile(r"(?:fast|slow)-(?:forward|backward)")
_SIDES = [f"{side} {x}" for x in ("voltage", "position", "velocity") for side in ("left", "right")]
_COLUMNS = {4: ["voltage", "position", "velocity"], 9: [*_SIDES, "angle", "angular rate"]}


def is_sysid(head: bytes) -> bool:
    text = head.decode("utf-8-sig", "replace").lstrip()
    return text.startswith("{") and bool(re.search(rf'"{_TEST.pattern}"\s*:\s*\[', text))


def open_sysid(path: Path) -> Arrays:
    """The tests follow each other in order of time, whose jumps then split them again."""
    with decoding("SysId JSON"):
        content = json.loads(path.read_bytes())
        tests = [rows for name, rows in content.items() if _TEST.fullmatch(name) and rows]
        tests.sort(key=lambda rows: rows[0][0])
        table = np.array([row for rows in tests for row in rows], float, ndmin=2)
    if table.shape[1] not in _COLUMNS:
        raise ValueError(
            f"The tests of this SysId file have rows of {table.shape[1]} numbers, not of 4 or 9. "
            "Save them as CSV, with a header."
        )
    names = ["timestamp", *_COLUMNS[table.shape[1]]]
    variables = [
        Variable(name, column.shape, partial(np.asarray, column), unit="s" * (name == names[0]))
        for name, column in zip(names, table.T, strict=True)
    ]
    return Arrays(variables, "SysId JSON")
