"""Set up `.venv` with nothing but Python, and run something in it.

python run.py test         lint, type-check, test, and build the manual
python run.py test --quick only lint, and the tests of the core
python run.py test -m long the long acceptance runs, such as most notebooks
python run.py newest       only the tests that it repeats on the newest Python and JAX
python run.py machines     a smoke test on Windows under Wine, and on Arm under QEMU
python run.py notebooks    open the notebooks in JupyterLab
python run.py docs         serve the manual
python run.py benchmarks   measure, and write the results into the manual
python run.py demo disc    or any other `lpvdpc` command
"""

import contextlib
import hashlib
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
NEWEST = "3.13"  # The newest JAX needs a newer Python than our oldest.
ON_NEWEST = ("tests/compiler", "tests/running/test_realtime.py", "tests/studies")
QUICK = ("tests/running/test_realtime.py", "tests/control/test_paper.py", "tests/compiler")
QUICK += (
    "tests/qp",
    "tests/data",
    "tests/base",
    "tests/logs",
    "tests/prediction/test_predictor.py",
)
PYTEST = ("pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile")
PYTEST += ("--no-loadscope-reorder",)


def python_in(venv: Path) -> str:
    return str(venv / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def call(*arguments: str, python: str = python_in(VENV), folder: Path | None = ROOT) -> None:
    if code := subprocess.call([python, "-m", *arguments], cwd=folder):
        sys.exit(code)


def install(extra: str | None, *more: str, venv: Path = VENV, base: str = sys.executable) -> None:
    """Install the package with one extra, unless that has been done for this pyproject.toml."""
    stamp = venv / f"installed-{extra or 'core'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    place = venv.relative_to(ROOT)
    print(f"Installing into {place}. This takes a minute or two, once.", file=sys.stderr)
    if not Path(python_in(venv)).exists():
        call("venv", str(venv), python=base)
    package = f".[{extra}]" if extra else "."
    call("pip", "install", "--quiet", "--editable", package, *more, python=python_in(venv))
    stamp.write_text(wanted)


def find_python(version: str) -> str | None:
    """An interpreter of this version that really starts."""
    script = f"import sys; assert sys.version.startswith('{version}.'); print(sys.executable)"
    # The shims of pyenv run only a version that is selected.
    environment = os.environ | {"PYENV_VERSION": version}
    named = [shutil.which(f"python{version}", path=folder) for folder in os.get_exec_path()]
    for command in ([sys.executable], *([path] for path in named if path), ["py", f"-{version}"]):
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            return subprocess.check_output(
                [*command, "-c", script], env=environment, text=True, stderr=subprocess.DEVNULL
            ).strip()
    return None


def newest_python() -> str | None:
    """That of an environment with the newest JAX, if there can be one."""
    base, venv = find_python(NEWEST), VENV / "newest"
    if base is None:
        message = f"The tests on the newest JAX need python{NEWEST} on the PATH, and there is none."
        if os.environ.get("CI") == "true":
            sys.exit(message)
        print(message, "Skipping them.", file=sys.stderr)
        return None
    # The tests import a small part of what is installed, so compiling all of it would not pay.
    install("dask", "pytest", "pytest-xdist", "--no-compile", venv=venv, base=base)
    return python_in(venv)


def test_on_newest(*arguments: str) -> None:
    if python := newest_python():
        call(*PYTEST, "-m", "newest", *ON_NEWEST, *arguments, python=python)


def test(*arguments: str) -> None:
    with ThreadPoolExecutor() as pool:  # An installation keeps only one core busy.
        if not arguments and find_python(NEWEST):
            pool.submit(newest_python)  # If it fails, it does so again below.
        install("test", "--no-compile")
        call("ruff", "check", ".")
        call("ruff", "format", "--check", ".")
        if arguments[:1] == ("--quick",):
            return call(*PYTEST, *QUICK, *arguments[1:])
        call("pyright", "--pythonpath", python_in(VENV))
        call("mkdocs", "build", "--strict", "--quiet")
    call(*PYTEST, *arguments)
    if not arguments:
        test_on_newest()


def main() -> None:
    if len(sys.argv) < 2 or sys.version_info < (3, 11):
        sys.exit(f"{__doc__}\nIt needs Python 3.11 or newer.")
    task, *rest = sys.argv[1:]
    if task == "newest":
        return test_on_newest(*rest)
    if task == "machines":
        return call("tests.machines.emulate", *rest, python=sys.executable)
    if task == "test":
        return test(*rest)
    install(task if task in ("notebooks", "docs", "benchmarks") else None)
    if task == "notebooks":
        call("jupyterlab", "notebooks", *rest)
    elif task == "docs":
        call("mkdocs", "serve", *rest)
    elif task == "benchmarks":
        call("benchmarks", *rest)
    else:
        call("lpvdpc_jax", task, *rest, folder=None)


if __name__ == "__main__":
    main()
