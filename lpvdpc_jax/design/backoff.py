"""The margin inside each output limit at which the twin keeps to a given risk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Devices
from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.linalg import entry, mm
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.design.output_limits import Face, faces_of, with_margins
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import first_limits, without_record
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.twin.ensemble import Ensemble

LEAST_RISK = 1e-4  # A smaller one would take hours of runs to confirm.
CONFIDENCE = 0.95
_ROUNDS, _SHRINKING = 6, 3  # Each has fresh draws. Only the first ones may narrow a margin.
_AIM = 0.75  # Of the risk, so that the next round usually confirms the margin.
_WASTEFUL = 0.5  # A bound below this share of the risk says that a smaller margin would do.
# Noise makes some steps on a limit infeasible. With the usual slack weight the input then kicks,
# which throws the output far inside. So where it stays that many deviations off, try this one.
_FAR, GENTLE = 3, 100.0
_EVENTS = 200  # Blocks beyond the limit that a round of runs would have at the risk.
# Each lasts a dead time at least. With fewer, only a margin that no run passes could be confirmed.
_EXCURSIONS = 12
_FEWEST_RUNS, _STAY, _CAPACITY = 40, 300, 32
_BEYOND = (0.05, 0.5)  # How far the set point lies past the limit, as a share of the range.
_NEAR = 0.05  # Of the recorded range.
_WIDEST = 0.25  # The largest margin, of the recorded range.


class Riding(NamedTuple):
    """How runs that are driven onto a limit fare there."""

    share: float  # Of the samples that are beyond it.
    bound: float  # The upper confidence bound of that share.
    distance: float  # How far inside it they stay on average.
    pinned: bool  # Whether it is an input's limit that holds them there.


class Margin(NamedTuple):
    face: Face
    size: float
    noise: float  # The sensor's, and the recorded range, in the direction of the face.
    span: float
    before: Riding | None  # With the user's own margin. `None` if the record never came near.
    after: Riding | None


def share_bound(excess: np.ndarray, stay: int, risk: float, tests: int = 1) -> float:
    """An upper confidence bound on the share of `stay` samples a run at which `excess` > 0.

    Runs are independent, and their samples are not. So this is Clopper and Pearson's bound for
    as many independent samples as would give the variance that is seen between runs, after Korn
    and Graubard. Rare events show little of it, so the highest samples are asked too.
    """
    runs, chance = len(excess), 1 - (1 - CONFIDENCE) / tests
    shares = [
        np.minimum((excess > level).sum(1) / stay, 1)
        for level in (0, np.quantile(excess[:, -stay:], 1 - risk, method="lower"))
    ]
    inflation = max(stay * s.var(ddof=1) / max(s.mean() * (1 - s.mean()), 1e-300) for s in shares)
    count = runs * stay / max(1, inflation)
    count *= (special.ndtri(chance) / special.stdtrit(runs - 1, chance)) ** 2
    beyond = shares[0].mean() * count
    return float(special.betaincinv(beyond + 1, count - beyond, chance)) if beyond < count else 1.0


class _Drive(NamedTuple):
    """Runs from a random set point to one beyond a face, where they stay."""

    twin: Ensemble
    faces: list[Face]
    key: Any
    runs: int  # For each face in each round.

    @property
    def stay(self) -> int:
        return max(_STAY * self.twin.every, 2 * self.twin.hold)

    def scenario(self, index: Any) -> tuple[Scenario, Any, Any]:
        """With the normal and the offset of its face."""
        twin, points = self.twin, self.twin.set_points
        spans = np.ptp(np.asarray(twin.recorded), axis=0)[twin.nu :]
        normals = np.array([face.normal for face in self.faces])
        offsets = np.array([face.offset for face in self.faces])
        # The other outputs keep values that they have near the face.
        nearest = points[np.argsort(-points @ normals.T, axis=0).T[:, : max(1, len(points) // 4)]]
        ways = normals * spans**2 / np.sum((normals * spans) ** 2, axis=1, keepdims=True)
        # A zone's own set point is ignored, so the others must draw it there.
        centred = points - points.mean(0)
        along = centred @ normals.T
        together = along.T @ centred / ((along**2).sum(0)[:, None] + 1e-300)
        ways = np.where(normals[:, list(twin.zones)].any(1, keepdims=True), together, ways)
        tables = (normals, offsets, nearest, ways, np.abs(normals) @ spans)
        which, key = index // self.runs % len(self.faces), run_key(self.key, index)
        normal, offset, nearest, way, span = (entry(jnp.asarray(each), which) for each in tables)
        pick, far = jax.random.uniform(run_key(key, 0), (2,))
        point = entry(nearest, (pick * len(nearest)).astype(jnp.int32))
        beyond = span * (_BEYOND[0] + far * (_BEYOND[1] - _BEYOND[0]))
        level = point + way * (offset + beyond - mm(normal, point))
        reference = jnp.broadcast_to(level, (twin.hold + self.stay, len(level)))
        return twin.scenario(key, reference), normal, offset

    def one(self, controller: Controller, index: Any) -> tuple[Any, Any]:
        """Each sample's signed excess, and whether an input ends up resting on a limit."""
        scenario, normal, offset = self.scenario(index)
        run = close_loop(controller, scenario)
        box = first_limits(controller).u
        assert box is not None
        (lower, upper), u = box, run.u[-self.stay :]
        resting = jnp.maximum((u <= lower).mean(0), (u >= upper).mean(0)) > 0.9
        excess = jnp.nan_to_num(mm(run.y, normal) - offset, nan=1e30, posinf=1e30, neginf=1e30)
        # A run that starts beyond the limit is not at fault until it could have got inside.
        due = (jnp.cumsum(excess <= 0) > 0) | (np.arange(len(excess)) >= self.twin.hold)
        return jnp.where(due, excess, -1e30), jnp.any(resting & (lower < upper))

    def riding(self, excess: np.ndarray, pinned: np.ndarray, risk: float) -> Riding:
        """An overshoot on the way counts, and the samples on the way do not dilute it."""
        share = min(1.0, float((excess > 0).sum(1).mean() / self.stay))
        bound = share_bound(excess, self.stay, risk, _ROUNDS)
        distance = -float(np.median(excess[:, -self.stay :].mean(1)))
        return Riding(share, bound, distance, bool(pinned.mean() > 0.5))

    def shortfall(self, excess: np.ndarray, risk: float, span: float) -> float:
        """How much further in these runs would have to be, if they moved with the margin."""
        low, high = -span, span
        for _ in range(24):
            shift = (low + high) / 2
            enough = share_bound(excess - shift, self.stay, risk, _ROUNDS) <= _AIM * risk
            low, high = (low, shift) if enough else (shift, high)
        return high


def _seen(face: Face, recorded: np.ndarray) -> bool:
    values = recorded @ face.normal
    near = _NEAR * np.ptp(values)
    return bool(values.min() < face.offset <= values.max() + near)


class _Search(NamedTuple):
    drive: _Drive
    batch: Batch
    risk: float

    def settle(self, controller: Controller, start: list[Margin], first: int) -> list[Margin]:
        """Move the margins until a round, from the `first` on, confirms them all."""
        drive, risk, margins = self.drive, self.risk, list(start)
        count = drive.runs * len(margins)
        for turn in range(_ROUNDS):
            shared = without_record(_with(controller, margins))
            found = self.batch.gather(shared, (first + turn) * count, (first + turn + 1) * count)
            runs = zip(*(np.split(each, len(margins)) for each in found), strict=True)
            sizes = []
            for index, (excess, pinned) in enumerate(runs):
                old, now = margins[index], drive.riding(excess, pinned, risk)
                margins[index], size = old._replace(before=old.before or now, after=now), old.size
                if now.bound > risk or (now.bound < _WASTEFUL * risk and turn < _SHRINKING):
                    size += drive.shortfall(excess, risk, old.span)
                most = min(_WIDEST * old.span, old.face.room / 2)
                sizes.append(max(old.face.margin, min(size, most)))
            if sizes == [margin.size for margin in margins] or turn == _ROUNDS - 1:
                break
            margins = [m._replace(size=size) for m, size in zip(margins, sizes, strict=True)]
        return margins

    def price(self, margins: list[Margin]) -> tuple[int, float]:
        """How many are not confirmed, and how far inside their limits the runs stay."""
        ridden = [(margin.after, margin.span) for margin in margins if margin.after]
        failed = sum(riding.bound > self.risk for riding, _ in ridden)
        return failed, sum(riding.distance / span for riding, span in ridden)


def _with(controller: Controller, margins: list[Margin]) -> Controller:
    faces = [margin.face._replace(margin=margin.size) for margin in margins]
    return replaced(controller, limits=with_margins(controller.limits, faces))


def find_margins(
    controller: Controller,
    twin: Ensemble,
    recorded: np.ndarray,
    risk: float,
    key: Any,
    devices: Devices = None,
    own_slack: bool = False,
) -> tuple[Controller, list[Margin]]:
    """The controller with its margins. `recorded` are the outputs of the twin's record."""
    seen, unseen = [], []
    for face in faces_of(controller):
        noise, span = (
            np.linalg.norm(face.normal * twin.errors.noise),
            np.ptp(recorded @ face.normal),
        )
        margin = Margin(face, face.margin, float(noise), float(span), None, None)
        (seen if _seen(face, recorded) else unseen).append(margin)
    if not seen:
        return controller, unseen
    drive = _Drive(twin, [margin.face for margin in seen], key, 0)
    beyond = max(_EVENTS, _EXCURSIONS * int(np.max(twin.delays))) * twin.every
    drive = drive._replace(runs=max(_FEWEST_RUNS, round(beyond / risk / drive.stay)))
    shared = without_record(_with(controller, seen))
    search = _Search(drive, Batch(drive.one, shared, _CAPACITY, devices), risk)
    margins = search.settle(controller, seen, 0)
    far = any(m.after and not m.after.pinned and m.after.distance > _FAR * m.noise for m in margins)
    if far and not own_slack and controller.limits.slack_weight != GENTLE:
        limits = replaced(controller.limits, slack_weight=stored(np.array(GENTLE)))
        other = search.settle(gentle := replaced(controller, limits=limits), margins, _ROUNDS)
        if search.price(other) < search.price(margins):
            controller, margins = gentle, other
    return _with(controller, margins), margins + unseen
