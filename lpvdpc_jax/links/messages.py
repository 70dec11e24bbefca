"""What a session tells its operator: each trouble as it begins and ends, and a live line."""

import contextlib
import sys
from collections import Counter
from time import perf_counter

from tqdm import tqdm

from lpvdpc_jax.links.journal import Writer

_SAID = 10  # Times that a trouble is told of. From then on, only each hundredth is.
_REDRAWN, _REPEATED = 0.2, 60.0  # Seconds between live lines: in a terminal, and in a file.
_LIVE = "\r"  # Marks one among the messages.


class Messages:
    """`patience` is the samples for which a trouble is borne. It prints only within `with`."""

    def __init__(self, patience: float) -> None:
        self._patience, self._spells = patience, Counter[str]()
        self._troubles: dict[str, int] = {}  # Those that last, and for how many samples they have.

    def __enter__(self) -> None:
        # With `disable=None`, there is a bar only in a terminal.
        self._bar = tqdm(bar_format="{desc}", dynamic_ncols=True, leave=False, disable=None)
        self._writer, self._due = Writer(self._print), 0.0

    def __exit__(self, *_: object) -> None:
        self._writer.finish()
        with contextlib.suppress(OSError, ValueError):
            self._bar.close()

    def _print(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # The terminal may be gone.
            if line.startswith(_LIVE) and not self._bar.disable:
                self._bar.set_description_str(line.removeprefix(_LIVE))
            else:
                tqdm.write(f"lpvdpc: {line.removeprefix(_LIVE)}", file=sys.stderr)
                sys.stderr.flush()

    def tell(self, text: str) -> None:
        self._writer.put(text)

    def show(self, line: str) -> None:
        """A terminal that is held up gets none, so that they cannot crowd out a message."""
        if perf_counter() >= self._due and self._writer.idle:
            self._due = perf_counter() + (_REPEATED if self._bar.disable else _REDRAWN)
            self._writer.put(_LIVE + line)

    def lasts(self, trouble: str, present: object, words: str = "", over: str = "") -> bool:
        """Say when a trouble begins and when it is over. True once it has lasted for too long."""
        if not present:
            if self._troubles.pop(trouble, 0) and over and self._spells[trouble] <= _SAID:
                self.tell(over)
            return False
        self._troubles[trouble] = count = self._troubles.get(trouble, 0) + 1
        if count == 1 and words:
            self._spells[trouble] = spells = self._spells[trouble] + 1
            if spells <= _SAID or spells % _SAID**2 == 0:
                self.tell(words + f" That has now happened {spells:,} times." * (spells >= _SAID))
        return count > self._patience
