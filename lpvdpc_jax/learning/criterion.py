"""The one criterion by which the search ranks its equations, however each was fitted."""

from typing import NamedTuple

import numpy as np

from lpvdpc_jax.learning.arx import ArxSearch
from lpvdpc_jax.learning.descent import EXACT
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.scoring import forecasts, free_run_error

_PRICE = 4.0  # In the logarithm of an error, for one parameter to each independent value.
_SHARES = 0.4, 0.6  # Of the errors over a horizon, and of those in a free run.
_FRESH = 8  # Such values of an output within its memory.
_MOST = (
    2000  # Beyond so many, what is left is bias and rare events, which no more rows average out.
)


def price(model: Model, record: Record) -> float:
    """As in the BIC. Held-out rows would be too few to choose by in a log of a few swings."""
    values = record.ny * min(len(record) / max(1, record.memory() / _FRESH), _MOST)
    return _PRICE * (model.free.sum() + model.equation.weights.size + model.equation.units) / values


class Criterion(NamedTuple):
    """The logarithm of a model's errors on the whole record, and the price of its parameters.

    The errors are those of predictions over a horizon, which a controller uses, and of a free run,
    which shows the gain. Under feedback, later inputs betray the errors and so flatter a free run,
    and an unstable plant has none. There the first step stands in for it, which is beyond doubt.
    """

    arx: ArxSearch
    horizon: int  # Blocks.
    runs_free: bool

    def errors(self, model: Model) -> np.ndarray:
        """The logarithms of both."""
        rows = np.ones(len(self.arx.record), bool)
        ahead = forecasts(model, self.arx, self.horizon).rms(rows)
        other = free_run_error(model, self.arx, rows) if self.runs_free else ahead[0]
        logs = [np.log(np.nan_to_num(each, nan=np.inf) + EXACT).mean() for each in (ahead, other)]
        return np.array(logs)

    def __call__(self, model: Model, errors: np.ndarray, linear: np.ndarray) -> float:
        """From its `errors`, and those of the linear model.

        A network can learn a few large loads by heart, which flatters its free run. An observer
        follows those, so its predictions are then worse than the linear ones, and tell.
        """
        by_heart = model.scheduled and errors[0] > linear[0]
        errors = np.maximum(errors, linear) if by_heart else errors
        return float(np.dot(_SHARES, errors) + price(model, self.arx.record))
