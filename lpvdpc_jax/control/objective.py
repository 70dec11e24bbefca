"""The cost of one step, as a quadratic form in `[1, x]`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.control.cost import Cost, add, as_matrices, per_step, weigh
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.prediction.affine import constant, selector
from lpvdpc_jax.prediction.base import Prediction, Shape


def gram(weight: Array, signal: Array) -> Array:
    """The weighted sum of squares of an affine map (steps, channels, columns)."""
    columns = signal.shape[-1]
    return mm(signal.reshape(-1, columns).T, weigh(weight, signal).reshape(-1, columns))


class Objective(NamedTuple):
    """The weights in the form that every step needs, so that a loop prepares them once."""

    of_y: Array
    of_u: Array | None  # None where no reference for u applies.
    of_first_move: Array | None
    input_hessian: Array
    definite: Array  # Whether the input weights alone make the solution unique.

    @staticmethod
    def of(
        cost: Cost, shape: Shape, moved: np.ndarray, offset_free: bool, set_point: bool
    ) -> "Objective":
        steps = shape.horizon

        def of_moved(weight: Array, name: str) -> Array:
            weight = per_step(weight, name, steps, shape.nu)
            if len(moved) == shape.nu:
                return weight
            return weight[:, moved] if weight.ndim == 2 else weight[:, moved][:, :, moved]

        of_y = per_step(cost.Q, "Q", steps, shape.ny)
        if cost.terminal is not None:
            last = per_step(cost.terminal, "terminal", 1, shape.ny)
            of_y = add(of_y, jnp.pad(last, [(steps - 1, 0)] + [(0, 0)] * (last.ndim - 1)))
        of_u: Array | None = of_moved(cost.R, "R")
        rate = None if cost.rate is None else of_moved(cost.rate, "rate")
        if offset_free:
            # Any weight on the input itself would trade a steady error for less effort.
            of_u, rate = None, of_u if rate is None else add(rate, of_u)

        inputs = jnp.asarray(selector(steps, len(moved)))
        hessian, definite = jnp.zeros((inputs.shape[-1],) * 2), jnp.zeros((), bool)
        if of_u is not None:
            hessian += gram(of_u, inputs - inputs[-1] if set_point else inputs)
            definite |= _dominant(of_u) & (not set_point)
        if rate is not None:
            hessian += gram(rate, jnp.diff(inputs, axis=0, prepend=0))
            definite |= _dominant(rate)
        first_move = None if rate is None else rate[:1]
        return Objective(of_y, None if set_point else of_u, first_move, hessian, definite)

    def tracking(self, outputs: Array, reference: Array, terminal: Terminal | None) -> Array:
        """The outputs' part of `form`."""
        error = outputs - constant(reference, outputs.shape[-1])
        if terminal is None:
            return gram(self.of_y, error)
        resting = gram(self.of_y, outputs - outputs[-1])
        return resting + terminal.weight * gram(self.of_y[-1:], error[-1:])

    def form(
        self,
        prediction: Prediction,
        reference: Array,
        u_reference: Array | None,
        last_u: Array,
        terminal: Terminal | None,
    ) -> Array:
        """`G`, such that the cost is `[1, x] @ G @ [1, x]`."""
        columns, n = prediction.outputs.shape[-1], len(self.input_hessian)
        total = self.tracking(prediction.outputs, reference, terminal)
        total += jnp.pad(self.input_hessian, (1, columns - 1 - n))
        for weight, centre in ((self.of_u, u_reference), (self.of_first_move, last_u[None])):
            if weight is not None and centre is not None:
                pull = weigh(weight, centre[..., None]).ravel()
                edge = jnp.concatenate([jnp.sum(pull * centre.ravel())[None] / 2, -pull])
                edge = constant(jnp.pad(edge, (0, columns - len(edge))), columns)
                total += edge + edge.T
        return total if prediction.extra is None else total + prediction.extra.gram


def _dominant(weight: Array) -> Array:
    """Whether each step's weight is positive definite, by a cheap sufficient test."""
    matrices = as_matrices(lax.stop_gradient(weight))
    diagonal = (matrices * jnp.eye(matrices.shape[-1])).sum(-1)
    root = jnp.sqrt(diagonal)
    return jnp.all((jnp.abs(matrices) / root[:, None]).sum(-1) < 1.999 * root)
