"""A step's time against the horizon, while limits on the rate and the output bind."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import daqp
import highspy
import numpy as np
import scipy.linalg
import scipy.sparse

import lpvdpc_jax as dpc
from benchmarks.report import table
from benchmarks.stores import DAY, STORES, tariff
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.control import ways
from lpvdpc_jax.prediction.learned import LearnedPredictor

HORIZONS = (48, 96, 192, 384)
_HOUSE, _STEPS = STORES["house"], 4 * DAY
_BOX, _BAND, _RATE, _MOVES = (-1.75, 4.25), (-1.5, 1.5), 0.5, 0.01  # About its point of rest.


def _equation() -> tuple[np.ndarray, np.ndarray]:
    a, b, _ = _HOUSE.matrices()
    of_y = np.poly(a)[1:]
    return of_y, np.array([b[0], (a @ b)[0] + of_y[0] * b[0]])


def controller(horizon: int, priced: bool, learned: bool = False, **options: Any) -> dpc.Controller:
    """Without a price it follows a reference beyond the band. A learned one has a weak curve."""
    a, b = _equation()
    predictor: Any = dpc.ModelPredictor(dpc.InputOutputModel(a[:, None], b[:, None]), horizon)
    if learned:
        schedule, coefficients = dpc.Schedule(["y"]), np.zeros((1, 2, 3, 2))
        coefficients[0, :, 1, 0], coefficients[0, :, 2, 0] = b[::-1], -a[::-1]
        coefficients[0, :, 1, 1] = 0.01 * b[::-1]
        data = dpc.Trajectory(*np.random.default_rng(0).uniform(-3, 3, (2, 2 * horizon)))
        dictionary = dpc.DataDictionary(data.with_schedule(schedule), 2, horizon)
        predictor = LearnedPredictor(dictionary, coefficients, schedule)
    cost = dpc.Cost(0.0, price=1.0) if priced else dpc.Cost(1.0, rate=_MOVES)
    limits = dpc.Limits(_BOX, _BAND, (-_RATE, _RATE))
    return dpc.Controller(predictor, cost, limits, **{"solver": dpc.ActiveSet()} | options)


def _loop(step: Callable[..., float], horizon: int, priced: bool) -> tuple[float, np.ndarray]:
    """The mean time of `step(past u and y, preview)` in µs, and the inputs."""
    rng, (a, b), times = np.random.default_rng(0), _equation(), []
    ahead = tariff(_STEPS + max(HORIZONS), rng)
    ahead = ahead if priced else 2 * np.sign(np.sin(np.arange(len(ahead)) * 2 * np.pi / DAY + 0.1))
    u, y = [0.0, 0.0], [0.0, 0.0]
    for k in range(_STEPS):
        preview, began = ahead[k : k + horizon], time.perf_counter()
        u.append(step(u, y, preview))
        times.append(time.perf_counter() - began)
        y.append(b @ u[:-3:-1] - a @ y[:-3:-1])
    return 1e6 * float(np.mean(times[1:])), np.array(u)


def _best(make: Callable[[], Any], horizon: int, priced: bool) -> tuple[float, np.ndarray]:
    return min((_loop(make(), horizon, priced) for _ in range(3)), key=lambda each: each[0])


def ours(horizon: int, priced: bool, **options: Any) -> tuple[float, np.ndarray]:
    rest = dpc.Trajectory(np.zeros(2), np.zeros(2))
    loop = dpc.RealTime(controller(horizon, priced, **options), rest)

    def make() -> Callable[..., float]:
        loop.reset(rest)
        if priced:
            return lambda u, y, ahead: loop.step(y[-1], 0.0, price=ahead)[0][0]
        return lambda u, y, ahead: loop.step(y[-1], ahead)[0][0]

    return _best(make, horizon, priced)


def condensed(horizon: int, **options: Any) -> tuple[float, np.ndarray]:
    """By the dual active-set method, which short plans get."""
    with mock.patch.object(ways, "_SOLVES", np.inf):
        return ours(horizon, False, solver=dpc.ActiveSet(10**5), **options)  # It is traced anew.


def _daqp(horizon: int, priced: bool) -> Callable[..., float]:
    """On the condensed problem, which keeps its factors and its active set."""
    (a, b), n = _equation(), horizon
    of_y, of_u = (
        scipy.linalg.toeplitz(np.pad(x, (0, n - len(x))), np.zeros(n)) for x in (np.r_[1, a], b)
    )
    inverse, changes = np.linalg.inv(of_y)[:-1], np.eye(n) - np.eye(n, k=-1)
    gain, model = inverse @ of_u, daqp.Model()
    lower, upper = np.repeat([_BOX, (-_RATE, _RATE), _BAND], [n, n, n - 1], axis=0).T
    hessian = np.zeros((n, n)) if priced else gain.T @ gain + _MOVES * changes.T @ changes
    model.setup(hessian, np.ones(n), np.vstack([changes, gain]), upper.copy(), lower.copy())
    shift = np.zeros(len(lower))

    def step(u: list[float], y: list[float], ahead: np.ndarray) -> float:
        free = inverse[:, :2] @ (b[1] * u[-1] - a[0] * y[-1] - a[1] * y[-2], -a[1] * y[-1])
        shift[n], shift[2 * n :] = -u[-1], free
        gradient = ahead.copy() if priced else (free - ahead[1:]) @ gain
        gradient[0] -= 0 if priced else _MOVES * u[-1]
        model.update(f=gradient, bupper=upper - shift, blower=lower - shift)
        x, _, flag, _ = model.solve()
        return x[0] if flag > 0 else u[-1]

    return step


def _highs(horizon: int, priced: bool) -> Callable[..., float]:
    """The simplex method on the sparse problem, from the last basis."""
    (a, b), n, highs = _equation(), horizon, highspy.Highs()
    of_u, of_y, changes = (
        scipy.sparse.diags(x, -np.arange(len(x)), (n, n)) for x in (-b, np.r_[1, a], [1.0, -1.0])
    )
    rows = scipy.sparse.csr_matrix(scipy.sparse.bmat([[of_u, of_y], [changes, None]]))
    lower, upper = np.repeat([_BOX, _BAND, (-np.inf, np.inf)], [n, n - 1, 1], axis=0).T
    highs.setOptionValue("output_flag", False)
    highs.addVars(2 * n, lower.copy(), upper.copy())
    ends = np.repeat([0, _RATE], n)
    highs.addRows(2 * n, -ends, ends, rows.nnz, rows.indptr, rows.indices, rows.data)
    columns = np.arange(n, dtype=np.int32)

    def step(u: list[float], y: list[float], ahead: np.ndarray) -> float:
        for row, known in enumerate((b[1] * u[-1] - a[0] * y[-1] - a[1] * y[-2], -a[1] * y[-1])):
            highs.changeRowBounds(row, known, known)
        highs.changeRowBounds(n, u[-1] - _RATE, u[-1] + _RATE)
        highs.changeColsCost(n, columns, ahead)
        highs.run()
        return highs.getSolution().col_value[0]

    return step


@one_blas_thread()
def measure(folder: Path) -> str:
    found = {
        "A price": [ours(n, True) for n in HORIZONS],
        "A price: DAQP": [_best(lambda n=n: _daqp(n, True), n, True) for n in HORIZONS],
        "A price: HiGHS": [_best(lambda n=n: _highs(n, True), n, True) for n in HORIZONS],
        "A price, learned": [ours(n, True, learned=True) for n in HORIZONS],
        "A price, `moves=12`": [ours(n, True, moves=12) for n in HORIZONS],
        "A reference": [ours(n, False) for n in HORIZONS],
        "A reference: DAQP": [_best(lambda n=n: _daqp(n, False), n, False) for n in HORIZONS],
        "A reference: condensed": [condensed(n) for n in HORIZONS[:3]],
        "A reference, learned": [ours(n, False, learned=True) for n in HORIZONS],
        "A reference, learned: condensed": [condensed(n, learned=True) for n in HORIZONS[:3]],
    }
    rows = []
    for name, each in found.items():
        times, own = [time for time, _ in each], found[name.split(":")[0]]
        power = np.polyfit(np.log(HORIZONS[: len(times)]), np.log(times), 1)[0]
        rival = (f"{times[1] / own[1][0]:.1f}", float(np.abs(each[1][1] - own[1][1]).max()))
        cells = [*times, *[""] * (len(HORIZONS) - len(times)), f"{power:.2f}"]
        rows.append((name, *cells, *(("", "") if each is own else rival)))
    header = ("Mean µs a step at horizon", *map(str, HORIZONS), "Power")
    return table((*header, "Over ours at 96", "Difference in u"), rows)
