"""What Windows does differently, as far as any system can show it."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.export.host import words_of


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_no_text_fails_to_print(encoding, monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    assert main(["excite", "--kind", "Δp"]) == 2
    print("u → Δp")
    assert rb"\u0394p" in sys.stderr.buffer.getvalue()
    assert sys.stdout.buffer.getvalue().strip() == rb"u -> \u0394p"


def test_a_result_prints_from_python_in_any_code_page(monkeypatch):
    u = np.random.default_rng(0).normal(size=40)
    data = dpc.Trajectory(u, np.cumsum(u) - u, names={"u": ["Δp"], "y": ["°C"]})
    controller = dpc.Controller(dpc.Predictor(dpc.DataDictionary(data, 1, 3)), dpc.Cost(1))
    assert "Δp → °C" in str(controller)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    print(controller)
    assert b"\\u0394p -> \xb0C" in sys.stdout.buffer.getvalue()


def test_a_file_in_use_is_named_and_both_contents_are_kept(tmp_path, monkeypatch):
    (path := tmp_path / "c.npz").write_text("old")
    replace = os.replace

    def refusing(source, target):
        if target == path:
            raise PermissionError(13, "Access is denied", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    message = r"c\.npz: another program .* as c\.unsaved\.npz"
    with pytest.raises(PermissionError, match=message), atomic_write(path) as file:
        file.write(b"new")
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == {
        "c.npz": "old",
        "c.unsaved.npz": "new",
    }


def test_a_compilers_path_keeps_its_backslashes():
    assert words_of(r'"C:\My tools\gcc.exe" -m64', windows=True) == [r"C:\My tools\gcc.exe", "-m64"]
    assert words_of(r"/my\ tools/cc -m64", windows=False) == ["/my tools/cc", "-m64"]


def test_a_closed_pipe_ends_the_command_quietly():
    command = [sys.executable, "-m", "lpvdpc_jax", "excite", "--samples", "100000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)
