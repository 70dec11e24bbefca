"""Random priced problems, and what HiGHS and Clarabel make of them."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import lpvdpc_jax as dpc

# All but the last are linear programs, and all but the first and the last are degenerate.
KINDS = ("linear", "integrator", "flat price", "twin inputs", "pinned", "quadratic")


class Priced(NamedTuple):
    """`y[k] = Σ b[i] u[k-1-i] - Σ a[i] y[k-1-i]`, which has rested at zero."""

    a: np.ndarray
    b: np.ndarray
    box: np.ndarray  # (2, horizon, nu)
    band: np.ndarray  # (2, horizon, ny)
    rate: np.ndarray  # (2, nu)
    price: np.ndarray
    tracking: float
    movement: float

    def controller(self, **options: Any) -> dpc.Controller:
        model = dpc.InputOutputModel(self.a[:, None], self.b[:, None])
        cost = dpc.Cost(self.tracking, rate=self.movement, price=0.0)
        limits = dpc.Limits(tuple(self.box), tuple(self.band), tuple(self.rate))
        return dpc.Controller(dpc.ModelPredictor(model, len(self.price)), cost, limits, **options)

    def plan(self, controller: dpc.Controller) -> dpc.Plan:
        ny, nu = self.b.shape[1:]
        state = controller.init(dpc.Trajectory(np.zeros((2, nu)), np.zeros((2, ny))))
        return controller.step(state, np.zeros(ny), np.zeros(ny), price=self.price)[1]

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """From all inputs to all outputs, and to the inputs' changes."""
        (steps, nu), ny = self.price.shape, self.a.shape[1]
        of_y, of_u = (
            sum(np.kron(np.eye(steps, k=-1 - i), each) for i, each in enumerate(side))
            for side in (self.a, self.b)
        )
        changes = np.kron(np.eye(steps) - np.eye(steps, k=-1), np.eye(nu))
        return scipy.linalg.solve_triangular(np.eye(steps * ny) + of_y, of_u, lower=True), changes

    def cost(self, u: Any) -> float:
        u = np.ravel(u)
        y, moves = (each @ u for each in self.matrices())
        return float(self.price.ravel() @ u + self.tracking * y @ y + self.movement * moves @ moves)

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        gain, changes = self.matrices()
        rate = np.tile(self.rate, len(self.price))
        rows = np.vstack([np.eye(len(changes)), gain, changes])
        lower, upper = np.hstack([self.box.reshape(2, -1), self.band.reshape(2, -1), rate])
        rows, bounds = np.vstack([rows, -rows]), np.append(upper, -lower)
        return rows[np.isfinite(bounds)], bounds[np.isfinite(bounds)]

    def optimum(self, blocks: np.ndarray | None = None) -> np.ndarray | None:
        """The inputs, or `None` if no plan is feasible. `blocks` maps the variables to them."""
        blocks = np.eye(self.price.size) if blocks is None else blocks
        (rows, bounds), price = self.inequalities(), self.price.ravel() @ blocks
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        found = scipy.optimize.linprog(
            price, rows @ blocks, bounds, bounds=(None, None), options=tight
        )
        if found.status == 0 and (self.tracking or self.movement):
            gain, changes = (each @ blocks for each in self.matrices())
            hessian = 2 * (self.tracking * gain.T @ gain + self.movement * changes.T @ changes)
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.direct_solve_method = False, "qdldl"
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
            upper, rows = map(scipy.sparse.csc_matrix, (np.triu(hessian), rows @ blocks))
            cones = [clarabel.NonnegativeConeT(len(bounds))]
            found = clarabel.DefaultSolver(upper, price, rows, bounds, cones, settings).solve()
            assert str(found.status).endswith("Solved"), found.status
        return None if found.x is None else (blocks @ found.x).reshape(self.price.shape)


def drawn(seed: int, kind: str, steps: int, nu: int = 1, ny: int = 1) -> Priced:
    """A few have a band that cannot be reached in time."""
    rng, flat = np.random.default_rng([seed, KINDS.index(kind)]), kind in KINDS[1:3]
    slow, quick = 1 - (not flat) * 10 ** rng.uniform(-2.5, -0.7, ny), rng.uniform(0, 0.8, ny)
    quick *= kind != "integrator"
    a = np.array([np.diag(-slow - quick), np.diag(slow * quick)])
    b = rng.uniform(0.02, 0.2, (1, ny, nu)) * rng.choice([-1, 1], (ny, nu))
    b = np.concatenate([b, b * rng.uniform(-0.5, 1.2, (ny, nu)) * (kind != "integrator")])
    hourly = np.repeat(rng.normal(0.6, 0.8, (steps, nu)), 4, axis=0)[:steps]
    price = np.ones((steps, nu)) if kind == "flat price" else hourly
    price = price + (kind in ("linear", "quadratic")) * rng.normal(0, 0.1, price.shape)
    box = np.tile(rng.uniform(0.3, 1.5, (2, 1, nu)) * [[[-1]], [[1]]], (1, steps, 1))
    band = np.tile(rng.uniform(0.2, 1.5, (2, 1, ny)) * [[[-1]], [[1]]], (1, steps, 1))
    rate = rng.uniform(0.1, 1.5, (2, nu)) * [[-1], [1]]
    band[:, rng.integers(2, steps) :] += rng.normal(0, 0.5, ny)
    if kind == "twin inputs":
        b, price = (
            b[..., :1].repeat(nu, -1),
            price[:, :1].repeat(nu, -1) * (rng.random((steps, 1)) < 0.7),
        )
    if kind == "pinned":  # Equal bounds, and rates that meet the bounds exactly.
        box, rate = np.sign(box), np.sign(rate) * rng.choice([0.25, 0.5, 1.0])
        box[:, rng.random(steps) < 0.15] = 0.0
        band[:, -1] = band[:, -1].mean(0) * (nu >= ny) + band[:, -1] * (nu < ny)
    weights = (kind == "quadratic") * 10 ** rng.uniform(-4, 1, 2) * [rng.random() < 0.5, 1]
    return Priced(a, b, box, band, rate, price * 10 ** rng.uniform(-2, 2), *weights)


class Agreement(NamedTuple):
    right_status: bool
    cost: float  # Beyond the optimum, as a share of what the inputs' ranges cost at that price.
    excess: float
    distance: float  # Of the inputs, where the optimum is unique.


def compared(problem: Priced, plan: dpc.Plan, unique: bool, blocks: Any = None) -> Agreement:
    if (best := problem.optimum(blocks)) is None:
        return Agreement(bool(plan.status == dpc.Status.RELAXED), 0.0, 0.0, 0.0)
    (rows, bounds), u = problem.inequalities(), np.asarray(plan.u)
    stake = np.sum(np.abs(problem.price) * np.ptp(problem.box, axis=0)) + 1e-300
    cost, excess = (problem.cost(u) - problem.cost(best)) / stake, (rows @ u.ravel() - bounds).max()
    return Agreement(bool(plan.ok), abs(cost), max(excess, 0.0), unique * np.abs(u - best).max())
