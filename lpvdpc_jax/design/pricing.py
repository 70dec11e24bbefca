"""What a price asks of a design: the typical prices, the horizons, and each run's account."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.checks import as_real, require_finite, stored
from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.base.modules import replaced, with_static
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.validity import MAX_VARIABLES
from lpvdpc_jax.data.blocks import input_means
from lpvdpc_jax.design.responses import central_responses
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.twin.ensemble import SET_POINTS, Ensemble
from lpvdpc_jax.twin.tariff import AHEAD, CYCLES, cycle_of

OUTSIDE = 10.0  # In the loss, 1 % of a band outside it counts as so many % of the bill,
TRAVEL = 0.002  # and a move over an input's range in each cycle as this share.
_SHORTEST, _LONGEST = 24, 400  # Blocks of a cycle, and of a horizon.
_KEPT = 60  # Cycles of the typical prices.
_IDLE = 0.1  # Of its range: the least that an input is taken to use.


def as_prices(price: Any, nu: int, measured: tuple[int, ...], rows: int) -> np.ndarray | None:
    """As (step, moved input), with the mean of the `rows` samples in each step."""
    if price is None:
        return None
    given, moved = as_real(price, "price"), np.setdiff1d(np.arange(nu), measured)
    each = given.ndim == 1 and len(given) == len(moved) > 1
    found = given[None] if each else given.reshape(-1, 1) if given.ndim < 2 else given
    if found.ndim != 2 or not len(found) or found.shape[1] not in (1, len(moved), nu):
        raise ValueError(
            f"price must have shape (time, {len(moved)}), with a column for each moved input and a "
            f"row for each sample of the record's dt, not {given.shape}."
        )
    found = found[:, moved] if found.shape[1] == nu else found
    require_finite(found, "price", "Give a stretch of typical prices without gaps.")
    if not found.any():
        raise ValueError("price is zero throughout. Give typical prices, or leave it out.")
    found = np.broadcast_to(found, (len(found), len(moved)))
    return input_means(found, rows, max(1, len(found) // rows))


def limited_outputs(bounds: Limits) -> tuple[int, ...]:
    finite = np.isfinite(np.asarray(bounds.y)).any((0, 1)) if bounds.y else ()
    return tuple(np.flatnonzero(finite).tolist())


def with_price(twin: Ensemble, price: np.ndarray) -> Ensemble:
    """Without a set point to reach, its runs last whole cycles."""
    cycle = cycle_of(price, twin.dt) or twin.hold
    cycle *= -(-_SHORTEST * twin.every // cycle)
    steps = CYCLES * min(cycle, _LONGEST * twin.every)
    hold = twin.hold if len(twin.tracked) else -(-steps // (SET_POINTS * twin.every)) * twin.every
    twin = replaced(twin, price=stored(np.array(price[: _KEPT * cycle])))
    return with_static(twin, cycle=cycle, hold=hold)


def price_horizons(twin: Ensemble) -> list[int]:
    """In samples: to the next cheap hours, and further for a store that lasts longer."""
    most = min(_LONGEST, MAX_VARIABLES // max(map(len, twin.names[:2])) - 1) * twin.every
    dead = max(np.max(twin.delays, axis=0)[twin.moved]) * twin.every
    return sorted({int(min(dead + cycles * twin.cycle, most)) for cycles in (1, 2, AHEAD)})


class Account(NamedTuple):
    """Of a run after its first cycle, for one sample on average."""

    bill: Any
    gross: Any  # The same, whichever way the money goes.
    outside: Any  # The share of the time with any zone beyond its limits,
    excess: Any  # and how far, as a share of its band.


class Stakes(NamedTuple):
    """What makes a bill and an excess numbers without a unit."""

    moved: np.ndarray
    box: np.ndarray  # The lower and the upper limits of those inputs.
    bill: float  # For one sample at the recorded inputs, over the cheapest within those limits.
    widest: float  # What the dearest input's range costs for one sample.
    per_band: np.ndarray  # One over each zone's width, and zero for the other outputs.
    cycle: int
    storing: np.ndarray  # (moved, ny): the input for one sample that raises a zone's store by one.

    @staticmethod
    def of(twin: Ensemble, bounds: Limits) -> "Stakes":
        moved, price, ny = twin.moved, np.asarray(twin.price), len(twin.names.y)
        box, usual = np.asarray(bounds.u)[:, 0, moved], np.asarray(twin.given).mean(0)[moved]
        ranges = np.abs(price).mean(0) * np.ptp(box, axis=0)
        bill = (price * usual - np.minimum(price * box[0], price * box[1])).mean(0).sum()
        width = np.ptp(np.asarray(bounds.y)[:, 0], axis=0) if bounds.y else np.zeros(ny)
        width = np.where((width > 0) & (width < np.inf), width, twin.spans)
        per_band = np.isin(np.arange(ny), twin.zones) / width
        # A pulse has reached the store when its response is at its largest.
        pulses = np.diff(central_responses(twin).mean(0), axis=0, prepend=0)[..., moved]
        peaks = np.take_along_axis(pulses, np.abs(pulses).argmax(0)[None], 0)[0] / twin.every
        scaled = per_band[:, None] * peaks * (spans := np.ptp(box, axis=0))
        storing = spans[:, None] * np.linalg.pinv(scaled, 0.1) * per_band
        bill = max(bill, _IDLE * ranges.sum(), 1e-300)
        return Stakes(moved, box, bill, float(ranges.max()), per_band, twin.cycle, storing)

    def account(self, run: Run) -> Account:
        assert run.price is not None
        first = len(run.u) // CYCLES
        price, u = run.price[first:], run.u[first:, self.moved]
        # What it has drawn from its store, or left in it, counts at the price that it mostly paid.
        usual = (price * jnp.abs(u)).sum(0) / (jnp.abs(u).sum(0) + 1e-30)
        usual = jnp.where(jnp.any(u != 0, axis=0), usual, price.mean(0))
        drawn = usual @ mm(jnp.asarray(self.storing), run.y[first] - run.y[-1]) / len(u)
        bill, gross = (x.sum(1).mean() + drawn for x in (price * u, jnp.abs(price * u)))
        excess = (jnp.abs(run.y - run.reference) * self.per_band)[first:].sum(1)
        return Account(bill, gross, (excess > 0).mean(), excess.mean())

    def loss(self, run: Run) -> Any:
        assert run.price is not None
        account, price = self.account(run), run.price[len(run.u) // CYCLES :]
        least = jnp.minimum(price * self.box[0], price * self.box[1]).sum(1).mean()
        moves = jnp.abs(jnp.diff(run.u[:, self.moved], axis=0)) / (
            np.ptp(self.box, axis=0) + 1e-300
        )
        travel = self.cycle * moves.mean()
        return (account.bill - least) / self.bill + OUTSIDE * account.excess + TRAVEL * travel
