import equinox as eqx
import jax
import numpy as np
import pytest

from tests.support.oracles import central_differences
from tests.support.qp_problems import KINDS, oracle_solutions, random_problem, rescale


@eqx.filter_jit
def solve(solver, problem):
    return solver._solve(problem, solver._init(lambda: problem))[0]


def objective(problem, x):
    values = np.r_[x, problem.rows @ x]
    excess = np.maximum(0, np.maximum(values - problem.upper, problem.lower - values))
    penalty = np.sum(
        excess[problem.compliance > 0] ** 2 / problem.compliance[problem.compliance > 0]
    )
    return x @ problem.hessian @ x / 2 + problem.gradient @ x + penalty / 2


@pytest.mark.parametrize(("horizon", "channels", "count"), [(5, 1, 250), (10, 2, 40), (50, 1, 8)])
def test_random_problems_agree_with_daqp_or_clarabel(solver, horizon, channels, count):
    relaxed = unjudged = 0
    for kind in KINDS:
        for seed in range(count):
            problem = random_problem(seed, horizon, channels, kind)
            solution = solve(solver, problem)
            assert solution.solved, (kind, seed)
            plain = rescale(problem, 1 / problem.scale)
            x = np.asarray(solution.x) / problem.scale[: len(solution.x)]
            errors = []
            for other in oracle_solutions(plain, bool(solution.relaxed)):
                if other is not None and kind == "singular":  # Only the cost is unique.
                    best = objective(plain, other)
                    errors.append((objective(plain, x) - best) / (1 + abs(best)))
                elif other is not None:
                    errors.append(np.abs(other - x).max())
                if errors and errors[-1] <= 1e-6:
                    break
            assert not errors or min(errors) <= 1e-6, (kind, seed)
            unjudged += not errors
            if solution.relaxed:
                relaxed += 1
                assert next(oracle_solutions(plain, False)) is None, (kind, seed)
    assert relaxed > count / 2
    assert unjudged <= count / 100  # Both oracles fail where the feasible set is a point.


def test_osqp_leaves_little_to_its_polish():
    from lpvdpc_jax import OSQP, ActiveSet

    problems = [random_problem(seed, 10, 2, "plain") for seed in range(20)]
    pivots = [sum(int(solve(s, p).iterations) for p in problems) for s in (OSQP(), ActiveSet())]
    assert pivots[0] < 0.1 * pivots[1]


def test_data_without_digits_get_no_factorising_pivots(monkeypatch):
    """Each of those costs tens of updates. A problem that is merely hard still gets them."""
    from lpvdpc_jax import ActiveSet
    from lpvdpc_jax.qp import pivoting

    calls, fresh = [], pivoting.fresh_response
    monkeypatch.setattr(
        pivoting,
        "fresh_response",
        lambda *given: jax.debug.callback(lambda: calls.append(1)) or fresh(*given),
    )
    counted = jax.jit(lambda problem: ActiveSet()._solve(problem, None)[0])
    for seed, fault in enumerate(10 * ["gradient", "bounds", "hessian"]):
        problem = random_problem(seed, 5, 1, "tight")
        if fault == "gradient":
            problem = problem._replace(gradient=2.7e23 * problem.gradient)
        elif fault == "bounds":
            problem.lower[11:], problem.upper[11:] = 1e17, np.inf
        else:  # As from an equation that has become wildly unstable.
            problem.hessian[...] += 1e15 * np.outer(*[10.0 ** -np.arange(5)] * 2)
        counted(problem)
    jax.effects_barrier()
    assert not calls
    assert all(counted(random_problem(seed, 5, 1, "singular")).solved for seed in range(30))
    jax.effects_barrier()
    assert calls


def test_contradictory_hard_rows_are_reported(solver):
    problem = random_problem(0, 5, 1, "plain")
    problem.lower[5], problem.upper[5] = 10.0, 11.0  # A first move beyond the input's own limit.
    solution = solve(solver, problem)
    assert solution.infeasible
    assert not solution.solved


@pytest.mark.parametrize("kind", ["plain", "tight"])
def test_derivatives_of_every_order_and_mode(kind):
    from lpvdpc_jax import ActiveSet

    problem = random_problem(3, 5, 1, kind)
    rng = np.random.default_rng(0)
    spread, rows = rng.normal(size=(5, 5)), rng.normal(size=problem.rows.shape)

    rows *= problem.rows != 0  # The first output stays out of reach.

    def value(t):
        moved = problem._replace(
            hessian=problem.hessian + t[0] * spread @ spread.T,
            gradient=problem.gradient + t[1],
            rows=problem.rows + t[2] * rows,
            upper=problem.upper + t[3],
            lower=problem.lower + t[4],
        )
        return (solve(ActiveSet(), moved).x ** 3).sum()

    assert solve(ActiveSet(), problem).side.any()
    zero, gradient = np.zeros(5), jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(zero), central_differences(value, zero), 1e-5, 1e-8)
    second = jax.jit(jax.jacfwd(gradient))(zero)
    np.testing.assert_allclose(second, central_differences(gradient, zero), 1e-5, 1e-6)
