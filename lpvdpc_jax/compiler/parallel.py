"""Independent jobs in threads. Compiling, our machine code and BLAS all release Python's lock."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from lpvdpc_jax.base.threads import cores
from lpvdpc_jax.compiler.settings import current_settings, using

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 3  # More threads only wait for that lock.
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def end_if_abandoned() -> None:
    """End this thread's job if nobody awaits it. Ctrl-C reaches only the main thread."""
    if (abandoned := _ABANDONED.get()) and abandoned.is_set():
        raise KeyboardInterrupt


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, with JAX's settings as they are in this thread."""
    items, settings = list(items), current_settings()
    abandoned = _ABANDONED.get() or threading.Event()  # Nested jobs end with the outermost.
    if (workers := min(len(items), cores(), _MOST)) < 2:
        return list(map(function, items))

    def job(item: Item) -> Result:
        _ABANDONED.set(abandoned)
        with using(settings):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(job, items))
    except KeyboardInterrupt:
        abandoned.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
