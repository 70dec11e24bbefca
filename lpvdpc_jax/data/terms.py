"""Scheduling functions written as text, from a fixed set and without eval."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.eager import namespace
from lpvdpc_jax.data.functions import AbstractWindowed, Reach

_FUNCTIONS = ("sinc", "sin", "cos", "tanh", "exp", "log", "sqrt", "abs")


def _sinc(xp: Any, x: Any) -> Any:
    small = xp.abs(x) < 1e-3
    safe = xp.where(small, 1, x)
    return xp.where(small, 1 - x**2 / 6 * (1 - x**2 / 20), xp.sin(safe) / safe)


def sinc(x: Array) -> Array:
    """sin(`x`) / `x`, with finite derivatives at zero. `jnp.sinc` is sin(πx) / (πx)."""
    return _sinc(jnp, x)


class Term(NamedTuple):
    """`function(channel[-lag]) ** power`."""

    function: str | None
    channel: int
    power: float
    lag: int = 0

    def of(self, value: Any) -> Any:
        """The term, given the value of its channel."""
        xp = namespace(value)
        if self.function:
            value = (
                _sinc(xp, value) if self.function == "sinc" else getattr(xp, self.function)(value)
            )
        return value ** (int(self.power) if self.power.is_integer() else self.power)

    def spelled(self, name: str) -> str:
        text = f"{name}[-{self.lag}]" if self.lag else name
        text = f"{self.function}({text})" if self.function else text
        return text if self.power == 1 else f"{text}^{self.power:g}"


def parse_term(
    text: str, channels: Sequence[str], lookup: Callable[[str], int | None] = lambda _: None
) -> Term:
    """Read `x`, `f(x)`, `x^k` or `f(x)^k`, for x a name or `name[-lag]`. A name itself wins.

    `lookup` finds the channel of a name that is spelled in another way.
    """
    folded = [channel.strip().casefold() for channel in channels]

    def named(name: str) -> int | None:
        if name in channels:
            return channels.index(name)
        plain = name.strip().casefold()
        if folded.count(plain) > 1:
            raise ValueError(f"The term {text!r} fits several channels. Give the exact name.")
        return folded.index(plain) if plain in folded else lookup(name)

    def find(name: str) -> tuple[int, int] | None:
        if (channel := named(name)) is not None:
            return channel, 0
        earlier = re.fullmatch(r"(.+)\[\s*k?\s*-\s*(\d{1,3})\s*\]\s*", name)
        if earlier and (channel := named(earlier[1])) is not None:
            return channel, int(earlier[2])
        return None

    body, power = text.strip(), 1.0
    if find(body) is None and (raised := re.fullmatch(r"(.+)\^\s*(-?\d{1,2}(?:\.\d+)?)", body)):
        body, power = raised[1].strip(), float(raised[2])
    if found := find(body):
        return Term(None, found[0], power, found[1])
    call = re.fullmatch(r"(\w+)\s*\((.+)\)", body)
    if call and call[1].lower() in _FUNCTIONS and (found := find(call[2])):
        return Term(call[1].lower(), found[0], power, found[1])
    raise ValueError(
        f"Cannot read the term {text!r}. Write name, f(name), name^2 or f(name)^2, with f one of "
        f"{', '.join(_FUNCTIONS)} and name one of {', '.join(map(repr, channels))}. "
        "name[-1] is the sample before."
    )


def _strings(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


class Schedule(AbstractWindowed):
    """A scheduling function given as text. Unlike Python code, it is saved with a controller.

    Args:
        terms: One for each scheduling signal: `"th"`, `"sinc(th)"`, `"th^2"` or `"cos(th)^2"`.
            The functions are sinc, sin, cos, tanh, exp, log, sqrt and abs. `"th[-2]"` is the
            value of two samples before.
        outputs: The names of the outputs, in order.
        inputs: The names of the inputs, in order, if a term reads one.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    _terms: tuple[Term, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        terms: str | Sequence[str],
        outputs: str | Sequence[str] = "y",
        inputs: str | Sequence[str] = "u",
    ) -> None:
        self.names, self.outputs, self.inputs = map(_strings, (terms, outputs, inputs))
        if not self.names:
            raise ValueError("terms is empty. Give at least one, such as 'sinc(y)'.")

        def parsed(text: str) -> Term:
            try:  # An output wins where both kinds have its name.
                term = parse_term(text, self.outputs)
                if text not in self.inputs or text in self.outputs:
                    return term
            except ValueError:
                pass
            return parse_term(text, self.outputs + self.inputs)

        self._terms = tuple(map(parsed, self.names))

    @property
    def _reach(self) -> Reach:
        of_input = any(term.channel >= len(self.outputs) for term in self._terms)
        return Reach(1 + max(term.lag for term in self._terms), of_input)

    def _values(self, u: Any, y: Any) -> Any:
        ny = len(self.outputs)
        if y.shape[-1] != ny:
            raise ValueError(f"y must have the {ny} channels {self.outputs} last.")
        if self._reach.of_input and u.shape[-1] != len(self.inputs):
            raise ValueError(
                f"u has {u.shape[-1]} channels, and the Schedule has the inputs {self.inputs}. "
                "Name them all in its inputs."
            )
        values = []
        for term in self._terms:
            signal, channel = (y, term.channel) if term.channel < ny else (u, term.channel - ny)
            values.append(term.of(signal[..., -1 - term.lag, channel]))
        return namespace(values).stack(values, axis=-1)
