"""Monte-Carlo studies: many closed loops, summarised as they finish."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.backends.choice import Demand, Devices, checked
from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.checks import as_count, require_choice, require_float64, require_type
from lpvdpc_jax.base.keys import as_key
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.simulation.losses import Loss, as_loss
from lpvdpc_jax.simulation.metrics import Measures, Spec, named
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.comparison import Comparison
from lpvdpc_jax.studies.dispatch import Cluster, Local
from lpvdpc_jax.studies.identity import require_same, stamp
from lpvdpc_jax.studies.job import Draw, Job, Source
from lpvdpc_jax.studies.study import Study, column_names
from lpvdpc_jax.studies.tally import KEPT_RUNS, Tally

if TYPE_CHECKING:
    from distributed import Client

_VERSION = 4
_SAVE_EVERY = 1.0  # Seconds.
_PROBE = 8  # Runs.
_MOST_RUNS = 2**31 - 2**20


@on_cpu()
def monte_carlo(
    controller: Source,
    draw: Draw,
    runs: int,
    key: "PRNGKeyArray",
    *,
    loss: Loss | Callable[[Run], Any] | None = None,
    precision: Literal["float64", "float32"] = "float64",
    chunk: int | None = None,
    devices: Devices = None,
    client: "Client | None" = None,
    checkpoint: StrPath | None = None,
    progress: bool = True,
    metrics: Mapping[str, Callable[[Run], Any]] | None = None,
    specs: Mapping[str, Spec] | None = None,
) -> Study:
    """Simulate many random scenarios. Memory does not grow with their number.

    Run `i` gets the key `jax.random.fold_in(key, i)`, whatever the chunks, devices or workers.

    Args:
        controller: A `Controller`, a `PID` or a `Policy`. Or a function from a key to one, to vary
            its weights or its record from run to run.
        draw: A JAX function from a key to a `Scenario`, such as an `Uncertain`.
        runs: How many.
        key: A JAX random key.
        loss: The cost of one run. The default is `losses.tracking()`.
        precision: That of the closed loop. Draws and fits are always in float64.
        chunk: Runs computed in one call. By default it suits the problem and the device.
        devices: `"cpu"`, `"gpu"`, or JAX devices to share the runs. By default the GPUs take a
            study if they save more time than compiling for them costs. `Study.device` tells.
        client: A `dask.distributed.Client`, to compute on its workers instead.
        checkpoint: A file that keeps the finished chunks. If it exists, the study resumes.
        progress: Whether to show a progress bar.
        metrics: By name, from `dpc.metrics` or any JAX function of a `Run`. Each gets its mean,
            its quantiles and its worst runs.
        specs: By name, bounds on metrics. Each gets the same, and the share of runs that meet it.

    Returns:
        The study, which can give its `summary()`, a row for each run, and any run again.

    Examples:
        >>> controller, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
        >>> specs = {"gentle": dpc.metrics.travel() <= 5.0}
        >>> study = dpc.monte_carlo(controller, draw, 1000, jax.random.key(0), specs=specs)
        >>> study.summary().pass_probability > 0.5
        True
    """
    require_float64("monte_carlo")
    require_choice(precision, "precision", ("float64", "float32"))
    if (runs := as_count(runs, "runs")) > _MOST_RUNS:
        raise ValueError(f"runs is limited to {_MOST_RUNS}. Split the study over several keys.")
    devices = checked(devices)
    if client is not None and (isinstance(devices, tuple) or not hasattr(client, "nthreads")):
        raise ValueError(
            "client must be a dask.distributed.Client, and then devices can only be 'cpu' or 'gpu'."
        )
    metrics, specs = named(metrics, "metrics"), named(specs, "specs")
    names = column_names(draw, metrics, specs)
    measures = Measures(tuple(metrics.values()), tuple(specs.values()))
    job = Job(controller, draw, as_loss(loss), as_key(key), precision == "float32", measures)
    chunk = None if chunk is None else as_count(chunk, "chunk")

    def workers(devices: Devices, runs: int) -> contextlib.closing[Local | Cluster]:
        given = (job, devices, Demand(runs, chunk=chunk))
        return contextlib.closing(Local(*given) if client is None else Cluster(*given, client))

    tally, header = Tally(job.layout), {}
    if checkpoint is not None:
        stored = read_archive(checkpoint, "study", _VERSION) if Path(checkpoint).exists() else None
        if stored and not stored[0].get("first_move"):
            job = dataclasses.replace(job, first_move=False)
        settings = {"runs": runs, "key": jax.random.key_data(job.key).tolist()}
        settings |= {"precision": precision, "metrics": list(metrics)}
        settings["specs"] = [[name, x._relation, float(x.bound)] for name, x in specs.items()]
        with workers("cpu", _PROBE) as probing:  # A GPU rounds differently.
            probe = np.vstack([part.results for part in probing.parts(0, _PROBE, lambda: None)])
        probe = np.hstack([probe[:, :3], job.layout.unpack(probe).values])
        header = stamp(settings, job.digest(), probe)
        if stored:
            require_same(checkpoint, stored[0], header)
            tally = Tally.from_arrays(job.layout, stored[1], stored[0].get("device", "cpu"))

    def save() -> float:
        if checkpoint is not None:
            whole = header | {"device": tally.device, "first_move": job.first_move}
            write_archive(checkpoint, "study", _VERSION, whole, tally.to_arrays())
        return time.monotonic()

    if tally.runs == runs:
        return Study(job, tally, names)
    with workers(devices, runs) as working:  # It compiles first, so that the bar shows the pace.
        saved = save()  # A path that cannot be written fails before the work, not after it.
        with progress_bar(runs, tally.runs, "run", progress) as bar:
            # Every row of the first runs is kept. They set the bars that a later one must pass.
            for stop, bars in ((min(runs, KEPT_RUNS), lambda: None), (runs, tally.bars)):
                with contextlib.closing(working.parts(tally.runs, stop, bars)) as parts:
                    for part in parts:
                        tally.add(part)
                        bar.update(part.runs)
                        if time.monotonic() - saved > _SAVE_EVERY:
                            saved = save()
    save()
    return Study(job, tally, names)


def compare(
    controllers: Mapping[str, Source], draw: Draw, runs: int, key: "PRNGKeyArray", **options: Any
) -> Comparison:
    """`monte_carlo` for several named controllers, on the same draws.

    Args:
        controllers: By name. The first is the one that the others are measured against.
        draw: A JAX function from a key to a `Scenario`.
        runs: How many, for each controller.
        key: A JAX random key.
        **options: Those of `monte_carlo`. With `checkpoint="a.npz"`, the studies use `a.0.npz`,
            `a.1.npz` and so on.

    Returns:
        A mapping from each name to its study. It prints as one table, and gives each paired
        `difference` with its interval.

    Examples:
        >>> calm = dpc.examples.disc().controller
        >>> both = {"calm": calm, "eager": calm.replace(cost=dpc.Cost(Q=1.0, R=0.05))}
        >>> studies = dpc.compare(both, dpc.examples.draw_disc, 1000, jax.random.key(0))
        >>> bool(studies.difference("loss").loc["eager", "high"] < 0)
        True
    """
    require_type(controllers, "controllers", Mapping, "a dict from names to controllers")
    if not controllers:
        raise ValueError("controllers is empty. Give at least one.")
    path, studies = options.pop("checkpoint", None), {}
    for index, (name, controller) in enumerate(controllers.items()):
        file = None if path is None else Path(path).with_suffix(f".{index}{Path(path).suffix}")
        studies[name] = monte_carlo(controller, draw, runs, key, checkpoint=file, **options)
    return Comparison(studies)
