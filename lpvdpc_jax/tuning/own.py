"""Our compiler for a user's own training loop."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.backends.base import Part
from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Demand, Devices, checked
from lpvdpc_jax.base.checks import as_count, require_float64, require_type
from lpvdpc_jax.base.keys import as_key, run_key
from lpvdpc_jax.base.modules import with_array_floats
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.compiler.settings import is_plain_call
from lpvdpc_jax.simulation.losses import one_number

_CAPACITY = 64  # Runs in one call on a core.
_CALLS = 200  # That a training is taken to make, when a GPU must pay for its compiling.


def _mean(parts: Iterable[Part], runs: int) -> Any:
    """Part by part, since a network's gradient for every run could fill the memory."""
    total, broken = None, []
    for part in parts:
        finite = [
            np.isfinite(x).reshape(part.runs, -1).all(1) for x in jax.tree.leaves(part.results)
        ]
        broken += part.indices[~np.all(finite, axis=0)].tolist()
        share = jax.tree.map(lambda rows: rows.sum(0) / runs, part.results)
        total = share if total is None else jax.tree.map(np.add, total, share)
    if broken:
        warnings.warn(
            f"{len(broken)} of {runs} runs have no finite value or gradient, and so their mean "
            f"has none. Look at the first with jax.random.fold_in(key, {broken[0]}).",
            RuntimeWarning,
            stacklevel=3,
        )
    return total


def value_and_grad(
    function: Callable[[Any, Any], Any], *, devices: Devices = None
) -> Callable[..., tuple[Any, Any]]:
    """The mean of a function of a run and its gradient, through the compiler that `tune` uses.

    Call the result outside `jit`, which would hand the runs to XLA. Your optimiser's update may be
    under `jit`. As there, the function keeps the globals that it was compiled with.

    Args:
        function: `function(parameters, key)` gives one run's number, and calls `simulate` for that.
        devices: As in `tune`.

    Returns:
        `both(parameters, key, runs=64)`, which gives the mean and its gradient. Run `i` gets
        `jax.random.fold_in(key, i)`. The parameters are any pytree, such as an Equinox network.
        The gradient is a like one, with `None` for what is no float.

    Examples:
        >>> disc = dpc.examples.disc()
        >>> def error(gain, key):
        ...     pid = dpc.PID(gain, 0.5, 0.3, like=disc.controller)
        ...     return dpc.simulate(pid, dpc.examples.draw_disc(key)).rms_error
        >>> value, slope = dpc.value_and_grad(error)(0.2, jax.random.key(0), runs=64)
        >>> bool(slope < 0)
        True
    """
    require_type(function, "function", Callable, "a function of the parameters and a key")
    devices = checked(devices)

    def one(shared: tuple[Any, Any], index: Any) -> tuple[Any, Any]:
        def value(parameters: Any) -> Any:
            return one_number(function(parameters, run_key(shared[1], index)), "The function")

        return eqx.filter_value_and_grad(value)(shared[0])

    def both(parameters: Any, key: Any, runs: int = 64) -> tuple[Any, Any]:
        require_float64("value_and_grad")
        shared, runs = (with_array_floats(parameters), as_key(key)), as_count(runs, "runs")
        if not is_plain_call():
            message = (
                "Under jit, vmap or grad, XLA makes these runs, which is slower. Call it outside."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            each = jax.vmap(lambda index: one(shared, index))(jnp.arange(runs))
            return jax.tree.map(lambda rows: rows.mean(0), each)

        with on_cpu():
            batch = Batch(one, shared, _CAPACITY, devices, Demand(runs, _CALLS), identity=one)
            with contextlib.closing(batch):
                return jax.device_put(_mean(batch.parts(shared, 0, runs), runs))

    return both
