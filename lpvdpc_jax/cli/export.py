"""Write a saved controller as plain C, with an example and a self-test."""

import argparse
import dataclasses

from lpvdpc_jax.cli.report import Report
from lpvdpc_jax.io.export.route import export_c
from lpvdpc_jax.io.storage import load_controller


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "controller",
        metavar="FILE",
        help="from 'lpvdpc design', 'fit' or dpc.save; a design's will do",
    )
    add("-o", "--output", required=True, metavar="FOLDER", help="where the files go")
    add("--name", default="controller", help="of the files and functions (default: controller)")
    text = "of all arithmetic (default: float32)"
    add("--precision", choices=("float32", "float64"), default="float32", help=text)


def run(args: argparse.Namespace) -> Report:
    result = export_c(load_controller(args.controller), args.output, args.name, args.precision)
    data = dataclasses.asdict(result) | {"files": list(map(str, result.files))}
    return Report(str(result), data, int(result.passed is False))
