"""BLAS threads."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the libraries are listed.
from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small factorisations. Threads gain nothing there, and stall when cores are busy."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
