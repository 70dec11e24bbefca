"""`design` for a price, against linear programs that know the true model and state."""

import dataclasses
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import alone, table
from benchmarks.stores import DT, STORES, Store

RECORDS = 3


class Result(NamedTuple):
    trusted: float
    horizon: float
    bill: float
    outside: float
    with_more_gain: float  # The same.
    claimed: float
    saved: float
    seconds: float


def design_for(store: Store, seed: int, **options: Any) -> dpc.Design:
    u, load, y = store.record(seed)
    data, limits = dpc.Trajectory(np.c_[u, load], y, dt=DT), dpc.Limits((0, store.most), store.band)
    asked = {"measured": [1], "zones": [0], "price": store.prices(seed), "preview": True}
    return dpc.design(data, limits, **asked | options, progress=False)


def tracked(store: Store, loop: dpc.RealTime, rest: dpc.Trajectory, flat: Any = None) -> Any:
    """The task's bill and its distance outside the band."""
    loop.reset(rest)

    def policy(y: float, load: np.ndarray, price: np.ndarray, _: Any) -> float:
        return loop.step(y, disturbance=load, price=price if flat is None else flat)[0][0]

    return store.track(policy)


def with_gain(store: Store, gain: float) -> Store:
    """About its point of rest, which the load then keeps."""
    rates, n = np.array(store.rates), len(store.x0)
    rates[:, n + 1] -= (gain - 1) * rates[:, n] * store.u0 / store.load[0]
    rates[:, n] *= gain
    return dataclasses.replace(store, rates=tuple(map(tuple, rates)))


def judged(store: Store, result: dpc.Design, seconds: float = 0.0) -> Result:
    controller, point = result.controller, ([store.u0, store.load[0]], store.x0[:1])
    rest = dpc.Trajectory(*(np.tile(each, (controller.predictor.past, 1)) for each in point))
    loop, claimed = dpc.RealTime(controller, rest), result.saving.share
    (bill, outside), flat = (tracked(store, loop, rest, x) for x in (None, controller.cost.price))
    stronger = tracked(with_gain(store, 1.3), loop, rest)[1]
    found = (bill, outside, stronger, claimed, 1 - bill / flat[0], seconds)
    return Result(float(result.trusted), controller.predictor.horizon, *found)


def designed(name: str, seed: int) -> Result:
    began, result = time.perf_counter(), design_for(STORES[name], seed)
    return judged(STORES[name], result, time.perf_counter() - began)


def measure(folder: Path) -> str:
    rows = []
    for name, store in STORES.items():
        least, cheapest = (store.track(store.ideal(priced))[0] for priced in (False, True))
        for seed in range(RECORDS):
            found = Result(*alone(__name__, f"designed({name!r}, {seed})"))
            shares = ((least - found.bill) / (least - cheapest), *found[3:7])
            cells = (f"{100 * x:.{n}f} %" for x, n in zip(shares, (1, 3, 3, 1, 1), strict=True))
            verdict = "trusted" if found.trusted else "refused"
            rows.append(
                (f"{name} {seed}", verdict, f"{found.horizon:.0f}", *cells, f"{found.seconds:.0f}")
            )
    header = ("Record", "Verdict", "Horizon", "Of the possible saving", "Outside the band")
    return table((*header, "With 30 % more gain", "Saving: claimed", "True", "Seconds"), rows)
