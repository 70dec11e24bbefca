import io
import sys
from types import SimpleNamespace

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


def test_a_long_search_writes_a_few_lines_to_a_file(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    clock = iter(range(101))
    monkeypatch.setattr("lpvdpc_jax.base.progress.time", SimpleNamespace(monotonic=clock.__next__))
    with progress_bar(100, 0, "fit", True, logged=True) as bar:
        for _ in range(100):
            bar.update()
    assert stream.getvalue().splitlines() == [f"fit {done}/100" for done in (2, 6, 18, 54)]
