"""`export_fmu`: the exported C, wrapped for FMI 2 co-simulation."""

import dataclasses
import hashlib
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from string import Template
from typing import Literal

import numpy as np

from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.checks import require_float64, require_type
from lpvdpc_jax.export.description import Variable, model_description, variables_of
from lpvdpc_jax.export.host import find_compiler, run_in
from lpvdpc_jax.export.kernel import input_box
from lpvdpc_jax.export.route import Exported, export_c, is_c_name
from lpvdpc_jax.export.sources import template
from lpvdpc_jax.running.controller import Controller

_SYSTEMS = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}


def _is_ours(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return b'generationTool="lpvdpc-jax"' in archive.read("modelDescription.xml")
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def _wrapper(controller: Controller, variables: list[Variable], name: str, guid: str) -> str:
    shape = controller.predictor._shape
    lowest, highest = np.nan_to_num(input_box(controller)).tolist()  # INFINITY may be no constant.
    fields = {
        "name": name,
        "NAME": name.upper(),
        "guid": guid,
        "period": repr(shape.dt or 0.0),
        "defaults": ", ".join(repr(each.start) for each in variables[:-1]),
        "lowest": ", ".join(map(repr, lowest)),
        "highest": ", ".join(map(repr, highest)),
        "is_moved": ", ".join(str(int(k not in controller.measured)) for k in range(shape.nu)),
        "measured": ", ".join(map(str, [*controller.measured, -1])),
    }
    return Template(template("controller_fmu.c.in")).substitute(fields)


def _binary(folder: Path, name: str) -> dict[str, bytes]:
    """By its place in the FMU. Without one, a warning says why."""
    system, suffix = _SYSTEMS.get(sys.platform, ("linux", ".so"))
    (folder / "fmi2Functions.h").write_text(template("fmi2_types.h"))
    try:
        if (compiler := find_compiler()) is None:
            raise OSError("there is no C compiler, and no $CC")
        flags = ["-O2", "-shared", *["-fPIC", "-fvisibility=hidden"] * (system != "win")]
        run_in(folder, *compiler, *flags, f"{name}_fmu.c", "-lm", "-o", name + suffix)
    except OSError as error:
        message = f"The FMU has only its sources, which its importer must compile: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return {}
    place = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{name}{suffix}"
    return {place: (folder / (name + suffix)).read_bytes()}


def export_fmu(
    controller: Controller,
    path: StrPath,
    name: str | None = None,
    precision: Literal["float32", "float64"] = "float64",
) -> Exported:
    """Write a controller as an FMI 2 co-simulation FMU, with its C sources.

    With a C compiler it also holds a binary for this system, and the sources' self-test is run.
    Without one, it warns. Whatever `export_c` refuses or warns of, this does too.

    Args:
        controller: The controller.
        path: The file, which should end in `.fmu`.
        name: The model's identifier. By default that of the file, if C allows it.
        precision: That of all arithmetic.

    Returns:
        As `export_c` does.
    """
    require_float64("export_fmu")
    require_type(controller, "controller", Controller, "a Controller")
    path, variables = Path(path), variables_of(controller)
    if path.exists() and not _is_ours(path):
        raise ValueError(f"{path} is no export, and would be lost. Give another name.")
    if name is None:
        name = path.stem if is_c_name(path.stem) else "controller"
    with tempfile.TemporaryDirectory() as scratch:
        result = export_c(controller, folder := Path(scratch), name, precision)
        sources = {file.name: file.read_bytes() for file in result.files[:2]}
        digest = hashlib.sha256(repr((sources, variables)).encode()).digest()
        guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
        sources[f"{name}_fmu.c"] = _wrapper(controller, variables, name, guid).encode()
        (folder / f"{name}_fmu.c").write_bytes(sources[f"{name}_fmu.c"])
        members = _binary(folder, name)
    members |= {f"sources/{file}": text for file, text in sources.items()}
    dt = controller.predictor._shape.dt
    members["modelDescription.xml"] = model_description(variables, name, guid, dt)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return dataclasses.replace(result, files=(path,))
