"""What `tune` may change, as unconstrained numbers that start at zero and are always valid."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lpvdpc_jax.base.checks import require_choice
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import Cost, as_matrices, per_step
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.data.functions import along
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.running.controller import Controller

Free = str | Sequence[str] | Mapping[str, str | None]

_WEIGHTS = ("Q", "R", "rate", "terminal")
_OF_INPUTS = ("R", "rate")
_OTHERS = (
    "regularization",
    "backoff",
    "reference_pole",
    "reference_gain",
    "schedule",
    "offset_free",
    "observer",
    "horizon",
)
_OBSERVER_STEP = 0.1  # Of the largest gain.
_STRUCTURES = ("scalar", "diagonal", "full", "per_step")


def _structures(free: Free | None, controller: Controller) -> dict[str, str]:
    if free is None:
        free = ("Q", "R", *(["rate"] if controller.cost.rate is not None else []))
    free = [free] if isinstance(free, str) else free
    named = dict(free) if isinstance(free, Mapping) else dict.fromkeys(free)
    if not named:
        raise ValueError("free is empty. Name at least one setting, such as 'Q'.")
    if "observer" in named and controller.offset_free is not False:
        named.setdefault("offset_free")
    for name, structure in named.items():
        require_choice(name, "Each name in free", _WEIGHTS + _OTHERS)
        allowed = _STRUCTURES[: 3 if name == "terminal" else 4] if name in _WEIGHTS else ()
        require_choice(structure, f"free[{name!r}]", (*allowed, None))
    return {name: named[name] or "diagonal" for name in _WEIGHTS + _OTHERS if name in named}


class Parameters:
    """Maps a vector to a controller. A unit is about a factor of e.

    A free setting that starts at zero cannot be scaled, so it is seeded with a small value.
    `seeded=0` leaves the seeds out, and then the zero vector gives the starting controller.
    """

    def __init__(self, controller: Controller, free: Free | None) -> None:
        self.start, self.free = controller, _structures(free, controller)
        self.refits = bool({"regularization", "schedule"} & set(self.free))
        if self.refits and not isinstance(controller.predictor, Predictor):
            raise ValueError("regularization and schedule can be free only with a Predictor.")
        if self.refits and controller.predictor._is_learned():
            raise ValueError(
                "regularization and schedule cannot be free with a learned predictor: refitting "
                "would undo what learn has fitted. Tune the weights."
            )
        if "offset_free" in self.free and controller.offset_free is False:
            raise ValueError("offset_free is free, but the controller has it off. Switch it on.")
        if "observer" in self.free and controller.observer is None:
            raise ValueError("observer is free, but the controller has none. Give it one.")
        if "backoff" in self.free and controller.limits.y is None:
            raise ValueError("backoff is free, but there are no limits on y. Give the limits.")
        shape, coverage = controller.predictor._shape, controller.predictor._coverage
        self.u_scale, self.y_scale = (
            coverage[:2] if coverage else (np.ones(shape.nu), np.ones(shape.ny))
        )
        zeros = {name: self._zeros(name) for name in self.free if name != "horizon"}
        self.fixed = controller._without_record()
        self.zero, self.unravel = ravel_pytree(zeros)

    def _sizes(self, name: str) -> tuple[int, int]:
        shape = self.start.predictor._shape
        steps = 1 if name == "terminal" else shape.calls
        return steps, shape.nu if name in _OF_INPUTS else shape.ny

    def _zeros(self, name: str) -> Any:
        if name in _WEIGHTS:
            steps, n = self._sizes(name)
            shapes = {
                "scalar": (),
                "diagonal": (n,),
                "full": (n * (n + 1) // 2,),
                "per_step": (steps, n),
            }
            return jnp.zeros(shapes[self.free[name]])
        if name == "observer":
            return jnp.zeros_like(self.start.observer.gains)  # pyright: ignore[reportOptionalMemberAccess]
        if name == "schedule":
            leaves = eqx.filter(self.start.scheduling.schedule, eqx.is_inexact_array)
            if not jax.tree.leaves(leaves):
                raise ValueError(
                    "schedule is free, but has no parameters. Make it an equinox.Module, or a "
                    "jax.tree_util.Partial, that holds them as JAX arrays."
                )
            return jax.tree.map(jnp.zeros_like, leaves)
        return jnp.zeros(() if name in ("regularization", "offset_free") else len(self.y_scale))

    def _weight(self, name: str, theta: Array, seeded: Any) -> Array:
        (steps, n), cost, structure = self._sizes(name), self.start.cost, self.free[name]
        weight = getattr(cost, name)
        if weight is None or not np.asarray(weight).any():
            # A small share of what a typical tracking error costs.
            tracking = as_matrices(per_step(cost.Q, "Q", *self._sizes("Q"))).mean(0).diagonal()
            scale, share = (self.u_scale, 1e-2) if name in _OF_INPUTS else (self.y_scale, 0.3)
            weight = seeded * share * jnp.mean(tracking * self.y_scale**2) / scale**2
        if structure == "scalar":
            return jnp.exp(theta) * weight
        if structure == "diagonal" and weight.shape in ((), (n,)):
            return jnp.exp(theta) * weight
        varies = weight.shape not in ((), (n,), (n, n)) or structure == "per_step"
        spread = per_step(weight, name, steps, n)
        if structure == "per_step" and spread.ndim == 2 and steps != n:
            return jnp.exp(theta) * spread
        matrices = as_matrices(spread)
        if structure == "full":
            # M W Mᵀ, with a triangular M in the units of W, reaches every definite matrix.
            size = matrices.mean(0).diagonal()
            size = jnp.sqrt(jnp.where(size > 0, size, 1))
            below = np.zeros((n * (n - 1) // 2, n, n))
            below[(np.arange(len(below)), *np.tril_indices(n, -1))] = 1
            mixing = jnp.tensordot(theta[n:] / 3, below, 1, precision="highest") + jnp.eye(n)
            mixing = mixing * (size * jnp.exp(theta[:n] / 2))[:, None] / size
            matrices = jnp.einsum("ij,kjl,ml->kim", mixing, matrices, mixing, precision="highest")
        else:
            root = jnp.exp(theta / 2)
            matrices = root[..., :, None] * matrices * root[..., None, :]
        return matrices if varies else matrices[0]

    def _schedule(self, theta: dict[str, Any]) -> Any:
        schedule = self.start.scheduling.schedule
        if "schedule" not in theta:
            return schedule

        def change(value: Array, step: Array) -> Array:
            return 0.15 * step * jnp.where(jnp.any(value != 0), jnp.sqrt(jnp.mean(value**2)), 1)

        values = eqx.filter(schedule, eqx.is_inexact_array)
        return eqx.apply_updates(schedule, jax.tree.map(change, values, theta["schedule"]))

    def predictor(self, vector: Array, seeded: Any) -> Any:
        """The predictor, fitted again if the vector bears on it."""
        predictor: Any = self.start.predictor
        if not self.refits:
            return predictor
        theta = self.unravel(vector)
        dictionary, ridge = predictor.dictionary, predictor.regularization
        if "regularization" in theta:
            ridge = jnp.where(ridge > 0, ridge, seeded * 1e-10) * jnp.exp(theta["regularization"])
        if "schedule" in theta:
            schedule, shape = self._schedule(theta), predictor._shape
            computed = self.start.scheduling._computed(shape)

            def rescheduled(old: Trajectory) -> Trajectory:
                p = jnp.hstack([along(schedule, old.u, old.y, len(old)), old.p[:, computed:]])
                return Trajectory(old.u, old.y, p, old.dt, names=old.names)

            experiments = [rescheduled(experiment) for experiment in dictionary.experiments]
            dictionary = dictionary._with(experiments)
        return predictor._refitted(dictionary, ridge)

    def settings(self, vector: Array, seeded: Any) -> dict[str, Any]:
        """The controller's fields that the vector changes, but for the predictor."""
        start, theta = self.start, self.unravel(vector)
        weights = {name: getattr(start.cost, name) for name in _WEIGHTS}
        for name in (name for name in _WEIGHTS if name in theta):
            weights[name] = self._weight(name, theta[name], seeded)
        settings: dict[str, Any] = {"cost": Cost(**weights, price=start.cost.price)}
        if "backoff" in theta:
            backoff = 0.0 if start.limits.backoff is None else start.limits.backoff
            backoff = jnp.where(backoff > 0, backoff, seeded * 0.02 * self.y_scale)
            settings["limits"] = replaced(start.limits, backoff=backoff * jnp.exp(theta["backoff"]))
        if {"reference_pole", "reference_gain"} & set(theta):
            before = start.reference_filter or ReferenceFilter()
            pole, gain = before.pole, before.gain * jnp.exp(0.05 * theta.get("reference_gain", 0.0))
            if "reference_pole" in theta:
                odds = jnp.where(pole > 0, pole / (1 - pole), seeded * 0.1)
                odds *= jnp.exp(jnp.minimum(theta["reference_pole"], 15))
                pole = odds / (1 + odds)
            settings["reference_filter"] = ReferenceFilter(pole, gain)
        if "offset_free" in theta:
            gain, factor = start.offset_free, jnp.exp(theta["offset_free"])
            settings["_bias_gain"] = (
                gain * factor / (1 - gain + gain * factor)
            )  # It scales the odds.
        if "observer" in theta and start.observer is not None:
            # Small steps, since the differences between neighbouring gains set the slope's.
            gains, units = start.observer.gains, self.y_scale[:, None] / self.y_scale
            change = _OBSERVER_STEP * jnp.abs(gains / units).max() * units * theta["observer"]
            settings["observer"] = replaced(start.observer, gains=gains + change)
        if "schedule" in theta:
            schedule = self._schedule(theta)
            settings["scheduling"] = replaced(start.scheduling, schedule=schedule)
        return settings

    def at(self, vector: Array, seeded: Any, **fitted: Any) -> Controller:
        """As a loop takes it, with the fields that a refit has changed."""
        return replaced(self.fixed, **self.settings(vector, seeded) | fitted)

    def controller(self, vector: Array, seeded: Any = 1.0) -> Controller:
        settings = self.settings(vector, seeded)
        if "_bias_gain" in settings:
            settings["offset_free"] = jnp.minimum(settings.pop("_bias_gain"), 1)
        settings = {
            "observer": self.start.observer,
            "offset_free": self.start.offset_free,
        } | settings
        return self.start.replace(predictor=self.predictor(vector, seeded), **settings)
