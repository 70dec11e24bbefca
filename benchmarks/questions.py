"""What metrics, a trade-off and a user's own gradient cost, each beside its plain counterpart."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import alone, best_of, table, timed
from lpvdpc_jax import losses, metrics
from lpvdpc_jax.base.modules import replaced

_RUNS, _BATCH = 100_000, 64


def ten_metrics(case: str) -> list[float]:
    """The seconds of a study without and with them."""
    from benchmarks.spec_problems import PROBLEMS

    controller, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
    if case in PROBLEMS:
        controller, draw = PROBLEMS[case]()[:2]
    ten = [metrics.overshoot(), metrics.rise_time(), metrics.absolute_error(), metrics.travel()]
    ten += [metrics.settling_time(band) for band in (0.02, 0.05, 0.1)]
    ten += [metrics.peak_excess(), losses.effort(), lambda run: jnp.abs(run.u).max()]

    def seconds(named: Any) -> float:
        options = {"metrics": named, "progress": False}
        return timed(
            lambda: dpc.monte_carlo(controller, draw, _RUNS, jax.random.key(0), **options)
        )[0]

    both = (None, {str(k): metric for k, metric in enumerate(ten)})
    return np.min([list(map(seconds, both)) for _ in range(6)], axis=0).tolist()


def curve(points: int) -> list[float]:
    """With no points, a single tuning."""
    given = (dpc.examples.disc().controller, dpc.examples.draw_disc, jax.random.key(0))
    both = {"error": losses.tracking(), "moves": losses.movement()}
    options: Any = {"free": {"Q": "per_step", "R": "per_step", "rate": None}, "progress": False}
    if points:
        return [timed(lambda: dpc.tradeoff(*given, both, points=points, **options))[0]]
    return [timed(lambda: dpc.tune(*given, loss=both["error"] + 20 * both["moves"], **options))[0]]


def own_gradient(native: bool) -> list[float]:
    """The seconds of the first call and of a later one, and then the value and the gradient."""
    controller = dpc.examples.disc().controller

    def error(network: Any, key: Any) -> Any:
        scenario = dpc.examples.draw_disc(key)
        shaped = scenario.reference + 0.1 * jax.vmap(network)(scenario.reference)
        run = dpc.simulate(controller, replaced(scenario, reference=shaped))
        return jnp.mean((run.y - scenario.reference) ** 2)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def plain(network: Any, key: Any) -> Any:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(_BATCH))
        return jax.vmap(lambda key: error(network, key))(keys).mean()

    network = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=(key := jax.random.key(0)))
    both = dpc.value_and_grad(error) if native else plain
    first, found = timed(lambda: both(network, key))
    later = best_of(20, lambda: both(network, key))
    return [first, later, *np.hstack([x.ravel() for x in jax.tree.leaves(found)])]


def measure(folder: Path) -> str:
    rows = []
    for case in ("The paper's disc", "Tanks"):
        without, with_ten = alone(__name__, f"ten_metrics({case!r})")
        rows.append((f"{case}: {_RUNS:,} runs with ten metrics", with_ten, "With none", without))
    rows.append(
        (
            "A curve of eight points",
            *alone(__name__, "curve(8)"),
            "One `tune`",
            *alone(__name__, "curve(0)"),
        )
    )
    ours, theirs = (np.array(alone(__name__, f"own_gradient({x})")) for x in (True, False))
    for k, what in enumerate(("first call", f"{_BATCH} runs")):
        rows.append((f"`value_and_grad`: {what}", ours[k], "`jit` of `grad` of `vmap`", theirs[k]))
    difference = np.abs(ours[2:] / theirs[2:] - 1).max()
    rows = [(*row, row[1] / row[3]) for row in rows]
    text = table(("", "Seconds", "Beside it", "Seconds", "Ratio"), rows)
    return (
        f"{text}\n\nThe two values and gradients differ by at most {difference:.0e} of each entry."
    )
