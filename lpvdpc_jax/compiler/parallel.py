"""Independent jobs in threads. Compiling, our machine code and BLAS all release Python's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from lpvdpc_jax.base.threads import cores
from lpvdpc_jax.compiler.settings import current_settings, using

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 3  # More threads only wait for that lock.


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, with JAX's settings as they are in this thread."""
    items, settings = list(items), current_settings()
    if (workers := min(len(items), cores(), _MOST)) < 2:
        return list(map(function, items))

    def job(item: Item) -> Result:
        with using(settings):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(job, items))
    finally:
        pool.shutdown(cancel_futures=True)
