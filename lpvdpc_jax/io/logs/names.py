"""Finding the columns that the user asked for."""

import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from lpvdpc_jax.io.logs.cells import quote
from lpvdpc_jax.io.logs.source import Source
from lpvdpc_jax.io.logs.units import fold, split_unit

Column = str | int
Columns = Column | Sequence[Column]


def listing(names: Sequence[str], most: int = 20) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more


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
        raise ValueError(
            f"{role} asks for column {wanted}, but the indices run from 0 to "
            f"{len(source.names) - 1}: {listing(source.names)}."
        )
    return [int(wanted)]


def _by_name(source: Source, wanted: str, role: str) -> list[int]:
    known = [(name, [index]) for index, name in enumerate(source.names)]
    known += source.matrices.items()
    # The strictest match wins, so that 't' and 'T' can both be reached.
    tests = (
        lambda name: name == unicodedata.normalize("NFC", wanted.strip()),
        lambda name: fold(name) == fold(wanted),
        lambda name: split_unit(name)[0] == fold(wanted),
    )
    for test in tests:
        found = [indices for name, indices in known if test(name)]
        if len(found) == 1:
            return found[0]
        if found:
            places = " and ".join(str(indices[0]) for indices in found[:5])
            raise ValueError(
                f"{wanted!r} matches columns {places} ({source.description}). "
                f"Set {role} to the index of the one you mean."
            )
    raise ValueError(
        f"{role} asks for {wanted!r}, but the columns are {listing(source.names)} "
        f"({source.description}). Give one of these names, or an index from 0.{source.advice}"
    )
