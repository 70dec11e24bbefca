"""A controller's output limits one by one, whether of the box or of the polytope."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import first_limits


class Face(NamedTuple):
    """`normal @ y <= offset`, at the first step of the horizon."""

    label: str
    normal: np.ndarray
    offset: float
    margin: float  # How far inside it the controller plans.
    room: float  # The distance to the opposite limit.
    place: tuple[int, ...]  # Of its margin: in `backoff` as (side, output), or in `face_backoff`.


def faces_of(controller: Controller) -> list[Face]:
    """The finite ones."""
    shape, limits, faces = sizes_of(controller.predictor), first_limits(controller), []
    margins = _backoffs(limits, shape.ny)
    if limits.y is not None:
        box, own = np.asarray(limits.y)[:, 0], margins["backoff"]
        for side, i in np.argwhere(np.isfinite(box)).tolist():
            sign, bound, room = 2 * side - 1, box[side, i], box[1, i] - box[0, i]
            label = f"{shape.names.y[i]} {('at least', 'at most')[side]} {bound:.4g}"
            normal = sign * np.eye(shape.ny)[i]
            faces.append(Face(label, normal, sign * bound, own[side, i], room, (side, i)))
    if limits.y_polytope is not None:
        normals, offsets = np.asarray(limits.y_polytope[0]), np.asarray(limits.y_polytope[1])[0]
        for i in np.flatnonzero(np.isfinite(offsets)).tolist():
            label, own = f"face {i} of the output polytope", margins["face_backoff"]
            faces.append(Face(label, normals[i], offsets[i], own[i], np.inf, (i,)))
    return faces


def _backoffs(limits: Limits, ny: int) -> dict[str, np.ndarray]:
    """Each kind of margin that these limits can have, in its full shape."""
    shapes = {"backoff": (2, ny)} if limits.y else {}
    shapes |= {"face_backoff": (len(limits.y_polytope[0]),)} if limits.y_polytope else {}
    given = {name: getattr(limits, name) for name in shapes}
    return {name: np.full(shapes[name], 0.0 if v is None else v) for name, v in given.items()}


def with_margins(limits: Limits, faces: Sequence[Face]) -> Limits:
    """The limits with these faces' margins in place of their own."""
    margins = _backoffs(limits, len(faces[0].normal))
    for face in faces:
        margins["backoff" if len(face.place) == 2 else "face_backoff"][face.place] = face.margin
    return replaced(limits, **{name: stored(each) for name, each in margins.items()})
