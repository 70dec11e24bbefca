"""The cost of one step, as a quadratic form."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_preview
from lpvdpc_jax.base.linalg import add_diagonal, mm
from lpvdpc_jax.control.blocking import Blocking
from lpvdpc_jax.control.cost import Cost, add, as_matrices, is_steady, per_step, weigh
from lpvdpc_jax.control.home import Home
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.prediction.affine import Affine
from lpvdpc_jax.prediction.base import Shape


class Form(NamedTuple):
    """The cost `constant + 2 gradient @ x + x @ hessian @ x`."""

    constant: Array
    gradient: Array
    hessian: Array

    @staticmethod
    def of(gram: Array) -> "Form":
        """From `[1, x] @ gram @ [1, x]`."""
        return Form(gram[0, 0], gram[0, 1:], gram[1:, 1:])

    def plus(self, other: "Form", factor: Array | None = None) -> "Form":
        other = other if factor is None else Form(*(factor * part for part in other))
        return jax.tree.map(jnp.add, self, other)

    def at(self, x: Array) -> Array:
        return self.constant + mm(x, 2 * self.gradient + mm(self.hessian, x))


def gram(weight: Array, gain: Array) -> Array:
    """The Hessian of the weighted sum of squares of a linear map (steps, channels, variables)."""
    rows = (gain.shape[0] * gain.shape[1], gain.shape[2])
    return mm(gain.reshape(rows).T, weigh(weight, gain).reshape(rows))


def squares(weight: Array, signal: Affine, hessian: Array | None = None) -> Form:
    """The weighted sum of squares, whose `hessian` may be known."""
    free, gain = signal
    pull = weigh(weight, free[..., None]).ravel()
    gradient = mm(pull, gain.reshape(free.size, gain.shape[-1]))
    return Form(
        mm(pull, free.ravel()), gradient, gram(weight, gain) if hessian is None else hessian
    )


def _shifted_gram(weight: Array, gain: Array) -> Array:
    """`gram` for one weight and a `shifted` gain, without its cube of the horizon.

    Moving both inputs one step earlier adds one sample to their sum, which is like the last one.
    """
    steps, _, n = gain.shape

    last, weighed = gain[-1], weigh(weight, gain[-1:])[0]

    def earlier(later: Array, own: Array) -> tuple[Array, Array]:
        rows = mm(own, weighed) + jnp.pad(later[:, n // steps :], [(0, 0), (0, n // steps)])
        return rows, rows

    start, each = jnp.zeros((n // steps, n), gain.dtype), last.T.reshape(steps, n // steps, -1)
    return lax.scan(earlier, start, each, reverse=True)[1].reshape(n, n)


class Objective(NamedTuple):
    """The weights in the form that every step needs, so that a loop prepares them once."""

    of_y: Array
    steady: Array | None  # One step's Q, if all have the same,
    of_last: Array | None  # and what the last step has on top of its own.
    of_u: Array | None  # None where no reference for u applies.
    of_rate: Array | None
    of_settling: Array | None  # R, where it weighs the distance from the last input instead.
    input_hessian: Array
    definite: Array  # Whether the input weights alone make the solution unique.
    of_home: Array | None
    home: Array | None
    least: Array  # For each input: a curvature that its weights give the cost in any direction.
    damping: tuple[Array, Array] | None = None  # A weight for each input, and what it draws to.

    @staticmethod
    def of(
        cost: Cost,
        shape: Shape,
        moved: np.ndarray,
        offset_free: bool,
        set_point: bool,
        zones: tuple[int, ...],
        home: Home | None,
        blocking: Blocking,
    ) -> "Objective":
        steps = shape.horizon

        def of_moved(weight: Array, name: str) -> Array:
            weight = per_step(weight, name, steps, shape.nu)
            if len(moved) == shape.nu:
                return weight
            return weight[:, moved] if weight.ndim == 2 else weight[:, moved][:, :, moved]

        def of_tracked(weight: Array, name: str, steps: int) -> Array:
            weight = per_step(weight, name, steps, shape.ny)
            kept = ~np.isin(np.arange(shape.ny), zones)
            return (
                weight * (kept if weight.ndim == 2 else np.outer(kept, kept)) if zones else weight
            )

        of_y = of_tracked(cost.Q, "Q", steps)
        steady, last = of_y[:1] if is_steady(cost.Q, shape.ny) else None, None
        if cost.terminal is not None:
            last = of_tracked(cost.terminal, "terminal", 1)
            of_y = add(of_y, jnp.pad(last, [(steps - 1, 0)] + [(0, 0)] * (last.ndim - 1)))
        of_u: Array | None = of_moved(cost.R, "R")
        rate = None if cost.rate is None else of_moved(cost.rate, "rate")
        if offset_free:
            # Any weight on the input itself would trade a steady error for less effort.
            of_u, rate = None, of_u if rate is None else add(rate, of_u)

        inputs = jnp.asarray(blocking.selector(len(moved)))
        hessian, definite = jnp.zeros((inputs.shape[-1],) * 2), jnp.zeros((), bool)
        if of_u is not None:
            hessian += gram(of_u, inputs - inputs[-1] if set_point else inputs)
            definite |= _dominant(of_u) & (not set_point)
        if rate is not None:
            hessian += gram(rate, jnp.diff(inputs, axis=0, prepend=0))
            definite |= _dominant(rate)
        of_home = centre = None
        if home is not None:
            of_home = shape.every * of_moved(home.weight, "Home's weight")
            centre = as_preview(home.u, "Home's u", steps, shape.nu)[:, moved]
            hessian += gram(of_home, inputs)
        of_u, settling = (None, of_u) if set_point else (of_u, None)
        shares = ((of_u, 1.0), (of_home, 1.0), (rate, (1.5 / (steps + 1)) ** 2))
        least = sum((x * _least(w) for w, x in shares if w is not None), jnp.zeros(len(moved)))
        return Objective(
            of_y, steady, last, of_u, rate, settling, hessian, definite, of_home, centre, least
        )

    def effort(self, moves: Array, u_reference: Array | None, last_u: Array) -> Array:
        """The inputs' part of the cost."""
        terms = [
            (self.of_u, moves if u_reference is None else moves - u_reference),
            (self.of_rate, jnp.diff(moves, axis=0, prepend=last_u[None])),
            (self.of_settling, moves - moves[-1]),
            (self.of_home, moves if self.home is None else moves - self.home),
        ]
        terms += [(self.damping[0][None], moves - self.damping[1])] if self.damping else []
        parts = (
            x * weigh(weight, x[..., None])[..., 0] for weight, x in terms if weight is not None
        )
        return jnp.sum(functools.reduce(jnp.add, parts))

    def by_stage(self, moves: Array) -> tuple[Array, Array]:
        """Each step's matrices for its inputs, and for their change."""
        damping = self.damping and jnp.broadcast_to(self.damping[0], moves.shape)
        groups = ((self.of_u, self.of_home, damping), (self.of_rate,))
        of_inputs, of_change = (
            as_matrices(
                functools.reduce(
                    add, [w for w in group if w is not None] or [jnp.zeros_like(moves)]
                )
            )
            for group in groups
        )
        return of_inputs, of_change

    def tracking(
        self, outputs: Affine, reference: Array, terminal: Terminal | None, shifts: bool = False
    ) -> Form:
        """The outputs' part of `form`. If it `shifts`, their gain is `shifted`."""
        error = outputs._replace(free=outputs.free - reference)
        if terminal is not None:
            resting = squares(self.of_y, outputs.map(lambda part: part - part[-1]))
            last = squares(self.of_y[-1:], error.map(lambda part: part[-1:]))
            return resting.plus(last, terminal.weight)
        if not shifts or self.steady is None:
            return squares(self.of_y, error)
        hessian = _shifted_gram(self.steady, outputs.gain)
        if self.of_last is not None:
            hessian += gram(self.of_last, outputs.gain[-1:])
        return squares(self.of_y, error, hessian)

    def form(
        self,
        tracking: Form,
        u_reference: Array | None,
        last_u: Array,
        price: Array | None,
        blocking: Blocking,
    ) -> Form:
        """The whole cost, but for that of any variables beyond the inputs."""
        constant, gradient, hessian = tracking
        hessian += jnp.pad(self.input_hessian, (0, len(hessian) - len(self.input_hessian)))
        first_move = None if self.of_rate is None else self.of_rate[:1]
        pulls = [(self.of_u, u_reference), (first_move, last_u[None])]
        if self.damping is not None:
            pulls.append(
                (jnp.broadcast_to(self.damping[0], self.damping[1].shape), self.damping[1])
            )
            hessian = add_diagonal(hessian, blocking.summed(pulls[-1][0]).ravel())
        for weight, centre in (*pulls, (self.of_home, self.home)):
            if weight is not None and centre is not None:
                pull = weigh(weight, centre[..., None])[..., 0]
                constant += mm(pull.ravel(), centre.ravel())
                pull = (blocking.summed(pull) if len(pull) > 1 else pull).ravel()
                gradient -= jnp.pad(pull, (0, len(gradient) - len(pull)))
        if price is not None:
            price = blocking.summed(price).ravel()
            gradient += jnp.pad(price / 2, (0, len(gradient) - len(price)))
        return Form(constant, gradient, hessian)


def _least(weight: Array) -> Array:
    """A diagonal that each step's weight exceeds, by Gershgorin's discs in its own units."""
    if weight.ndim == 2:
        return weight.min(0)
    diagonal = (weight * jnp.eye(weight.shape[-1])).sum(-1)
    root = jnp.sqrt(lax.stop_gradient(diagonal))
    others = (jnp.abs(weight) / jnp.where(root > 0, root, 1)[:, None]).sum(-1) * root
    return jnp.maximum(2 * diagonal - others, 0).min(0)


def _dominant(weight: Array) -> Array:
    """Whether each step's weight is positive definite, by a cheap sufficient test."""
    matrices = as_matrices(lax.stop_gradient(weight))
    diagonal = (matrices * jnp.eye(matrices.shape[-1])).sum(-1)
    root = jnp.sqrt(diagonal)
    return jnp.all((jnp.abs(matrices) / root[:, None]).sum(-1) < 1.999 * root)
