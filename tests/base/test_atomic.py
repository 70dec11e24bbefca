import os
import stat
import subprocess
import sys

import pytest

from lpvdpc_jax.base.atomic import atomic_write

posix = pytest.mark.skipif(os.name == "nt", reason="it has other permissions")
root = pytest.mark.skipif(os.name == "nt" or os.getuid(), reason="only root gives files away")
WRITER = """
import sys
from lpvdpc_jax.base.atomic import atomic_write
with atomic_write(sys.argv[1]):
    print(flush=True)
    input()
"""


def write(path):
    with atomic_write(path) as file:
        file.write(b"new")
    return path.stat()


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode_and_is_never_more_open(tmp_path, mode):
    (path := tmp_path / "c.npz").write_text("old")
    path.chmod(mode)
    os.utime(path, (1e9, 1e9))
    with atomic_write(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == mode
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_mtime > 1e9


@root
def test_it_keeps_its_owner_and_no_other_group_gains_access(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (path := tmp_path / "c.npz").write_text("old")
    os.chown(path, 1234, 5678)
    path.chmod(0o664)
    assert (write(path).st_uid, path.stat().st_gid) == (1234, 5678)
    monkeypatch.setattr(os, "chown", refuse)
    assert stat.S_IMODE(write(path).st_mode) == 0o644


def test_a_partial_file_is_cleared_once_its_writer_is_dead(tmp_path):
    path, pipes = tmp_path / "c[1].npz", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes) as writer:
        writer.stdout.readline()
        (partial,), foreign = tmp_path.iterdir(), tmp_path / ".c[1].npz.notes.part"
        foreign.touch()
        for each in (partial, foreign):
            os.utime(each, (1e9, 1e9))
        write(path)
        assert partial.exists()
        writer.kill()
    write(path)
    assert set(tmp_path.iterdir()) == {path, foreign}
