"""`lpvdpc review`."""

import argparse
from pathlib import Path

from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.cli.report import Report, check_output, joined_text
from lpvdpc_jax.review.page import Review

_MARK = b"<title>Review of "


def run(args: argparse.Namespace) -> Report:
    review, output = Review(args.log), Path(args.output or Path(args.log).with_suffix(".html"))
    check_output(str(output), args.log)
    if output.is_file() and output.stat().st_size:  # Such as the design's report, or another log.
        with open(output, "rb") as file:
            if _MARK not in file.read(1024):
                raise ValueError(f"{output} is no review, and would be lost. Give -o another name.")
    page = review.html(Path(args.log).name)
    with atomic_write(output) as file:
        file.write(page.encode(errors="replace"))
    data = {
        "design_again": review.verdict.design_again,
        "steps": [step._asdict() for step in review.steps],
        "faults": [fault._asdict() for fault in review.faults],
        "modes": review.modes,
        "statuses": review.statuses,
        "at_limits": review.limits,
        "prediction_error": review.errors,
        "output": str(output),
    }
    head = "\n".join([review.verdict.headline, *review.sentences()])
    tables = (table.text() for table in review.tables())
    return Report(joined_text([head, *tables, f"Saved {output}"]), data)
