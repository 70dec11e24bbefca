import io
import sys

import pytest
from ipykernel.iostream import OutStream

from lpvdpc_jax.base.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": OutStream.__module__})


@pytest.mark.parametrize(
    ("kind", "shown", "drawn"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (Terminal, False, False),
        (io.StringIO, True, False),
    ],
)
def test_a_bar_is_drawn_only_where_it_is_watched(kind, shown, drawn, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress_bar(10, 3, "run", shown) as bar:
        bar.update()
        bar.refresh()  # As it does once the work has taken a while.
    assert ("4/10" in stream.getvalue()) == bool(stream.getvalue()) == drawn
