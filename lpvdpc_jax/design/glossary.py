"""What the report's terms and figures of merit mean."""

# The words must follow the constants that they describe.
# pyright: reportPrivateUsage=false

import numpy as np

from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.design.aims import _ABSOLUTE, _BILL, _TRAVEL, samples_a_set_point, weights_of
from lpvdpc_jax.design.attempts import Work
from lpvdpc_jax.design.pricing import OUTSIDE, TRAVEL
from lpvdpc_jax.twin.ensemble import _RANGE_MARGIN

_TERMS = {
    "record": "The log, without the samples that were left out.",
    "held out": "Not used in a fit, so that the fit can be judged on it.",
    "predictor": "The fitted difference equation with which the controller looks ahead.",
    "LTI, LPV": "Linear with constant coefficients, or with ones that vary with the scheduling.",
    "scheduling": "Signals that tell the operating point. Learned ones are functions of u and y.",
    "twin": "A simulated plant: five models, each fitted without another fifth of the record.",
    "draw": "One random choice of such a model, with its noise, loads and set points.",
    "load": "A disturbance that acts as an input does.",
    "past, horizon": "The samples that the controller remembers, and those that it plans for.",
    "observer": "The Kalman filter that smooths the readings and estimates a lasting load.",
    "offset-free": "With integral action, so that a lasting load leaves no error.",
    "Q, R, rate": "The weights of the squared error, of the input, and of the input's change.",
    "ActiveSet": "The solver of the quadratic program that gives each plan.",
    "preview": "The future of the reference, p, measured loads and a price, told at each step.",
    "guard": "The part of the controller that tells a failed sensor from a disturbance.",
}
TERMS = Table("", list(_TERMS.items()))


def range_note() -> str:
    return (
        '"Left the recorded range" is the share of runs in which some input or output went beyond '
        f"the least or the most that the log has of it, by over {100 * _RANGE_MARGIN:g} % of that "
        "range. The twin is a guess out there, so the figures of those runs are less sure. If "
        "the share is high, record over a wider range, or narrow the limits."
    )


def price_loss_table(work: Work) -> Table | None:
    """The terms of `Stakes.loss`."""
    if work.saving is None or work.own_loss:
        return None
    rows = [
        ("the bill, as a share of that for the record's mean inputs", 1.0),
        ("the mean distance outside a band, as a share of it", OUTSIDE),
        ("an input's travel in a cycle, as a share of its range", TRAVEL),
    ]
    note = "The tuning makes their sum small. Each bill counts from the least within the limits."
    note += f" It is added to the loss below {_BILL:g} times." * (not work.brief.aimless)
    return Table("The loss for a price", rows, ("term", "weight"), [note])


def loss_table(work: Work) -> Table:
    """The terms of `loss_of`."""
    brief, twin = work.brief, work.allowed
    use = (
        "The tuning makes it small. It compares controllers on this twin, and not one design "
        'with another. "Worst tenth" is the loss that one run in ten exceeds.'
    )
    if work.own_loss:
        return Table("The loss", [("defined by", "the function given as loss")], notes=[use])
    tracking, movement = weights_of(brief, twin)
    errors, moves = np.zeros_like(tracking), np.zeros_like(movement)
    origin = "The weights are those of the given cost."
    if brief.cost is None:
        errors = _ABSOLUTE * np.sqrt(tracking)
        moves = (
            _ABSOLUTE * _TRAVEL * samples_a_set_point(brief, twin) * np.sqrt(movement / twin.every)
        )
        origin = "The weights scale each signal by its recorded span, so the loss has no unit."
        origin += " An output's span is that of the reference." * bool(brief.references)
    outputs = [
        f"{name} {'beyond its zone' if i in twin.zones else '− set point'}"
        for i, name in enumerate(twin.names.y)
    ]
    rows = list(zip(outputs, tracking, errors, strict=True))
    rows += [(f"change of {twin.names.u[i]} in a step", movement[i], moves[i]) for i in twin.moved]
    formula = "The loss of a run is the mean over its steps of a·x² + b·|x|, summed over the rows."
    return Table("The loss", rows, ("x", "a", "b"), [f"{formula} {origin}", use])
