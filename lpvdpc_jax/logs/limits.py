"""Bounds past which a file is refused before it fills the memory."""

MAX_BYTES = 2 * 2**30
MAX_COLUMNS = 10_000
MAX_LINE = 2**20
MAX_HEAD_LINES = 5_000
MAX_EXPERIMENTS = 10_000


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is {size / 2**30:.3g} GiB, and the limit is {MAX_BYTES / 2**30:.3g} GiB. "
            "Save the rows and columns that you need in a smaller file."
        )


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"There are {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Save one column for each signal that you need, with time running down the rows."
        )
