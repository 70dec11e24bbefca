"""Cores, and BLAS threads."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the libraries are listed.

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small factorisations. Threads gain nothing there, and stall when cores are busy."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
