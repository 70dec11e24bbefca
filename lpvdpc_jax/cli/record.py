"""`lpvdpc record`."""

import argparse
import dataclasses
import math
import warnings
from pathlib import Path

import numpy as np

from lpvdpc_jax.base.checks import as_nonnegative
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.cli.sessions import samples_in, signals_for, summary
from lpvdpc_jax.data.trajectory import channel_names
from lpvdpc_jax.links.drive import Moved
from lpvdpc_jax.links.file import LinkFile, read_link_file
from lpvdpc_jax.links.session import Decision, Sample, Session
from lpvdpc_jax.logs.reader import column_names, read_log
from lpvdpc_jax.logs.units import is_time_name


def _played(path: str, dt: float | None, file: LinkFile) -> tuple[dict[str, np.ndarray], float]:
    """Each input's values by its name in the link file, and the sampling time."""
    names = [name for name in column_names(path) if not is_time_name(name) and name != "t"]
    log = read_log(path, u=names, y=names[:1], dt=dt)
    if len(data := log.experiments[0]) != log.rows:
        raise ValueError(f"{path} cannot be played. {log.notes[-1]} Fill in what is missing.")
    for note in log.notes:
        warnings.warn(f"{path}: {note}", DataWarning, stacklevel=1)
    if data.dt is None:
        raise ValueError(f"{path} has no time column. Give --dt.")
    unnamed = tuple(names) == channel_names(None, u=len(names), y=0, p=0).u
    if unnamed and not set(names) <= set(file.signals):
        if len(inputs := file.inputs) != len(names):
            raise ValueError(
                f"{path} has {len(names)} unnamed inputs, and {file.path} has {len(inputs)} "
                "with a safe value. Give each input one, or name the columns as the signals."
            )
        names = inputs
    names = signals_for(file, names, f"a column of {path}")
    return dict(zip(names, np.asarray(data.u).T, strict=True)), data.dt


def _moved(file: LinkFile, name: str, values: np.ndarray) -> Moved:
    point, low, high = file.signals[name], float(values.min()), float(values.max())
    if point.safe is None:
        raise ValueError(f"{file.path}: {point.key}.safe is missing. Give the input to stop on.")
    if low < point.min or high > point.max:
        raise ValueError(
            f"The input file takes {name} from {low:g} to {high:g}, beyond the min or max of "
            f"{point.key}. Change one of them."
        )
    return Moved((min(low, point.safe), max(high, point.safe)), point.safe)


def _limited(file: LinkFile, outputs: list[str], args: argparse.Namespace) -> LinkFile:
    """With the tighter of the file's limits and the flags'."""
    signals = dict(file.signals)
    for end, given, tighter in (("min", args.y_min, max), ("max", args.y_max, min)):
        if given and (len(given) not in (1, len(outputs)) or np.isnan(given).any()):
            raise ValueError(f"--y-{end} takes one number, or one for each of {outputs}.")
        for name, limit in zip(outputs, (given or []) * len(outputs), strict=False):
            limit = tighter(limit, getattr(signals[name], end))
            signals[name] = dataclasses.replace(signals[name], **{end: limit})
    return dataclasses.replace(file, signals=signals)


def run(args: argparse.Namespace) -> Report:
    check_output(args.output, args.input, args.link)
    file, played = read_link_file(args.link), {}
    dt = None if args.dt is None else float(as_nonnegative(args.dt, "--dt", zero=False))
    if args.input is not None:
        played, dt = _played(args.input, dt, file)
    elif dt is None or args.write or args.y_min or args.y_max:
        raise ValueError(
            "Give an input file to play. To log alone, give --dt, and no --write or limit."
        )
    inputs = list(played) or file.inputs
    outputs = [name for name in file.signals if name not in inputs]
    if not outputs:
        raise ValueError(f"{file.path}: [signals] has only inputs. Add the outputs to record.")
    moved = {name: _moved(file, name, values) for name, values in played.items()}
    session = Session(_limited(file, outputs, args), dt, moved, inputs, Path(args.output))
    count = min([samples_in(args.seconds, dt), *map(len, played.values())])
    spans = ", ".join(f"{name} from {x.min():g} to {x.max():g}" for name, x in played.items())
    if played and not args.write:
        raise ValueError(f"This would move {spans}, for {count * dt:g} s. Add --write to do so.")

    def decide(sample: Sample) -> Decision:
        if not session.beat.taken > 1:
            doing = f"Playing {spans}, for {count * dt:g} s." if played else "Logging."
            session.messages.tell(doing)
        lost = [name for name in outputs if math.isnan(sample.signals[name])]
        if played and sample.auto is False:
            return Decision({}, stop="the plant is in manual.")
        if played and session.messages.lasts("unread", lost or sample.auto is None):
            return Decision(
                {}, stop=f"{', '.join(lost) or 'flags.auto'} has been lost for too long."
            )
        now = {name: float(values[sample.number]) for name, values in played.items()}
        return Decision(now, {"mode": f"playing to {count * dt:g} s" if played else "logging"})

    return summary(session, session.run(decide, count), args.output, [], {"inputs": inputs})
