"""Parquet files."""

from pathlib import Path

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.arrays import Arrays
from lpvdpc_jax.io.logs.frame import open_frame
from lpvdpc_jax.io.logs.source import decoding, import_extra


def open_parquet(path: Path) -> Arrays:
    parquet = import_extra("pyarrow.parquet", "Parquet")
    with open(path, "rb") as file:
        with decoding("Parquet"):
            stored = parquet.ParquetFile(file)
            about = stored.metadata
            encoded = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        # Repeated values take next to no room until they are decoded.
        limits.check_size(max(encoded, 8 * about.num_rows * about.num_columns), "The unpacked data")
        with decoding("Parquet"):
            frame = stored.read().flatten().to_pandas()
    return open_frame(frame, "Parquet")
