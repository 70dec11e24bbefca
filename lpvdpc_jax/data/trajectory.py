"""One experiment: inputs, outputs and scheduling signals over time."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_signal, require_finite, stored
from lpvdpc_jax.base.eager import namespace, to_host
from lpvdpc_jax.base.frames import signal_frame
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.data.functions import along

if TYPE_CHECKING:
    import pandas as pd


class Names(NamedTuple):
    """What each channel is called."""

    u: tuple[str, ...]
    y: tuple[str, ...]
    p: tuple[str, ...]


def channel_names(given: Mapping[str, Sequence[str]] | Names | None, **sizes: int) -> Names:
    """The given names, with `u`, or `u0`, `u1`, ..., where there are none."""
    known = given._asdict() if isinstance(given, Names) else dict(given or {})
    if set(known) - set(sizes):
        raise ValueError(f"names takes the keys 'u', 'y' and 'p', not {sorted(known)}.")
    names = {}
    for kind, size in sizes.items():
        chosen = known.get(kind) or [f"{kind}{i}" if size > 1 else kind for i in range(size)]
        names[kind] = (chosen,) if isinstance(chosen, str) else tuple(map(str, chosen))
        if len(names[kind]) != size:
            raise ValueError(f"names[{kind!r}] must have {size} entries, one for each channel.")
    return Names(**names)


class Trajectory(Tabular, eqx.Module):
    """Signals of one experiment, each of shape (time, channel).

    `len(data)` counts samples and `data[a:b]` takes some.

    Args:
        u: Inputs. `u[k]` is held from sample k to sample k + 1.
        y: Outputs.
        p: Scheduling signals. `None` means an LTI system, and is stored with no channels.
        dt: The sampling time in seconds, for plots and for checks against a plant.
        names: Channel names, such as `{"u": ["volts"], "y": ["angle"]}`.

    Examples:
        >>> data = dpc.Trajectory(u=[0, 1, 1], y=[20, 20, 21], dt=0.5, names={"y": ["temp"]})
        >>> data[1:].y.shape
        (2, 1)
    """

    u: Float[Array, "time nu"]
    y: Float[Array, "time ny"]
    p: Float[Array, "time np"]
    dt: float | None = eqx.field(static=True)
    names: Names = eqx.field(static=True)

    def __init__(
        self,
        u: "ArrayLike",
        y: "ArrayLike",
        p: "ArrayLike | None" = None,
        dt: float | None = None,
        *,
        names: Mapping[str, Sequence[str]] | Names | None = None,
    ) -> None:
        self.u = as_signal(u, "u")
        self.y = as_signal(y, "y")
        self.p = stored(np.zeros((len(self.u), 0))) if p is None else as_signal(p, "p")
        for name, signal in (("y", self.y), ("p", self.p)):
            if len(signal) != len(self.u):
                raise ValueError(
                    f"{name} has {len(signal)} samples and u has {len(self.u)}. "
                    "Give signals of equal length, with time along the first axis."
                )
        if 0 in (self.u.shape[1], self.y.shape[1]):
            raise ValueError("u and y each need at least one channel.")
        if dt is not None and not 0 < float(dt) < math.inf:
            raise ValueError(f"dt must be a positive sampling time or None, not {dt!r}.")
        self.dt = None if dt is None else float(dt)
        self.names = channel_names(names, u=self.u.shape[1], y=self.y.shape[1], p=self.p.shape[1])

    def __len__(self) -> int:
        return self.u.shape[-2]

    def __getitem__(self, samples: slice) -> "Trajectory":
        if not isinstance(samples, slice) or samples.step not in (None, 1):
            raise TypeError("A Trajectory takes a slice of consecutive samples, as in data[:100].")
        u, y, p = (signal[samples] for signal in to_host((self.u, self.y, self.p)))
        return Trajectory(u, y, p, self.dt, names=self.names)

    def with_schedule(self, schedule: Callable[..., Any]) -> "Trajectory":
        """The same experiment with the value of `schedule` at each sample put before its p.

        A function that reads earlier samples has none at the first ones, which are dropped.
        """
        return self._scheduled(schedule, None)

    def _scheduled(self, schedule: Callable[..., Any], count: int | None) -> "Trajectory":
        computed = along(schedule, self.u, self.y, count)
        require_finite(computed, "schedule(y)", "Use a function that is defined for these outputs.")
        u, y, given = (x[len(x) - len(computed) :] for x in to_host((self.u, self.y, self.p)))
        p = namespace(computed, given).hstack([computed, given])
        labels = getattr(schedule, "names", None)
        if labels is not None:
            labels = (*labels, *self.names.p)
        return Trajectory(u, y, p, self.dt, names=self.names._replace(p=labels))

    def to_pandas(self) -> "pd.DataFrame":
        """One column for each channel, indexed by time."""
        return signal_frame(zip(self.names, (self.u, self.y, self.p), strict=True), self.dt)

    def _table(self) -> Table:
        rows = [
            (kind, name, *(float(f(column)) for f in (np.min, np.max, np.std)))
            for kind, names in self.names._asdict().items()
            for name, column in zip(names, np.asarray(getattr(self, kind)).T, strict=True)
            if column.size
        ]
        title = f"Trajectory of {len(self)} samples" + (f", dt = {self.dt:g}" if self.dt else "")
        return Table(title, rows, ("signal", "name", "min", "max", "std"))
