"""Text files as numbered lines."""

import codecs
from collections.abc import Generator
from pathlib import Path

from lpvdpc_jax.io.logs import limits

GUESS = "cp1252"
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def detect_encoding(head: bytes) -> str:
    """The encoding that the first bytes show, or `GUESS`.

    Digits and separators are the same in all code pages, so a wrong guess spoils only names.
    """
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # A log is mostly ASCII, which wide encodings pad with zero bytes.
    lanes = (head[:4096].rstrip(b"\0")[start::4] for start in range(4))
    zeros = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    wide = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    if zeros in wide:
        return wide[zeros]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return GUESS
    return "utf-8"


def numbered_lines(path: Path, encoding: str) -> Generator[tuple[int, str, bool]]:
    """Lines without their ends, and whether they had one.

    Bytes that cannot be decoded never pass for part of a number.
    """
    with open(path, encoding=encoding, errors="replace") as file:
        number = 0
        try:
            while line := file.readline(limits.MAX_LINE + 1):
                number += 1
                ended, line = line[-1] == "\n", line.removesuffix("\n")
                if len(line) > limits.MAX_LINE:
                    raise ValueError(
                        f"Line {number} is longer than the limit of {limits.MAX_LINE:,} "
                        "characters. Save the log with one sample on each line."
                    )
                yield number, line.removeprefix("\ufeff"), ended
        except UnicodeError:
            raise ValueError(f"The text is not {encoding}. Set encoding to another.") from None
