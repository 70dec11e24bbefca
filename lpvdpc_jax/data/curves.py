"""Basis functions of the measured scheduling signals, which make coefficients smooth curves."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import as_array, as_count
from lpvdpc_jax.base.eager import namespace, to_host

_BEYOND = 1.2  # Half ranges from the middle, at which a curve is held.
_FAR = 20.0  # Ranges below a signal: from there its logarithm is nearly a straight line.
_WIDEST = 20.0  # The largest ratio of a signal's ends, beyond which the low end would take all.


class Curves(eqx.Module):
    """Legendre polynomials in `log(p - origin)`, for each signal from `lower` to `upper`.

    A plant's coefficients go as 1/p or p² more often than as p. Polynomials run wild outside their
    data, so a little beyond the range they keep their value.
    """

    origin: Float[Array, " signals"]
    lower: Float[Array, " signals"]
    upper: Float[Array, " signals"]
    degree: int = eqx.field(static=True)

    def __init__(self, origin: Any, lower: Any, upper: Any, degree: int) -> None:
        self.origin, self.lower, self.upper = map(
            as_array, (origin, lower, upper), ("origin", "lower", "upper")
        )
        self.degree = as_count(degree, "degree")

    @staticmethod
    def between(lower: Any, upper: Any, degree: int, logarithmic: bool) -> "Curves":
        """Only a positive signal can be `logarithmic`."""
        xp, (lower, upper) = namespace(lower, upper), to_host((lower, upper))
        width = xp.where(upper > lower, upper - lower, 1)
        origin = xp.where(logarithmic & (lower > 0), 0, lower - _FAR * width)
        origin = xp.minimum(origin, lower - width / (_WIDEST - 1))
        return Curves(origin, lower, lower + width, degree)

    @property
    def signals(self) -> int:
        return self.origin.shape[-1]

    @property
    def count(self) -> int:
        return self.signals * self.degree

    def __call__(self, p: Any) -> Any:
        """From (..., signals) to (..., count)."""
        xp = namespace(self, p)
        origin, lower, upper = to_host((self.origin, self.lower, self.upper))
        middle = xp.sqrt((lower - origin) * (upper - origin))
        ratio = xp.maximum((p - origin) / middle, 1 / _WIDEST)
        z = xp.clip(xp.log(ratio) / xp.log((upper - origin) / middle), -_BEYOND, _BEYOND)
        terms = [xp.ones_like(z), z]
        for n in range(1, self.degree):
            terms.append(((2 * n + 1) * z * terms[n] - n * terms[n - 1]) / (n + 1))
        return xp.concatenate(terms[1:], axis=-1)


def with_curves(curves: Curves | None, p: Any, newest: Any) -> Any:
    """p (..., lag, np), with the curves of the `newest` measured signals at every lag.

    With each lag's own value, an integrator would leak while p moves.
    """
    if curves is None:
        return p
    xp = namespace(values := curves(newest[..., None, :]), p)
    return xp.concatenate([p, xp.broadcast_to(values, (*p.shape[:-1], curves.count))], axis=-1)
