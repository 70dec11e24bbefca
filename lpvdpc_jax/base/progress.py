"""Progress bars."""

import sys
from typing import Any


def _is_watched(stream: Any) -> bool:
    """Whether a bar is drawn over itself there. A file or a pipe would keep every frame."""
    in_notebook = any(kind.__module__.startswith("ipykernel.") for kind in type(stream).__mro__)
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


def progress_bar(total: int, done: int, unit: str, shown: bool) -> Any:
    """A bar on standard error, in a terminal or a notebook, if the work takes a while."""
    # The plain bar works in terminals and in Jupyter alike, and needs no widgets.
    from tqdm import tqdm

    hidden = not (shown and _is_watched(sys.stderr))
    return tqdm(total=total, initial=done, unit=unit, disable=hidden, leave=False, delay=0.5)
