"""`lpvdpc check`."""

import argparse
import dataclasses
from typing import Any

from lpvdpc_jax.cli.choice import check_width, choose, describe
from lpvdpc_jax.cli.logs import load_source
from lpvdpc_jax.cli.report import Report, check_output, joined_text
from lpvdpc_jax.learning.learned import Learned
from lpvdpc_jax.learning.validation import Score
from lpvdpc_jax.plotting.figures import save_figure


def _score(score: Score | None) -> dict[str, Any] | None:
    return score and {name: getattr(score, name) for name in ("multi_step", "free_run", "diverged")}


def run(args: argparse.Namespace) -> Report:
    if not 0 < args.holdout < 1:
        raise ValueError(f"--holdout must be between 0 and 1, not {args.holdout}.")
    check_output(args.figure, args.log)
    check_width(args)
    source = load_source(args)
    choice = choose(source, args, args.holdout)
    parts, validation, search = choice.parts(source), choice.validation, choice.search
    data = choice.data(source) | {"held_out": None, "figure": None}
    if validation is not None:
        predictor, table = choice.predictor(args.feedthrough), validation._table()
        helps = validation.lpv_helps if search is None else choice.schedule is not None
        if search is not None:  # It has judged on more than this one part.
            table = dataclasses.replace(table, notes=())
        elif not args.p:
            hint = "No scheduling was given. Add --p learn to learn one."
            table = dataclasses.replace(table, notes=(*table.notes, hint))
        learned = isinstance(search, Learned)
        save_figure(search.plot() if learned else validation.plot(), args.figure)
        scores = {"lpv": _score(validation.lpv), "lti": _score(validation.lti), "lpv_helps": helps}
        data |= {"predictor": describe(predictor), "figure": args.figure, "held_out": scores}
        parts += [predictor, None if learned else table.text(), f"Saved {args.figure}"]
    elif choice.diagnosis.sufficient:
        parts.append(
            "Too little is left to test on, or to build from. Change --holdout, or record more."
        )
    return Report(joined_text(parts), data, 0 if choice.diagnosis.sufficient else 1)
