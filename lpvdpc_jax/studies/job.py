"""What a Monte-Carlo study computes for each run, wherever it is computed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Demand, Devices
from lpvdpc_jax.base.checks import require_type
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.modules import in_float32
from lpvdpc_jax.compiler.devices import cpus
from lpvdpc_jax.compiler.settings import Settings, current_settings, using
from lpvdpc_jax.compiler.values import WIDTH
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.identity import Identical, traced
from lpvdpc_jax.studies.tally import COUNTING, outcome

Draw = Callable[[Any], Scenario]
Source = Controller | Callable[[Any], Controller]

_CONTROLLER_STREAM = 2**31 - 1  # Beyond any key that a draw splits off.


def check_draw(draw: Draw, key: Any) -> tuple[str, Scenario]:
    """The digest of a draw, and the shapes of its scenarios."""
    require_type(draw, "draw", Callable, "a function from a random key to a Scenario")
    digest, scenario = traced(draw, key)
    require_type(scenario, "What draw returns", Scenario, "a Scenario")
    return digest, scenario


@dataclasses.dataclass(frozen=True)
class Job:
    """A study's recipe."""

    source: Source
    draw: Draw
    loss: Loss
    key: Any
    single: bool  # Whether the loop runs in float32.
    # JAX's, as they were when the study began. They hold on every worker and in every replay.
    settings: Settings = dataclasses.field(default_factory=current_settings)

    def setting(self, index: Any) -> tuple[Controller, Scenario]:
        key = run_key(self.key, index)
        controller = self.source
        if not isinstance(controller, Controller):
            controller = controller(run_key(key, _CONTROLLER_STREAM))
        return controller, self.draw(key)

    def run(self, index: Any) -> Run:
        setting = self.setting(index)
        if not self.single:
            return close_loop(*setting)

        # The draw and any fit stay in float64, so both precisions see the same runs.
        setting = in_float32(setting)
        with jax.enable_x64(False):
            return close_loop(*setting)

    def shared(self) -> tuple[Controller | None, Any]:
        """What is an argument of the compiled batch, and may change without compiling."""
        fixed = self.source._without_record() if isinstance(self.source, Controller) else None
        return fixed, self.key

    @functools.cached_property
    def _inspection(self) -> tuple[Any, int, str]:
        digest, scenario = check_draw(self.draw, jax.random.key(0))
        controller, maker = self.source, None
        if not isinstance(controller, Controller):
            require_type(controller, "controller", Callable, "a Controller, or a function of a key")
            made, controller = traced(controller, jax.random.key(0))
            require_type(controller, "What controller returns", Controller, "a Controller")
            maker = (Identical(self.source), made)
        shape = controller.predictor._shape
        work = scenario.reference.shape[0] * max(1, shape.horizon * shape.nu // 5) ** 2
        return (Identical(self.draw), digest, maker, self.single), work, scenario.plant._advice()

    def advice(self) -> str:
        """What else than the loop may be at fault if runs diverge."""
        return self._inspection[2]

    def chunk(self) -> int:
        """Runs at a time on a CPU: some 50 ms of a core."""
        runs = int(np.clip(100_000 // self._inspection[1], WIDTH, 16_384))
        return len(cpus()) * (runs - runs % WIDTH)  # An empty lane takes as long as a full one.

    def _computing(self, keep: Callable[[Run], Any]) -> Callable[[Any, Any], Any]:
        def compute(shared: tuple[Controller | None, Any], index: Any) -> Any:
            fixed, key = shared
            return keep(dataclasses.replace(self, source=fixed or self.source, key=key).run(index))

        return compute

    def batch(self, devices: Devices, demand: Demand) -> Batch:
        """Compiled to give each run's outcome."""
        compute = self._computing(functools.partial(outcome, loss=self.loss))
        with using(self.settings):
            identity, capacity = (self._inspection[0], self.loss), demand.chunk or self.chunk()
            return Batch(compute, self.shared(), capacity, devices, demand, COUNTING, identity)

    def signals(self, runs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inputs, outputs and references of the first runs."""
        compute = self._computing(lambda run: (run.u, run.y, run.reference))
        with using(self.settings):
            identity = (self._inspection[0], "signals")
            batch = Batch(compute, self.shared(), min(self.chunk(), 256), identity=identity)
        return batch.gather(self.shared(), 0, runs)

    def digest(self) -> str:
        return traced(lambda: outcome(self.run(0), self.loss))[0]
