"""A controller that is called at every sample, and plans once in `every` calls on their mean.

Its arguments and its plan count calls. Only the `Stepper` within counts blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import Cost, as_matrices, is_steady, per_step
from lpvdpc_jax.control.limits import BOXES, POLYTOPES, Limits, clip
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.control.state import Block, Recent, Sample, Screen, State
from lpvdpc_jax.control.stepper import Stepper
from lpvdpc_jax.data.angles import nearest, unwrapped
from lpvdpc_jax.data.blocks import in_blocks, input_means, interpolated, output_means
from lpvdpc_jax.prediction.base import Shape


def block_cost(cost: Cost, shape: Shape, offset_free: bool) -> Cost:
    """The weights of whole blocks. An input moves once in each."""
    if (every := shape.every) == 1:
        return cost

    def of_blocks(weight: Any, name: str, channels: int, summed: bool) -> Any:
        if weight is None or is_steady(weight, channels):
            return weight * every if summed and weight is not None else weight
        spread = as_matrices(per_step(weight, name, shape.calls, channels))
        blocks = in_blocks(spread, every, shape.horizon, (every - 1) * (name == "Q"))
        return blocks.sum(1) if summed else blocks[:, 0]

    return replaced(
        cost,
        Q=of_blocks(cost.Q, "Q", shape.ny, True),
        R=of_blocks(cost.R, "R", shape.nu, not offset_free),
        rate=of_blocks(cost.rate, "rate", shape.nu, False),
    )


def block_limits(limits: Limits, shape: Shape) -> Limits:
    """From bounds for each call: the tightest in each block, and the rate that it allows in all."""
    if (every := shape.every) == 1:
        return limits

    def bound(name: str, values: Array, upper: bool) -> Array:
        blocks = in_blocks(values, every, shape.horizon, (every - 1) * (name[0] == "y"))
        return blocks.sum(1) if name == "rate" else blocks.min(1) if upper else blocks.max(1)

    fields = {}
    for name in BOXES + POLYTOPES:
        if (pair := getattr(limits, name)) is not None:
            first = bound(name, pair[0], False) if name in BOXES else pair[0]
            fields[name] = (first, bound(name, pair[1], True))
    return replaced(limits, **fields, onset=None if limits.onset is None else limits.onset / every)


class Pacer(NamedTuple):
    """With `every` at 1, it only passes each call on."""

    stepper: Stepper
    limits: Limits  # For each call of the horizon.
    shape: Shape

    def start(self, history: Recent) -> State:
        """The state after these samples, whose p may be the external signals alone."""
        shape, every = self.shape, self.shape.every
        if every == 1:
            return self.stepper.start(history)
        count, (u, y, p) = shape.past, (signal[-shape.kept :] for signal in history)
        y = unwrapped(y, shape.periods) if shape.periods else y
        p = p[:, p.shape[1] - self.stepper.externals :]
        means = (
            input_means(signal, every, count) for signal in (u[every - 1 :], y, p[every - 1 :])
        )
        state = self.stepper.start(Recent(*means))
        sums = (y[1 - every :].sum(0), u[-every:-1].sum(0), p[-every:].sum(0))
        counts = (jnp.zeros((), jnp.int32), jnp.full(shape.ny, every - 1, y.dtype))
        block = Block(*counts, *sums, u[-1], y[-1], p[-1], self.stepper.blank(state))
        return replaced(state, _block=block)

    def step(self, state: State, sample: Sample, due: bool | None = None) -> tuple[State, Plan]:
        """A call, whose plan is in blocks but starts with the input to apply now.

        A loop that knows whether a plan is `due` spares the branch.
        """
        if (block := state._block) is None:
            return self.stepper.step(state, sample)
        shape, screen, limits = self.shape, Screen(), sample.limits or self.limits
        gathered = self._gathered(block, sample, screen)
        state = replaced(state, _block=gathered)

        def planned() -> State:
            return self._planned(state, gathered, sample)

        if due is None:
            state = lax.cond(gathered.phase == 0, planned, lambda: state)
        elif due:
            state = planned()
        block = state._block
        assert block is not None
        plan = block.plan
        u = self.towards(plan.u[0], block.last_u, limits)
        if measured := self.stepper.measured:
            place = jnp.eye(shape.nu, dtype=u.dtype)[np.array(measured)]
            now = screen(sample.disturbance[0], mm(place, block.last_u))
            u = jnp.where(place.any(0), mm(now, place), u)
        screen(sample.reference[0], 0.0)
        p = screen(sample.external[0], block.last_p)
        phase = jnp.where(block.phase + 1 < shape.every, block.phase + 1, 0)
        block = block._replace(phase=phase, p_sum=block.p_sum + p, last_u=u, last_p=p)
        status = jnp.where(screen.clean, plan.status, Status.NONFINITE).astype(jnp.int32)
        plan = replaced(plan, u=jnp.concatenate([u[None], plan.u[1:]]), status=status)
        return replaced(state, _block=block), plan

    def skipped(
        self, state: State, count: Array, u: Array, most: int | None
    ) -> tuple[State, Array | None]:
        """After `count` samples under `u` without a call, of which there are at `most` so many.

        A plan that fell due meanwhile is made at this call. The second result says how many
        samples of its block have passed already, for `caught_up`.
        """
        block, every = state._block, self.shape.every
        blocks, first, overrun = count, u, None
        if block is not None:
            done = jnp.where(block.phase > 0, block.phase, every)
            ended, within = (done + count) // every, jnp.minimum(count, every - done)
            blocks, overrun = jnp.maximum(ended - 1, 0), (ended > 0) * ((done + count) % every)
            u_sum, p_sum = block.u_sum + within * u, block.p_sum + within * block.last_p
            first, whole = (u_sum + u) / every, blocks == 0
            block = block._replace(
                phase=jnp.where(ended > 0, 0, done + count),
                readings=whole * block.readings,
                y_sum=whole * block.y_sum,
                u_sum=jnp.where(whole, u_sum, (every - 1) * u),
                p_sum=jnp.where(whole, p_sum, every * block.last_p),
            )

        def coast(k: Array, own: tuple[Any, ...]) -> tuple[Any, ...]:
            now = replaced(state, _recent=own[0], _expected=own[1], _planned=own[2])
            now = self.stepper.coasted(now, jnp.where(k == 0, first, u), u)
            later = (now._recent, now._expected, now._planned)
            return jax.tree.map(lambda a, b: jnp.where(k < blocks, a, b), later, own)

        own = (state._recent, state._expected, state._planned)
        own = lax.fori_loop(0, blocks if most is None else most, coast, own)
        fields = {"_recent": own[0], "_expected": own[1], "_planned": own[2], "_block": block}
        return replaced(state, **fields), overrun

    def caught_up(self, state: State, overrun: Array, u: Array) -> State:
        """After a call that planned `overrun` samples late, during which `u` acted."""
        block: Any = state._block
        sums = {"u_sum": block.u_sum + overrun * u, "p_sum": block.p_sum + overrun * block.last_p}
        phase = (block.phase + overrun) % self.shape.every
        return replaced(state, _block=block._replace(phase=phase, **sums))

    def _gathered(self, block: Block, sample: Sample, screen: Screen) -> Block:
        """With this call's measurement and the last call's input. A lost reading has no say."""
        y = nearest(sample.y, block.last_y, self.shape.periods) if self.shape.periods else sample.y
        seen, y = jnp.isfinite(y), screen(y, block.last_y)
        u = block.last_u if sample.applied is None else screen(sample.applied, block.last_u)
        sums = {"y_sum": block.y_sum + jnp.where(seen, y, 0), "u_sum": block.u_sum + u}
        last = u if sample.last is None else sample.last
        return block._replace(readings=block.readings + seen, last_u=last, last_y=y, **sums)

    def _planned(self, state: State, block: Block, sample: Sample) -> State:
        shape, every, recent = self.shape, self.shape.every, state._recent
        own = shape.np - len(block.p_sum)
        p = jnp.concatenate([recent.p[-1, :own], block.p_sum / every])
        recent = recent._replace(p=jnp.concatenate([recent.p[:-1], p[None]]))
        reference, price = sample.reference, sample.price
        reference = unwrapped(reference, shape.periods) if shape.periods else reference
        external, disturbance, u_reference = jax.tree.map(
            lambda signal: input_means(signal, every, shape.horizon),
            (sample.external, sample.disturbance, sample.u_reference),
        )
        if not self.stepper.scheduling._previews():
            external = jnp.broadcast_to(sample.external[0], external.shape)
        slow = Sample(
            jnp.where(block.readings > 0, block.y_sum / jnp.maximum(block.readings, 1), jnp.nan),
            output_means(reference, every, shape.horizon),
            external,
            disturbance,
            block.u_sum / every,
            u_reference,
            None if sample.limits is None else block_limits(sample.limits, shape),
            block.last_u,
            trim=sample.trim,
            price=None if price is None else in_blocks(price, every, shape.horizon).sum(1),
        )
        state, plan = self.stepper.step(replaced(state, _recent=recent, _block=None), slow)
        sums = {name: jnp.zeros_like(getattr(block, name)) for name in Block._fields[1:5]}
        # An angle that keeps turning must not grow for ever.
        last_y = nearest(block.last_y, plan.y[0], shape.periods) if shape.periods else block.last_y
        return replaced(state, _block=block._replace(plan=plan, last_y=last_y, **sums))

    def towards(self, target: Array, last: Array, limits: Limits) -> Array:
        """As near to the planned input as the rate allows. A straight way stays in a polytope."""
        if limits.rate is not None:
            move, moved = target - last, np.isin(np.arange(len(last)), self.stepper.moved)
            allowed = clip(move, limits.rate[0][0], limits.rate[1][0])
            slowed = moved & (allowed != move)
            share = jnp.where(slowed, allowed / jnp.where(slowed, move, 1), 1)
            share = share.min() if limits.u_polytope else share
            target = jnp.where(share < 1, last + share * move, target)
        return target if limits.u is None else clip(target, limits.u[0][0], limits.u[1][0])

    def in_calls(self, state: State, plan: Plan) -> Plan:
        """The plan of the `step` that gave this state, with a row for each call from that one."""
        if (block := state._block) is None:
            return plan
        shape, every = self.shape, self.shape.every
        phase = jnp.where(block.phase > 0, block.phase, every) - 1

        def onwards(signal: Array) -> Array:
            signal = in_blocks(signal, 1, shape.calls + every)[:, 0]
            return lax.dynamic_slice_in_dim(
                signal, phase, shape.calls, allow_negative_indices=False
            )

        u, p, excess = (jnp.repeat(x, every, axis=0) for x in (block.plan.u, plan.p, plan.excess))
        u = onwards(u)[1:]
        if self.limits.rate is not None:
            later = self.limits._map_bounds(lambda bound, _: bound[1:])
            moved = np.isin(np.arange(shape.nu), self.stepper.moved)
            u = jnp.where(moved, within_limits(u, plan.u[0], None, later.rate), u)
        signals = {"y": interpolated(plan.y, every), "p": p, "excess": excess[every - 1 :]}
        signals = {name: onwards(signal) for name, signal in signals.items()}
        return replaced(plan, u=jnp.concatenate([plan.u[:1], u]), **signals)
