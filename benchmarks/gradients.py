"""The cost of a gradient, beside that of the forward run."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import best_of, in_fresh_process, peak_gib, table, timed
from lpvdpc_jax.backends.choice import Demand
from lpvdpc_jax.tuning.gradient import Evaluator
from lpvdpc_jax.tuning.parameters import Parameters

KEY, RUNS = jax.random.key(0), 64


def _batch_loss(steps: int) -> Any:
    """As a user would write it."""
    controller = dpc.examples.disc().controller
    scenarios = jax.vmap(functools.partial(dpc.examples.draw_disc, steps=steps))(
        jax.random.split(KEY, RUNS)
    )

    def loss(weights: Any) -> Any:
        tuned = controller.replace(cost=dpc.Cost(*weights))
        return jnp.mean(jax.vmap(lambda s: dpc.simulate(tuned, s).rms_error ** 2)(scenarios))

    return loss


def long_runs() -> list[float]:
    seconds, (_, gradient) = timed(
        lambda: jax.jit(jax.value_and_grad(_batch_loss(10_000)))((0.1, 0.05))
    )
    assert np.isfinite(gradient).all()
    return [seconds, peak_gib()]


def _row(name: str, forward: Any, both: Any, compiling: float) -> tuple:
    pairs = np.array([(best_of(3, forward), best_of(3, both)) for _ in range(9)])
    return (
        name,
        *(1e3 * np.median(pairs, axis=0)),
        float(np.median(pairs[:, 1] / pairs[:, 0])),
        compiling,
    )


def measure(folder: Path) -> str:
    loss, weights = _batch_loss(100), jnp.array([0.1, 0.05])
    compiling, both = timed(lambda: jax.jit(jax.value_and_grad(loss)).lower(weights).compile())
    forward = jax.jit(loss)
    rows = [
        _row("`jax.vmap` of `simulate`", lambda: forward(weights), lambda: both(weights), compiling)
    ]

    controller, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
    parameters = Parameters(controller, None)
    evaluate = Evaluator(parameters, draw, dpc.losses.tracking(), RUNS)
    job = dpc.monte_carlo(controller, draw, RUNS, KEY)._job
    batch, shared = job.batch("cpu", Demand(chunk=RUNS)), job.shared()
    both = functools.partial(evaluate, np.zeros(2), 1.0, KEY, RUNS)
    rows.append(_row("Inside `tune`", lambda: batch.gather(shared, 0, RUNS), both, timed(both)[0]))
    header = (
        "64 runs of 100 steps",
        "Value (ms)",
        "Value and gradient (ms)",
        "Ratio",
        "Compile (s)",
    )
    seconds, peak = in_fresh_process(__name__, "long_runs()")
    long = (
        f"`jax.grad` through 64 runs of 10,000 steps peaks at {peak:.2f} GiB, "
        f"and takes {seconds:.0f} s with compiling."
    )
    return f"{table(header, rows)}\n\n{long}"
