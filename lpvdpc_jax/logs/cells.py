"""What a cell of text holds: a value, nothing, or words."""

import datetime
import re
from decimal import Decimal
from typing import Any

Row = tuple[int, list[str]]  # The number of a line or of a sheet's row, and its cells.

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "<na>", "null", "none", "nat"}
    | {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "∞")}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
# What groups thousands, besides the point and the comma.
GROUPING = "'’ \xa0\u2009\u202f"
_NUMBER = (
    rf"[-+−]?(?:\d{{1,3}}(?:[.,{GROUPING}]\d{{3}})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)"
    r"(?:[ed][-+−]?\d+)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DATE = (
    rf"\d{{1,4}}(?:-\d\d?-|/\d\d?/|\. ?\d\d?\. ?)\d{{1,4}}|\d{{8}}(?=[t _]\d\d:)"
    rf"|{_DAY}[- /]?{_MONTH}[- /,]*\d{{2,4}}|{_MONTH}[- ]+{_DAY}[-, ]+\d{{4}}"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
_CLOCK = (
    r"(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:z|utc|[a-z]{2,3}t)?(?:(?P<east>[-+]\d\d?):?(?P<east_minutes>\d\d)?)?"
)
# Whole days before an elapsed time, as in '1 day, 02:00:00', '1d 02:00' and '1.02:00:00'.
_DAYS = r"(?P<days>\d+)(?: days?,? | ?d ?(?=\d+:)|[-. ](?=\d\d:\d\d:\d\d))"
_STAMP = re.compile(
    rf"(?=.)(?:{_WEEKDAY}(?P<date>{_DATE})(?:$|[t_]|,?\s+)|{_DAYS})?(?:{_CLOCK})?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(\d{8})[T_ ](\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\w+ +\w+ +\d+) +(\d+:[^ ]+(?: [A-Z]+)?) (\d{4})")
NUMBER = re.compile(_NUMBER, re.IGNORECASE)
_COMMENT = re.compile(r"\s*(?:#+|%+|//+|;+(?= *[^\W\d])|!)\s*")


def clean(cell: str) -> str:
    """Without the space, the invisible marks and the padding of a log that was cut short."""
    return cell.strip().strip("\ufeff\u200b\x00\x1a").strip()


def match_stamp(cell: str) -> re.Match[str] | None:
    """The parts of a date, a time of day, both, or a duration."""
    if match := _STAMP.fullmatch(cell):
        return match
    if match := _COMPACT.match(cell):
        return _STAMP.fullmatch(match.expand(r"\1 \2:\3:\4") + cell[match.end() :])
    match = _YEAR_LAST.fullmatch(cell)
    return _STAMP.fullmatch(match.expand(r"\1 \3 \2")) if match else None


def kind(cell: str) -> str:
    """'v' for a number or a timestamp, '-' for a missing value, 't' for other text."""
    cell = clean(cell)
    if cell.lower() in MISSING:
        return "-"
    return "v" if len(cell) < 100 and (NUMBER.fullmatch(cell) or match_stamp(cell)) else "t"


def kinds(cells: list[str]) -> str:
    return "".join(map(kind, cells)).rstrip("-")


def is_comment(first_cell: str) -> bool:
    cell = clean(first_cell)
    return bool(_COMMENT.match(cell)) and cell.lower() not in MISSING


def uncomment(text: str) -> str:
    mark = _COMMENT.match(text)
    return text[mark.end() :] if mark else text


def quote(cell: str, most: int = 40) -> str:
    """A cell for a message."""
    cell = clean(cell)
    return repr(cell if len(cell) <= most else cell[: most - 3] + "...")


def as_text(value: Any) -> str:
    """A typed cell as text that has only one reading."""
    if isinstance(value, float | Decimal):
        # Digits and an exponent, so that no decimal mark is mistaken or taken as evidence.
        sign, digits, exponent = Decimal(str(value)).as_tuple()
        if not isinstance(exponent, int):
            return "nan"
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if (
        isinstance(value, datetime.datetime)
        and value.time() == datetime.time()
        and not value.tzinfo
    ):
        return str(value.date())
    return "" if value is None else str(value)
