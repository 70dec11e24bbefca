import numpy as np
import pytest

from lpvdpc_jax.logs.reader import column_names, read, read_log

# File: columns, rows, dt, and the first value of y.
RECORDS = {
    "rigs/disc.csv": (dict(u="u", y="th"), 35_000, None, 0.0),
    "rigs/disc.mat": (dict(u="u", y="th"), 35_000, None, 0.0),
    "rigs/disc.npz": (dict(u="u", y="th"), 35_000, None, 0.0),
    "rigs/tanks.csv": (dict(u="uEst", y="yEst"), 1024, None, 5.205),
    "rigs/tclab_random.txt": (dict(u=[1, 2], y="temperature 1"), 201, 3, 21.09),
    "rigs/tclab_steps.txt": (dict(u="Heater 1 (%)", y="Temperature 1"), 599, 1, 20.83),
    "rigs/dryer.dat": (dict(u=0, y=1), 1000, None, 4.7660989),
    "logs/labview.lvm": (dict(u="F", y=["m_1", "m_2"]), 16_384, None, 0.234571),
    "logs/utf16_preamble.txt": (dict(u="Furnace", y="Sample"), 13_002, 0.3, 53.444034),
    "logs/scope_units_row.csv": (dict(u=1, y="Channel B", time=0), 7817, 2.56e-6, 2.039552),
    "logs/reflow_oven.log": (dict(u="PWM controller", y="Oven temperature"), 1441, 0.5, 28.75),
}


@pytest.mark.parametrize("name", RECORDS)
def test_measured_file_is_read_whole(measured, name):
    columns, rows, dt, first = RECORDS[name]
    log = read_log(measured / name, **columns)
    (data,) = log.experiments
    assert (len(data), log.rows, log.notes) == (rows, rows, ())
    assert data.dt == (dt and pytest.approx(dt, rel=2e-3))
    assert data.y[0, 0] == first
    assert column_names(measured / name) == log.columns


def test_disc_files_give_the_same_arrays(measured):
    with np.load(measured / "rigs/disc.npz") as expected:
        for suffix in ("csv", "mat", "npz"):
            data = read(measured / f"rigs/disc.{suffix}", u="u", y="th")
            np.testing.assert_array_equal(data.u[:, 0], expected["u"])
            np.testing.assert_array_equal(data.y[:, 0], expected["th"])
