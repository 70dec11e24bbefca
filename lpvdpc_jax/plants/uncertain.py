"""A draw whose random values have names."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from lpvdpc_jax.base.checks import require_type
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.plants.scenario import Scenario

_VALUE_STREAM = 2**31 - 2  # Beyond any key that `build` splits off.


def _uniform(ends: Array, unit: Array) -> Array:
    return ends[0] * (1 - unit) + ends[1] * unit


def _distribution(name: str, given: Any) -> Partial:
    if callable(given):
        try:
            found = jax.eval_shape(lambda unit: jnp.asarray(given(unit)), 0.5)
        except jax.errors.JAXTypeError as error:
            raise TypeError(f"{name} must be a JAX function, as from jax.scipy.stats.") from error
        if found.shape:
            raise ValueError(f"{name} must give one number, not {found.shape}. Name each entry.")
        return Partial(given)
    ends = np.ravel(np.array(given, object))
    numeric = len(ends) == 2 and all(isinstance(end, numbers.Real) for end in ends)
    if not numeric or not -np.inf < ends[0] <= ends[1] < np.inf:
        raise ValueError(
            f"{name} must be a pair (low, high) of finite numbers, or a function from (0, 1) to "
            f"its value, not {given!r}."
        )
    return Partial(_uniform, ends.astype(float))


class Uncertain(eqx.Module):
    """A draw with named, independent random values. A study can then tell what each one does.

    Args:
        build: `build(key, **values)` gives the `Scenario`. The key is for all else, as the noise.
        **values: A pair `(low, high)` is uniform. A JAX function maps a uniform number in (0, 1)
            to the value, as the inverse of its distribution function does.

    Examples:
        >>> def build(key, gain, start):
        ...     plant = dpc.plants.UnbalancedDisc(gain=gain)
        ...     return dpc.Scenario(plant, np.full(60, 0.5), [start, 0.0], noise=0.002, key=key)
        >>> normal = jax.scipy.stats.norm.ppf
        >>> draw = dpc.Uncertain(build, gain=(20, 30), start=lambda unit: 0.1 * normal(unit))
        >>> draw.names
        ('gain', 'start')
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _build: Partial
    _distributions: tuple[Partial, ...]

    def __init__(
        self,
        build: Callable[..., Scenario],
        /,
        **values: Sequence[float] | Callable[[Array], Any],
    ) -> None:
        require_type(build, "build", Callable, "a function build(key, **values)")
        if not values:
            raise ValueError("Name at least one value, as in Uncertain(build, mass=(0.8, 1.2)).")
        self.names, self._build = tuple(values), Partial(build)
        self._distributions = tuple(map(_distribution, values, values.values()))

    def __call__(self, key: "PRNGKeyArray") -> Scenario:
        """The scenario for this `key`."""
        return self._at(self._unit(key), key)

    def values(self, key: "PRNGKeyArray") -> dict[str, Array]:
        """What it draws with this `key`."""
        return self._values(self._unit(key))

    def __hash__(self) -> int:
        return hash(self.names)

    def _unit(self, key: Any) -> Array:
        """Its point in the open unit cube."""
        return jax.random.uniform(run_key(key, _VALUE_STREAM), (len(self.names),), minval=2.0**-54)

    def _values(self, unit: Array) -> dict[str, Array]:
        pairs = enumerate(zip(self.names, self._distributions, strict=True))
        return {name: jnp.asarray(inverse(unit[k])) for k, (name, inverse) in pairs}

    def _at(self, unit: Array, key: Any) -> Scenario:
        return self._build(key, **self._values(unit))

    def _has_ends(self) -> np.ndarray:
        """Whether each value is finite at 0, and at 1."""
        ends = (self._values(jnp.full(len(self.names), end)).values() for end in (0.0, 1.0))
        return np.isfinite([list(values) for values in ends])


def require_uncertain(draw: Any, what: str) -> None:
    example = f"a dpc.Uncertain, so that {what} knows which values there are"
    require_type(draw, "draw", Uncertain, example)
