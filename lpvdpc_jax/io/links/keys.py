"""The keys that a link file may have, and what each must be."""

import difflib
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from lpvdpc_jax.io.links.points import NUMBERS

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


NUMBER = Rule(lambda x: type(x) in (int, float) and math.isfinite(x), "a number")
VERSION = Rule(lambda x: type(x) is int and x == 1, "1 for this release of lpvdpc-jax")
TABLE = Rule(lambda x: isinstance(x, dict), "a table")
KIND = _among("modbus", "opcua", "serial")
_TEXT = Rule(lambda x: isinstance(x, str) and bool(x.strip()), "a text in quotes")
_SECONDS = Rule(lambda x: NUMBER.holds(x) and x > 0, "a positive number of seconds")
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
    "scale": Rule(lambda x: NUMBER.holds(x) and x != 0, "a number other than 0"),
    "offset": NUMBER,
}
SIGNAL = VALUE | {"safe": NUMBER, "min": NUMBER, "max": NUMBER, "stale": _SECONDS}


def hint(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    return f"Did you mean {close[0]}?" if close else f"There are {', '.join(known) or 'none'}."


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
    for name in required:
        if name not in table:
            raise ValueError(f"{key}{name} is missing. Give {rules[name].words}.")
    return table
