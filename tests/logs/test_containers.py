"""Valid files with something unusual in them, each with its rows and sampling time."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from nptdms import ChannelObject, TdmsWriter
from pyarrow.parquet import write_table

from lpvdpc_jax.logs.reader import read_log

K, START = np.arange(40), np.datetime64("2024-03-01T12:00:00", "us")
U, Y = np.random.default_rng(0).random((2, 40))


def found(path, u="u", y="y"):
    return [(len(each), each.dt) for each in read_log(path, u=u, y=y).experiments]


def wave(group, name, after=0.0, step=0.1, **more):
    start = START + np.timedelta64(round(1e6 * after), "us")
    timing = {"wf_increment": step, "wf_start_offset": 0.0, "wf_start_time": start}
    return ChannelObject(group, name, {"u": U, "y": Y}[name], timing | more)


def both(**timing):
    return [wave("g", name, **timing) for name in "uy"]


@pytest.fixture
def tdms(tmp_path):
    def write(*segments):
        with TdmsWriter(tmp_path / "a.tdms") as file:
            for segment in segments:
                file.write_segment(segment)
        return tmp_path / "a.tdms"

    return write


def test_a_pause_splits_a_waveform_and_jitter_does_not(tdms):
    assert found(tdms(both(), both(after=600))) == [(40, 0.1)] * 2
    assert found(tdms(both(), both(after=4.03), both(after=7.98))) == [(120, 0.1)]
    assert found(tdms(both(), both())) == [(80, 0.1)]


def test_a_change_of_rate_is_named(tdms):
    with pytest.raises(ValueError, match=r"from 0\.1 s to 0\.01 s at row 40"):
        found(tdms(both(), both(step=0.01)))


def test_stamps_beside_a_waveform(tdms):
    stamps = ChannelObject("a", "Time", START + (K * 100_000).astype("m8[us]"))
    assert found(tdms([stamps, ChannelObject("a", "u", U), wave("b", "y")])) == [(40, 0.1)]
    assert found(tdms([*both(), ChannelObject("g", "Start", np.full(40, START))])) == [(40, 0.1)]


def test_an_offset_has_the_waveforms_unit(tdms):
    unit = {"step": 100.0, "wf_xunit_string": "ms"}
    path = tdms([wave("a", "u", **unit), wave("b", "y", **unit, wf_start_offset=200.0)])
    (data,) = read_log(path, u="u", y="y").experiments
    assert data.dt == 0.1 and np.array_equal(np.hstack([data.u, data.y]).T, [U[2:], Y[:38]])


@pytest.mark.parametrize(
    ("columns", "dt"),
    [
        ({"time": 0.1 * K, "other": pa.array(K + 1, pa.time64("ns"))}, 0.1),
        ({"time": pa.array(K * 10**6, pa.timestamp("us", "W. Europe Standard Time"))}, 1),
    ],
)
def test_parquet_columns_that_pandas_lacks(columns, dt, tmp_path):
    write_table(pa.table({"u": U, "y": Y} | columns), tmp_path / "a.parquet")
    assert found(tmp_path / "a.parquet") == [(40, dt)]


@pytest.mark.parametrize(
    ("good", "bad"),
    [(0, 2147483648), (0, -2144075776), ("0x00000000", "0x80340000"), ("No Error", "Timeout")],
)
def test_a_bad_status_is_a_missing_row(good, bad, write):
    rows = [f"u,{k},{U[k]},{good}\ny,{k},{50 + Y[k]},{good}" for k in K]
    rows[20] = f"u,20,0.5,{good}\ny,20,0,{bad}"
    log = read_log(write("\n".join(["tag,time,value,Status", *rows, ""])), u="u", y="y")
    assert [len(each) for each in log.experiments] == [20, 19]
    assert min(each.y.min() for each in log.experiments) > 50


def test_labels_that_repeat_take_their_sections_names(write):
    lines = (
        f"Stats {k}.0: {f'job={k} ' * (k >= 15)}bed: temp=40 duty=0.5 "
        f"nozzle: temp={Y[k]:.3f} duty={U[k]:.3f}\n"
        for k in range(40)
    )
    (data,) = read_log(path := write("".join(lines)), u="nozzle.duty", y="nozzle.temp").experiments
    assert data.dt == 1
    assert read_log(path, u=4, y=3).experiments[0].names == data.names
    np.testing.assert_allclose(np.hstack([data.u, data.y]).T, [U, Y], atol=5e-4)


def test_an_hdf5_file_that_a_logger_has_open_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f['u'] = f['y'] = [1.0, 2.0, 3.0]"
    command = [sys.executable, "-c", f"{code}; f.flush(); print(flush=True); input()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, tmp_path / "a.h5"], **pipes) as logger:
        logger.stdout.readline()
        with pytest.raises(ValueError, match="open in another program"):
            found(tmp_path / "a.h5")
        logger.communicate(b"\n")
    assert found(tmp_path / "a.h5") == [(3, None)]
