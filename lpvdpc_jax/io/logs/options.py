"""The options that settle what a file leaves open."""

import io
from dataclasses import dataclass

from lpvdpc_jax.base.checks import as_count, require_choice

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}


@dataclass(frozen=True)
class Options:
    """See `read`. `None` means that the file decides."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        require_choice(self.decimal, "decimal", (None, ".", ","))
        require_choice(self.dayfirst, "dayfirst", (None, True, False))
        if self.header_line is not None:
            as_count(self.header_line, "header_line", least=0)
        if self.separator is not None:
            given = str(self.separator)
            separator = {**SEPARATORS, r"\t": "\t"}.get(given.lower(), given)
            if len(separator) != 1 or separator.isalnum() or separator in '"\r\n':
                raise ValueError(
                    f"separator must be one character, such as ';', or 'tab' or 'space', "
                    f"not {self.separator!r}."
                )
            object.__setattr__(self, "separator", separator)
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"encoding must name a text encoding, such as 'utf-8' or 'cp1252', "
                    f"not {self.encoding!r}."
                ) from None
