"""Progress bars."""

from typing import Any


def progress_bar(total: int, done: int, unit: str, shown: bool) -> Any:
    """A bar on standard error, which appears only if the work takes a while."""
    # The plain bar works in terminals and in Jupyter alike, and needs no widgets.
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit=unit, disable=not shown, leave=False, delay=0.5)
