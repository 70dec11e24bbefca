"""Integrating over one sample with diffrax, and the derivative of the result.

Differentiating the solver itself goes wrong in three ways. A rejected trial step that left the
plant's domain makes the gradient NaN. An implicit solver raises once one run of a batch is NaN.
And a plant at rest takes one long step, whose derivative is not the plant's. So the derivative is
integrated too, from the sensitivity equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision, mm

Field = Callable[[Any, Array], Array]

MAX_STEPS = 4096
_NUDGE = 1e-14  # Of a sample.
_FEW = 32  # With more parameters, as in a network, reverse mode gives the slopes faster.


class _Method(NamedTuple):
    solver: Any
    dt: float
    tolerance: float
    max_steps: int
    states: int  # The plant's own. Sensitivities follow them in the vector.

    def norm(self, error: Array) -> Array:
        # The plant's slope may have a pole, as that of a flow through a valve has where it turns.
        # No step is short enough there to give the sensitivities the states' own tolerance.
        loose = self.tolerance**0.3 * jnp.abs(error[self.states :]).max(initial=0)
        return jnp.maximum(jnp.sqrt(jnp.mean(error[: self.states] ** 2)), loose)


def adaptive(
    field: Field,
    start: Any,
    x: Array,
    dt: float,
    solver: Any = None,
    tolerance: float = 1e-10,
    max_steps: int = MAX_STEPS,
) -> Array:
    """The state after one sample. A failure gives NaN, which flags the run."""
    import diffrax

    tolerance = max(tolerance, by_precision(x, 0.0, 1e-5))
    method = _Method(solver or diffrax.Tsit5(), dt, tolerance, max_steps, len(x))
    return _integrate(lambda t, x: field(start + t, x), x, method)


def _integrate(field: Field, x: Array, method: _Method) -> Array:
    x = jnp.asarray(x, x.dtype)
    # What the field closes over becomes an argument, so that the rule below sees its tangents.
    return _flow(x, eqx.filter_closure_convert(field, jnp.zeros((), x.dtype), x), method=method)


def _at(field: Field, t: Any, x: Array) -> Array:
    return field(jnp.asarray(t, x.dtype), jnp.asarray(x, x.dtype))


def _slopes(rate: Callable[[Array], Array], point: Array, reverse: bool) -> Array:
    first, other = (jax.jacrev, jax.jacfwd) if reverse else (jax.jacfwd, jax.jacrev)
    try:
        return first(rate)(point)
    except (TypeError, ValueError):  # A `custom_vjp` has only one mode, and a `while_loop` too.
        return other(rate)(point)


@eqx.filter_custom_jvp
def _flow(x: Array, field: Field, *, method: _Method) -> Array:
    import diffrax

    rate = _at(field, 0.0, x)
    # A run that has failed would otherwise use up all its steps again in each later sample.
    alive = jnp.isfinite(x).all() & jnp.isfinite(rate).all()
    if isinstance(method.solver, diffrax.AbstractImplicitSolver):
        # From a point of infinite slope, such as an empty tank, Newton's method would never move.
        x += _NUDGE * method.dt * rate
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: jnp.where(alive, _at(field, t, x), 0)),  # pyright: ignore[reportArgumentType]
        method.solver,
        0.0,
        method.dt,
        method.dt,
        jnp.where(alive, x, 0),
        stepsize_controller=diffrax.PIDController(
            rtol=method.tolerance, atol=method.tolerance, norm=method.norm
        ),
        adjoint=diffrax.ForwardMode(),  # A plain loop, whose cost does not grow with its limit.
        max_steps=method.max_steps,
        throw=False,
    )
    done = alive & (solution.result == diffrax.RESULTS.successful)
    return jnp.where(done, solution.ys[0], jnp.nan)


@_flow.def_jvp
def _flow_jvp(primals: Any, tangents: Any, *, method: _Method) -> tuple[Array, Array]:
    import diffrax

    (x, field), (dx, changes) = primals, tangents
    varies = jax.tree.map(lambda change: change is not None, changes, is_leaf=lambda c: c is None)
    varied, fixed = eqx.partition(field, varies, is_leaf=lambda leaf: leaf is None)
    point, unravel = ravel_pytree((x, varied))
    size, end = len(x), _flow(x, field, method=method)

    def rate(t: Array, point: Array) -> Array:
        x, varied = unravel(point)
        return _at(eqx.combine(varied, fixed), t, x)

    def sensitivities(columns: Array) -> Array:
        """The derivatives of the result by these entries of `point`."""

        def both(t: Array, vector: Array) -> Array:
            now = jnp.concatenate([vector[:size], point[size:]])
            slopes = _slopes(lambda point: rate(t, point), now, len(point) > size + _FEW)
            # An infinite slope at one instant, as when a tank starts empty, adds nothing.
            slopes = jnp.where((t == 0) & ~jnp.isfinite(slopes), 0, slopes)
            change = mm(slopes[:, :size], vector[size:].reshape(size, -1))
            change += jnp.where(columns < size, 0, slopes[:, columns])
            return jnp.concatenate([rate(t, now), change.ravel()]).astype(x.dtype)

        start = (jnp.arange(size)[:, None] == columns).astype(x.dtype)
        # There is nothing to differentiate where the states' own integration failed.
        start = jnp.where(jnp.isfinite(end).all(), jnp.concatenate([x, start.ravel()]), jnp.nan)
        return _integrate(both, start, method)[size:].reshape(size, -1)

    columns = jnp.arange(len(point))
    if isinstance(method.solver, diffrax.AbstractImplicitSolver):
        # It factorises a matrix as large as its vector, so it takes one column at a time.
        jacobian = lax.map(sensitivities, columns[:, None])[..., 0].T
    else:
        jacobian = sensitivities(columns)
    change = ravel_pytree((jnp.zeros_like(x) if dx is None else dx, changes))[0]
    return end, mm(jacobian, change).astype(x.dtype)
