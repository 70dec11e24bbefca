"""Finding the columns that the user asked for."""

import numbers
import operator
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

from lpvdpc_jax.logs.cells import quote
from lpvdpc_jax.logs.source import Source
from lpvdpc_jax.logs.units import fold, split_unit

Column = str | int
Columns = Column | Sequence[Column]


class UnknownColumnError(ValueError):
    """A name or an index that no column has."""


def listing(names: Sequence[str], most: int = 20) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(quote(name, 100) for name in names[:most]) + more


def select(source: Source, wanted: Any, role: str) -> list[int]:
    """The indices of one column or of several."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes | set)
    return [index for one in (wanted if several else [wanted]) for index in find(source, one, role)]


def find(source: Source, wanted: Any, role: str) -> list[int]:
    """The index of a column, or the indices of a matrix's columns."""
    if isinstance(wanted, str):
        return _by_name(source, wanted, role)
    if isinstance(wanted, bool) or not isinstance(wanted, numbers.Integral):
        raise ValueError(f"{role} takes column names or indices from 0, not {wanted!r:.60}.")
    if not 0 <= int(wanted) < len(source.names):
        raise UnknownColumnError(
            f"{role} asks for column {wanted}, but the indices run from 0 to "
            f"{len(source.names) - 1}: {listing(source.names)}."
        )
    return [int(wanted)]


def _by_name(source: Source, wanted: str, role: str) -> list[int]:
    known = [(name, [index]) for index, name in enumerate(source.names)]
    known += source.matrices.items()
    exact, folded = unicodedata.normalize("NFC", wanted.strip()), fold(wanted)
    # The strictest match wins, so that 't' and 'T' can both be reached.
    spellings = (
        (lambda name: name, exact),
        (fold, folded),
        (lambda name: split_unit(name)[0], folded),
    )
    searches = [(known, operator.eq), (source.aliases, operator.eq)]
    searches += [(known + source.aliases, _ends_with)] * source.nested
    for (entries, matches), (spell, text) in product(searches, spellings):
        found = sorted({tuple(indices) for name, indices in entries if matches(spell(name), text)})
        if len(found) == 1:
            return list(found[0])
        if found:
            firsts = [indices[0] for indices in found[:5]]
            raise ValueError(
                f"{wanted!r} matches columns {' and '.join(map(str, firsts))}: "
                f"{listing([source.names[index] for index in firsts])} ({source.description}). "
                f"Set {role} to the full name or the index of the one you mean."
            )
    raise UnknownColumnError(
        f"{role} asks for {wanted!r}, but the columns are {listing(source.names)} "
        f"({source.description}). Give one of these names, or an index from 0.{source.advice}"
    )


def _ends_with(path: str, end: str) -> bool:
    # What follows the slash of a unit such as m/s is no name.
    return path.endswith(("." + end, "\\" + end)) or (path.endswith("/" + end) and len(end) > 1)


def first_column(source: Source, names: Sequence[str]) -> int | None:
    """The one with the first of these names that any has, with or without its unit."""
    for name in (*names, *(split_unit(each)[0] for each in names)):
        with suppress(UnknownColumnError):
            return find(source, name, "The table")[0]
    return None
