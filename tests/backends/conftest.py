import contextlib

import pytest

from lpvdpc_jax.backends.choice import is_cuda
from lpvdpc_jax.compiler.devices import local
from tests.support.gpu.machine import lacking, with_gpus


@pytest.fixture
def stand_in():
    """Call it with the cards that the machine is to have, to get their driver."""
    if reason := lacking():
        pytest.skip(reason)
    with contextlib.ExitStack() as stack:
        yield lambda *cards: stack.enter_context(with_gpus(*cards))


@pytest.fixture(params=["stand-in", pytest.param("card", marks=pytest.mark.gpu)])
def gpu(request):
    """The same, and then the machine's real GPUs, whatever is asked for."""
    if request.param == "stand-in":
        return request.getfixturevalue("stand_in")
    if not any(map(is_cuda, local("gpu"))):
        pytest.skip("JAX sees no NVIDIA GPU")
    return lambda *cards: None
