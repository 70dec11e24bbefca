"""`lpvdpc export`."""

import argparse
import dataclasses

from lpvdpc_jax.cli.report import Report
from lpvdpc_jax.io.export.route import export_c
from lpvdpc_jax.io.storage import load_controller


def run(args: argparse.Namespace) -> Report:
    result = export_c(load_controller(args.controller), args.output, args.name, args.precision)
    data = dataclasses.asdict(result) | {"files": list(map(str, result.files))}
    return Report(str(result), data, int(result.passed is False))
