"""Riccati's recursion and block pivoting, against DAQP on the condensed problem."""

import daqp
import jax
import numpy as np
import pytest
import scipy.linalg

from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.qp.bounds import Box
from lpvdpc_jax.qp.stages import Stages, curvatures, solve_stages
from tests.support.oracles import central_differences


def drawn(seed, steps, nx, nz, lags):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(steps - 1, nz, lags, nx + nz)) / (lags * nz)
    weights[:, :, -1, nx:] += 0.6 * np.eye(nz)
    roots = (rng.normal(size=(steps, n, n)) * size for n, size in ((nx, 0.03), (nx, 0.2), (nz, 1)))
    costs = (root @ root.swapaxes(1, 2) for root in roots)
    lower = rng.choice([-np.inf, -0.5, 0.0, 0.2], (steps, nx))
    upper = np.maximum(lower, -0.2) + rng.choice([np.inf, 0.0, 0.4], (steps, nx))
    guess = rng.integers(-1, 2, (steps, nx)) * np.isfinite(upper - lower) * 1.0
    stages = Stages(weights, *costs, rng.normal(size=(steps, nx + nz)))
    return stages, Box(lower, upper, np.full(nx, 1e-9)), guess


def condensed(stages):
    (steps, nx, _), (_, nz, lags, _) = stages.of_x.shape, stages.weights.shape
    signals = np.zeros((lags + steps, nx + nz, steps * nx))
    signals[lags:, :nx] = np.eye(steps * nx).reshape(steps, nx, -1)
    for k, weights in enumerate(stages.weights, start=1):
        signals[lags + k, nx:] = np.tensordot(weights, signals[k : k + lags], 2)
    x, z = signals[lags:, :nx], signals[lags:, nx:]
    maps = [part.reshape(-1, steps * nx) for part in (x, np.diff(x, axis=0, prepend=0), z)]
    costs = (scipy.linalg.block_diag(*each) for each in stages[1:4])
    hessian = sum(m.T @ cost @ m for m, cost in zip(maps, costs, strict=True))
    return hessian, np.tensordot(stages.pull, signals[lags:], 2), maps[2]


def _solved(limit, stages, box, guess):
    return solve_stages(limit, stages, box, guess), curvatures(stages)


solved = machine_jit(_solved)


@pytest.mark.parametrize("sizes", [(2, 1, 1, 1), (40, 1, 1, 6), (12, 2, 3, 2), (9, 3, 4, 7)])
def test_random_problems_agree_with_daqp(sizes):
    for seed in range(40):
        stages, box, guess = drawn(seed, *sizes)
        ((x, _, (z, sound)), _, optimal, _), diagonal = solved(5000, stages, box, guess)
        hessian, gradient, gain = condensed(stages)
        bounds = (box.upper.ravel() + 1e-13, box.lower.ravel())
        expected, _, flag, _ = daqp.solve(hessian, gradient, gain[:0], *bounds, primal_tol=1e-11)
        assert optimal and sound and flag == 1
        np.testing.assert_allclose(np.ravel(x), expected, 1e-7, 1e-8)
        np.testing.assert_allclose(np.ravel(z), gain @ expected, 1e-7, 1e-8)
        np.testing.assert_allclose(np.ravel(diagonal), hessian.diagonal(), 1e-11)


def test_it_keeps_to_its_limit_and_says_so():
    found = solved(1, *drawn(0, 12, 2, 3, 2))[0]
    assert not found.optimal and found.changes <= 1


def test_a_recursion_that_has_lost_its_digits_is_not_pivoted_for_long():
    lost = []
    for seed in range(20):
        stages, box, guess = drawn(seed, 40, 1, 1, 6)
        found = solved(5000, stages._replace(weights=1e3 * stages.weights), box, guess)[0]
        lost += [int(found.changes)] * (not found.found.more[1])
    assert len(lost) > 10 and max(lost) <= 3 * 40


def test_derivatives_with_active_bounds():
    stages, box, guess = drawn(3, 8, 2, 1, 2)

    @jax.jit
    def value(factors):
        scaled = Stages(*(part * factor for part, factor in zip(stages, factors, strict=False)))
        moved = box._replace(lower=box.lower - factors[5], upper=box.upper + factors[5])
        x, _, (z, _) = solve_stages(1000, scaled, moved, guess).found
        return x.sum() + (z**2).sum()

    point = np.array([1, 1, 1, 1, 1, 0.05])
    expected = central_differences(value, point)
    assert np.all(np.abs(expected) > 1e-3)
    np.testing.assert_allclose(jax.grad(value)(point), expected, 1e-5)
