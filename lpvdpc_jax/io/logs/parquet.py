"""Parquet files."""

from pathlib import Path
from typing import Any

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.arrays import Arrays
from lpvdpc_jax.io.logs.frame import open_frame
from lpvdpc_jax.io.logs.source import decoding, import_extra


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
