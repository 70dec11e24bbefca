"""Judge a log: what was read, whether it suffices, and how well it predicts."""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from lpvdpc_jax.base.checks import DataWarning
from lpvdpc_jax.cli.logs import add_log_flags, choose, describe, load_source
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.identification.validation import Score, validate
from lpvdpc_jax.plotting.figures import save_figure
from lpvdpc_jax.prediction.predictor import Predictor


def configure(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser)
    text = "the share of the record, at its end, to test on (default: 0.3)"
    parser.add_argument("--holdout", type=float, default=0.3, help=text)
    parser.add_argument(
        "--figure", default="check.png", help="where to save it (default: check.png)"
    )


def _split(
    experiments: Sequence[Trajectory], share: float
) -> tuple[list[Trajectory], list[Trajectory]]:
    remaining, built, tested = round((1 - share) * sum(map(len, experiments))), [], []
    for experiment in experiments:
        cut = max(0, min(remaining, len(experiment)))
        built.append(experiment[:cut])
        tested.append(experiment[cut:])
        remaining -= cut
    return [each for each in built if len(each)], [each for each in tested if len(each)]


def _score(score: Score | None) -> dict[str, Any] | None:
    return score and {name: getattr(score, name) for name in ("multi_step", "free_run", "diverged")}


def run(args: argparse.Namespace) -> Report:
    if not 0 < args.holdout < 1:
        raise ValueError(f"--holdout must be between 0 and 1, not {args.holdout}.")
    check_output(args.figure, args.log)
    source = load_source(args)
    built, tested = _split(source.experiments, args.holdout)
    dictionary, schedule, selection = choose(source, built, args)
    whole = [each.with_schedule(schedule) if schedule else each for each in source.experiments]
    diagnosis = DataDictionary(whole, dictionary.past, args.horizon).diagnose("recursive")

    parts: list[Any] = [source.table().text(), selection if source.automatic else None, diagnosis]
    verdict = asdict(diagnosis) | {"sufficient": diagnosis.sufficient}
    data = {"log": source.data(), "diagnosis": verdict, "held_out": None, "figure": None}
    testable = max(map(len, tested), default=0) >= dictionary.past + args.horizon
    if testable and dictionary.diagnose("recursive").sufficient:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # The diagnosis is printed in full.
            predictor = Predictor(dictionary, feedthrough=args.feedthrough)
        validation = validate(predictor, tested, schedule)
        save_figure(validation.plot(), args.figure)
        scores = {"lpv": _score(validation.lpv), "lti": _score(validation.lti)}
        data |= {"predictor": describe(predictor), "figure": args.figure}
        data["held_out"] = scores | {"lpv_helps": validation.lpv_helps}
        hint = "" if args.p else "\nNo scheduling was given. Add --p auto to try some."
        parts += [predictor, f"{validation}{hint}", f"Saved {args.figure}"]
    elif diagnosis.sufficient:
        parts.append(
            "Too little is left to test on, or to build from. Change --holdout, or record more."
        )
    text = "\n\n".join(str(part) for part in parts if part is not None)
    return Report(text, data, 0 if diagnosis.sufficient else 1)
