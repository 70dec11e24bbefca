"""What a command gives back, for people and for programs."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Report:
    text: str
    data: dict[str, Any]
    code: int = 0


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def joined_text(parts: Iterable[Any]) -> str:
    return "\n\n".join(str(part) for part in parts if part is not None)


def json_line(data: dict[str, Any]) -> str:
    """Strict JSON, which has `null` for NaN and infinity."""
    return json.dumps(_plain(data))


def check_output(path: str | None, *inputs: str | None) -> None:
    """Fail before the work if the result could not be written, or would replace an input."""
    if path is None:
        return
    target = Path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"Cannot write {path}. Give a file's name in a folder that exists.")
    if any(other and Path(other).resolve() == target for other in inputs):
        raise ValueError(f"{path} is also an input, and would be lost. Give another name.")
