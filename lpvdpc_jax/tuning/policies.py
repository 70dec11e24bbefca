"""What `tune` may change of a PID, or of a user's own policy."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lpvdpc_jax.base.checks import require_choice
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.plants.base import AbstractPlant
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.drivers import Opened, as_tree, closed
from lpvdpc_jax.simulation.pid import PID, SETTINGS
from lpvdpc_jax.tuning.parameters import Free, Parameters

_STEPS = 0.6, 0.15  # Of the size of a user's number, and of each entry of a large array.
_WEIGHT_STEP = 0.2  # Of a PID's set-point weight.


def _chosen(free: Free | None, default: list[str], choices: list[str]) -> dict[str, None]:
    names = default if free is None else [free] if isinstance(free, str) else list(free)
    for name in names:
        require_choice(name, "Each name in free", tuple(choices))
    if not names or (isinstance(free, Mapping) and any(free.values())):
        raise ValueError(f"free must list some of this policy's numbers, which are {choices}.")
    return dict.fromkeys(names)


class PIDParameters:
    """As `Parameters`. The gain keeps its sign, and a time that is free but zero is seeded."""

    refits = False

    def __init__(self, pid: PID, free: Free | None, plant: AbstractPlant) -> None:
        (nu, ny, *_), dt = plant._ports(), plant.dt or 1.0
        present = [name for name in SETTINGS[:4] if np.any(self._is_set(getattr(pid, name)))]
        self.free, self.start, self.fixed = _chosen(free, present, list(SETTINGS)), pid, pid
        self._seeds = {"integral_time": 1000 * dt, "derivative_time": dt, "filter_time": 0.3 * dt}
        loops = len(pid._loops(nu, ny)[0])
        self.zero, self.unravel = ravel_pytree({name: jnp.zeros(loops) for name in self.free})

    @staticmethod
    def _is_set(value: Any) -> np.ndarray:
        return np.isfinite(value) & (np.asarray(value) != 0)

    def at(self, vector: Array, seeded: Any = 1.0) -> PID:
        def setting(name: str, theta: Array) -> Array:
            if name == "set_point_weight":
                return self.start.set_point_weight + _WEIGHT_STEP * theta
            is_set = self._is_set(value := getattr(self.start, name))
            scaled = np.where(is_set, value, self._seeds.get(name, 0)) * jnp.exp(theta)
            return jnp.where(is_set | (seeded > 0), scaled, value)

        return replaced(self.start, **{k: setting(k, x) for k, x in self.unravel(vector).items()})

    controller = at


class PolicyParameters:
    """As `Parameters`, for the floats in a policy's attributes. They may change their sign."""

    refits = False

    def __init__(self, policy: Any, free: Free | None) -> None:
        self.start, self.fixed = policy, as_tree(policy)
        paths, self._tree = jax.tree.flatten_with_path(
            self.fixed, is_leaf=lambda x: isinstance(x, Limits | Controller)
        )
        # An `Opened` has its attributes one level down.
        owners = [
            jax.tree_util.keystr(path[isinstance(self.fixed, Opened) :][:1], simple=True)
            for path, _ in paths
        ]
        self._leaves = [leaf for _, leaf in paths]
        real = [
            k for k, x in enumerate(self._leaves) if type(x) is float or eqx.is_inexact_array(x)
        ]
        choices = list(dict.fromkeys(owners[k] for k in real))
        self.free = _chosen(free, [name for name in choices if name != "dt"], choices)
        zeros = {k: jnp.zeros(np.shape(self._leaves[k])) for k in real if owners[k] in self.free}
        self.zero, self.unravel = ravel_pytree(zeros)

    def at(self, vector: Array, seeded: Any = 1.0) -> Any:
        leaves = list(self._leaves)
        for k, theta in self.unravel(vector).items():
            size = np.sqrt(np.mean(np.square(leaves[k]))) or 1.0
            step = max(_STEPS[0] / np.sqrt(max(1, theta.size)), _STEPS[1])
            leaves[k] = leaves[k] + size * jnp.sinh(step * theta)
        return self._tree.unflatten(leaves)

    def controller(self, vector: Array) -> Any:
        return closed(self.at(vector))


def parameters_of(policy: Any, free: Free | None, plant: AbstractPlant) -> Any:
    if isinstance(policy, Controller):
        return Parameters(policy, free)
    if isinstance(policy, PID):
        return PIDParameters(policy, free, plant)
    return PolicyParameters(policy, free)
