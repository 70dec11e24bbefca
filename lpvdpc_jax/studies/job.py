"""What a Monte-Carlo study computes for each run, wherever it is computed."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from lpvdpc_jax.backends.base import Counting
from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Demand, Devices
from lpvdpc_jax.backends.cuda import NO_COUNTING
from lpvdpc_jax.base.checks import require_type
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.modules import in_float32, with_array_floats
from lpvdpc_jax.compiler.devices import cpus, on_cpu
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.compiler.settings import Settings, current_settings, using
from lpvdpc_jax.compiler.values import WIDTH
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.uncertain import Uncertain
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.drivers import Policy, as_tree, is_policy
from lpvdpc_jax.simulation.loop import close_loop, simulate
from lpvdpc_jax.simulation.losses import Loss, without_first_move
from lpvdpc_jax.simulation.metrics import Measures
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.identity import Identical, traced
from lpvdpc_jax.studies.tally import Layout, outcome

Draw = Callable[[Any], Scenario]
Source = Policy | Callable[[Any], Policy]

_CONTROLLER_STREAM = 2**31 - 1  # Beyond any key that a draw splits off.


def check_draw(draw: Draw, key: Any) -> tuple[str, Scenario]:
    """The digest of a draw, without an `Uncertain`'s bounds, and the shapes of its scenarios."""
    require_type(draw, "draw", Callable, "a function from a random key to a Scenario")
    if isinstance(draw, Uncertain):
        digest, scenario = traced(lambda draw: draw(key), draw)
    else:
        digest, scenario = traced(lambda: draw(key))
    require_type(scenario, "What draw returns", Scenario, "a Scenario")
    return digest, scenario


def loop_tree(policy: Policy, scenario: Scenario) -> Any:
    """As `as_tree`, with its Python floats as arrays unless it needs their values."""
    if isinstance(policy, Controller):
        return policy._without_record()
    if float in map(type, jax.tree.leaves(tree := as_tree(policy))):
        with contextlib.suppress(Exception):  # Any other mistake is raised again by the study.
            eqx.filter_eval_shape(close_loop, lifted := with_array_floats(tree), scenario)
            return lifted
    return tree


def _single_loop(*setting: Any) -> Run:
    """The draw and any fit stay in float64, so both precisions see the same runs."""
    setting = in_float32(setting)
    with jax.enable_x64(False):
        return close_loop(*setting)


_in_single = machine_jit(_single_loop)


class _Inspection(NamedTuple):
    identity: Hashable
    work: int
    advice: str
    fixed: Any  # The policy, unless each run makes its own.


@dataclasses.dataclass(frozen=True)
class Job:
    """A study's recipe."""

    source: Any
    draw: Draw
    loss: Loss
    key: Any
    single: bool  # Whether the loop runs in float32.
    measures: Measures = dataclasses.field(default_factory=Measures)
    first_move: bool = True  # Whether it counts, which it does not in an old checkpoint.
    # JAX's, as they were when the study began. They hold on every worker and in every replay.
    settings: Settings = dataclasses.field(default_factory=current_settings)

    def setting(self, index: Any, unit: Any = None) -> tuple[Any, Scenario]:
        """With a `unit`, an `Uncertain` takes its values from that point."""
        key, draw = run_key(self.key, index), cast(Uncertain, self.draw)
        policy = self.source
        if not is_policy(policy):
            policy = policy(run_key(key, _CONTROLLER_STREAM))
        return policy, draw(key) if unit is None else draw._at(unit, key)

    def run(self, index: Any, unit: Any = None) -> Run:
        policy, scenario = self.setting(index, unit)
        return (_single_loop if self.single else close_loop)(as_tree(policy), scenario)

    def outcome(self, index: Any) -> Any:
        run = self.run(index)
        return outcome(
            run if self.first_move else without_first_move(run), self.loss, self.measures
        )

    def shared(self) -> dict[str, Any]:
        """The fields that are arguments of a compiled batch, and may change without compiling."""
        found = {"key": self.key, "loss": self.loss, "measures": self.measures}
        found |= {"draw": self.draw} if isinstance(self.draw, Uncertain) else {}
        return found | ({} if (fixed := self._inspection.fixed) is None else {"source": fixed})

    @functools.cached_property
    def _inspection(self) -> _Inspection:
        digest, scenario = check_draw(self.draw, key := jax.random.key(0))
        if is_policy(self.source):
            policy = fixed = loop_tree(self.source, scenario)
            maker = None
        else:
            kinds = "a Controller, a PID, an object with init and step, or a function of a key"
            require_type(self.source, "controller", Callable, kinds)
            made, policy = traced(lambda: as_tree(self.source(key), "What controller returns"))
            fixed, maker = None, (Identical(self.source), made)
        work = scenario.reference.shape[0]
        if isinstance(policy, Controller):
            work *= max(1, (shape := policy.predictor._shape).horizon * shape.nu // 5) ** 2
        draw = self.draw._build.func if isinstance(self.draw, Uncertain) else self.draw
        identity = (Identical(draw), digest, maker, self.single, self.first_move)
        return _Inspection(identity, work, scenario.plant._advice(), fixed)

    def advice(self) -> str:
        """What else than the loop may be at fault if runs diverge."""
        return self._inspection.advice

    def chunk(self) -> int:
        """Runs at a time on a CPU: some 50 ms of a core."""
        runs = int(np.clip(100_000 // self._inspection.work, WIDTH, 16_384))
        return len(cpus()) * (runs - runs % WIDTH)  # An empty lane takes as long as a full one.

    def compiled(
        self,
        function: Callable[..., Any],
        *more: Any,
        devices: Devices = None,
        demand: Demand | None = None,
        counting: Counting = NO_COUNTING,
        most: int | None = None,
    ) -> Batch:
        """`function(job, index, *more)`. The batch's shared value is `(job.shared(), *more)`."""

        def compute(shared: tuple[Any, ...], index: Any) -> Any:
            return function(dataclasses.replace(self, **shared[0]), index, *shared[1:])

        with using(self.settings):
            capacity = (demand and demand.chunk) or min(self.chunk(), most or 2**31)
            shared, identity = (self.shared(), *more), (self._inspection.identity, function)
            return Batch(compute, shared, capacity, devices, demand, counting, identity)

    @property
    def layout(self) -> Layout:
        return Layout(len(self.measures.metrics), tuple(x._sign for x in self.measures.specs))

    def batch(self, devices: Devices, demand: Demand) -> Batch:
        """Compiled to give each run's outcome."""
        counting = self.layout.counting()
        return self.compiled(Job.outcome, devices=devices, demand=demand, counting=counting)

    def signals(self, runs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inputs, outputs and references of the first runs."""
        return self.compiled(_signals, most=256).gather((self.shared(),), 0, runs)

    def replay(self, index: Any, unit: Any = None) -> Run:
        with using(self.settings), on_cpu():
            policy, scenario = self.setting(index, unit)
            if self.single:
                return _in_single(as_tree(policy), scenario)
            return simulate(policy, scenario)

    def digest(self) -> str:
        return traced(lambda: self.outcome(0))[0]


def _signals(job: Job, index: Any) -> tuple[Any, ...]:
    return (run := job.run(index)).u, run.y, run.reference
