"""Continuous plants under a zero-order hold."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jax import lax
from jaxtyping import Array, PyTree

from lpvdpc_jax.base.checks import as_count, as_function, as_nonnegative
from lpvdpc_jax.plants.adaptive import MAX_STEPS, Field, adaptive
from lpvdpc_jax.plants.custom import AbstractCustomPlant

if TYPE_CHECKING:
    import diffrax


def runge_kutta(field: Field, start: Any, x: Array, dt: float, substeps: int) -> Array:
    """The classical fourth-order method with equal steps."""
    h = dt / substeps

    def advance(index: Any, x: Array) -> Array:
        t = start + index * h
        k1 = field(t, x)
        k2 = field(t + h / 2, x + h / 2 * k1)
        k3 = field(t + h / 2, x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(t + h, x + h * k3))

    return advance(0, x) if substeps == 1 else lax.fori_loop(0, substeps, advance, x)


class ODE(AbstractCustomPlant):
    """Your own `dx/dt = dynamics(t, x, u, args)`, with u held between samples.

    Args:
        dynamics: The right-hand side, written with `jax.numpy`.
        dt: The sampling time.
        states: The length of x.
        inputs: The length of u.
        output: `output(t, x, u, args)` gives y. By default y is x.
        args: Parameters, as any pytree.
        scheduling: The number of external scheduling signals. If there are any, both functions
            take them as a fifth argument.
        feedthrough: Whether `output` reads u.
        solver: A diffrax solver. The default is `Tsit5`; stiff plants want `Kvaerno5`.
        tolerance: The relative and absolute tolerance of its adaptive steps.
        substeps: Take this many equal RK4 steps in a sample instead. That is much faster to
            compile and to run, and has no error control.
        max_steps: The most adaptive steps in one sample. A run that needs more turns NaN, and
            counts as diverged.

    Examples:
        >>> lag = dpc.plants.ODE(lambda t, x, u, tau: (u - x) / tau, 0.1, 1, args=2.0, substeps=2)
        >>> round(float(lag.record(np.ones(21)).y[-1, 0]), 3)  # After one time constant.
        0.632
    """

    dynamics: Callable[..., Any]
    output: Callable[..., Any] | None
    args: Any
    solver: Any = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    scheduling: int = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        dt: float,
        states: int,
        inputs: int = 1,
        *,
        output: Callable[..., Any] | None = None,
        args: "PyTree | None" = None,
        scheduling: int = 0,
        feedthrough: bool = False,
        solver: "diffrax.AbstractSolver | None" = None,
        tolerance: float = 1e-10,
        substeps: int | None = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        if solver is not None and substeps is not None:
            raise ValueError("substeps takes RK4 steps instead of using solver. Give one of them.")
        self.dynamics = as_function(dynamics, "dynamics")
        self.output = None if output is None else as_function(output, "output")
        self.args, self.solver, self.feedthrough = args, solver, bool(feedthrough)
        self.dt = float(as_nonnegative(dt, "dt", zero=False))
        self.states, self.inputs = as_count(states, "states"), as_count(inputs, "inputs")
        self.scheduling = as_count(scheduling, "scheduling", 0)
        self.tolerance = float(as_nonnegative(tolerance, "tolerance", zero=False))
        self.substeps = None if substeps is None else as_count(substeps, "substeps")
        self.max_steps = as_count(max_steps, "max_steps")

    def _advice(self) -> str:
        if self.substeps is None:
            cause = f"its integration needs over max_steps={self.max_steps} steps in a sample"
            remedy = "raise max_steps"
        else:
            cause, remedy = f"substeps={self.substeps} is too few for it", "raise substeps"
        return (
            f"A stable plant also seems to diverge if {cause}. Then {remedy}, or use a solver for "
            "stiff plants, such as solver=diffrax.Kvaerno5()."
        )

    def _advance(self, state: Array, u: Array, p: Array, k: Array) -> Array:
        def field(t: Any, x: Array) -> Array:
            return self._of_state(self.dynamics, t, x, u, p)

        start = self._time(k, u)
        if self.substeps is not None:
            return runge_kutta(field, start, state, self.dt, self.substeps)
        return adaptive(field, start, state, self.dt, self.solver, self.tolerance, self.max_steps)
