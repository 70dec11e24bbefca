"""A guard at work: it judges each reading, and follows what the inputs should have done.

A load can do whatever an input can, so the size of an error alone proves little. What no load does
is to move an output by much of its span in one sample, or to keep it still against every input.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision
from lpvdpc_jax.control.evidence import Doubts, Evidence
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.state import Recent, State
from lpvdpc_jax.control.stepper import Stepper
from lpvdpc_jax.data.angles import between
from lpvdpc_jax.guard.settings import BAND, Thresholds
from lpvdpc_jax.guard.shadow import SLOW, WORST, Shadow, followed, unopposed

_FORGETS = 5  # Plans, in which a surprise stops widening what is valid.
_LIVELY = 0.3  # White noise turns back in two thirds of its samples.
_NOISY = 3.0  # Times `still`, for a reading that is alive: a load may be growing against it.
_GRAINS = 3.0  # A coarse sensor misleads a prediction by several of its steps.
_OVERDUE = 3.0  # Times what is enough: from there on, weak evidence counts in full.
_PUSHED = 0.05  # Of an input's typical change.
_WORN = 0.25  # Of `jump`: the error at which the health is a half.


class Readings(NamedTuple):
    """What is kept of each output's readings. It changes at every call."""

    last: Array
    change: Array
    grain: Array  # About the least that it has lately changed by.
    repeats: Array  # Of the very same value,
    most_repeats: Array  # and the most that there have lately been before a change.
    error: Array
    flicker: Array  # How often it turns back by a little, as a sensor does that resolves its noise.
    surprise: Array  # The largest recent error that was valid.
    leapt: Array
    rejected: Array  # In a row, like the next two.
    blind: Array  # Calls without a valid reading. State files hold these names.
    overdue: Array
    anchor: Array  # Where it has stayed,
    moved: Array  # unless it has moved since the last plan.
    usual: Array  # The inputs' recent mean at a set point,
    held: Array  # and what that was when each output came to its anchor.
    error_power: Array
    fresh: Array  # Whether there has been no call yet.


class Watch(NamedTuple):
    readings: Readings
    shadow: Shadow
    doubts: Doubts

    @property
    def faulty(self) -> Array:
        return self.doubts.evidence >= Evidence.IMPOSSIBLE

    @property
    def health(self) -> Array:
        return 1 / (1 + jnp.maximum(self.readings.error_power, self.shadow.load_power).max())


class Watcher(NamedTuple):
    thresholds: Thresholds
    stepper: Stepper

    def start(self, state: State) -> Watch:
        recent, u = state._recent, state._last_input
        y, zero = recent.y[-1], jnp.zeros_like(recent.y[-1])
        no, held = zero > 0, jnp.tile(u, (len(y), 1))
        fields = dict.fromkeys(Readings._fields, zero) | {"last": y, "anchor": y, "leapt": no}
        readings = Readings(**fields | {"moved": ~no, "usual": u, "held": held, "fresh": ~no[0]})
        doubts = Doubts(jnp.zeros(len(y), jnp.int32), zero, zero, zero)
        return Watch(readings, Shadow.after(self.stepper, recent), doubts)

    def _between(self, a: Array, b: Array) -> Array:
        return between(a, b, self.stepper.predictor._shape.periods)

    def _expected(self, state: State, u: Array) -> tuple[Array, Array]:
        """This call's reading after the input `u`, and how far that is from the last plan's."""
        shape, recent = self.stepper.predictor._shape, state._recent
        now, then = state._expected[0], state._expected[min(1, shape.horizon - 1)]
        if (block := state._block) is not None:
            calls = jnp.where(block.phase > 0, block.phase, shape.every)
            return now + (then - now) * (calls + (shape.every - 1) / 2) / shape.every, then - now
        if shape.feedthrough:
            return now, now - recent.y[max(0, len(recent.y) - 2)]
        expected = self.stepper.following(recent.with_input(u))
        expected = expected if state._bias is None else expected + state._bias[0]
        return expected, expected - recent.y[-1]

    def _valid(
        self, old: Readings, y: Array, error: Array, move: Array, skipped: Array | int
    ) -> tuple[Readings, Array]:
        """Which readings are valid. An error that is not finite says nothing against one."""
        limit, every = self.thresholds, self.stepper.predictor._shape.every
        coverage, seen = self.stepper.predictor._coverage, jnp.isfinite(y)
        # The longer a prediction has run alone, the less it can be relied on.
        surprise = old.surprise + limit.impossible * (skipped + ~seen) / limit.bridge
        leeway = 2 * surprise + jnp.abs(move)
        odd = seen & (jnp.abs(error) > limit.jump + leeway)
        if coverage is None:
            odd &= ~old.fresh
        else:  # A history is often made up, so the first reading need only suit the record.
            low, high = coverage.y_range
            odd &= ~old.fresh | (jnp.abs(y - (low + high) / 2) > 1.5 * (high - low))
        leapt = old.leapt | (jnp.abs(error - old.error) > limit.impossible + leeway)
        leapt &= odd & (jnp.abs(error) > limit.impossible / 2)
        dead = (y == old.last) & (old.flicker > _LIVELY)
        valid = seen & (~odd | ((old.rejected >= max(2, every)) & ~leapt & ~dead))
        error = jnp.where(jnp.isfinite(error), error, 0)
        size = jnp.where(valid, jnp.abs(error), 0)
        forgotten = jnp.maximum(surprise * (1 - 1 / (_FORGETS * every)), size)
        slow = 1 / (SLOW * self.stepper.predictor._shape.calls)
        worn = jnp.minimum(size / (_WORN * limit.jump), WORST) ** 2
        new = old._replace(
            error=jnp.where(seen, error, old.error),
            surprise=jnp.where(seen, forgotten, surprise),
            leapt=jnp.where(seen, leapt, old.leapt),
            rejected=jnp.where(valid, 0, old.rejected + seen),
            blind=jnp.where(valid, 0, old.blind + 1),
            error_power=old.error_power + jnp.where(valid, slow * (worn - old.error_power), 0),
            fresh=jnp.zeros((), bool),
        )
        return new, valid

    def _pushing(self, held: Array, sent: Array, limits: Limits) -> tuple[Array, Array]:
        """Whether the inputs have left those that held each output, and whether one is pinned."""
        moved, pinned = np.isin(np.arange(len(sent)), self.stepper.moved), jnp.zeros((), bool)
        if limits.u is not None:
            lower, upper = limits.u[0][0], limits.u[1][0]
            pinned = jnp.any(moved & (lower < upper) & ((sent <= lower) | (sent >= upper)))
        return pinned | (jnp.abs(sent - held) > _PUSHED * self.stepper.scales()[0]).any(1), pinned

    def _stillness(
        self, old: Readings, state: State, y: Array, reference: Array, limits: Limits
    ) -> Readings:
        """With the count of calls for which each reading should have moved, and has not."""
        limit, seen = self.thresholds, jnp.isfinite(y)
        shadow, sent = state._watch.shadow, state._last_input
        band, y = BAND * limit.noise, jnp.where(seen, y, old.last)
        change, off = self._between(y, old.last), jnp.abs(self._between(y, reference))
        same, size = change == 0, jnp.abs(change)
        # A reading that the loop holds on its set point against a load is still for a good reason.
        content = jnp.where(same, off <= by_precision(y, 1e-6, 1e-3) * band, off <= band)
        moved = seen & (content | (jnp.abs(self._between(y, old.anchor)) > band))
        turned = (change * old.change < 0) & (size > 0.1 * limit.noise)
        telling = seen & (old.change != 0) & (size < band)
        flicker = old.flicker + jnp.where(telling, 0.05 * (turned - old.flicker), 0)

        # Noise that stops is strong evidence. Any other stillness may be a coarse sensor's, the
        # crest of a load, or that of inputs which cancel. So it needs more, and counts for less
        # until it is far overdue.
        dead = same & (flicker > _LIVELY) & (old.repeats >= 2 * old.most_repeats)
        enough = jnp.where(same, limit.still + _GRAINS * old.grain, _NOISY * limit.still)
        sure = unopposed(self.stepper, state._recent, sent - old.held)
        share = jnp.abs(shadow.y[-1] - shadow.origin)
        share = jnp.where(dead, share, sure * share) / jnp.where(dead, limit.still / 2, enough)
        weight = jnp.where(dead, 1, jnp.minimum(share / _OVERDUE, 1) ** 2)
        # An unstable plant would be expected to move even under the input that holds it. And a
        # reading that trails a growing load is noisy and near, with input to spare.
        pushed, pinned = self._pushing(old.held, sent, limits)
        late = (share > 1) & pushed & (same | pinned | (off > limit.still)) & ~moved & ~old.moved
        return old._replace(
            last=y,
            change=jnp.where(seen, change, old.change),
            grain=jnp.where(same, old.grain, jnp.minimum(size, 4 * old.grain + band)),
            flicker=flicker,
            repeats=jnp.where(same, old.repeats + seen, 0),
            most_repeats=jnp.where(
                same, old.most_repeats, jnp.maximum(0.995 * old.most_repeats, old.repeats)
            ),
            overdue=jnp.where(seen, jnp.where(late, old.overdue + weight, 0), old.overdue),
            anchor=jnp.where(moved, y, old.anchor),
            moved=old.moved | moved,
            held=jnp.where(moved[:, None], old.usual, old.held),
        )

    def judged(
        self,
        state: State,
        y: Array,
        reference: Array,
        u: Array,
        limits: Limits,
        skipped: Array | int,
    ) -> tuple[Watch, Array]:
        """After the input `u` and the reading `y`. The second result says which are valid."""
        watch, limit, shape = state._watch, self.thresholds, self.stepper.predictor._shape
        expected, move = self._expected(state, u)
        new, valid = self._valid(watch.readings, y, self._between(y, expected), move, skipped)
        new = self._stillness(new, state, y, reference, limits)
        # On the way to a set point an input may be at its limit, and holds nothing.
        holds = jnp.all(valid & ~(jnp.abs(self._between(y, reference)) > limit.still / 2))
        usual = new.usual + jnp.where(holds & jnp.isfinite(u), (u - new.usual) / shape.calls, 0)

        stuck, rejected = new.overdue >= limit.patience, jnp.isfinite(y) & ~valid
        evidence = jnp.where(rejected, Evidence.SUSPECT, Evidence.SOUND)
        evidence = jnp.where(new.blind > limit.bridge, Evidence.LOST, evidence)
        evidence = jnp.where(stuck, Evidence.STUCK, evidence)
        lasting = new.rejected > jnp.maximum(limit.bridge / 3, max(2, shape.every))
        evidence = jnp.where(rejected & lasting, Evidence.IMPOSSIBLE, evidence).astype(jnp.int32)
        should = new.anchor + watch.shadow.y[-1] - watch.shadow.origin
        expected = jnp.where(evidence == Evidence.STUCK, should, expected)
        now = (new._replace(usual=usual), Doubts(evidence, new.last, expected, new.blind))
        failed = watch.faulty.any()
        readings, doubts = jax.tree.map(
            lambda a, b: jnp.where(failed, a, b), (watch.readings, watch.doubts), now
        )
        return Watch(readings, watch.shadow, doubts), valid & ~failed

    def safe_input(self, watch: Watch) -> Array:
        if self.thresholds.safe is not None:
            return self.thresholds.safe
        first = watch.faulty & (jnp.cumsum(watch.faulty) == 1)
        return jnp.where(first[:, None], watch.readings.held, 0).sum(0)

    def planned(self, watch: Watch, before: Recent, after: Recent) -> Watch:
        """With the controller's memory before and after a plan."""
        moved, still = watch.readings.moved, self.thresholds.still
        shadow = followed(self.stepper, watch.shadow, moved, before, after, still)
        return Watch(watch.readings._replace(moved=moved & False), shadow, watch.doubts)
