"""JAX's and Python's settings, changed for a while."""

import contextlib
import gc
import sys
from collections.abc import Iterator
from typing import Any

from jax._src import config, core  # Few settings have a public context manager.

Settings = tuple[tuple[str, Any], ...]

_OBJECTS = 100_000  # New ones, between two searches for cycles.
_STATES = getattr(config, "config_states", {})
# JAX lists the settings on which a trace depends, but for those that choose the kind of a key.
_OF_RESULTS = {*getattr(config, "trace_context_names", tuple)(), "jax_enable_x64"}
_OF_RESULTS |= {"jax_default_prng_impl", "jax_enable_custom_prng", "jax_legacy_prng_key"}
_OF_RESULTS -= {"jax_default_device"}  # It names one machine's hardware.


def current_settings() -> Settings:
    """This thread's settings that bear on what a function computes or draws."""
    return tuple((name, state.value) for name, state in _STATES.items() if name in _OF_RESULTS)


@contextlib.contextmanager
def using(settings: Settings) -> Iterator[None]:
    """Apply those of the settings that this version of JAX has."""
    with contextlib.ExitStack() as stack:
        for name, value in settings:
            if name in _STATES and _STATES[name].value != value:
                stack.enter_context(_STATES[name](value))
        yield


def constants_embedded() -> contextlib.AbstractContextManager[None]:
    """Keep constants inside a program. From 0.12 on, JAX passes the larger ones as arguments."""
    # An older JAX embeds them anyway, and a changed setting would make it trace everything again.
    hoists = dict(current_settings()).get("jax_use_simplified_jaxpr_constants", True)
    return using((("jax_embedded_constants_max_bytes", sys.maxsize),) if hoists else ())


@contextlib.contextmanager
def rare_collections() -> Iterator[None]:
    """Tracing makes objects by the million, and looking for cycles takes a fifth of its time."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _OBJECTS:  # The user, or another thread, has seen to it.
        yield
        return
    gc.set_threshold(_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def is_plain_call() -> bool:
    """Whether no transformation is under way, and none of JAX's aids for debugging is on."""
    debugging = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    at_top = getattr(core, "trace_state_clean", bool)
    return at_top() and not any(_STATES[name].value for name in debugging if name in _STATES)
