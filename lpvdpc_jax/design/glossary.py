"""What the report's figures of merit mean."""

# The words must follow the constants that they describe.
# pyright: reportPrivateUsage=false

import numpy as np

from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.design.aims import _ABSOLUTE, _TRAVEL, weights_of
from lpvdpc_jax.design.attempts import Work
from lpvdpc_jax.plants.replica import _RANGE_MARGIN


def range_note() -> str:
    return (
        '"Left the recorded range" is the share of runs in which some input or output went beyond '
        f"the least or the most that the log has of it, by over {100 * _RANGE_MARGIN:g} % of that "
        "range. The twin is a guess out there, so the figures of those runs are less sure. If "
        "the share is high, record over a wider range, or narrow the limits."
    )


def loss_table(work: Work) -> Table:
    """The terms of `loss_of`."""
    brief, twin, _ = work.model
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
        moves = _ABSOLUTE * _TRAVEL * twin.hold * np.sqrt(movement / twin.every)
        origin = "The weights scale each signal by its recorded span, so the loss has no unit."
    outputs = [
        f"{name} {'beyond its zone' if i in twin.zones else '− set point'}"
        for i, name in enumerate(twin.names.y)
    ]
    rows = list(zip(outputs, tracking, errors, strict=True))
    rows += [(f"change of {twin.names.u[i]} in a step", movement[i], moves[i]) for i in twin.moved]
    formula = "The loss of a run is the mean over its steps of a·x² + b·|x|, summed over the rows."
    return Table("The loss", rows, ("x", "a", "b"), [f"{formula} {origin}", use])
