"""Run one function for many indices, on the back end that suits the work."""

import contextlib
import itertools
import re
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lpvdpc_jax.backends import choice, trial
from lpvdpc_jax.backends.base import Backend, Counting, Part
from lpvdpc_jax.backends.choice import Demand, Devices
from lpvdpc_jax.backends.cpu import Cpu
from lpvdpc_jax.backends.cuda import NO_COUNTING, Cuda, kernel_for
from lpvdpc_jax.backends.xla import Xla
from lpvdpc_jax.compiler.cuda.driver import Failure
from lpvdpc_jax.compiler.program import SWITCHED_OFF, is_switched_on, reason
from lpvdpc_jax.compiler.settings import current_settings
from lpvdpc_jax.compiler.work import Work

Parts = Generator[Part, None, None]

AHEAD = 4  # Chunks under way for each thread, which bounds the memory.
RECOUNT = 0.5  # Seconds between two counts of the threads.
_KEPT = 16  # Functions whose compiled code stays in memory.
_FILLING = 500, 2**17  # An accelerator's runs for each of a core's chunk, and at most.
# A run that calls a library or Python, as a fit for each run does, spends its time there anyway.
_EXPECTED = re.compile("lapack|blas|callback")

_compiled: OrderedDict[Hashable, dict[Hashable, Any]] = OrderedDict()


def spans(start: int, stop: int, most: int, workers: int) -> Iterator[tuple[int, int]]:
    """Chunks that cover the range, and that keep every worker busy even if it is short."""
    size = min(most, max(1, -(-(stop - start) // workers)))
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def in_order(
    submit: Callable[..., Any], chunks: Iterator[tuple[int, int]], threads: Callable[[], int]
) -> Iterator[Any]:
    """The result of the future that `submit` gives for each chunk."""
    pending: deque[Any] = deque()
    try:
        while True:
            room = max(0, AHEAD * threads() - len(pending))
            pending.extend(submit(*span) for span in itertools.islice(chunks, room))
            if not pending:
                return
            try:
                # Workers that join during a long wait must get their share too.
                pending[0].exception(RECOUNT)
            except TimeoutError:
                continue
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _parts(
    backend: Backend, arrays: Any, start: int, stop: int, bars: Callable[[], Any], workers: int
) -> Parts:
    placed, chunks = backend.place(arrays), spans(start, stop, backend.capacity, workers)
    with backend.working(), ThreadPoolExecutor(workers) as pool:
        try:
            yield from in_order(
                lambda a, b: pool.submit(backend, placed, a, b, bars()), chunks, lambda: workers
            )
        except BaseException:  # As Ctrl-C, which must not wait for a launch.
            backend.close()
            raise


def _whole(backend: Backend, arrays: Any, start: int, stop: int) -> Any:
    return _joined(_parts(backend, arrays, start, stop, lambda: None, backend.workers))


def _joined(parts: Iterator[Part]) -> Any:
    return jax.tree.map(lambda *rows: np.concatenate(rows), *(part.results for part in parts))


def _kept_for(identity: Hashable, shared: Any, capacity: int) -> dict[Hashable, Any]:
    leaves, tree = jax.tree.flatten(shared)
    shapes = tuple(jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    key = (identity, tree, shapes, capacity, current_settings())
    _compiled[key] = found = _compiled.pop(key, {})
    if len(_compiled) > _KEPT:
        _compiled.popitem(last=False)
    return found


class Batch:
    """`function(shared, index)`, compiled. Where a GPU fails, the CPU goes on with a warning.

    Args:
        function: It returns arrays.
        shared: Such a value, on which a new kernel is tried.
        capacity: The most runs in a call on a CPU core.
        devices: As `choice.checked` gives them. By default the `demand` decides.
        demand: By default too small for a GPU.
        counting: For `parts`.
        identity: With one, nothing is compiled again until it, a shape or JAX's settings change.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        capacity: int,
        devices: Devices = None,
        demand: Demand | None = None,
        counting: Counting = NO_COUNTING,
        identity: Hashable = None,
    ) -> None:
        self._arrays, static = eqx.partition(shared, eqx.is_array)
        self._built = {} if identity is None else _kept_for(identity, shared, capacity)
        self._one = self._once(
            "function", lambda: lambda arrays, index: function(eqx.combine(arrays, static), index)
        )
        self._capacity, self._demand, self._counting = capacity, demand or Demand(), counting
        self.notes: list[str] = []  # The warnings that it gave.
        self.backend = self._chosen(choice.named(devices or "cpu"), automatic=devices is None)

    @property
    def work(self) -> Work:
        """That of one run. Under XLA none is counted."""
        return self._cpu.work if hasattr(self, "_cpu") else Work()

    def _once(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def _warn(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            warnings.warn(note, RuntimeWarning, stacklevel=2)

    def _native(self) -> Cpu | str:
        """Or the obstacle. If the function itself is at fault, XLA raises that again."""
        try:
            return Cpu(self._one, self._arrays, self._capacity)
        except Exception as error:
            return reason(error)

    def _chosen(self, devices: Sequence[Any], automatic: bool) -> Backend:
        on_cpu = devices[0].platform == "cpu"
        if not (on_cpu or all(map(choice.is_cuda, devices))):
            return self._xla(devices)
        if isinstance(cpu := self._once(("native", is_switched_on()), self._native), str):
            xla = self._xla(devices)  # Before the warning, since a user's mistake is raised here.
            if cpu != SWITCHED_OFF and not (on_cpu and _EXPECTED.search(cpu)):
                self._warn(
                    f"The runs take longer, as they cannot be our own machine code, because of "
                    f"{cpu}. The results are the same, and {SWITCHED_OFF} accepts this without a "
                    "warning."
                )
            return xla
        self._cpu = cpu
        try:
            given = () if on_cpu else devices
            gpus = choice.worthwhile(cpu.work, self._demand) if automatic else given
            return self._cuda(gpus) if gpus else cpu
        except Failure as failure:
            return self._instead(failure)

    def _xla(self, devices: Sequence[Any]) -> Xla:
        capacity, (runs, _, chunk) = self._capacity, self._demand
        if devices[0].platform != "cpu" and runs:
            filling = len(devices) * min(_FILLING[0] * capacity, _FILLING[1])
            capacity = chunk or -(-runs // -(-runs // filling))  # A call always takes its capacity.
        key = ("xla", tuple(devices), capacity)
        return self._once(key, lambda: Xla(self._one, self._arrays, capacity, devices))

    def _cuda(self, devices: Sequence[Any]) -> Cuda:
        cpu, arrays, counting, kernels = self._cpu, self._arrays, self._counting, []
        for gpu in choice.cards(devices):
            if (kernel := self._built.get(gpu)) is None:
                kernel = kernel_for(self._one, arrays, counting, gpu)
                with contextlib.closing(alone := Cuda([(gpu, kernel)], counting)):
                    alone.capacity = trial.RUNS
                    (part,) = _parts(alone, arrays, 0, trial.RUNS, lambda: None, 1)
                trial.require_agreement(
                    lambda arrays: _whole(cpu, arrays, 0, trial.RUNS),
                    arrays,
                    part.results,
                    cpu.work.single,
                )
                trial.require_counted(part, counting)
                self._built[gpu] = kernel
            kernels.append((gpu, kernel))
        (found := Cuda(kernels, counting)).fit(cpu.work, self._demand.chunk)
        return found

    def _instead(self, failure: Failure) -> Cpu:
        self._warn(f"The runs go on on the CPU instead of the GPU, because {failure}.")
        return self._cpu

    def parts(
        self,
        shared: Any,
        start: int,
        stop: int,
        bars: Callable[[], np.ndarray | None] = lambda: None,
        workers: int | None = None,
    ) -> Parts:
        """Chunk by chunk, in order. Each takes the `bars` as they are when it is handed out."""
        arrays = eqx.filter(shared, eqx.is_array)
        while start < stop:
            backend = self.backend
            try:
                found = _parts(backend, arrays, start, stop, bars, workers or backend.workers)
                with contextlib.closing(found):
                    for part in found:
                        start += part.runs
                        yield part
            except Failure as failure:
                if self.backend is backend:  # Another thread may have been first.
                    self.backend = self._instead(failure)

    def gather(self, shared: Any, start: int, stop: int) -> Any:
        """The results for a whole range."""
        return _joined(self.parts(shared, start, stop))

    def close(self) -> None:
        self.backend.close()
