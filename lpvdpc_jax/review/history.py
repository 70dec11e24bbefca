"""The log of one run or of several, row by row."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lpvdpc_jax.links.columns import EVENT, NO_EVENT, STAMP, STATE, TIME, is_own

_TEXTS = ("mode", "status", EVENT, STAMP)


def _table(path: str) -> Any:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error.strerror}.") from None
    foreign = f"{path} is not a log of 'lpvdpc run'. Give the file that its --log wrote"
    # A run that is still writing, or a power cut, may leave half a row.
    whole = io.BytesIO(content[: content.rfind(b"\n") + 1])
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = pd.read_csv(whole, dtype=str, keep_default_na=False, index_col=False)
    except (ValueError, pd.errors.ParserWarning) as error:
        raise ValueError(f"{foreign}: {str(error).strip()}") from None
    table = table.rename(columns=str.strip).fillna("")
    signals = {name for name in table if not is_own(name)}
    about = {name.partition(".")[2] for name in table if is_own(name) and "." in name}
    if not {TIME, *STATE, STAMP} <= set(table) or not about or not about <= signals:
        raise ValueError(f"{foreign}, or look at any other with 'lpvdpc check'.")
    table = table[table[STAMP] != ""]  # Half a row, to which a later run has added.
    if len(table) < 2:
        raise ValueError(f"{path} has under two rows. Run for longer.")
    return table


class History:
    """Each attribute has a value for each row.

    Attributes:
        lasting: The seconds until the next row of that run.
        time: From the first row, without the pauses between runs.
        run: Its number, from 0.
        rejected: Whether the guard rejected a reading.
    """

    def __init__(self, path: str) -> None:
        table, self._numbers = _table(path), dict[str, np.ndarray]()
        for name in (name for name in table if name not in _TEXTS):
            values = self._numbers[name] = np.array(pd.to_numeric(table[name], "coerce"), float)
            wrong = ~np.isfinite(values) & ((table[name] != "").to_numpy() | (name == TIME))
            for row in table.index[wrong][:1]:
                raise ValueError(f"{path}: {name!r} is no number on line {row + 2}. Correct it.")
        texts = (np.array(table.get(name, [""] * len(table)), object) for name in _TEXTS)
        self.mode, self.status, self.event, self.utc = texts
        self.event[self.event == NO_EVENT] = ""
        self.signals = [name for name in self._numbers if not is_own(name)]
        self.tracked, self.inputs, self.outputs = (
            [name for name in self.signals if f"{group}.{name}" in table]
            for group in ("reference", "proposed", "predicted")
        )
        steps = np.diff(self[TIME])
        self.dt = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        self.run = np.r_[0, np.cumsum(steps <= 0)]
        self.lasting = np.r_[np.where(steps > 0, steps, self.dt), self.dt]
        self.time = np.cumsum(self.lasting) - self.lasting
        self.rejected = np.isin(self.status, ("SUSPECT", "FAULT")) & np.isfinite(self["health"])

    def __getitem__(self, column: str) -> np.ndarray:
        """All NaN for one that this log lacks."""
        return self._numbers.get(column, np.full(len(self.mode), np.nan))

    def valid(self, output: str) -> np.ndarray:
        return np.where(self.rejected, np.nan, self[output])

    def reference(self, output: str) -> np.ndarray:
        """As the controller had it, for which the last good one holds."""
        return np.asarray(pd.Series(self[f"reference.{output}"]).groupby(self.run).ffill())

    def begins(self, state: np.ndarray) -> np.ndarray:
        """Whether each row is the first of a spell in that state."""
        return state & np.r_[True, ~state[:-1] | (np.diff(self.run) > 0)]
