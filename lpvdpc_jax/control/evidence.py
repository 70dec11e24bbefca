"""What a guard holds against each reading, in numbers and in words."""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

HEALTHY = 0.5
SPANS = 5  # Of the record, beyond which a set point counts as lost.


class Evidence(enum.IntEnum):
    SOUND = 0
    SUSPECT = 1
    IMPOSSIBLE = 2  # From here on, it is a fault.
    LOST = 3
    STUCK = 4


class Doubts(NamedTuple):
    """For each output. After a fault, they stay as they were then."""

    evidence: Array
    reading: Array
    expected: Array
    steps: Array  # For which that has lasted.


_SENTENCES = {
    Evidence.SUSPECT: "{name!r} read {reading:.5g}, where {expected:.5g} was expected.",
    Evidence.IMPOSSIBLE: (
        "For {steps} steps, {name!r} gave readings that the plant cannot have given: at last "
        "{reading:.5g}, where {expected:.5g} was expected."
    ),
    Evidence.LOST: "For {steps} steps, there was no reading of {name!r}.",
    Evidence.STUCK: (
        "{name!r} stayed at {reading:.5g}, while the inputs should have moved it to "
        "{expected:.5g}. Either its sensor or an actuator does not answer."
    ),
}


def in_words(doubts: Doubts, names: Sequence[str]) -> Iterator[str]:
    for name, (evidence, reading, expected, steps) in zip(names, np.array(doubts).T, strict=True):
        if evidence:
            sentence = _SENTENCES[Evidence(int(evidence))]
            yield sentence.format(name=name, reading=reading, expected=expected, steps=int(steps))


def lost_in_words(lost: Array | np.ndarray, names: Sequence[str]) -> Iterator[str]:
    """For outputs whose set points are `lost`, or are not."""
    for index in np.flatnonzero(lost).tolist():
        yield (
            f"The set point of {names[index]!r} counts as lost, so the last good one is held. It "
            f"must be a number within {SPANS} spans of the record, or within that output's limits."
        )


def health_in_words(health: float) -> Iterator[str]:
    if health < HEALTHY:
        yield (
            f"The plant has drifted from its record, and the health is {health:.2f}. Unless a "
            "passing load explains that, record the plant and design again."
        )
