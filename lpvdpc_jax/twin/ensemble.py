"""The models of a twin, side by side in arrays, and the scenarios that they draw."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.linalg import entry
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.data.trajectory import Names
from lpvdpc_jax.learning.record import levels_of
from lpvdpc_jax.plants.scenario import Doubt, Scenario
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.twin.member import Member, Variation
from lpvdpc_jax.twin.tariff import AHEAD, doubt_ahead, played_cycles

SET_POINTS = 4
RELIABLE = 0.1  # The most model error, as a share of an output's spread.
_RANGE_MARGIN = 0.05


class Errors(NamedTuple):
    """For each output, in the user's units. `Twin` describes the first four."""

    error: Array
    disagreement: Array
    noise: Array
    drift: Array
    model: Array  # What is the equations' own fault, as a share of the output's spread.


class Mismatch(NamedTuple):
    """How far a drawn plant is from the twin."""

    gain: Any = 1.0
    delay: Any = 0.0  # In blocks,
    most_delay: float = 0.0  # and the most that this can be.


class Ensemble(eqx.Module):
    """The members' arrays have a first axis that counts them.

    Attributes:
        equations: Padded to one size.
        delays: In blocks of `every` samples.
        kick: The standard deviation of each member's errors one step ahead, scaled,
        pole: and how much of its offset stays from one block to the next.
        points: (member, point, `[u, y]`): where each rests, in the user's units.
        recorded: The least and the most of `[u, y]`.
        given: The record's `[u, p]`, to be played again.
        hold: The samples in which a set point can be reached.
        growth: The factor by which a free response grows in a block, at the record's mean.
        measured: The inputs that its draws play from the record.
        zones: The outputs that have no set point.
        price: A typical stretch of the moved inputs', if they have one,
        cycle: and the samples after which its cheap hours come again.
    """

    equations: Equation
    kick: Array
    pole: Array
    points: Array
    recorded: Array
    given: Array
    errors: Errors
    delays: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    every: int = eqx.field(static=True)
    hold: int = eqx.field(static=True)
    growth: float = eqx.field(static=True)
    names: Names = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    measured: tuple[int, ...] = eqx.field(static=True, default=())
    zones: tuple[int, ...] = eqx.field(static=True, default=())
    price: Array | None = None
    cycle: int = eqx.field(static=True, default=0)

    @property
    def nu(self) -> int:
        return len(self.names.u)

    @property
    def moved(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.nu), self.measured)

    @property
    def tracked(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.names.y)), self.zones)

    @property
    def scheduled(self) -> bool:
        return bool(self.equations.units or self.equations.terms)

    @property
    def centre(self) -> int:
        """The point that is nearest to the middle of all."""
        rests = self.rests
        return int(
            (((rests - np.median(rests, 0)) / (np.ptp(rests, axis=0) + 1e-300)) ** 2)
            .sum(1)
            .argmin()
        )

    @property
    def rests(self) -> np.ndarray:
        """The members' mean points, as rows of `[u, y]`."""
        return np.asarray(self.points).mean(0)

    @property
    def set_points(self) -> np.ndarray:
        return self.rests[:, self.nu :]

    @property
    def spans(self) -> np.ndarray:
        """Of the set points, and for a zone that of its record."""
        recorded = np.ptp(np.asarray(self.recorded), axis=0)[self.nu :]
        zone = np.isin(np.arange(len(recorded)), self.zones)
        return np.where(zone, recorded, np.ptp(self.set_points, axis=0)) + 1e-300

    @property
    def levels(self) -> np.ndarray:
        return levels_of(np.asarray(self.given)[:, self.nu :])

    def equation(self, member: int) -> Equation:
        """In NumPy arrays."""
        return jax.tree.map(lambda all: np.asarray(all)[member], self.equations)

    def keeping(self, points: np.ndarray) -> "Ensemble":
        """The same, with draws that use only these set points."""
        return replaced(self, points=stored(np.asarray(self.points)[:, points]))

    def outside(self, u: Array, y: Array) -> Array:
        signals, (lower, upper) = jnp.concatenate([u, y], axis=-1), self.recorded
        margin = _RANGE_MARGIN * (upper - lower)
        return ~((signals >= lower - margin) & (signals <= upper + margin))

    def load(self, shares: Any, steps: int, start: Any) -> Array:
        """A step on the moved inputs, by these shares of their recorded ranges."""
        spans = np.ptp(np.asarray(self.recorded), axis=0)[: self.nu]
        spans = spans * np.isin(np.arange(self.nu), self.moved)
        return (jnp.arange(steps)[:, None] >= start) * shares * spans

    def member(self, index: Any, variation: Variation | None = None, later: float = 0.0) -> Member:
        """`later` is the most that the variation's delay can be."""
        equation, delays, points = jax.tree.map(
            lambda all: all[index] if isinstance(index, int) else entry(all, index),
            (self.equations, jnp.asarray(self.delays, float), self.points),
        )
        points = (points - equation.scales.offset) / equation.scales.scale
        reach = int(np.max(self.delays) + np.ceil(later))
        return Member(
            equation=equation,
            delays=delays,
            points=points,
            variation=variation,
            reach=reach,
            every=self.every,
            dt=self.dt,
        )

    def scenario(
        self,
        key: Any,
        reference: Array | None = None,
        u0: Array | None = None,
        *,
        preview: bool = False,
        measured: tuple[int, ...] | None = None,
        noise: Any = 1.0,
        picks: Any = -1,
        mismatch: Mismatch = Mismatch(),  # noqa: B008
        starts: Array | None = None,
    ) -> Scenario:
        """`picks` are the points to start at and to go to. Negative ones are random.

        `starts` has each member's own `[u, y]` to start at instead.
        With `noise` at zero, the disturbances, the external signals and the price rest too.
        """
        (members, points), nu, ny = self.points.shape[:2], self.nu, len(self.names.y)
        measured = self.measured if measured is None else measured
        choice_key, noise_key, kick_key = jax.random.split(key, 3)
        shares = jax.random.uniform(choice_key, (3 + SET_POINTS,))
        picks = jnp.where(picks < 0, (shares[2:] * points).astype(jnp.int32), picks)
        index = (shares[0] * members).astype(jnp.int32)
        if reference is None:
            reference = jnp.repeat(self.points.mean(0)[picks[1:], nu:], self.hold, axis=0)
        steps, start = len(reference), entry(entry(self.points, index), picks[0])
        start = start if starts is None else entry(starts, index)
        played = self.given[:, np.r_[measured, nu : self.given.shape[1]].astype(int)]
        mean, price, doubt = played.mean(0), None, None
        if self.price is not None:
            longer, (of_loads, of_price) = (
                steps + AHEAD * self.cycle,
                jax.random.split(run_key(key, 1)),
            )
            price, wrong = played_cycles(of_price, self.price, self.cycle, longer)
            usual, errors = self.price.mean(0), None
            price, wrong = usual + noise * (price - usual), noise * wrong
            if played.size:
                played, errors = played_cycles(of_loads, played, self.cycle, longer)
                played, errors = mean + noise * (played - mean), noise * errors[:, : len(measured)]
            doubt = Doubt(errors if measured else None, wrong, jnp.asarray(doubt_ahead(self.cycle)))
        elif played.size:  # To and fro, so that a long run has no jump.
            played = jnp.pad(played, [(0, steps), (0, 0)], mode="reflect")
            first = (shares[1] * (len(played) - steps)).astype(jnp.int32)
            played = mean + noise * (lax.dynamic_slice_in_dim(played, first, steps) - mean)
        disturbance, external = jnp.split(played, [len(measured)], axis=1)

        offset, scale = (part[0, :nu] for part in self.equations.scales[:2])
        centre = ((start[:nu] if u0 is None else u0) - offset) / scale
        kicks = jax.random.normal(kick_key, (-(-steps // self.every), ny))
        gain = jnp.where(np.isin(np.arange(nu), measured), 1.0, mismatch.gain)
        kicks, pole = noise * entry(self.kick, index) * kicks, entry(self.pole, index)
        variation = Variation(gain, centre, jnp.asarray(mismatch.delay, float), kicks, pole)
        scenario = Scenario(
            self.member(index, variation, mismatch.most_delay),
            reference,
            start[nu:] if u0 is None else None,
            u0=start[:nu] if u0 is None else u0,
            p=external if external.size else None,
            measured=disturbance if measured else None,
            noise=noise * self.errors.noise * jax.random.normal(noise_key, (steps, ny)),
            preview=preview,
            price=price,
        )
        return scenario if doubt is None else replaced(scenario, _doubt=doubt)
