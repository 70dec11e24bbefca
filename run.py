"""Set up `.venv` with nothing but Python, and run something in it.

python run.py test         lint, type-check, test, and build the manual
python run.py notebooks    open the notebooks in JupyterLab
python run.py docs         serve the manual
python run.py benchmarks   measure, and write the results into the manual
python run.py demo disc    or any other `lpvdpc` command
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def call(*arguments: str, folder: Path | None = ROOT) -> None:
    if code := subprocess.call([PYTHON, "-m", *arguments], cwd=folder):
        sys.exit(code)


def install(extra: str | None) -> None:
    """Install the package with one extra, unless that has been done for this pyproject.toml."""
    stamp = VENV / f"installed-{extra or 'core'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv. This takes a minute or two, once.", file=sys.stderr)
    if not Path(PYTHON).exists():
        venv.create(VENV, with_pip=True)
    call("pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else ".")
    stamp.write_text(wanted)


def main() -> None:
    if len(sys.argv) < 2 or sys.version_info < (3, 11):
        sys.exit(f"{__doc__}\nIt needs Python 3.11 or newer.")
    task, *rest = sys.argv[1:]
    install(task if task in ("test", "notebooks", "docs", "benchmarks") else None)
    if task == "test":
        call("ruff", "check", ".")
        call("ruff", "format", "--check", ".")
        call("pyright", "--pythonpath", PYTHON)
        call("mkdocs", "build", "--strict", "--quiet")
        call("pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile", *rest)
    elif task == "notebooks":
        call("jupyterlab", "notebooks", *rest)
    elif task == "docs":
        call("mkdocs", "serve", *rest)
    elif task == "benchmarks":
        call("benchmarks", *rest)
    else:
        call("lpvdpc_jax", task, *rest, folder=None)


if __name__ == "__main__":
    main()
