"""`lpvdpc export`."""

import argparse
import dataclasses

from lpvdpc_jax.cli.report import Report
from lpvdpc_jax.export.fmu import export_fmu
from lpvdpc_jax.export.route import export_c
from lpvdpc_jax.storage.files import load_controller


def run(args: argparse.Namespace) -> Report:
    given = {key: x for key in ("name", "precision") if (x := getattr(args, key)) is not None}
    export = export_fmu if args.output.lower().endswith(".fmu") else export_c
    result = export(load_controller(args.controller), args.output, **given)
    data = dataclasses.asdict(result) | {"files": list(map(str, result.files))}
    return Report(str(result), data, int(result.passed is False))
