"""Plain NumPy and CVXPY versions of the paper's equations, which share no code with the library."""

import contextlib
import warnings
from dataclasses import dataclass

import cvxpy as cp
import daqp
import numpy as np
import scipy.linalg

import lpvdpc_jax as dpc


@dataclass
class System:
    """The paper's input-output equation, with coefficients (lag, 1 + np, ny, channels)."""

    a: np.ndarray
    b: np.ndarray
    d: np.ndarray | None = None

    @staticmethod
    def random(seed, nu=2, ny=2, np_=1, feedthrough=False):
        rng = np.random.default_rng(seed)
        a = 0.12 * rng.normal(size=(2, 1 + np_, ny, ny))
        b = 0.2 * rng.normal(size=(2, 1 + np_, ny, nu))
        a[0, 0] -= 0.5 * np.eye(ny)
        b[0, 0] += np.eye(ny, nu)
        return System(a, b, 0.3 * rng.normal(size=(1 + np_, ny, nu)) if feedthrough else None)

    @staticmethod
    def academic():
        a, b = [[1, -0.5, -0.1], [0.5, -0.7, -0.1]], [[0.5, -0.4, 0.01], [0.2, -0.3, -0.2]]
        return System(np.array(a)[..., None, None], np.array(b)[..., None, None])

    @property
    def model(self):
        return dpc.InputOutputModel(self.a, self.b, self.d)

    @property
    def plant(self):
        return dpc.plants.InputOutput(self.model)

    def respond(self, u, known, p):
        """All outputs, of which the first ones are `known`."""
        y = list(np.asarray(known))
        basis = np.hstack([np.ones((len(p), 1)), p])
        for k in range(len(y), len(u)):
            total = 0 if self.d is None else np.tensordot(basis[k], self.d, 1) @ u[k]
            for i, (a, b) in enumerate(zip(self.a, self.b, strict=True), 1):
                total = total + np.tensordot(basis[k - i], b, 1) @ u[k - i]
                total = total - np.tensordot(basis[k - i], a, 1) @ y[k - i]
            y.append(total)
        return np.array(y)

    def record(self, samples, seed=0, noise=0.0):
        rng = np.random.default_rng(seed)
        _, bases, ny, nu = self.b.shape
        u, p = rng.uniform(-1, 1, (samples, nu)), rng.uniform(0, 1, (samples, bases - 1))
        y = self.respond(u, rng.normal(size=(len(self.a), ny)), p)
        return dpc.Trajectory(u, y + noise * rng.normal(size=y.shape), p)

    def affine_map(self, history, newest, p):
        """`(free, gain)` over the horizon of `p`, from one simulation for each input."""
        steps, nu, past = len(p), self.b.shape[-1], len(history)
        known = history.y if newest is None else np.vstack([history.y, newest])

        def outputs(x):
            u = np.vstack([history.u, x.reshape(steps, nu)])
            return self.respond(u, known, np.vstack([history.p, p]))[past:].ravel()

        free = outputs(np.zeros(steps * nu))
        return free, np.array([outputs(x) - free for x in np.eye(steps * nu)]).T

    def mpc(self, history, newest, reference, p, Q, R, rate=0.0, u=None, y=None, du=None, u_ref=0):
        """The model-based plan by DAQP, or None if the limits cannot be kept."""
        free, gain = self.affine_map(history, newest, np.asarray(p))
        steps, (ny, nu) = len(p), self.b.shape[-2:]
        n = steps * nu

        def blocks(weight, size):
            weight = np.asarray(weight, float)
            weight = weight * np.eye(size) if weight.ndim < 2 else weight
            return scipy.linalg.block_diag(*np.broadcast_to(weight, (steps, size, size)))

        def bounds(box, size):
            box = box or (-np.inf, np.inf)
            return [np.broadcast_to(bound, (steps, size)).ravel() for bound in box]

        change, last = np.eye(n) - np.eye(n, k=-nu), np.r_[history.u[-1], np.zeros(n - nu)]
        Q, R, S = blocks(Q, ny), blocks(R, nu), blocks(rate, nu)
        hessian = gain.T @ Q @ gain + R + change.T @ S @ change
        gradient = gain.T @ Q @ (free - np.broadcast_to(reference, (steps, ny)).ravel())
        gradient -= change.T @ S @ last + R @ np.broadcast_to(u_ref, (steps, nu)).ravel()
        lower, upper = (
            np.clip(np.r_[a, b + last, (c - free)[ny * (self.d is None) :]], -1e30, 1e30)
            for a, b, c in zip(bounds(u, nu), bounds(du, nu), bounds(y, ny), strict=True)
        )
        rows = np.vstack([change, gain[ny * (self.d is None) :]])
        sense = np.zeros(len(lower), np.intc)
        x, _, flag, _ = daqp.solve(hessian, gradient, rows, upper, lower, sense, primal_tol=1e-11)
        return x.reshape(steps, nu) if flag == 1 else None


def hankel(signal, depth):
    """As (lag, channel, window)."""
    return np.stack([signal[i : len(signal) - depth + 1 + i].T for i in range(depth)])


def solve_precisely(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    patient = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 1_000_000}
    # Clarabel stalls on some of these, whose equalities are redundant.
    for solver, options in ((cp.CLARABEL, tight), (cp.SCS, patient)):
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve(solver, **options)
        if problem.status == "optimal":
            return
    raise AssertionError("No oracle solved the problem.")


def paper_problem(data, history, reference, p, Q, R, u_max, y_max, newest=None, **direct):
    """The paper's QP in g for one input and one output, with the direct forms' terms."""
    past, depth = len(history), len(history) + len(p)
    U, Y = (hankel(np.asarray(signal), depth)[:, 0] for signal in (data.u, data.y))
    P, along = hankel(np.asarray(data.p), depth), np.vstack([history.p, p])
    # With the newest measurement, the window that fixes the state starts a sample later.
    first = int(newest is not None)
    seen = np.append(history.y, [] if newest is None else newest)[first:]
    products = [
        (P[first:, j] - along[first:, j, None]) * signal[first:]
        for j in range(P.shape[1])
        for signal in (U, Y)
    ]
    g = cp.Variable(U.shape[1])
    u, y, slack = U[past:] @ g, Y[past + first :] @ g, Y[first : past + first] @ g - seen
    constraints = [
        U[first:past] @ g == np.ravel(history.u)[first:],
        *(m @ g == 0 for m in products),
    ]
    constraints += [cp.abs(u) <= u_max, cp.abs(y) <= y_max]
    objective = Q * cp.sum_squares(y - reference) + R * cp.sum_squares(u)
    if "slack" in direct:
        objective += direct["slack"] * cp.sum_squares(slack)
    else:
        constraints.append(slack == 0)
    if "two_norm" in direct:
        objective += direct["two_norm"] * cp.sum_squares(g)
    if "one_norm" in direct:
        objective += direct["one_norm"] * cp.norm1(g)
    if "projection" in direct:
        fixed = np.vstack([U[first:], Y[first : past + first], *products])
        objective += direct["projection"] * cp.sum_squares(scipy.linalg.null_space(fixed).T @ g)
    solve_precisely(objective, constraints)
    return u.value, y.value


def central_differences(function, x, step=1e-6):
    x = np.asarray(x, float)
    return np.array(
        [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))]
    )
