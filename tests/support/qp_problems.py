"""Seeded random predictive-control QPs, and their solutions by DAQP and Clarabel."""

import clarabel
import daqp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from lpvdpc_jax.qp.problem import Problem

KINDS = ("plain", "tight", "duplicate", "equal", "weak", "one-sided", "units", "singular")


def random_problem(seed, horizon, channels, kind):
    """A condensed tracking problem with limits on u, its rate and y."""
    rng = np.random.default_rng([seed, horizon, channels, KINDS.index(kind)])
    order, n = 3, horizon * channels
    a = rng.normal(size=(order, order))
    a *= rng.uniform(0.5, 1.0) / max(abs(np.linalg.eigvals(a)))
    b, c = rng.normal(size=(order, channels)), rng.normal(size=(channels, order))
    powers = [c @ np.linalg.matrix_power(a, k) for k in range(horizon)]
    gain = sum(np.kron(np.eye(horizon, k=-k), powers[k] @ b) for k in range(horizon))
    free = np.vstack(powers) @ rng.normal(size=order) * (1.0 if kind == "tight" else 0.3)
    size = np.linalg.norm(gain[:, 0])
    gain, free = gain / size, free / size

    weights = np.ones(n)
    if kind == "singular":
        weights[::2] = 0
    hessian = gain.T @ (weights[:, None] * gain)
    hessian += np.eye(n) * (
        1e-10 * hessian.max() if kind == "singular" else 10 ** rng.uniform(-3, 0)
    )
    gradient = gain.T @ (weights * (free - np.tile(rng.normal(size=channels), horizon)))
    rate = np.eye(n) - np.eye(n, k=-channels)
    u_max, rate_max, y_max = rng.uniform(0.2, 1.5, 3) * (0.3 if kind == "tight" else 1.0)
    if kind == "duplicate":
        rate, rate_max = np.eye(n), u_max
    rows = np.vstack([rate, gain])
    upper = np.r_[np.full(n, u_max), np.full(n, rate_max), y_max - free]
    lower = np.r_[np.full(n, -u_max), np.full(n, -rate_max), -y_max - free]
    if kind == "equal":
        lower[n - 1] = upper[n - 1] = 0.05
        lower[-1] = upper[-1] = -free[-1]
    if kind == "weak":  # Bounds that the free optimum touches, so their multipliers vanish.
        touched = np.vstack([np.eye(n), rows]) @ np.linalg.solve(hessian, -gradient)
        upper = np.where((rng.random(3 * n) < 0.3) & (touched > 0), touched, upper)
    if kind == "one-sided":
        lower[rng.random(3 * n) < 0.5] = -np.inf
        upper[rng.random(3 * n) < 0.3] = np.inf
    compliance = np.r_[np.zeros(2 * n), np.full(n, 1e-6)]
    problem = Problem(hessian, gradient, rows, lower, upper, compliance, np.ones(3 * n))
    return rescale(problem, 10 ** rng.uniform(-4, 4, 3 * n)) if kind == "units" else problem


def rescale(problem, scale):
    """The same problem with each bounded value in other units."""
    n = len(problem.gradient)
    return Problem(
        problem.hessian / np.outer(scale[:n], scale[:n]),
        problem.gradient / scale[:n],
        scale[n:, None] * problem.rows / scale[:n],
        problem.lower * scale,
        problem.upper * scale,
        problem.compliance * scale**2,
        problem.scale * scale,
    )


def with_slacks(problem):
    """The relaxed problem, written with one explicit slack for each compliant row."""
    n = len(problem.gradient)
    soft = problem.compliance > 0
    slack = np.diag(np.sqrt(problem.compliance))[:, soft]
    rows = np.hstack([np.vstack([np.eye(n), problem.rows]), -slack])
    hessian = scipy.linalg.block_diag(problem.hessian, np.eye(soft.sum()))
    return hessian, np.r_[problem.gradient, np.zeros(soft.sum())], rows


def oracle_solutions(problem, relaxed):
    """Yield DAQP's and then Clarabel's solution, or None where one finds no solution."""
    n = len(problem.gradient)
    hessian, gradient, rows = with_slacks(problem._replace(compliance=problem.compliance * relaxed))
    lower, upper = np.maximum(problem.lower, -1e30), np.minimum(problem.upper, 1e30)
    sense = np.zeros(len(rows), np.intc)
    x, _, flag, _ = daqp.solve(
        hessian, gradient, rows, upper, lower, sense, primal_tol=1e-10, iter_limit=10_000
    )
    yield x[:n] if flag == 1 else None

    bounds = np.r_[problem.upper, -problem.lower]
    finite = np.isfinite(bounds)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    result = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(hessian)),
        gradient,
        sp.csc_matrix(np.vstack([rows, -rows])[finite]),
        bounds[finite],
        [clarabel.NonnegativeConeT(int(finite.sum()))],
        settings,
    ).solve()
    yield np.array(result.x[:n]) if "Solved" in str(result.status) else None
