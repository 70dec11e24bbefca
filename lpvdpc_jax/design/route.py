"""From a record and the input limits to a tuned and rehearsed controller, stage by stage."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from lpvdpc_jax.backends.choice import Devices, checked, named
from lpvdpc_jax.base.checks import as_array, as_count, require_float64, require_type
from lpvdpc_jax.base.keys import as_key, generator
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.compiler.settings import rare_collections
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.limits import DEFAULT_SLACK, Limits
from lpvdpc_jax.data.dictionary import as_experiments
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.aims import allowed_points, keeping
from lpvdpc_jax.design.attempts import best_attempt, concluded
from lpvdpc_jax.design.brief import (
    Brief,
    as_risk,
    check_size,
    checked_specs,
    first_step,
    prepared,
    rows_of,
    without_measured,
)
from lpvdpc_jax.design.job import as_references, near_points, share_of_record
from lpvdpc_jax.design.notes import notes_on
from lpvdpc_jax.design.pricing import as_prices, limited_outputs, with_price
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.design.verdict import objections_to_twin
from lpvdpc_jax.guard.settings import checked_safe
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.learned import learned_from
from lpvdpc_jax.learning.search import identify, quicker
from lpvdpc_jax.running.controller import indices_of
from lpvdpc_jax.simulation import losses
from lpvdpc_jax.simulation.metrics import Spec
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.twin.building import ensemble_of
from lpvdpc_jax.twin.ensemble import Ensemble
from lpvdpc_jax.twin.twin import as_twin


def _twins(brief: Brief, plants: Sequence[IdentifiedPlant], progress: bool) -> dict[int, Ensemble]:
    """For each rate, from its likeliest plant. They keep to the limits, and to any job's range."""
    twins = {}
    for plant in plants:
        if plant.every not in twins:
            twin = ensemble_of(plant, brief.key, progress, brief.roles)
            twin = twin if brief.price is None else with_price(twin, brief.price)
            twin = keeping(twin, allowed_points(twin, brief.bounds))
            near = near_points(twin, brief.references) if brief.references else None
            twin = twin if near is None else keeping(twin, near)
            # A quicker twin that could not be trusted must not be the judge of the others.
            if not twins or not any(objections_to_twin(twin, brief)):
                twins[plant.every] = twin
    return twins


@on_cpu()
@one_blas_thread()
@rare_collections()
def design(
    data: Trajectory | Sequence[Trajectory],
    limits: Limits,
    *,
    cost: Cost | None = None,
    horizon: int | None = None,
    loss: losses.Loss | Callable[[Run], Any] | None = None,
    risk: float | None = None,
    key: "PRNGKeyArray | None" = None,
    progress: bool = True,
    control_dt: float | None = None,
    u_before: "ArrayLike | None" = None,
    safe: "ArrayLike | None" = None,
    measured: Sequence[int | str] = (),
    zones: Sequence[int | str] = (),
    devices: Devices = None,
    reference: "ArrayLike | Sequence[ArrayLike] | None" = None,
    preview: bool = False,
    specs: Mapping[str, Spec] | None = None,
    price: "ArrayLike | None" = None,
) -> Design:
    """Screen the record, learn from it, tune on its twin, rehearse, and give a verdict.

    Check `trusted` before you use the controller. A record from which none can be made at all
    raises a `ValueError` that says why.

    Args:
        data: One or several experiments. Their p, if any, are external signals.
        limits: With both bounds on every moved input. Any others are respected too.
        cost: Weights to keep. Then only the observer is tuned. The controller is offset-free, so
            R weighs the input's changes.
        horizon: One to keep, in steps. By default the shortest that serves, with the dead time.
        loss: What to tune for. The default is the error and the inputs' movement over their spans,
            both squared and as they are. With a `cost`, it is their squares with its weights.
        risk: The share of samples that may be beyond an output limit while the loop rides it.
            Each limit then gets the least margin that keeps to this on the twin, and no less
            than its own `backoff`. A default `slack_weight` may be lowered too. Without a risk,
            the limits hold for the prediction alone.
        key: A JAX random key. The same key gives the same result.
        progress: Whether to show the stages on standard error.
        control_dt: The time between the controller's steps, a multiple of the record's `dt`, which
            is the default. Horizons, previews, rate limits and histories count these steps.
        u_before: The input under which the plant rested until the first row, if the log starts
            with a step.
        safe: The inputs after a sensor has failed, for the controller's `Guard`. By default, the
            last ones that held a valid measurement at its set point.
        measured: The inputs, by name or index, that cannot be moved. The controller is given
            their values at each step, as `disturbance`. They need no limits.
        zones: The outputs that have no set point, and only keep to their limits.
        devices: Where the twin's closed loops run, as in `monte_carlo`. The default is the CPU,
            which is quicker for their few runs at a time. `Design.device` tells.
        reference: What the plant will be asked to follow, as (time, outputs) at the record's `dt`,
            from rest on its first value. Or a list of such. By default it is tuned for large and
            small steps anywhere in the record's range.
        preview: Whether each step will be told the future of the reference, of p, of the
            measured inputs and of the price.
        specs: By name, bounds on metrics, such as `metrics.overshoot() <= 0.05`. It is trusted only
            if 95 % of fresh runs of the reference, or of the report's steps, meet them all.
        price: A typical stretch of the moved inputs' prices, as (time, inputs) at the record's
            `dt`, from the same time of day as the record on. The controller then keeps the bill
            low. Without `zones` or a `reference`, each output with a limit is a zone.

    Returns:
        The controller with its twin, its verdict and its report.

    Examples:
        >>> tank = dpc.plants.Discrete(lambda t, x, u, _: x + 0.4 * (u - x), dt=1.0, states=1)
        >>> u = dpc.signals.uniform(jax.random.key(0), 200, hold=10)
        >>> data = tank.record(u, noise=0.005, key=jax.random.key(1))  # Or dpc.read(...).
        >>> result = dpc.design(data, dpc.Limits(u=(-1.0, 1.0)), progress=False)
        >>> result.trusted
        True
    """
    require_float64("design")
    require_type(cost, "cost", Cost | None, "a Cost")
    named((devices := checked(devices)) or "cpu")  # A missing GPU is told before the work.
    experiments = as_experiments(data, "data")
    key = as_key(jax.random.key(0) if key is None else key)
    names = experiments[0].names
    measured, rows = indices_of(measured, names.u, "measured"), rows_of(control_dt, experiments)
    price = cost.price if price is None and cost is not None else price
    price = as_prices(price, len(names.u), measured, rows)
    zones = indices_of(zones, names.y, "zones", price is not None)
    check_size(names, measured)
    horizon = None if horizon is None else as_count(horizon, "horizon", 2)
    limits = without_measured(limits, len(names.u), measured)
    bounds = first_step(limits, horizon, names, measured, zones)
    if price is not None and not zones and reference is None:
        zones = limited_outputs(bounds)
    if len(zones) == len(names.y) and reference is not None:
        raise ValueError(
            "All outputs are zones, so none follows a reference. Leave one of them out."
        )
    loss = None if loss is None else losses.as_loss(loss)
    risk = None if risk is None else as_risk(risk, bounds)
    if safe is not None:
        checked_safe(safe := as_array(safe, "safe"), names.u, bounds, measured)
    require_type(preview, "preview", bool | np.bool_, "True or False")
    references = as_references(reference, len(names.y), zones, rows)
    job = (references, bool(preview), checked_specs(specs, names), price)
    screening = prepared(experiments, rows, control_dt, u_before)
    asked = (cost, horizon, loss, risk, key, safe, measured, zones)
    brief = Brief(screening, limits, bounds, *asked, limits.slack_weight is not DEFAULT_SLACK, *job)

    def stage(number: int, text: str) -> None:
        if progress:
            print(f"[{number}/4] {text}", file=sys.stderr, flush=True)

    stage(1, "Learning from the record")
    plant = identify(screening, horizon, generator(key), progress)
    share = share_of_record(references, screening)
    others = [] if brief.aimless else quicker(plant, share, horizon, generator(key))
    # Plans for a price are dear, and the linear model must get its turn.
    plants = [plant, *others, *(plant.simpler[::-1] if brief.aimless else plant.simpler)]
    stage(2, "Making the twin")
    twins = _twins(brief, plants, progress)
    plants = [each for each in plants if each.every in twins]
    stage(3, "Rehearsing the candidates, tuning the best, and judging it on fresh draws")
    with progress_bar(None, 0, "trial", progress, logged=True) as bar:
        chosen, candidates = best_attempt(brief, plants, twins, bar.update, devices)
    stage(4, "Setting the guard, and any margins for a risk")
    controller, stability, work = concluded(brief, chosen, candidates)
    learned = learned_from(chosen.family.plant, controller.predictor.horizon)
    notes = tuple(notes_on(chosen.family.plant, controller, work.twin))
    return Design(controller, as_twin(work.twin), learned, chosen.tuned, stability, work, notes)
