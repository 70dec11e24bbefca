"""Progress bars."""

import contextlib
import sys
import time
from typing import Any


def _is_watched(stream: Any) -> bool:
    """Whether a bar is drawn over itself there. A file or a pipe would keep every frame."""
    in_notebook = any(kind.__module__.startswith("ipykernel.") for kind in type(stream).__mro__)
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


class _Lines:
    """Stands in for a bar in a file or a pipe: a line after two seconds, then ever more rarely."""

    def __init__(self, total: int | None, done: int, unit: str) -> None:
        self.total, self.done, self.unit = total, done, unit
        self.began, self.due = time.monotonic(), 2.0

    def update(self) -> None:
        self.done += 1
        if (seconds := time.monotonic() - self.began) >= self.due:
            total = f"/{self.total}" if self.total else ""
            print(f"{self.unit} {self.done}{total}", file=sys.stderr, flush=True)
            self.due = 3 * seconds


def progress_bar(total: int | None, done: int, unit: str, shown: bool, logged: bool = False) -> Any:
    """A bar on standard error, in a terminal or a notebook, if the work takes a while.

    Elsewhere there is nothing, or with `logged` a few lines.
    """
    # The plain bar works in terminals and in Jupyter alike, and needs no widgets.
    from tqdm import tqdm

    watched = _is_watched(sys.stderr)
    if shown and logged and not watched:
        return contextlib.nullcontext(_Lines(total, done, unit))
    hidden = not (shown and watched)
    return tqdm(total=total, initial=done, unit=unit, disable=hidden, leave=False, delay=0.5)
