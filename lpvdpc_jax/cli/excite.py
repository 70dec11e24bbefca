"""`lpvdpc excite`."""

import argparse
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.base import cache
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.checks import as_count, as_nonnegative
from lpvdpc_jax.base.tables import csv_line
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.data.diagnosis import rank_needed, samples_needed
from lpvdpc_jax.data.excitation import multisine, prbs, uniform
from lpvdpc_jax.data.trajectory import channel_names

_NOISE_FACTOR = 10  # The rank condition is for exact data. Noise wants many times that.
_MOST_VALUES = 50_000_000


def _save(path: str, content: bytes) -> None:
    """Over a file of its own alone. The cache knows those, since a mark would trouble readers."""
    mark = f"excite-{hashlib.sha256(content).hexdigest()}"
    if Path(path).is_file() and Path(path).stat().st_size:
        with open(path, "rb") as file:
            old = f"excite-{hashlib.file_digest(file, 'sha256').hexdigest()}"
        if old != mark and cache.fetch(old) is None:
            raise ValueError(
                f"{path} exists, is not known to be from excite, and would be lost. Give another "
                "name, or delete it."
            )
    with atomic_write(path) as file:
        file.write(content)
    cache.keep(mark, b"")


def run(args: argparse.Namespace) -> Report:
    check_output(args.output)
    nu, ny, past, horizon, hold = (
        as_count(getattr(args, name), f"--{name}")
        for name in ("inputs", "outputs", "past", "horizon", "hold")
    )
    depth = past + horizon
    rank = rank_needed(depth, nu, ny, as_count(args.scheduling, "--scheduling", 0), past * ny)
    least = samples_needed([depth], depth, rank)
    samples = _NOISE_FACTOR * least * hold if args.samples is None else args.samples
    if samples < least:
        raise ValueError(
            f"--samples {samples} is too short for these dimensions. Give at least {least}."
        )
    if samples * nu > _MOST_VALUES:
        raise ValueError(f"That is over {_MOST_VALUES} values. Lower --samples or the dimensions.")

    make: Any = {"uniform": uniform, "prbs": prbs, "multisine": multisine}[args.kind]
    pace = {"band": (0.0, 1 / hold)} if args.kind == "multisine" else {"hold": hold}
    u = np.asarray(
        make(jax.random.key(args.seed), samples, nu, bounds=(args.u_min, args.u_max), **pace)
    )
    if args.names and len(set(args.names)) != nu:
        raise ValueError(f"--names must give {nu} different names. Change it, or --inputs.")
    header, table = args.names or list(channel_names(None, u=nu, y=0, p=0).u), u
    if args.dt is not None:
        time = np.arange(samples) * float(as_nonnegative(args.dt, "--dt", zero=False))
        header, table = ["time", *header], np.column_stack([time, u])
    text = "".join(map(csv_line, [header, *table])).rstrip()
    data = {"samples": samples, "samples_needed": least, "output": args.output}
    if args.output is None:
        return Report(text, data | {"u": u})
    _save(args.output, f"{text}\n".encode())
    return Report(f"Saved {samples} samples in {args.output}. Exact data would need {least}.", data)
