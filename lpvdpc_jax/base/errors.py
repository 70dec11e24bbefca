"""What the package raises and warns with, beyond Python's own."""


class DataWarning(UserWarning):
    """Something about a record that its owner should know, although work goes on."""


class Unusable(ValueError):
    """The record does not allow what was asked, although nothing is wrong with the call."""
