"""A plant that is made from the record alone."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_nonnegative, as_preview, as_signal, require_float64
from lpvdpc_jax.base.keys import generator, run_key
from lpvdpc_jax.base.kinds import Signals
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.data.dictionary import as_experiments
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.search import identify
from lpvdpc_jax.learning.steady_state import Roles
from lpvdpc_jax.plants.base import AbstractPlant, Ports
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.uncertain import Uncertain
from lpvdpc_jax.running.controller import indices_of
from lpvdpc_jax.screening.screen import screen
from lpvdpc_jax.twin.building import ensemble_of
from lpvdpc_jax.twin.ensemble import RELIABLE, Ensemble, Mismatch


class _Spread(Uncertain):
    """A twin's draw. It keeps to the random streams that saved checkpoints were made with."""

    _moved: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, build: Any, values: dict[str, Any], moved: np.ndarray) -> None:
        super().__init__(build, **values)
        self._moved = tuple(moved.tolist())

    def _unit(self, key: Any) -> Array:
        first = jax.random.uniform(run_key(key, 0), (2,))
        more = jax.random.uniform(run_key(key, 1), (1 + len(self._moved),))
        return jnp.concatenate([first, more[np.flatnonzero([True, *self._moved])]])


class Twin(Tabular, AbstractPlant):
    """An ensemble of five learned models, with the record's sensor noise and unlogged loads.

    Each model leaves out another fifth of the record, so they differ where the record leaves the
    plant uncertain. None is the predictor that `learn` gives. Use it through `draw`. As the plant
    of a `Scenario` it is its first model without noise, and `x0` gives the outputs at which it
    has rested. By default they are those under `u0`.

    Args:
        data: One or several experiments. They are screened as for `learn`.
        key: A JAX random key for the search.
        progress: Whether to show a progress bar.

    Examples:
        >>> pipe = dpc.plants.Discrete(lambda t, x, u, _: x + 0.4 * (u - x), dt=1.0, states=1)
        >>> u = dpc.signals.uniform(jax.random.key(0), 200, hold=10)
        >>> twin = dpc.Twin(pipe.record(u, noise=0.005, key=jax.random.key(1)), progress=False)
        >>> draw = twin.draw(gain=1.4, delay=2)  # For tune and monte_carlo.
    """

    _ensemble: Ensemble

    def __init__(
        self,
        data: Trajectory | Sequence[Trajectory],
        *,
        key: "PRNGKeyArray | None" = None,
        progress: bool = True,
    ) -> None:
        require_float64("A Twin")
        key = jax.random.key(0) if key is None else key
        with on_cpu():
            plant = identify(screen(as_experiments(data, "data")), None, generator(key), progress)
            plant.screening.tell(plant.usual_horizon * plant.every)
            plant.warn()
            self._ensemble = ensemble_of(plant, key, progress, Roles())

    @property
    def dt(self) -> float | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The sampling time of its record."""
        return self._ensemble.dt

    @property
    def error(self) -> Float[Array, " ny"]:
        """The RMS error of predictions over a horizon on held-out samples, noise included."""
        return self._ensemble.errors.error

    @property
    def disagreement(self) -> Float[Array, " ny"]:
        """How far the models are from their mean in such predictions."""
        return self._ensemble.errors.disagreement

    @property
    def noise(self) -> Float[Array, " ny"]:
        """The standard deviation of the sensor's white noise."""
        return self._ensemble.errors.noise

    @property
    def drift(self) -> Float[Array, " ny"]:
        """How far unlogged loads move each output within such a horizon."""
        return self._ensemble.errors.drift

    @property
    def reliable(self) -> bool:
        """Whether its error beyond noise and loads is within a tenth of each output's spread."""
        return bool(np.all(np.asarray(self._ensemble.errors.model) <= RELIABLE))

    def outside(self, run: "Signals") -> Bool[Array, "steps nu+ny"]:
        """Where the inputs, then outputs, of `run` are over 5 % beyond their recorded range."""
        return self._ensemble.outside(run.u, run.y)

    def draw(
        self,
        reference: "ArrayLike | None" = None,
        u0: "ArrayLike | None" = None,
        *,
        preview: bool = False,
        measured: Sequence[int | str] = (),
        gain: float = 1.0,
        delay: float = 0.0,
        noise: float = 1.0,
        load: float = 0.0,
    ) -> Uncertain:
        """A function from a key to a `Scenario`, for `tune`, `monte_carlo` and `compare`.

        Each has a random model, noise and unlogged loads, and a random stretch of the record's
        external signals. It is an `Uncertain` with the values "gain", "delay", "noise" and
        "load <input>", so `sensitivity` and `worst_case` take it too.

        Args:
            reference: Of shape (steps, ny). By default four random set points that the twin can
                hold within the recorded range, each for long enough to reach it.
            u0: The input under which the plant has rested. By default it rests at a random such
                set point.
            preview: Whether the controller sees the future of the reference. A rig rarely has that.
                The twin of a design for a price plays its typical prices, and with a preview
                gives forecasts of them and of the loads that are somewhat wrong.
            measured: The controller's `measured` inputs. They follow that stretch of the record.
                By default they are those of the design that the twin came from.
            gain: Each plant's gain is between this many times the twin's and as many times less.
            delay: Each plant has up to this many more samples of dead time.
            noise: Each sensor's noise is between the record's and this many times that. Under 1,
                all have this many times.
            load: A third into each run, each moved input gets a load of up to this share of its
                recorded range, to either side.
        """
        ensemble, ports = self._ensemble, self._ports()
        indices = indices_of(measured, ensemble.names.u, "measured") or ensemble.measured
        gain = float(as_nonnegative(gain, "gain", zero=False))
        spreads = map(as_nonnegative, (delay, noise, load), ("delay", "noise", "load"))
        (delay, noise, load), moved = map(float, spreads), ~np.isin(np.arange(ports.nu), indices)
        if reference is not None:
            reference = as_signal(reference, "reference", finite=False)
        if u0 is not None:
            u0 = as_preview(u0, "u0", 1, ports.nu)[0]

        def build(key: Any, **drawn: Any) -> Scenario:
            (factor, later, louder, *shares), every = drawn.values(), ensemble.every
            mismatch = Mismatch(factor, later / every, delay / every)
            options = {"preview": preview, "measured": indices, "mismatch": mismatch}
            scenario = ensemble.scenario(key, reference, u0, **options)
            steps, shares = (
                len(scenario.reference),
                jnp.zeros(ports.nu).at[moved].set(jnp.stack(shares)),
            )
            loads = ensemble.load(shares, steps, steps // 3) if load else None
            return replaced(scenario, noise=louder * scenario.noise, disturbance=loads)

        values: dict[str, Any] = {"gain": lambda unit: gain ** (2 * unit - 1), "delay": (0, delay)}
        values["noise"] = lambda unit: noise - unit * max(0, noise - 1)
        values |= {f"load {name}": (-load, load) for name in np.array(ensemble.names.u)[moved]}
        draw = _Spread(build, values, moved)
        eqx.filter_eval_shape(draw, jax.random.key(0))  # Wrong shapes fail now.
        return draw

    def _ports(self) -> Ports:
        return Ports(*map(len, self._ensemble.names), False)  # pyright: ignore[reportCallIssue]

    def _start(self, x0: Array | None, u0: Array, p0: Array, past: int) -> tuple[Any, Array]:
        return self._ensemble.member(0)._start(x0, u0, p0, past)

    def _output(self, state: Any, u: Array, p: Array, k: Array) -> Array:
        return self._ensemble.member(0)._output(state, u, p, k)

    def _advance(self, state: Any, u: Array, p: Array, k: Array) -> Any:
        return self._ensemble.member(0)._advance(state, u, p, k)

    def _table(self) -> Table:
        return twin_table(self._ensemble)


def as_twin(ensemble: Ensemble) -> Twin:
    """For a caller that has searched the record already."""
    twin = object.__new__(Twin)
    object.__setattr__(twin, "_ensemble", ensemble)
    return twin


def twin_table(ensemble: Ensemble) -> Table:
    names, figures = ensemble.names, np.array(ensemble.errors).T.tolist()
    rows = [
        (name, error, f"{100 * share:.2g} %", *rest)
        for name, (error, *rest, share) in zip(names.y, figures, strict=True)
    ]
    header = ("output", "held-out error", "of that, model error / spread", "models differ by")
    ranges = zip(names.u + names.y, *np.asarray(ensemble.recorded).tolist(), strict=True)
    notes = [
        "It predicts well enough to compare controllers on."
        if np.all(np.asarray(ensemble.errors.model) <= RELIABLE)
        else "It predicts badly, so costs on it may be far off. Record for longer.",
        "It knows the plant only within the recorded range: "
        + ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)
        + ".",
    ]
    return Table(f"Twin of {len(ensemble.points)} models", rows, (*header, "noise", "loads"), notes)
