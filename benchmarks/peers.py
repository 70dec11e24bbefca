"""Other ways to run the same controller."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import Case
from lpvdpc_jax.qp.problem import Problem, Solution
from lpvdpc_jax.qp.solver import ActiveSet


class Qpax(ActiveSet):
    """qpax in place of our solver, so that it gets our predictor and our compiled loop."""

    def _solve(self, problem: Problem, warm: None) -> tuple[Solution, None]:
        import qpax

        n = len(problem.gradient)
        rows = jnp.vstack([jnp.eye(n), problem.rows])
        equalities = (jnp.zeros((0, n)), jnp.zeros(0))
        limits = (jnp.vstack([rows, -rows]), jnp.concatenate([problem.upper, -problem.lower]))
        found = qpax.solve_qp(
            problem.hessian, problem.gradient, *equalities, *limits, solver_tol=1e-8
        )
        zeros, no = jnp.zeros(len(rows)), jnp.zeros((), bool)
        return Solution(
            found[0], zeros, zeros, None, found[4] > 0, no, no, jnp.int32(found[5])
        ), None


class _PaperTiming:
    """Keeps the past window for a peer that plans from it, as the paper does."""

    def __init__(self, case: Case) -> None:
        self.case, self.dictionary = case, case.controller.predictor.dictionary
        self.record = self.dictionary.experiments[0]
        self.past, self.horizon = self.dictionary.past, self.dictionary.horizon
        self.nu, self.ny = self.record.u.shape[1], self.record.y.shape[1]
        self.Q, self.R = float(case.controller.cost.Q), float(case.controller.cost.R)
        self.u_max, self.y_max = (float(getattr(case.controller.limits, name)[1]) for name in "uy")
        self.failures = 0

    def reset(self, y: np.ndarray) -> None:
        self.u, self.y = np.zeros((self.past, self.nu)), np.tile(y, (self.past, 1))

    def step(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        u = self.plan(y, np.concatenate([reference[: self.ny], reference]))
        if u is None:
            self.failures, u = self.failures + 1, self.u[-1]
        self.u, self.y = np.vstack([self.u[1:], u]), np.vstack([self.y[1:], y])
        return self.u[-1]

    def plan(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
        raise NotImplementedError


class PaperInCvxpy(_PaperTiming):
    """The paper's QP in g, written once with parameters, so that CVXPY compiles it once."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        U, Y, PU, PY = (np.asarray(self.dictionary.hankel(name)) for name in ("u", "y", "pu", "py"))
        g, split_u, split_y = cp.Variable(U.shape[1]), self.past * self.nu, self.past * self.ny
        u, y = cp.Variable(len(U)), cp.Variable(len(Y))
        self.given = [cp.Parameter(n) for n in (split_u, split_y, len(U), len(Y), len(Y) - split_y)]
        past_u, past_y, p_u, p_y, reference = self.given
        constraints = [U @ g == u, Y @ g == y, u[:split_u] == past_u, y[:split_y] == past_y]
        constraints += [PU @ g == cp.multiply(p_u, u), PY @ g == cp.multiply(p_y, y)]
        constraints += [cp.abs(u[split_u:]) <= self.u_max, cp.abs(y[split_y:]) <= self.y_max]
        cost = self.Q * cp.sum_squares(y[split_y:] - reference) + self.R * cp.sum_squares(
            u[split_u:]
        )
        if (rate := case.controller.cost.rate) is not None:
            cost += float(rate) * cp.sum_squares(u[split_u:] - u[split_u - self.nu : -self.nu])
        self.problem, self.first = (
            cp.Problem(cp.Minimize(cost), constraints),
            u[split_u:][: self.nu],
        )

    def plan(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
        p = [self.case.host_schedule(sample) for sample in [*self.y, *[y] * self.horizon]]
        values = (
            self.u.ravel(),
            self.y.ravel(),
            np.repeat(p, self.nu),
            np.repeat(p, self.ny),
            reference,
        )
        for parameter, value in zip(self.given, values, strict=True):
            parameter.value = value
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            self.problem.solve(cp.CLARABEL)
            return self.first.value
        return None


def _quietly(function: Callable[[], Any]) -> Any:
    with contextlib.redirect_stdout(io.StringIO()):
        return function()


class Deepctools(_PaperTiming):
    def __init__(self, case: Case) -> None:
        from deepctools import deepctools

        super().__init__(case)
        sizes = (self.nu, self.ny, len(self.record), self.past, self.horizon)
        weights = (self.Q * np.eye(self.horizon * self.ny), self.R * np.eye(self.horizon * self.nu))
        limits = {
            "ineqconidx": {"u": list(range(self.nu))},
            "ineqconbd": {"lbu": [-self.u_max] * self.nu, "ubu": [self.u_max] * self.nu},
        }
        record = (np.array(self.record.u), np.array(self.record.y))
        self.peer = _quietly(
            lambda: deepctools(*sizes, *record, *weights, sp_change=True, **limits)
        )
        options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
        _quietly(lambda: self.peer.init_DeePCsolver(uloss="u", opts=options))

    def plan(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        columns = (self.u, self.y, np.zeros(self.horizon * self.nu), reference)
        return np.ravel(self.peer.solver_step(*(each.reshape(-1, 1) for each in columns))[0])[
            : self.nu
        ]


class DirectDataDrivenMpc(_PaperTiming):
    """Its nominal controller without the terminal constraint. It has no preview."""

    def __init__(self, case: Case) -> None:
        from direct_data_driven_mpc.lti_data_driven_mpc_controller import LTIDataDrivenMPCController

        super().__init__(case)
        self.peer = LTIDataDrivenMPCController(
            *(
                self.past,
                self.nu,
                self.ny,
                np.array(self.record.u),
                np.array(self.record.y),
                self.horizon,
            ),
            *(self.Q * np.eye(self.horizon * self.ny), self.R * np.eye(self.horizon * self.nu)),
            *(np.zeros((self.nu, 1)), np.zeros((self.ny, 1))),
            U=np.tile([-self.u_max, self.u_max], (self.nu, 1)),
            use_terminal_constraints=False,
        )

    def plan(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        if not np.array_equal(self.peer.y_s[:, 0], reference[: self.ny]):
            self.peer.set_input_output_setpoints(np.zeros((self.nu, 1)), reference[: self.ny, None])
        self.peer.set_past_input_output_data(self.u.reshape(-1, 1), self.y.reshape(-1, 1))
        self.peer.update_and_solve_data_driven_mpc()
        return self.peer.get_optimal_control_input_at_step(0)
