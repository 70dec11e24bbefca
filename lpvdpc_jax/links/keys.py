"""The keys that a link file may have, and what each must be."""

import difflib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from lpvdpc_jax.links.points import NUMBERS

PASSWORD, KEY_PASSWORD = "LPVDPC_PASSWORD", "LPVDPC_KEY_PASSWORD"
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    words: str


def _whole(least: int, most: int) -> Rule:
    words = f"a whole number from {least} to {most}"
    return Rule(lambda x: type(x) is int and least <= x <= most, words)


def _among(*choices: str) -> Rule:
    return Rule(lambda x: x in choices, "one of " + ", ".join(f'"{each}"' for each in choices))


def _sized(least: float, most: float, words: str) -> Rule:
    """Far enough within a float's range that no product or quotient of two leaves it."""
    return Rule(lambda x: type(x) in (int, float) and least <= abs(x) <= most, words)


NUMBER = _sized(0, 1e100, "a number")
VERSION = Rule(lambda x: type(x) is int and x in (1, 2), "1 or 2 for this release of lpvdpc-jax")
TABLE = Rule(lambda x: isinstance(x, dict), "a table")
KIND = _among("modbus", "opcua", "serial")
_TEXT = Rule(lambda x: isinstance(x, str) and bool(x.strip()), "a text in quotes")
_SECONDS = Rule(
    lambda x: NUMBER.holds(x) and 0 < x <= 1e9, "a positive number of seconds, up to 1e9"
)
_TRUTH = Rule(lambda x: type(x) is bool, "true or false")
_WORDS = _among("high", "low")

_EVERY_LINK = {"kind": KIND, "address": _TEXT, "timeout": _SECONDS, "give_up": _SECONDS}
LINK = {
    "modbus": _EVERY_LINK | {"unit": _whole(0, 255), "words": _WORDS},
    "opcua": _EVERY_LINK
    | dict.fromkeys(("user", "certificate", "private_key", "server_certificate"), _TEXT)
    | {"policy": _among(*POLICIES)},
    "serial": _EVERY_LINK | {"baud": _whole(50, 100_000_000)},
}
PLACE = {
    "modbus": {
        "register": _whole(0, 65535),
        "type": _among(*NUMBERS),
        "table": _among("holding", "input", "coil", "discrete"),
        "words": _WORDS,
    },
    "opcua": {"node": _TEXT},
    "serial": {"label": _TEXT, "column": _whole(0, 999)},
}
VALUE = {
    "scale": _sized(1e-30, 1e30, "a number other than 0, from 1e-30 to 1e30 in size"),
    "offset": NUMBER,
}
RANGED = VALUE | {"min": NUMBER, "max": NUMBER}
SIGNAL = RANGED | {"safe": NUMBER, "stale": _SECONDS}
LIMITS: dict[str, Rule] = dict.fromkeys(
    ("min", "max"), Rule(lambda x: NUMBER.holds(x) or TABLE.holds(x), "a number or a table")
)
APPLIED = VALUE | {"track": _TRUTH}
FLAG = {"bit": _whole(0, 31), "invert": _TRUTH}


def hint(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    return f"Did you mean {close[0]}?" if close else f"There are {', '.join(known) or 'none'}."


def require(table: dict[str, Any], key: str, rules: dict[str, Rule], *names: str) -> None:
    for name in names:
        if name not in table:
            raise ValueError(f"{key}{name} is missing. Give {rules[name].words}.")


def checked(table: Any, key: str, rules: dict[str, Rule], *required: str) -> dict[str, Any]:
    """`key` is that of the table, with a dot at its end."""
    if not isinstance(table, dict):
        raise ValueError(f"{key[:-1]} must be a table, as {{ {next(iter(rules))} = ... }}.")
    for name, value in table.items():
        if "password" in name.lower():
            raise ValueError(f"{key}{name} does not belong in a file. Set {PASSWORD} instead.")
        if name not in rules:
            raise ValueError(f"{key}{name} is not a known key. {hint(name, rules)}")
        if not rules[name].holds(value):
            raise ValueError(f"{key}{name} must be {rules[name].words}, not {value!r:.60}.")
    require(table, key, rules, *required)
    return table
