"""The entry point: parse, run one command, and print its report or its error."""

import errno
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from lpvdpc_jax.base.errors import DataWarning, Unusable
from lpvdpc_jax.base.tables import RESPELL
from lpvdpc_jax.cli.flags import build_parser
from lpvdpc_jax.cli.interruption import exit_on_interrupt
from lpvdpc_jax.cli.report import Report, json_line


def _run(args: Any, show: Callable[..., None]) -> Report | None:
    import jax  # Only now that the flags are known to be right, since it takes over a second.

    from lpvdpc_jax.compiler.devices import on_cpu
    from lpvdpc_jax.storage.programs import keeping_programs

    jax.config.update("jax_enable_x64", True)
    command = importlib.import_module(f"lpvdpc_jax.cli.{args.command}")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        with keeping_programs(), on_cpu():
            return command.run(args)


def _is_closed_pipe(error: Exception) -> bool:
    """Windows calls it an invalid argument. Its errors about a file have that file's name."""
    if os.name == "nt" and isinstance(error, OSError) and error.filename is None:
        return error.errno in (errno.EINVAL, errno.EPIPE)
    return isinstance(error, BrokenPipeError)


def main(argv: Sequence[str] | None = None) -> int:
    is_program, argv = argv is None, sys.argv[1:] if argv is None else argv
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A code page may lack a name's letters.
            stream.reconfigure(errors=RESPELL)
    notes: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:  # At once, since `step` may never end.
        if str(message) not in notes:
            notes.append(str(message))
            print(f"lpvdpc: warning: {message}", file=sys.stderr, flush=True)

    report = None
    try:
        args = build_parser().parse_args(argv)
        job = args.name if args.command == "demo" else args.command
        if is_program and job in ("check", "design", "fit"):  # No plant awaits its safe inputs.
            exit_on_interrupt()
        report = _run(args, show)
        if report is None:
            return 0
        print(
            json_line(report.data | {"warnings": notes}) if args.json else report.text, flush=True
        )
        return report.code
    except (ValueError, OSError) as error:
        if _is_closed_pipe(error):
            os.dup2(
                os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
            )  # Python flushes at exit.
            return report.code if report else 0
        if report and report.code:  # What has happened matters more than that it cannot be shown.
            return report.code
        if "--json" in argv:
            print(json_line({"error": str(error)}))
        print(f"lpvdpc: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, Unusable) else 2
    except KeyboardInterrupt:
        print("lpvdpc: interrupted", file=sys.stderr)
        return 130
