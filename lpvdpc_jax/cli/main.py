"""The entry point: parse, run one command, and print its report or its error."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from lpvdpc_jax.base.checks import DataWarning
from lpvdpc_jax.cli import check, demo, design, excite, export, fit, montecarlo, step
from lpvdpc_jax.cli.report import json_line
from lpvdpc_jax.data.diagnosis import Unusable
from lpvdpc_jax.io.cache import keeping_programs

_COMMANDS = {
    "design": design,
    "demo": demo,
    "excite": excite,
    "check": check,
    "fit": fit,
    "step": step,
    "export": export,
    "montecarlo": montecarlo,
}
_EXIT_CODES = (
    "Exit codes: 0 done; 1 the data do not suffice, the controller is not trusted, or its export "
    "fails the self-test; "
    "2 a mistake in the arguments or in a file; 130 interrupted."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, epilog=_EXIT_CODES, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # -1e-3 and -inf are values.

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lpvdpc", description="LPV data-driven predictive control.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        module.configure(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    os.environ.setdefault("MPLBACKEND", "Agg")
    notes: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:  # At once, since `step` may never end.
        if str(message) not in notes:
            notes.append(str(message))
            print(f"lpvdpc: warning: {message}", file=sys.stderr, flush=True)

    try:
        args = build_parser().parse_args(argv)
        jax.config.update("jax_enable_x64", True)
        with warnings.catch_warnings(), keeping_programs():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = show
            report = _COMMANDS[args.command].run(args)
        if report is None:
            return 0
        print(
            json_line(report.data | {"warnings": notes}) if args.json else report.text, flush=True
        )
        return report.code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit.
        return 0
    except (ValueError, OSError) as error:
        if "--json" in argv:
            print(json_line({"error": str(error)}))
        print(f"lpvdpc: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, Unusable) else 2
    except KeyboardInterrupt:
        print("lpvdpc: interrupted", file=sys.stderr)
        return 130
