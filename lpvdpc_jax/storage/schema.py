"""The keys of a saved design and of a saved twin. `docs/files.md` says what each holds.

The keys belong to the format and never change. If the code renames a field, name it here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from lpvdpc_jax.base.checks import require_type, stored
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.control.limits import DEFAULT_SLACK
from lpvdpc_jax.design.aims import Weights
from lpvdpc_jax.design.attempts import Work
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.figures import Figures, PricedRun, Stairs
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.design.saving import Saving
from lpvdpc_jax.design.settings import Family
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.design.verdict import Objection
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.learned import Learned
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.validation import Score, Validation
from lpvdpc_jax.prediction.equation import Equation, Scales
from lpvdpc_jax.screening.screen import Screening
from lpvdpc_jax.simulation.pid import PID
from lpvdpc_jax.storage.legacy import pid_in
from lpvdpc_jax.tuning.history import Tuned
from lpvdpc_jax.twin.ensemble import Ensemble, Errors
from lpvdpc_jax.twin.twin import Twin, as_twin


class _Part:
    """How one kind of object is stored, or `None` or a tuple in its place.

    `same` lists the keys that are named as their fields. Each other key is given its field, or the
    part that stores it, or both.
    """

    def __init__(self, make: Callable[..., Any], same: str, **others: Any) -> None:
        self._make = make
        self._keys: dict[str, Any] = {key: (key, None) for key in same.split()}
        for key, rule in others.items():
            rule = (key, rule) if isinstance(rule, _Part) else rule
            self._keys[key] = (rule, None) if isinstance(rule, str) else rule

    def written(self, value: Any) -> Any:
        if value is None or type(value) is tuple:
            return value and tuple(map(self.written, value))
        fields = ((key, getattr(value, name), part) for key, (name, part) in self._keys.items())
        return {key: part.written(field) if part else field for key, field, part in fields}

    def read(self, entry: Any, **given: Any) -> Any:
        """A key that an earlier version lacks leaves its field at the default."""
        if entry is None or type(entry) is tuple:
            return entry and tuple(map(self.read, entry))
        for key in self._keys.keys() & entry.keys():
            name, part = self._keys[key]
            given[name] = part.read(entry[key]) if part else entry[key]
        return self._make(**given)


_SCALES = _Part(Scales, "offset scale p_offset p_scale")
_EQUATION = _Part(
    Equation, "coefficients weights bias gains offset_gain named curves", scales=_SCALES
)
_ERRORS = _Part(Errors, "error disagreement noise drift model")
_TWIN = _Part(
    # Its arrays are indexed within a trace, which NumPy's cannot be.
    lambda **fields: jax.tree.map(stored, Ensemble(**fields)),
    "pole points recorded delays every hold growth names dt measured zones price cycle",
    equations=_EQUATION,
    errors=_ERRORS,
    innovations="kick",
    inputs="given",
)
_LOG = _Part(
    functools.partial(Screening, refusals=()),
    "experiments delays periods repairs responds feedback left_out averaged",
    rows="log",
    dt="log_dt",
)
_REQUEST = _Part(
    Brief,
    "limits bounds cost horizon risk safe measured zones own_slack references preview price",
    random_key="key",
)
_RECORD = _Part(Record, "experiments")
_PLANT = _Part(IdentifiedPlant, "delays noise drift every", equation=_EQUATION, record=_RECORD)
_SCORE = _Part(Score, "multi_step free_run diverged", simulated="_simulated")
_VALIDATION = _Part(Validation, "names dt", lpv=_SCORE, lti=_SCORE, measured="_measured")
_LEARNED = _Part(
    Learned,
    "predictor scheduling name delay observer dead_times",
    validation=_VALIDATION,
    linear=("_linear", _EQUATION),
    summary="_summary",
)
_START = _Part(Family, "hold", controller="start", weights=_Part(Weights, "tracking movement"))
_TUNING = _Part(
    Tuned,
    "controller initial_loss loss best_step history initial_steps_by_status steps_by_status device",
)
_PID = _Part(
    PID,
    "gain integral_time derivative_time filter_time set_point_weight inputs outputs "
    "p_range p_factors feedforward lead",
)
_STABILITY = _Part(Stability, "gain_margin lower_gain_margin phase_margin delay_margin delay_steps")
_SAVING = _Part(Saving, "share interval spread outside excess")
_OBJECTION = _Part(Objection, "reason remedy")
_TABLE, _STEPS = _Part(Table, "title rows header notes"), _Part(Stairs, "u y reference")
_TABLES = dict.fromkeys(
    (
        "performance",
        "transients",
        "stability",
        "limits",
        "margins",
        "pid",
        "candidates",
        "job",
        "specs",
        "bills",
    ),
    _TABLE,
)
_REPORT = _Part(
    Figures,
    "",
    **_TABLES,
    steps=("stairs", _STEPS),
    pid_steps=("pid_stairs", _STEPS),
    job_runs=_STEPS,
    pid_job_runs=_STEPS,
    priced_run=_Part(PricedRun, "price u y"),
)


def written(saved: Design | Twin) -> tuple[str, dict[str, Any]]:
    """Its kind and its content."""
    require_type(
        saved, "controller", Design | Twin, "a Controller, a Design or a Twin, after the path"
    )
    if isinstance(saved, Twin):
        return "twin", _TWIN.written(saved._ensemble)
    work = saved._work
    return "design", {
        "controller": saved.controller,
        "verdict": {
            "objections": _OBJECTION.written(work.objections),
            "margins": work.margins,
            "notes": saved._notes,
            "stability": _STABILITY.written(saved.stability),
            "saving": _SAVING.written(work.saving),
        },
        "request": _REQUEST.written(work.brief) | {"own_loss": work.own_loss},
        "log": _LOG.written(work.brief.screening) | {"source": _TABLE.written(saved._source)},
        "plant": _PLANT.written(work.family.plant),
        "learned": _LEARNED.written(saved.learned),
        "twin": _TWIN.written(work.twin) | {"allowed_points": work.allowed.points},
        "start": _START.written(work.family),
        "tuning": _TUNING.written(saved.tuned),
        "report": _REPORT.written(work.figures),
        "pid": _PID.written(work.pid),
    }


def read(kind: str, content: dict[str, Any]) -> Design | Twin:
    if kind == "twin":
        return as_twin(_TWIN.read(content))
    verdict, log = content["verdict"], _LOG.read(content["log"])
    plant, twin = _PLANT.read(content["plant"], screening=log), _TWIN.read(content["twin"])
    controller, report = content["controller"], _REPORT.read(content["report"])
    pid = _PID.read(content.get("pid"), like=controller)
    # Before version 3, only another value than the default counted as the user's.
    own_slack = bool(content["request"]["limits"].slack_weight != DEFAULT_SLACK)
    work = Work(
        _REQUEST.read(content["request"], screening=log, loss=None, own_slack=own_slack),
        _START.read(content["start"], plant=plant),
        replaced(twin, points=stored(content["twin"]["allowed_points"])),
        twin,
        _OBJECTION.read(verdict["objections"]),
        verdict["margins"],
        report,
        content["request"].get("own_loss", False),
        pid or (report.pid and pid_in(report.pid, controller)),
        _SAVING.read(verdict.get("saving")),
    )
    learned, tuned = (
        _LEARNED.read(content["learned"], _plant=plant),
        _TUNING.read(content["tuning"]),
    )
    stability, source = _STABILITY.read(verdict["stability"]), _TABLE.read(content["log"]["source"])
    found = (as_twin(twin), learned, tuned, stability, work, verdict["notes"], source)
    return Design(controller, *found)
