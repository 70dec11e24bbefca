"""Scheduling functions written as text, from a fixed set and without eval."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array


def sinc(x: Array) -> Array:
    """sin(x) / x, with finite derivatives at zero. `jnp.sinc` is sin(πx) / (πx) instead."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 - x**2 / 6 * (1 - x**2 / 20), jnp.sin(safe) / safe)


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "sinc": sinc,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tanh": jnp.tanh,
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": jnp.sqrt,
    "abs": jnp.abs,
}


class Term(NamedTuple):
    """`function(channel) ** power`."""

    function: str | None
    channel: int
    power: float

    def __call__(self, values: Array) -> Array:
        value = values[..., self.channel]
        value = _FUNCTIONS[self.function](value) if self.function else value
        return value ** (int(self.power) if self.power.is_integer() else self.power)


def parse_term(text: str, channels: Sequence[str]) -> Term:
    """Read `name`, `f(name)`, `name^k` or `f(name)^k`. A channel's own name always wins."""
    folded = [channel.strip().casefold() for channel in channels]

    def find(name: str) -> int | None:
        if name in channels:
            return channels.index(name)
        name = name.strip().casefold()
        if folded.count(name) > 1:
            raise ValueError(f"The term {text!r} fits several channels. Give the exact name.")
        return folded.index(name) if name in folded else None

    body, power = text.strip(), 1.0
    if find(body) is None and (raised := re.fullmatch(r"(.+)\^\s*(-?\d{1,2}(?:\.\d+)?)", body)):
        body, power = raised[1].strip(), float(raised[2])
    if (channel := find(body)) is not None:
        return Term(None, channel, power)
    call = re.fullmatch(r"(\w+)\s*\((.+)\)", body)
    if call and call[1].lower() in _FUNCTIONS and (channel := find(call[2])) is not None:
        return Term(call[1].lower(), channel, power)
    raise ValueError(
        f"Cannot read the term {text!r}. Write name, f(name), name^2 or f(name)^2, with f one of "
        f"{', '.join(_FUNCTIONS)} and name one of {', '.join(map(repr, channels))}."
    )


class Schedule(eqx.Module):
    """A scheduling function given as text. Unlike Python code, it is saved with a controller.

    Args:
        terms: One for each scheduling signal: `"th"`, `"sinc(th)"`, `"th^2"` or `"cos(th)^2"`.
            The functions are sinc, sin, cos, tanh, exp, log, sqrt and abs.
        outputs: The names of the outputs, in order.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    _terms: tuple[Term, ...] = eqx.field(static=True, repr=False)

    def __init__(self, terms: str | Sequence[str], outputs: str | Sequence[str] = "y") -> None:
        self.names = (terms,) if isinstance(terms, str) else tuple(terms)
        self.outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs)
        if not self.names:
            raise ValueError("terms is empty. Give at least one, such as 'sinc(y)'.")
        self._terms = tuple(parse_term(name, self.outputs) for name in self.names)

    def __call__(self, y: Array) -> Array:
        """p for outputs of shape (ny,) or (time, ny)."""
        y = jnp.asarray(y)
        if y.shape[-1:] != (len(self.outputs),):
            raise ValueError(f"y must have the {len(self.outputs)} channels {self.outputs} last.")
        return jnp.stack([term(y) for term in self._terms], axis=-1)
