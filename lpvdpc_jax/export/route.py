"""`export_c`: check, generate, write, and try out."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.checks import require_choice, require_float64, require_type
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.values import Unsupported, dtype_of
from lpvdpc_jax.export.host import find_compiler, try_out
from lpvdpc_jax.export.kernel import generate
from lpvdpc_jax.export.recording import record
from lpvdpc_jax.export.sources import ENDINGS, TOLERANCES, sources
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.running.controller import Controller

_STANDARD_HEADERS = ("math", "string", "stdint", "stdio", "stddef", "stdlib", "time", "features")
_OURS = b"enerated by lpvdpc-jax"


@dataclass(frozen=True)
class Exported(Tabular):
    """What an export returns. Without a C compiler, the self-test's figures are `None`.

    Attributes:
        files: The header, the source, the example and the self-test. Or the FMU.
        passed: Whether the self-test passed on this machine.
        largest_difference: From `RealTime`'s inputs in that test, as a share of their span.
        state_bytes: The size of the state, which is all the RAM but the stack.
        code_bytes: That of the code and its constants, for this machine.
        step_seconds: The mean time of a step, on this machine.
    """

    files: tuple[Path, ...]
    passed: bool | None = None
    largest_difference: float | None = None
    state_bytes: int | None = None
    code_bytes: int | None = None
    step_seconds: float | None = None

    def _table(self) -> Table:
        title = f"Wrote {', '.join(map(str, self.files))}"
        if self.passed is None or self.step_seconds is None:
            return Table(title, [("self-test", "not run: it needs a C compiler, or $CC")])
        rows = [
            ("self-test", "passed" if self.passed else "FAILED"),
            ("largest difference", f"{self.largest_difference:.2g} of the input's span"),
            ("state", f"{self.state_bytes:,} bytes"),
            (
                "code, on this machine",
                f"{self.code_bytes:,} bytes" if self.code_bytes else "unknown",
            ),
            ("a step, on this machine", f"{1e6 * self.step_seconds:.3g} µs"),
        ]
        return Table(title, rows)


def is_c_name(name: str) -> bool:
    fits = re.fullmatch(r"[A-Za-z]\w{0,39}", name, re.ASCII)
    return bool(fits) and name.lower() not in _STANDARD_HEADERS


def _check(controller: Controller, folder: Path, name: str, single: bool) -> None:
    require_type(name, "name", str, "a string")
    if not is_c_name(name):
        raise ValueError(
            f"name must be a letter and then up to 39 letters, digits or underscores, and not that "
            f"of a standard header. {name!r} is not. Try 'controller'."
        )
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder.")
    for path in (folder / f"{name}{end}" for end in ENDINGS):
        if path.exists() and _OURS not in path.read_bytes()[:200]:
            raise ValueError(
                f"{path} is no export, and would be lost. Give another folder or name."
            )
    if getattr(controller.predictor, "direct", None) is not None:
        raise ValueError("A direct form cannot be exported. Build the Predictor without direct.")
    if single and controller.adaptation is not None:
        raise ValueError('Adaptation cannot be exported in float32. Use precision="float64".')


def export_c(
    controller: Controller,
    folder: StrPath,
    name: str = "controller",
    precision: Literal["float32", "float64"] = "float32",
) -> Exported:
    """Write a controller as C99, and run its self-test if there is a C compiler.

    It warns if that test fails, and if the solver is `OSQP`, which `ActiveSet` replaces. What
    cannot be exported raises a `ValueError` before any file is written.

    Args:
        controller: The controller.
        folder: Where the files go. It is made if need be.
        name: That of the files, and the start of every name in them.
        precision: That of all arithmetic.

    Returns:
        The files, the memory that the code needs, and the outcome of the self-test.

    Examples:
        >>> exported = dpc.export_c(dpc.examples.disc().controller, "firmware", name="disc")
        >>> Path("firmware/disc.h").exists()
        True
    """
    require_float64("export_c")
    require_type(controller, "controller", Controller, "a Controller")
    require_choice(precision, "precision", ("float32", "float64"))
    folder, kind = Path(folder), "float" if precision == "float32" else "double"
    _check(controller, folder, name, kind == "float")
    if not isinstance(controller.solver, ActiveSet):
        message = "The C code has the ActiveSet solver in place of OSQP. It finds the same optimum."
        warnings.warn(message, stacklevel=2)
        controller = replaced(controller, solver=ActiveSet())
    try:
        kernel = generate(controller, kind == "float", f"{name}_state")
    except Unsupported as error:
        raise ValueError(
            f"This controller cannot be exported, because of {error}. Write its scheduling "
            "function with elementwise operations, tables and products."
        ) from error
    texts = sources(controller, kernel, record(controller, dtype_of(kind)), name, kind)
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        with atomic_write(folder / file) as opened:
            opened.write(text.encode("ascii"))
    return _tried(folder, name, kind, tuple(folder / file for file in texts))


def _tried(folder: Path, name: str, kind: str, files: tuple[Path, ...]) -> Exported:
    if (compiler := find_compiler()) is None:
        return Exported(files)
    try:
        failed, difference, state, seconds, code = try_out(compiler, folder, name)
    except OSError as error:
        message = f"The self-test could not be built or run with {compiler[0]}: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return Exported(files)
    if failed:
        remedy = 'Use precision="float64", or a' if kind == "float" else "A"
        warnings.warn(
            f"The exported controller fails {failed} steps of its self-test, with another status "
            f"or an input that is over {TOLERANCES[kind]:g} of its span off. Do not use it. "
            f"{remedy} larger weight on the input makes the problem less sensitive to rounding.",
            RuntimeWarning,
            stacklevel=3,
        )
    return Exported(files, not failed, difference, state, code, seconds)
