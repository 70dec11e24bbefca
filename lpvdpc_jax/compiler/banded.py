"""A banded triangular solve for many right-hand sides. LAPACK's takes them one at a time."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from lpvdpc_jax.compiler.engine import Code
from lpvdpc_jax.compiler.memory import Buffer
from lpvdpc_jax.compiler.program import is_switched_on
from lpvdpc_jax.compiler.translation import Layout
from lpvdpc_jax.compiler.values import WIDTH, Place, Tensor, Unsupported, Value
from lpvdpc_jax.compiler.writer import Writer

_VECTORS = 4  # Of right-hand sides at a time, which hides the latency of each one's sum.


def _text() -> tuple[str, Layout]:
    """Its block holds three addresses and three sizes, so that one program serves all."""
    out, kind, group = Writer(plain=False), "double", _VECTORS * WIDTH
    given = out.allocate((6,), "i64", kept=True)

    def array(slot: int, step: int = 1) -> Tensor:
        buffer = Buffer(0, 0, 0, name=out.let(f"inttoptr i64 {given.at([slot])} to ptr"))
        return out.view(Place(buffer, 0, step), (2,), kind, wide=step > 1)

    def times(a: Value, b: Value) -> Value:
        return out.apply("mul nsw", "i64", a, b)

    with out.function("run"):
        band, sides, known, lanes = array(0), array(1), array(2, WIDTH), array(2)
        count, size, width = (given.at([slot]) for slot in range(3, 6))
        with out.loop(0, count, group) as first:
            own = out.intrinsic("smin", "i64", out.add(count, first.index, -1), group)

            def move(into_lanes: bool) -> None:
                with out.loop(0, size) as row, out.loop(0, own) as lane:
                    here = (lanes, [out.add(lane.index, row.index, group)])
                    there = (
                        sides,
                        [out.add(row.index, times(out.add(first.index, lane.index), size))],
                    )
                    target, (source, index) = (here, there) if into_lanes else (there, here)
                    out.put(*target, source.at(index))

            move(True)
            with out.loop(0, size) as row:
                i = row.index
                places = [out.add(k, i, _VECTORS) for k in range(_VECTORS)]
                oldest = out.intrinsic("smax", "i64", out.add(out.add(i, 1), width, -1), 0)
                with out.loop(
                    oldest, i, 1, [known.at([k]) for k in places], [kind] * _VECTORS
                ) as loop:
                    j = loop.index
                    share = out.apply(
                        "fneg", kind, band.at([out.add(times(j, width), out.add(i, j, -1))])
                    )
                    loop.values = [
                        out.intrinsic(
                            "fmuladd", kind, share, known.at([out.add(k, j, _VECTORS)]), x
                        )
                        for k, x in enumerate(loop.values)
                    ]
                for k, x in zip(places, loop.values, strict=True):
                    out.put(known, [k], x)
            move(False)
    text, sizes = out.finish()
    return text, Layout(sizes, 0, [], [])


@functools.cache
def _compiled() -> Any:
    try:
        return Code(_text, "banded").function("run")
    except Unsupported:  # The simulations that go with it say so.
        return None


def solve_banded(band: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For a matrix with ones on its diagonal, and `band[j, k]` in row `j + k` of column j.

    Each row of `sides` is one right-hand side, and may be overwritten.
    """
    band, sides = (np.ascontiguousarray(x, float) for x in (band, sides))
    assert len(band) == sides.shape[1]
    if not is_switched_on() or _compiled() is None:
        solve: Any = scipy.linalg.get_lapack_funcs("tbtrs", (band,))
        return solve(band.T, sides.T, "L", diag="U", overwrite_b=True)[0].T
    work = np.zeros((len(band), _VECTORS * WIDTH))
    addresses = [x.ctypes.data for x in (band, sides, work)]
    block = np.array([*addresses, *sides.shape, band.shape[1]], np.int64)
    _compiled()(block.ctypes.data)
    return sides
