"""Run `smoke.py` on Windows under Wine, and on 64-bit Arm under QEMU, from x86-64 Linux.

python run.py machines            both
python run.py machines windows    or arm

It needs micromamba, and Debian's wine64, wine and qemu-user-static. Each system's Python and
packages are kept in `.venv/machines`.
"""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PYTHON = "3.11"


def tool(name):
    return shutil.which(name) or sys.exit(f"{name} is not installed.\n\n{__doc__}")


def prepared(name, conda, wheels, *, programs=(), packages=()):
    """The folders of that system's Python and of our dependencies for it."""
    home, project = ROOT / ".venv/machines" / name, (ROOT / "pyproject.toml").read_text()
    project = tomllib.loads(project)["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["plant"], *packages]
    python, site, stamp = home / "python", home / "site", home / "installed"
    if not stamp.exists() or json.loads(stamp.read_text()) != needs:
        shutil.rmtree(home, ignore_errors=True)
        create = [tool("micromamba"), "create", "-y", "-q", "-c", "conda-forge", "-p", python]
        claims = {"CONDA_OVERRIDE_WIN": "10", "CONDA_OVERRIDE_GLIBC": "2.28"}
        create += ["--platform", conda, f"python={PYTHON}", *programs]
        subprocess.run(create, env=os.environ | claims, check=True)
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary=:all:"]
        install += ["--python-version", PYTHON, *(f"--platform={each}" for each in wheels)]
        subprocess.run([*install, "--target", site, *needs], check=True)
        stamp.write_text(json.dumps(needs))
    return python, site


def windows():
    # pip reads the markers as Linux, and would leave out what only Windows needs.
    python, site = prepared("windows", "win-64", ["win_amd64"], packages=["colorama", "tzdata"])

    def listed(*folders):
        return ";".join("Z:" + str(folder).replace("/", "\\") for folder in folders)

    settings = {
        "WINEPREFIX": str(python.parent / "wine"),
        "WINEDEBUG": "-all",
        # Microsoft's own C runtime, as conda-forge ships it, in place of Wine's.
        "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b",
        # Wine lists this machine's /sys, where JAX looks for a TPU, but cannot open it.
        "PYTHONWARNINGS": "ignore:cloud_tpu_init",
        "WINEPATH": listed(python, python / "Library/bin"),
        "PYTHONPATH": listed(ROOT, site),
    }
    if not Path(settings["WINEPREFIX"]).exists():
        tell = [tool("wine"), "winecfg", "-v", "win10"]
        subprocess.run(tell, env=os.environ | settings, check=True)
    return [tool("wine"), python / "python.exe"], settings


def arm():
    wheels = [f"manylinux_2_{minor}_aarch64" for minor in range(17, 29)] + ["manylinux2014_aarch64"]
    programs = ["libstdcxx", "sysroot_linux-aarch64=2.28"]
    python, site = prepared("arm", "linux-aarch64", wheels, programs=programs)
    command = [tool("qemu-aarch64-static"), "-cpu", "cortex-a72"]  # A Raspberry Pi 4's.
    command += ["-L", python / "aarch64-conda-linux-gnu/sysroot"]
    command += ["-E", f"LD_LIBRARY_PATH={python / 'lib'}", python / f"bin/python{PYTHON}"]
    # The kernel cannot start an Arm program by itself.
    launcher = json.dumps(list(map(str, command)))
    return command, {"PYTHONPATH": f"{ROOT}:{site}", "SMOKE_PYTHON": launcher}


def main(names):
    systems = {"windows": windows, "arm": arm}
    if set(names) - set(systems):
        sys.exit(__doc__)
    for name in names or systems:
        command, settings = systems[name]()
        # Python under Wine cannot start with a file or a closed stream for a standard one.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = [*command, "-m", "tests.machines.smoke"]
        with subprocess.Popen(command, cwd=ROOT, env=os.environ | settings, **pipes) as child:
            for line in child.stdout:
                print(f"{name}: {line.decode(errors='replace').rstrip()}", flush=True)
        if child.returncode:
            sys.exit(f"The smoke test failed on {name}.")


if __name__ == "__main__":
    main(sys.argv[1:])
