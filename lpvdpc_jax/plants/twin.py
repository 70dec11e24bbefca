"""A plant that is made from the record alone."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvdpc_jax.base.checks import as_preview, as_signal, require_float64, stored
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.base.linalg import entry, push
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.controller import input_indices
from lpvdpc_jax.data.dictionary import as_experiments, joined
from lpvdpc_jax.data.functions import delayed
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.learning.ensemble import MEMBERS, ensemble_of
from lpvdpc_jax.learning.exploration import Exploration, explore
from lpvdpc_jax.learning.steady_state import operating_points, settling_samples
from lpvdpc_jax.plants.base import AbstractPlant, Ports
from lpvdpc_jax.plants.members import Frame, Member, Memory, stacked
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.prediction.equilibrium import root_within
from lpvdpc_jax.screening.screen import USUAL_HORIZON, screen

RELIABLE = 0.1  # The most held-out error, beyond noise, as a share of an output's spread.
_RANGE_MARGIN = 0.05
_SET_POINTS = 4
_KEPT = 4000  # Samples of the inputs and external signals.


class _Record(NamedTuple):
    """What a twin keeps of its record, in the user's units."""

    lower: Array  # Of `[u, y]`.
    upper: Array
    given: Array  # `[u, p]`, to be played again.
    pole: Array  # Of the slow disturbance.


class Twin(Tabular, AbstractPlant):
    """An ensemble of five learned plants, with the record's sensor noise and slow disturbances.

    Each member has its own random start and leaves out another fifth of the record, so they
    differ where the record leaves the plant uncertain. None is the predictor that `learn` gives.
    Use it through `draw`. As the plant of a `Scenario` it is its first member without noise,
    and `x0` gives the outputs at which it has rested. By default they are those under `u0`.

    Args:
        data: One or several experiments. They are screened as for `learn`.
        key: A JAX random key for the search.
        progress: Whether to show a progress bar.

    Attributes:
        error: For each output, the RMS error of long runs on held-out samples, noise included.
        disagreement: How far the members are from their mean in such runs.
        noise: The standard deviation of the sensor's white noise.
        drift: That of the slow disturbance on the output.
    """

    error: Float[Array, " ny"]
    disagreement: Float[Array, " ny"]
    noise: Float[Array, " ny"]
    drift: Float[Array, " ny"]
    dt: float | None = eqx.field(static=True)
    _members: Member
    _frame: Frame
    _points: Array  # (member, point, `[u, y]`): where each rests, in the user's units.
    _record: _Record
    _delays: tuple[int, ...] = eqx.field(static=True)
    _hold: int = eqx.field(static=True)  # Samples in which a set point can be reached.
    _names: Names = eqx.field(static=True)

    def __init__(
        self, data: Trajectory | Sequence[Trajectory], *, key: Any = None, progress: bool = True
    ) -> None:
        require_float64("A Twin")
        key = jax.random.key(0) if key is None else key
        if isinstance(data, Exploration):  # From `design`, which has searched already.
            explored = data
        else:
            screening = screen(as_experiments(data, "data"))
            screening.tell(horizon := max(screening.delays) + USUAL_HORIZON)
            explored = explore(screening, horizon, generator(key), progress)
            explored.warn()
        rng, record = generator(jax.random.fold_in(key, 1)), explored.trainer.record
        with progress_bar(MEMBERS, 0, "member", progress, logged=True) as bar:
            ensemble = ensemble_of(explored, rng, bar.update)
        screening, scale = explored.screening, record.scale[record.nu :]
        self.error, self.disagreement, self.noise, self.drift = (
            stored(value * scale) for value in ensemble[1:5]
        )
        self._members, self._frame = stacked(ensemble.members, record)
        turns = np.array(screening.periods) / scale
        points = operating_points([explored.equation, *ensemble.members], record, turns, rng)[1:]
        self._points = stored(points * record.scale + record.offset)
        u, y, p = joined(screening.experiments)
        both, given = np.hstack([u, y]), np.hstack([u, p])[:_KEPT]
        self._record = _Record(*map(stored, (both.min(0), both.max(0), given, ensemble.pole)))
        self._delays, self._names = screening.delays, screening.experiments[0].names
        self._hold = max(self._delays) + settling_samples(record, points.mean(0))
        self.dt = next((each.dt for each in screening.experiments if each.dt), None)

    @property
    def _model_error(self) -> np.ndarray:
        """The held-out error beyond the sensor's noise, as a share of each output's spread."""
        error, noise, scale = map(np.asarray, (self.error, self.noise, self._frame.scale))
        return np.sqrt(np.maximum(error**2 - noise**2, 0)) / scale[len(self._delays) :]

    @property
    def reliable(self) -> bool:
        """Whether the held-out error beyond noise is within a tenth of each output's spread."""
        return bool(np.all(self._model_error <= RELIABLE))

    def outside(self, run: Any) -> Bool[Array, "steps nu+ny"]:
        """Where a run's inputs, then outputs, are beyond the recorded range by over 5 % of it."""
        signals, (lower, upper) = jnp.concatenate([run.u, run.y], axis=-1), self._record[:2]
        margin = _RANGE_MARGIN * (upper - lower)
        return ~((signals >= lower - margin) & (signals <= upper + margin))

    def draw(
        self,
        reference: Any = None,
        u0: Any = None,
        *,
        preview: bool = False,
        measured: Sequence[int | str] = (),
    ) -> Callable[[Any], Scenario]:
        """A function from a key to a `Scenario`, for `tune`, `monte_carlo` and `compare`.

        Each has a random member, noise and slow disturbance, and a random stretch of the
        record's external signals.

        Args:
            reference: Of shape (steps, ny). By default four random set points that the twin can
                hold within the recorded range, each for long enough to reach it.
            u0: The input under which the plant has rested. By default it rests at a random such
                set point.
            preview: Whether the controller sees the future of the reference. A rig rarely has that.
            measured: The controller's `measured` inputs. They follow that stretch of the record.
        """
        ports, indices = self._ports(), input_indices(measured, self._names.u)
        if reference is not None:
            reference = as_signal(reference, "reference", finite=False)
        if u0 is not None:
            u0 = as_preview(u0, "u0", 1, ports.nu)[0]

        def draw(key: Any) -> Scenario:
            return self._scenario(key, reference, u0, preview, indices)

        eqx.filter_eval_shape(draw, jax.random.key(0))  # Wrong shapes fail now.
        return draw

    def _scenario(
        self,
        key: Any,
        reference: Array | None = None,
        u0: Array | None = None,
        preview: bool = False,
        measured: tuple[int, ...] = (),
        noise: Any = 1.0,
        picks: Any = -1,
    ) -> Scenario:
        """`picks` are the points to start at and to go to. Negative ones are random.

        With `noise` at zero, the external signals rest too.
        """
        (members, points), (nu, ny) = self._points.shape[:2], self._ports()[:2]
        choice_key, noise_key = jax.random.split(key)
        shares = jax.random.uniform(choice_key, (3 + _SET_POINTS,))
        picks = jnp.where(picks < 0, (shares[2:] * points).astype(jnp.int32), picks)
        plant = self._alone((shares[0] * members).astype(jnp.int32))
        if reference is None:
            levels = self._points.mean(0)[picks[1:], nu:]
            reference = jnp.repeat(levels, self._hold, axis=0)
        steps, start = len(reference), entry(plant._points[0], picks[0])
        played = self._record.given[
            :, np.r_[measured, nu : self._record.given.shape[1]].astype(int)
        ]
        mean = played.mean(0)
        if played.size:  # To and fro, so that a long run has no jump.
            played = jnp.pad(played, [(0, steps), (0, 0)], mode="reflect")
            first = (shares[1] * (len(played) - steps)).astype(jnp.int32)
            played = mean + noise * (lax.dynamic_slice_in_dim(played, first, steps) - mean)
        disturbance, external = jnp.split(played, [len(measured)], axis=1)

        white, kicks = noise * jax.random.normal(noise_key, (2, steps, ny))
        pole = self._record.pole

        def wander(level: Array, kick: Array) -> tuple[Array, Array]:
            return pole * level + jnp.sqrt(1 - pole**2) * kick, level

        return Scenario(
            plant,
            reference,
            start[nu:] if u0 is None else None,
            u0=start[:nu] if u0 is None else u0,
            p=external if external.size else None,
            measured=disturbance if measured else None,
            noise=self.noise * white,
            output_disturbance=self.drift * lax.scan(wander, jnp.zeros(ny), kicks)[1],
            preview=preview,
        )

    def _alone(self, index: Array) -> "Twin":
        """The twin that has only this member."""
        parts = jax.tree.map(lambda all: entry(all, index)[None], (self._members, self._points))
        return replaced(self, _members=parts[0], _points=parts[1])

    def _keeping(self, points: np.ndarray) -> "Twin":
        """The twin whose draws use only these set points."""
        return replaced(self, _points=stored(np.asarray(self._points)[:, points]))

    def _ports(self) -> Ports:
        return Ports(len(self._names.u), len(self._names.y), len(self._names.p), False)

    def _scaled(self, u: Array, y: Array) -> list[Array]:
        both = (jnp.concatenate([u, y], axis=-1) - self._frame.offset) / self._frame.scale
        return jnp.split(both, [len(self._delays)], axis=-1)

    def _first(self) -> Member:
        return jax.tree.map(lambda all: all[0], self._members)

    def _rest(self, u: Array, p: Array) -> Array:
        """The scaled outputs at rest under a scaled input, from the nearest known such point."""
        frame, member, nu = self._frame, self._first(), len(u)
        inputs, outputs = self._scaled(self._points[0, :, :nu], self._points[0, :, nu:])
        distance = ((inputs - u) ** 2).sum(1) + 0.1 * (outputs**2).sum(1)
        near, (lower, upper) = entry(outputs, jnp.argmin(distance)), self._record[:2]
        room = ((upper - lower) / frame.scale)[nu:]

        def drift(y: Array) -> Array:
            return frame.advance(member, frame.resting(member, u, y, p), u, p).y - y

        # An integrator rests anywhere, so a slope too slight to be known must not move the output.
        return root_within(drift, near - room, near + room, (0.5,), 1e-7)

    def _start(self, x0: Array | None, u0: Array, p0: Array, past: int) -> tuple[Any, Array]:
        ports = self._ports()
        y0 = as_preview(0.0 if x0 is None else x0, "x0", 1, ports.ny)[0]
        (u, y), external = self._scaled(u0, y0), p0[: ports.externals]
        y = self._rest(u, external) if x0 is None else y
        state = (
            jnp.tile(u, (1 + max(self._delays), 1)),
            self._frame.resting(self._first(), u, y, external),
        )
        return state, jnp.tile(self._output(state, u0, p0, jnp.zeros((), int)), (past, 1))

    def _output(self, state: tuple[Array, Memory], u: Array, p: Array, k: Array) -> Array:
        return state[1].y * self._frame.scale[len(u) :] + self._frame.offset[len(u) :]

    def _advance(self, state: tuple[Array, Memory], u: Array, p: Array, k: Array) -> Any:
        sent = push(state[0], self._scaled(u, state[1].y)[0])
        arriving, external = delayed(sent, self._delays, 1)[0], p[: len(self._names.p)]
        return sent, self._frame.advance(self._first(), state[1], arriving, external)

    def _table(self) -> Table:
        shares = self._model_error
        figures = np.array([self.error, self.disagreement, self.noise, self.drift]).T.tolist()
        lower, upper = (np.asarray(bound).tolist() for bound in self._record[:2])
        rows = [
            (name, error, f"{100 * share:.2g} %", *rest)
            for name, (error, *rest), share in zip(self._names.y, figures, shares, strict=True)
        ]
        header = ("output", "held-out error", "beyond noise, of the spread", "members differ by")
        ranges = zip(self._names.u + self._names.y, lower, upper, strict=True)
        notes = [
            "It predicts well enough to compare controllers on."
            if self.reliable
            else "It predicts badly, so costs on it may be far off. Record for longer.",
            "It knows the plant only within the recorded range: "
            + ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)
            + ".",
        ]
        title = f"Twin of {len(self._points)} members"
        return Table(title, rows, (*header, "noise", "slow disturbance"), notes)
