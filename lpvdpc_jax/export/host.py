"""Running the self-test with this machine's C compiler."""

import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple


class Trial(NamedTuple):
    failed_steps: int
    largest_difference: float
    state_bytes: int
    step_seconds: float
    code_bytes: int | None


def words_of(command: str, windows: bool) -> list[str]:
    """On Windows a backslash is part of a path. A bare path may have spaces anywhere."""
    if os.path.isfile(command):
        return [command]
    return shlex.split(command.replace("\\", "\\\\") if windows else command)


def find_compiler() -> list[str] | None:
    commands = [words_of(os.environ.get("CC", ""), os.name == "nt"), ["cc"], ["gcc"], ["clang"]]
    return next((words for words in commands if words and shutil.which(words[0])), None)


def run_in(folder: Path, *command: str | Path, codes: tuple[int, ...] = (0,)) -> list[str]:
    """The lines that it prints."""
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", check=False)
    if done.returncode not in codes:
        raise OSError(done.stderr.strip()[-500:] or f"exit code {done.returncode}")
    return done.stdout.splitlines()


def try_out(compiler: list[str], folder: Path, name: str) -> Trial:
    """Raises an `OSError` with the compiler's message if it cannot be built or run."""
    with tempfile.TemporaryDirectory() as scratch:
        run = functools.partial(run_in, Path(scratch))
        source, test = (folder.resolve() / f"{name}{end}" for end in (".c", "_test.c"))
        run(*compiler, "-Os", "-c", source, "-o", "controller.o")
        run(*compiler, "-Os", test, "controller.o", "-lm", "-o", "test.exe")
        lines = run(Path(scratch) / "test.exe", codes=(0, 1))
        failed, difference, state, seconds = (line.rpartition(" ")[2] for line in lines)
        code = int(run("size", "controller.o")[1].split()[0]) if shutil.which("size") else None
    return Trial(int(failed), float(difference), int(state), float(seconds), code)
