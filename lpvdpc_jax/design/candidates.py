"""The table of a tournament."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.design.tournament import DOUBT, PAYS, Entrant

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("model", "every", "horizon", "trials", "loss", "diverged", "result")


@dataclass(frozen=True)
class Candidates(Tabular):
    """What `design` rehearsed. Each row is a dict, and the chosen candidate comes first.

    Its keys are the `model` in words, `every` and `horizon` as a controller has them, the `trials`
    that it got, its least `loss`, how many runs then `diverged`, and its `result`.
    """

    _own: Table

    def __len__(self) -> int:
        return len(self._own.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(_COLUMNS, row, strict=True)) for row in self._own.rows)

    def to_pandas(self) -> "pd.DataFrame":
        """With a row for each candidate."""
        import pandas as pd

        return pd.DataFrame(list(self), columns=list(_COLUMNS))

    def _table(self) -> Table:
        return self._own


NOT_KEPT = Table("Candidates", [], _COLUMNS, ["This design was saved without them."])


def standings(entrants: Sequence[Entrant], judged: Sequence[Entrant], chosen: Entrant) -> Table:
    def row(entrant: Entrant) -> tuple[Any, ...]:
        (plant, start), least = (entrant.family.plant, entrant.family.start), entrant.heat
        result = "dropped out early" if entrant.dropped else "did not pay"
        result = (
            "chosen" if entrant is chosen else "met objections" if entrant in judged else result
        )
        found = (entrant.tried, float(least.loss), least.failed, result)
        return plant.in_words(), plant.every, start.predictor.horizon, *found

    pays, doubt = (100 * each * chosen.at_stake for each in (PAYS, DOUBT))
    note = (
        "All ran on the same draws under plant mismatch, before the chosen one was tuned further. "
        f"A quicker rate or a longer horizon must save {pays:g} % of the loss, and a model "
        f"that fits the record worse {doubt:g} %."
    )
    rows = [row(each) for each in sorted(entrants, key=lambda each: each is not chosen)]
    return Table("Candidates", rows, _COLUMNS, [note])
