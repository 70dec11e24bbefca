"""Specifications as a command line gives them."""

import re
from collections.abc import Sequence

from lpvdpc_jax import metrics
from lpvdpc_jax.simulation.metrics import Spec

_NAMES = ("overshoot", "settling_time", "rise_time", "absolute_error", "peak_excess", "travel")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SPEC = re.compile(rf"({'|'.join(_NAMES)}) *(?:\((.*)\))? *(<=|>=|<|>|=) *({_NUMBER})")


def _spec(text: str) -> Spec:
    if not (found := _SPEC.fullmatch(text)):
        raise ValueError(
            f"--spec {text!r} is not a metric with a bound. Give, in quotes, such as "
            f"'overshoot<=0.05' or 'settling_time(0.05, level)<=6', from {', '.join(_NAMES)}."
        )
    name, output, relation, bound = found.groups("")
    first, _, rest = output.partition(",")
    has_band = name == "settling_time" and re.fullmatch(_NUMBER, first.strip())
    band, output = ([float(first)], rest.strip()) if has_band else ([], output.strip())
    metric = getattr(metrics, name)(
        *band, output=int(output) if output.isdecimal() else output or None
    )
    return metric._spec("<=" if relation == "=" else relation, float(bound))


def specs_from(texts: Sequence[str]) -> dict[str, Spec]:
    """Each is named by its own text."""
    return {text.strip(): _spec(text.strip()) for text in texts}
