"""What a back end is."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.compiler.program import on_host


class Counting(NamedTuple):
    """How a device may sum up its runs, so that it need not send back their results.

    `function(results, index, bars)` gives, for one run, whether it is notable, and slots of a table
    with the integers to add to them. The host raises the `bars` as it learns what is notable.
    """

    function: Callable[[Any, Any, Any], tuple[Any, Any, Any]]
    slots: int
    bars: int


class Part(NamedTuple):
    """Consecutive runs that are done."""

    runs: int
    indices: np.ndarray  # Of all of them, or with `counts` perhaps only of the notable ones.
    results: Any  # With a row for each index.
    device: str
    counts: tuple[np.ndarray, np.ndarray] | None = None  # Slots and their sums, for all runs.


class Backend(abc.ABC):
    """`function(arrays, index)`, compiled. So many `workers` may call it at once."""

    device: str  # "cpu", "gpu", or JAX's name for another platform.
    capacity: int  # The most runs in a call.
    workers: int

    def place(self, arrays: Any) -> Any:
        """The shared arrays as a call takes them."""
        return on_host(arrays)

    @abc.abstractmethod
    def __call__(self, placed: Any, start: int, stop: int, bars: np.ndarray | None = None) -> Part:
        """With `bars`, it may leave out the runs that are not notable."""

    def working(self) -> contextlib.AbstractContextManager[Any]:
        """What must hold while the workers call it."""
        return contextlib.nullcontext()

    def close(self) -> None:  # noqa: B027
        """End the calls that are under way, if they are long, and free a device's memory."""
