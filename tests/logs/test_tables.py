"""HDF5 tables, Parquet, TDMS, and what is particular to worksheets."""

import sys
from datetime import timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from nptdms import ChannelObject, TdmsWriter

from lpvdpc_jax.logs.reader import read
from tests.support.logs import COUNT, T, U, Y, assert_record, at

STAMPS = np.array([at(t) for t in T], "datetime64[us]")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


@pytest.mark.parametrize("time", [T, STAMPS.astype("S")], ids=["seconds", "text"])
def test_hdf5_table(path, time):
    with h5py.File(path, "w") as file:
        file["run/log"] = np.rec.fromarrays([time, U, Y], names="time,volts,speed")
    assert_record(path, 0.002)
    assert_record(path, 0.002, u="run.log.volts", y=2)


def test_hdf5_as_pandas_saves_a_frame(path):
    with h5py.File(path, "w") as file:
        file["df/axis1"] = STAMPS.astype("datetime64[ns]").astype(np.int64)
        file["df/axis1"].attrs["kind"] = np.bytes_("datetime64")
        file["df/block0_items"] = np.array([b"volts", b"speed"])
        file["df/block0_values"] = np.c_[U, Y]
    assert_record(path, 0.002)


@pytest.mark.parametrize("index", [None, "time"])
@pytest.mark.parametrize("time", [T, STAMPS, STAMPS - STAMPS[0]], ids=["s", "dates", "elapsed"])
def test_parquet(path, time, index):
    frame = pd.DataFrame({"time": time, "volts": U, "speed": Y})
    (frame.set_index(index) if index else frame).to_parquet(path)
    assert_record(path, 0.002)


def test_parquet_cut_short(path):
    pd.DataFrame({"volts": U, "speed": Y}).to_parquet(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="Parquet file is damaged"):
        read(path, u="volts", y="speed")


def save_tdms(path, **channels):
    """Each channel is its values and its properties, and is written in two segments."""
    with TdmsWriter(str(path)) as writer:
        for half in (0, 1):
            writer.write_segment(
                [
                    ChannelObject("rig", name, np.array_split(values, 2)[half], properties)
                    for name, (values, properties) in channels.items()
                ]
            )


def waveform(step, start=0.0):
    return {"wf_increment": step, "wf_start_offset": 0.0, "wf_start_time": np.datetime64(at(start))}


def test_tdms_waveforms(path):
    save_tdms(path, volts=(U, waveform(0.002)), speed=(Y, waveform(0.002)))
    assert_record(path, 0.002, u="rig.volts", y="rig/speed")
    assert_record(path, None, time=None)


def test_tdms_waveforms_that_start_apart(path):
    save_tdms(path, volts=(np.r_[9, 9, U], waveform(0.25)), speed=(Y, waveform(0.25, 0.5)))
    assert_record(path, 0.25, ["2 of the 62 samples of 'rig.volts' were left out"])


@pytest.mark.parametrize("time", [(STAMPS, {}), (1000 * T, {"unit_string": "ms"})])
def test_tdms_channel_of_times(path, time):
    save_tdms(path, Time=time, volts=(U, waveform(1.0)), speed=(Y, waveform(1.0)))
    assert_record(path, 0.002)


@pytest.mark.parametrize(("start", "module"), [(b"PAR1", "pyarrow.parquet"), (b"TDSm", "nptdms")])
def test_missing_extra_is_named(write, monkeypatch, start, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "lpvdpc-jax\[formats\]"'):
        read(write(start + bytes(40)), u=0, y=1)


def save_sheet(path, rows, time_format="General"):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("log")
    for row in [("time", "volts", "speed", "power"), *rows]:
        sheet.append(row)
        sheet.cell(sheet.max_row, 1).number_format = time_format
    book.save(path)


def test_formulas_that_were_never_calculated(path):
    save_sheet(path, [(T[k], U[k], Y[k], f"=B{k + 2}*C{k + 2}") for k in range(COUNT)])
    assert_record(path, 0.002)
    with pytest.raises(ValueError, match="'power' holds formulas that were never calculated"):
        read(path, u="volts", y="power")


@pytest.mark.parametrize("time_format", ["[h]:mm:ss", "h:mm:ss"])
def test_elapsed_days_in_a_worksheet(path, time_format):
    days = [timedelta(hours=k) / timedelta(days=1) for k in range(COUNT)]
    save_sheet(path, zip(days, U, Y, strict=True), time_format)
    assert_record(path, 3600)
