"""A table with a row for each change, and tables that only look like one."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from lpvdpc_jax.logs.reader import read_log


def plant(noise=0.03, digits=1, count=6000):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 10, count // 200).round(), 200)
    y = lfilter([0, 0.03], [1, -0.97], u) + noise * rng.normal(size=count)
    other = np.cumsum(rng.random(count) < 0.2)
    return pd.DataFrame({"time": 2.0 * np.arange(count), "u": u, "y": y.round(digits), "x": other})


def changes(frame, columns=("u", "y")):
    return frame[frame[list(columns)].diff().ne(0).any(axis=1)]


def blanks(frame):
    return changes(frame.where(frame.diff().ne(0)).dropna(subset=["u", "y"], how="all"), ["time"])


@pytest.mark.parametrize("noise", [0.0, 0.03, 0.2])
@pytest.mark.parametrize("export", [changes, blanks, lambda frame: changes(frame, "uyx")])
def test_it_is_read_on_the_grid_of_its_scan(export, noise):
    whole = plant(noise)
    log = read_log(frame := export(whole), u="u", y="y")
    (data,) = log.experiments
    assert (data.dt, len(data)) == (2, frame.index[-1] + 1)
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), whole[["u", "y"]][: len(data)])
    assert "logged only when they changed" in log.notes[0]


def test_stamps_with_no_scan_need_a_dt():
    frame = changes(plant())
    frame = frame.assign(time=frame.time + np.random.default_rng(1).uniform(0, 1.9, len(frame)))
    with pytest.raises(ValueError, match="Give dt"):
        read_log(frame, u="u", y="y")
    (data,) = read_log(frame, u="u", y="y", dt=4).experiments
    assert data.dt == 4 and abs(len(data) - 3000) < 10


def test_an_outage_still_splits_it():
    whole = plant()
    end = 3000 + np.argmax(np.abs(whole.y[3000:] - whole.y[2999]) > 3)
    first, second = read_log(changes(whole.drop(range(3000, end))), u="u", y="y").experiments
    assert abs(len(first) - 3000) < 20 and abs(len(second) - (6000 - end)) < 20


def test_a_lone_missing_value_is_not_held_over():
    frame = changes(plant()).copy()
    frame.loc[row := frame.index[900], "y"] = np.nan
    assert len(read_log(frame, u="u", y="y").experiments[0]) == row


@pytest.mark.parametrize(("noise", "digits"), [(0.2, 6), (0.0, 6), (0.0, 2), (0.03, 1)])
def test_lost_rows_and_cells_are_not_filled_in(noise, digits):
    whole, kept = plant(noise, digits), np.random.default_rng(2).random(6000) > 0.1
    for lossy in (whole[kept], whole.assign(y=whole.y.where(kept))):
        assert len(read_log(lossy, u="u", y="y").experiments) > 400
