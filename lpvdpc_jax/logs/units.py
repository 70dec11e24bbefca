"""Units in names and in a row of their own, and the names that mean time."""

import re
import unicodedata

_SPELLINGS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-7: "100ns",
    1e-6: "us μs usec μsec micros microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs sek second seconds sekunden seconden",
    60.0: "min mins minute minutes minuten",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
SECONDS = {word: size for size, words in _SPELLINGS.items() for word in words.split()}

_TIME = re.compile(
    r"(?:(?:elapsed|relative|rel|absolute|abs|run|sim|simulation|test|log|system|local|utc|unix"
    r"|epoch|date|date and)[ _/.-]*)?time(?:[ _]?stamps?)?(?:[ _](?:utc|elapsed))?"
    r"|date|datum|elapsed|epoch|(?:rt_)?tout|x_value|zeit|uhrzeit|zeitstempel|tijd|temps|tiempo|tempo"
    r"|seconds?|secs?|millis|milliseconds|micros|microseconds|minutes|hours"
)
_BRACKETED = re.compile(r"(.*?)[ _]*[(\[{<]([^()\[\]]*)[)\]}>]")
_SUFFIXED = re.compile(r"(.+?)(?:[ _]in[ _]|[ _/,.:-]+)([^\W\d_]+)")
_UNIT = re.compile(
    r"[(\[{<].*[)\]}>]|[-%°].{0,3}|[\w°%]{1,5}/[\w^/]{1,5}|(?:[ymdhs]+[-/:. ]+)+[ymdhsf]+"
    r"|[nuμmckh]?(?:v|a|w|n|m|g|l|j|pa|hz|bar|nm|ohm|ω|rad|k)|c|f|deg ?[cf]?|degrees?|volts?"
    r"|amps?|ampere|watts?|celsius|kelvin|radians?|percent|rpm|psi|ppm|db|counts?|ticks|a\.u\."
)


def fold(name: str) -> str:
    """A name without its case, its spacing and its choice among look-alike characters."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """'Time (ms)', 'time_ms' and 'TimeMs' all give ('time', 'ms'). The unit may be empty."""
    folded = fold(name)[:200]
    if match := _BRACKETED.fullmatch(folded):
        return match[1].rstrip(" /"), match[2].strip().removeprefix("in ")
    match = _SUFFIXED.fullmatch(folded) or re.fullmatch(r"(time(?:stamp)?)(\w\w+)", folded)
    if match and match[2] in SECONDS:
        return match[1], match[2]
    return folded, ""


def split_time_unit(name: str) -> tuple[str, str]:
    """As `split_unit`, for a time column. The index in 'data[0]' is no unit."""
    return split_unit(re.sub(r" ?[(\[]\d+[)\]]$", "", name))


def is_unit(word: str) -> bool:
    return fold(word) in SECONDS or bool(_UNIT.fullmatch(fold(word)))


def is_time_name(name: str) -> bool:
    """Also for the field of a struct, as in 'out.time'."""
    base = split_unit(name)[0]
    return bool(_TIME.fullmatch(base) or _TIME.fullmatch(base.rpartition(".")[2]))


def bare_unit(cell: str) -> str:
    return fold(cell).strip("()[]{}<> -").removeprefix("in ")


def is_units_row(cells: list[str], names: list[str], strict: bool = False) -> bool:
    """Whether `cells` read as the units of `names`. If `strict`, half of them are not enough."""
    for name, cell in zip(names, cells, strict=False):
        if (is_time_name(name) or fold(name) == "t") and bare_unit(cell) in SECONDS:
            return True
    filled = [fold(cell) for cell in cells if cell]
    if not filled or filled[0] == "t" or any(map(is_time_name, filled)):
        return False
    return 2 * sum(map(is_unit, filled)) >= len(filled) + strict
