"""The commands and their flags. Nothing here imports JAX, so help and mistakes answer at once."""

import argparse
import re
from collections.abc import Mapping
from typing import Any, NoReturn

HOLDOUT = 0.3
_EXAMPLES = ("academic", "disc", "rig")
_EXIT_CODES = (
    "Exit codes: 0 done; 1 the data do not suffice, the controller is not trusted, its export "
    "fails the self-test, or a fault stopped the plant; 2 a mistake in the arguments or in a file; "
    "3 the safe inputs could not be written; 128 and a signal's number, such as 130 for Ctrl-C."
)
_LIMITS = {
    "u-min": "lower limit of the input",
    "u-max": "upper limit of the input",
    "y-min": "lower limit of the output",
    "y-max": "upper limit of the output",
    "rate-max": "the most that the input changes in a sample",
}
_TUNED_WEIGHTS = {
    "Q": "weight of the tracking error (default: tuned; with another weight given, 1 / span²)",
    "R": "the same as --rate, since the controller is offset-free",
    "rate": "weight of the input's change (default: as for --Q)",
}
_WEIGHTS = {
    "Q": "weight of the tracking error (default: 1 / the output's variance)",
    "R": "weight of the input (default: 0)",
    "rate": "weight of the input's change (default: 0.1 / the input's variance, unless --R)",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, epilog=_EXIT_CODES, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # -1e-3 and -inf are values.

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError("give true or false")
    return text.lower() == "true"


def _log_flags(parser: argparse.ArgumentParser, terms: str) -> None:
    add, several = parser.add_argument, {"nargs": "+", "action": "extend"}
    add("log", metavar="LOG", help="text, .mat, HDF5, .npz, .xlsx, Parquet, TDMS or MDF")
    for flag, what in (("--u", "inputs"), ("--y", "outputs")):
        text = f"the {what}, by name or by index from 0"
        add(flag, required=True, type=_column, metavar="COLUMN", help=text, **several)  # pyright: ignore[reportArgumentType]
    add("--p", default=[], metavar="TERM", help=terms, **several)  # pyright: ignore[reportArgumentType]
    add = parser.add_argument_group("reading the log (found from the file by default)").add_argument
    add("--time", type=_column, default="auto", metavar="COLUMN", help="the time column, or 'none'")
    add("--dt", type=float, help="the sampling time in seconds")
    add("--encoding", help="such as cp1251")
    add("--separator", help="one character, 'tab' or 'space'")
    add("--decimal", help="'.' or ','")
    add("--header-line", type=int, help="the line with the names, from 1, or 0 for none")
    add("--sheet", type=_column, help="a worksheet's name or index")
    add("--dayfirst", type=_truth, help="true if 01/02/2024 is the first of February")


def _choice_flags(parser: argparse.ArgumentParser) -> None:
    terms = "scheduling: columns, or terms such as 'sinc(th)', 'th^2' and 'volts[-1]'; "
    _log_flags(parser, terms + "'auto' to try some; 'learn' to learn it")
    add = parser.add_argument
    add("--past", type=int, help="samples that fix the state (default: chosen by held-out error)")
    add("--horizon", type=int, help="samples to predict (default: 10, plus the dead time)")
    add("--feedthrough", action="store_true", help="an input acts on the same sample's output")


def _controller_flag(parser: argparse.ArgumentParser) -> None:
    text = "from 'lpvdpc design', 'fit' or dpc.save; a design's will do"
    parser.add_argument("controller", metavar="FILE", help=text)


def _solver_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solver", choices=("active-set", "osqp"), default="active-set", help="default: active-set"
    )


def _devices_flag(parser: argparse.ArgumentParser) -> None:
    text = "where the closed loops run (default: on the GPU only if that saves time)"
    parser.add_argument("--devices", choices=("cpu", "gpu"), help=text)


def _weight_flags(parser: argparse.ArgumentParser, weights: Mapping[str, str]) -> None:
    add = parser.add_argument_group("weights and limits").add_argument
    for flag, text in {**weights, "terminal": "added to Q on the last sample", **_LIMITS}.items():
        add(f"--{flag}", type=float, nargs="+", metavar="X", help=text)


def _design(parser: argparse.ArgumentParser) -> None:
    """From a log to a tuned and rehearsed controller, with a report that says whether to trust it.

    Only the input limits are required. Weights and limits take one value, or one for each
    channel.
    """
    _log_flags(parser, "other measured columns that change the plant, to be sent at each step")
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="where to save the controller")
    add("--report", metavar="FILE", help="where to write it (default: the output, with .html)")
    add("--save-design", metavar="FILE", help="also keep the whole design, for 'lpvdpc montecarlo'")
    several: Any = {"nargs": "+", "action": "extend", "type": _column, "default": []}
    text = "columns of loads that are measured and cannot be moved, to be sent as 'disturbance'"
    add("--measured", metavar="COLUMN", help=text, **several)
    text = "columns of outputs that only have to keep to --y-min and --y-max"
    add("--zones", metavar="COLUMN", help=text, **several)
    text = "tables of what the outputs will have to follow: samples, or corners with their times"
    add("--reference", nargs="+", action="extend", default=[], metavar="FILE", help=text)
    text = "typical prices of the moved inputs: columns of the log, a table, or constants as 0.3"
    add("--price", nargs="+", action="extend", default=[], metavar="SOURCE", help=text)
    text = "each step will be told the future of the reference, --p, --measured and --price"
    add("--preview", action="store_true", help=text)
    text = "what it must meet, as 'overshoot<=0.05' or 'settling_time(0.05)<=6'"
    add("--spec", nargs="+", action="extend", default=[], metavar="BOUND", help=text)
    add("--horizon", type=int, help="samples to predict (default: chosen)")
    text = "seconds between the controller's steps, a multiple of the log's (default: the log's)"
    add("--control-dt", type=float, metavar="SECONDS", help=text)
    text = "the input that held before the first row, if the log starts with a step"
    add("--u-before", type=float, nargs="+", metavar="X", help=text)
    text = "the inputs after a sensor has failed (default: the last that held the set point)"
    add("--safe", type=float, nargs="+", metavar="X", help=text)
    add("--risk", type=float, help="share of samples that may be beyond an output limit, as 0.01")
    add("--seed", type=int, default=0, help="of the search and the draws (default: 0)")
    add("--force", action="store_true", help="save the controller even if it is not trusted")
    _devices_flag(parser)
    _weight_flags(parser, _TUNED_WEIGHTS)


def _demo(parser: argparse.ArgumentParser) -> None:
    """Design from a made-up log, run an example beside its model, tune one, or serve a plant."""
    parser.add_argument("name", choices=("design", "house", "plant", *_EXAMPLES, "tune"))
    text = "for plant: its Modbus port on 127.0.0.1, or 0 for any that is free (default: 5020)"
    parser.add_argument("--port", type=int, default=5020, help=text)
    text = "for rig: its record (default: download it once from its authors)"
    parser.add_argument("record", nargs="?", metavar="RECORD", help=text)
    parser.add_argument("--figure", help="where to save it (default: NAME.png)")
    _solver_flag(parser)


def _excite(parser: argparse.ArgumentParser) -> None:
    """Write an input signal to record with, long enough for the dimensions given."""
    add = parser.add_argument
    for name, default, what in (
        ("inputs", 1, "the plant's inputs"),
        ("outputs", 1, "its outputs"),
        ("scheduling", 0, "its scheduling signals"),
        ("past", 4, "the predictor's past"),
        ("horizon", 10, "its horizon"),
        ("hold", 1, "samples for which each level is held: more for a slow plant"),
        ("seed", 0, "of the random choices"),
    ):
        add(
            f"--{name}", type=int, default=default, metavar="N", help=f"{what} (default: {default})"
        )
    add("--samples", type=int, metavar="N", help="the length (default: ten times the least)")
    add(
        "--kind",
        choices=("uniform", "prbs", "multisine"),
        default="uniform",
        help="default: uniform",
    )
    add("--u-min", type=float, nargs="+", default=[-1.0], metavar="X", help="default: -1")
    add("--u-max", type=float, nargs="+", default=[1.0], metavar="X", help="default: 1")
    add("--dt", type=float, help="the sampling time, to add a time column")
    add("--names", nargs="+", metavar="NAME", help="of the inputs, as in the link file")
    add("-o", "--output", metavar="FILE", help="the CSV file (default: print it)")


def _link_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--link", required=True, metavar="FILE", help="the TOML file that says where the plant is")
    add("--write", action="store_true", help="move the plant: without this, nothing is written")
    add("--seconds", type=float, help="stop after so long")


def _record(parser: argparse.ArgumentParser) -> None:
    """Play an input file on the plant, and write a log for 'lpvdpc design'.

    It ends on the link file's safe inputs. Without an input file it only logs, every --dt.
    """
    add = parser.add_argument
    add("input", nargs="?", metavar="INPUT", help="from 'lpvdpc excite', or any table of inputs")
    add("-o", "--output", required=True, metavar="FILE", help="the log, which must be new")
    _link_flags(parser)
    add("--dt", type=float, help="seconds between samples (default: the input file's)")
    for end, side in (("min", "below"), ("max", "above")):
        text = f"stop if an output is {side} this: one value, or one for each in the link file"
        add(f"--y-{end}", type=float, nargs="+", metavar="X", help=text)


def _run(parser: argparse.ArgumentParser) -> None:
    """Watch the plant with a saved controller, or with --write control it.

    It takes over from the input that it finds. On a fault, an error or a signal, and at its end,
    it writes the safe inputs.
    """
    _controller_flag(parser)
    _link_flags(parser)
    parser.add_argument("--log", metavar="FILE", help="a CSV file, which a later run adds to")
    text = "follow this table of set points, as for 'lpvdpc design --reference', while in auto"
    parser.add_argument("--profile", metavar="FILE", help=text)
    text = "a table of coming prices and loads with their times, which is read again as it changes"
    parser.add_argument("--forecast", metavar="FILE", help=text)
    text = "of its times that have no offset, as Europe/Berlin (default: this computer's)"
    parser.add_argument("--time-zone", metavar="NAME", help=text)
    text = "after a fault or a long outage, wait on the safe inputs for the link file's reset"
    parser.add_argument("--stay", action="store_true", help=text)


def _review(parser: argparse.ArgumentParser) -> None:
    """Write one page on the log of a run: its trends, steps and faults, and what to do next."""
    parser.add_argument("log", metavar="LOG", help="from 'lpvdpc run --log'")
    text = "where to write the page (default: the log's name, with .html)"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)


def _check(parser: argparse.ArgumentParser) -> None:
    """Judge a log: what was read, whether it suffices, and how well it predicts."""
    _choice_flags(parser)
    text = f"the share of the record, at its end, to test on (default: {HOLDOUT})"
    parser.add_argument("--holdout", type=float, default=HOLDOUT, help=text)
    parser.add_argument(
        "--figure", default="check.png", help="where to save it (default: check.png)"
    )


def _fit(parser: argparse.ArgumentParser) -> None:
    """Make a controller from a log with settings of your own, and save it.

    Weights and limits take one value, or one for each channel.
    """
    _choice_flags(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="where to save the controller")
    add("--regularization", type=float, help="the ridge (default: chosen by held-out error)")
    add("--offset-free", action="store_true", help="remove steady errors")
    text = "of a unit of each input for a sample, unless a step is given another"
    add("--price", type=float, nargs="+", metavar="X", help=text)
    add("--moves", type=int, metavar="N", help="how often a plan may change the inputs")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--iterated", action="store_true", help="let p follow the predicted outputs")
    text = "plan on the true slopes, as with --p learn and with terms in an input"
    add("--linearized", action="store_true", help=text)
    _solver_flag(parser)
    _weight_flags(parser, _WEIGHTS)


def _step(parser: argparse.ArgumentParser) -> None:
    """Run a saved controller: one JSON line in, one JSON line out.

    In: {"y": [0.1], "reference": [0.5]}, and optionally "p", "applied", "u_reference",
    "disturbance", "price", "time" in seconds, "limits" as {"u": [0, 80]}, and "reset". Out:
    {"u": [0.2], "status": "SOLVED", "ok": true}, with a guard also "health", or {"error": "..."}.
    The plant is taken to have rested at the first measurement, under "applied". Without that, under
    zero, or under the input that holds the measurement if the limits exclude zero.
    """
    _controller_flag(parser)
    text = "keeps the controller's state, so that it goes on from there after a restart"
    parser.add_argument("--state", metavar="FILE", help=text)


def _export(parser: argparse.ArgumentParser) -> None:
    """Write a saved controller as plain C, with an example and a self-test, or as an FMU."""
    add = parser.add_argument
    _controller_flag(parser)
    text = "the folder where the files go, or a file that ends in .fmu"
    add("-o", "--output", required=True, metavar="PATH", help=text)
    add("--name", help="of the files and functions (default: controller, or the FMU's own)")
    text = "of all arithmetic (default: float32, and float64 for an FMU)"
    add("--precision", choices=("float32", "float64"), help=text)


def _montecarlo(parser: argparse.ArgumentParser) -> None:
    """Run a Monte-Carlo study on a saved design or twin, or on a built-in plant.

    Each run draws a start, four reference steps and measurement noise. A twin also draws its
    member and what the spreads allow, and the discs their mass.
    """
    add = parser.add_argument
    add(
        "plant", help=f"a file from 'lpvdpc design --save-design', or one of {', '.join(_EXAMPLES)}"
    )
    add(
        "--controller",
        metavar="FILE",
        help="a saved controller (default: the design's or the demo's)",
    )
    add("--record", metavar="FILE", help="for rig without --controller: as in 'lpvdpc demo rig'")
    add("--runs", type=int, default=10_000, help="default: 10000")
    add("--steps", type=int, help="in each run of a built-in plant (default: 100)")
    text = (
        "for a design, up to this many times the record's (default: 1); for a built-in plant, its "
        "standard deviation (default: 0.005)"
    )
    add("--noise", type=float, help=text)
    add("--seed", type=int, default=0, help="default: 0")
    add("--precision", choices=("float64", "float32"), default="float64", help="default: float64")
    text = "count the runs that meet it, as 'overshoot<=0.05' or 'settling_time(0.05)<=6'"
    add("--spec", nargs="+", action="extend", default=[], metavar="BOUND", help=text)
    add("--no-pid", dest="pid", action="store_false", help="do not compare a design with its PID")
    add("--checkpoint", metavar="FILE", help="keep the progress here, and resume from it")
    add("--figure", metavar="FILE", help="save a fan chart and a histogram")
    add("--table", metavar="FILE", help="save a row for each run as CSV, up to 100,000")
    _devices_flag(parser)
    add = parser.add_argument_group("spreads, for a design or a twin").add_argument
    add("--gain", type=float, help="from this many times less gain to as many times more, as 1.4")
    add("--delay", type=float, metavar="SAMPLES", help="up to this much more dead time")
    add("--load", type=float, help="on each input, up to this share of its recorded range, as 0.05")


def build_parser() -> argparse.ArgumentParser:
    """Each command is run by the module of its name."""
    parser = _Parser(prog="lpvdpc", description="LPV data-driven predictive control.")
    commands = parser.add_subparsers(dest="command", required=True)
    route = (_excite, _record, _design, _run, _review, _export)
    for configure in (*route, _demo, _check, _fit, _step, _montecarlo):
        name, text = configure.__name__[1:], configure.__doc__ or configure.__name__
        command = commands.add_parser(name, help=text.splitlines()[0], description=text)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        configure(command)
    return parser
