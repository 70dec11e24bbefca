"""pandas frames, and Parquet files, which are read as frames."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.cells import as_text, clean
from lpvdpc_jax.logs.formats.arrays import Arrays, Variable
from lpvdpc_jax.logs.source import Cells, decoding, import_extra

if TYPE_CHECKING:
    import pandas as pd


def open_frame(frame: "pd.DataFrame", description: str = "pandas frame") -> Arrays:
    return Arrays(variables_of(frame), description)


def variables_of(frame: "pd.DataFrame") -> list[Variable]:
    """The columns, and after them the levels of the index that have a name or hold times."""
    limits.check_columns(frame.shape[1])
    columns: list[tuple[str, Any]] = [(_label(name), column) for name, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if (name is not None or values.dtype.kind in "Mm") and name not in frame.columns:
            columns.append(("time" if name is None else _label(name), values.to_series()))
    return [
        Variable(name, (len(frame),), partial(_cells, column), _example(column))
        for name, column in columns
    ]


def _label(name: Any) -> str:
    return clean(" ".join(map(str, name)) if isinstance(name, tuple) else str(name))


def _cells(column: "pd.Series") -> Cells:
    if column.dtype.kind == "M":
        return (column.dt.tz_convert(None) if column.dt.tz else column).to_numpy()
    if column.dtype.kind in "mc":
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    missing = column.isna().to_numpy()
    return ["" if gone else as_text(cell) for cell, gone in zip(column, missing, strict=True)]


def _example(column: "pd.Series") -> str:
    known = np.flatnonzero(column.notna())
    return clean(as_text(column.iloc[known[0]])) if known.size else ""


def _portable(table: Any) -> Any:
    """With times that pandas can hold. A zone only says how to show them, and may be Windows'."""
    arrow = import_extra("pyarrow", "Parquet files")
    for index, field in enumerate(table.schema):
        if arrow.types.is_timestamp(field.type) and field.type.tz:
            kind = arrow.timestamp(field.type.unit, "UTC")
        elif arrow.types.is_time64(field.type):
            kind = arrow.time64("us")
        else:
            continue
        table = table.set_column(index, field.name, table[index].cast(kind, safe=False))
    return table


def open_parquet(path: Path) -> Arrays:
    parquet = import_extra("pyarrow.parquet", "Parquet files")
    with open(path, "rb") as file:
        with decoding("Parquet"):
            stored = parquet.ParquetFile(file)
            about = stored.metadata
            encoded = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        # Repeated values take next to no room until they are decoded.
        limits.check_size(max(encoded, 8 * about.num_rows * about.num_columns), "The unpacked data")
        with decoding("Parquet"):
            frame = _portable(stored.read().flatten()).to_pandas()
    return open_frame(frame, "Parquet")
