"""`lpvdpc design`."""

import argparse
import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.base.errors import Unusable
from lpvdpc_jax.cli.choice import describe
from lpvdpc_jax.cli.logs import columns_of, load_source, with_columns
from lpvdpc_jax.cli.report import Report, check_output, joined_text
from lpvdpc_jax.cli.settings import Only, limits_of, values
from lpvdpc_jax.cli.specs import specs_from
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.design.aims import span_weights
from lpvdpc_jax.design.report import LOG_FILE
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.design.route import design
from lpvdpc_jax.logs.forecasts import price_names
from lpvdpc_jax.logs.profiles import read_profile
from lpvdpc_jax.screening.screen import screen
from lpvdpc_jax.storage.files import save


def _cost(args: argparse.Namespace, experiments: Any, limits: Limits) -> Cost | None:
    if all(getattr(args, name) is None for name in ("Q", "R", "rate", "terminal")):
        return None
    tracking, movement = span_weights(screen(experiments), limits)
    nu, ny = len(movement), len(tracking)
    rate = values(args, "rate", nu, movement if args.R is None else None)
    tracking, effort = values(args, "Q", ny, tracking), values(args, "R", nu, 0.0)
    return Cost(tracking, effort, rate, values(args, "terminal", ny))


def _prices(args: argparse.Namespace, inputs: list[str], dt: float | None) -> Any:
    """From columns of the log, from a table, or a constant for each input."""
    if not args.price:
        return None
    if len(args.price) == 1 and Path(args.price[0]).is_file():
        return read_profile(args.price[0], price_names([[x] for x in inputs]), dt, held=True)
    with suppress(ValueError):
        if not all(map(str.isdecimal, args.price)):  # Those are columns.
            return np.array([args.price], float)
    try:
        return columns_of(args, [int(x) if x.isdecimal() else x for x in args.price])
    except ValueError as error:
        raise ValueError(f"--price is no file, and no column of the log. {error}") from None


def designed(args: argparse.Namespace) -> tuple[Report, Design | None]:
    report = args.report or str(Path(args.output).with_suffix(".html"))
    read = [args.log, *args.reference, *(x for x in args.price if Path(x).is_file())]
    check_output(args.output, *read)
    if Path(report).resolve() == Path(args.output).resolve():
        raise ValueError(f"The report would replace {args.output}. Give --report another name.")
    check_output(report, *read)
    check_output(args.save_design, args.output, report, *read)
    if args.u_min is None or args.u_max is None:
        raise ValueError("design needs the input's limits. Give --u-min and --u-max.")
    specs = specs_from(args.spec)
    args, measured, zones = with_columns(args)
    source = load_source(args)
    names, data = source.experiments[0].names, {"log": source.data(), "output": None}
    moved = [index for index in range(len(names.u)) if index not in measured]
    limits = limits_of(args, len(names.u), len(names.y), moved, zones)
    if not np.isfinite(np.asarray(limits.u)[:, moved]).all():
        raise ValueError("design needs the input's limits. Give finite --u-min and --u-max.")
    options = {"horizon": args.horizon, "risk": args.risk, "key": jax.random.key(args.seed % 2**63)}
    options |= {"control_dt": args.control_dt, "u_before": values(args, "u_before", len(names.u))}
    options["safe"] = values(args, "safe", len(names.u), only=Only(moved, 0.0))
    options |= {"measured": measured, "zones": zones, "devices": args.devices}
    tracked = [[name] for index, name in enumerate(names.y) if index not in zones]
    dt = next((each.dt for each in source.experiments if each.dt), None)
    options["reference"] = [read_profile(path, tracked, dt) for path in args.reference] or None
    options |= {"preview": args.preview, "specs": specs}
    options["price"] = _prices(args, [names.u[index] for index in moved], dt)
    try:
        result = design(
            source.experiments, limits, cost=_cost(args, source.experiments, limits), **options
        )
    except Unusable as error:
        text = joined_text([f"Refused. {error}", source.table().text(), "Nothing was saved."])
        data |= {"trusted": False, "findings": [str(error)], "report": None}
        return Report(text, data, 1), None
    table = source.table()
    table = dataclasses.replace(table, rows=[(LOG_FILE, Path(args.log).name), *table.rows])
    result = dataclasses.replace(result, _source=table)

    result.report(report)
    if result.trusted or args.force:
        save(args.output, result.controller)
        lines, data["output"] = [f"Saved {args.output} and {report}"], args.output
        lines += [f"Each step needs p: the values of {', '.join(names.p)}."] * bool(names.p)
    else:
        lines = [f"No controller was saved; --force saves it anyway. The report is {report}"]
        lines += [f"{args.output} is still the earlier one."] * Path(args.output).exists()
    if args.save_design:
        save(args.save_design, result)
        lines.append(f"The whole design is in {args.save_design}")
    if measured:
        lines.append(f"Each step needs disturbance: {', '.join(names.u[i] for i in measured)}.")
    if result.saving is not None:
        lines.append("Each step needs price, which 'lpvdpc run' reads from its --forecast.")
        data["saving"] = dataclasses.asdict(result.saving)
    data |= {"device": result.device, "candidates": list(result.candidates)}
    data |= {"design": args.save_design, "inputs": names.u, "outputs": names.y}
    data |= {"trusted": result.trusted, "findings": result.findings, "report": report}
    data |= {"predictor": describe(result.learned.predictor), "external": names.p}
    data |= {"every": result.controller.every, "stability": dataclasses.asdict(result.stability)}
    data["set_points"] = dict(zip(("lower", "upper"), result.set_points, strict=True))
    text = joined_text([result, source.table().text(), result.controller, "\n".join(lines)])
    return Report(text, data, 0 if result.trusted else 1), result


def run(args: argparse.Namespace) -> Report:
    return designed(args)[0]
