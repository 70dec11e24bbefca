"""Formats that a library decodes: MATLAB's objects, MDF and SysId's JSON."""

import gc
import json
import struct
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal

from lpvdpc_jax.logs.reader import column_names, read_log
from tests.support.logs import COUNT, T, U, Y, assert_record

with warnings.catch_warnings(action="ignore"):  # It sets an option that pandas has deprecated.
    from matio import save_to_mat
    from matio.utils.matclass import MatlabOpaque

STEPS, LEVELS = np.array([0, 11, 30, 47]), np.array([1.0, -1.0, 0.5, 2.0])
HELD = LEVELS[np.searchsorted(STEPS, np.arange(COUNT), "right") - 1]


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path):
    def save(**content):
        save_to_mat(tmp_path / "log.mat", content, version=request.param)
        return tmp_path / "log.mat"

    return save


def thing(kind, **properties):
    made = {k: np.atleast_2d(v) if np.isscalar(v) else v for k, v in properties.items()}
    return MatlabOpaque(made, kind)


def timeseries(data, times=None, name="unnamed", units="seconds", step=0.002):
    """MATLAB keeps even times as a start, an increment and a length."""
    info = {"Time_": np.zeros((0, 0)), "Start_": 0.0, "Increment_": step}
    info = info if times is None else {"Time_": times[:, None]}
    info = thing("tsdata.timemetadata", Units=units, Length=float(max(data.shape)), **info)
    return thing("timeseries", Name=name, Data_=data, TimeInfo=info)


def dataset(**signals):
    cell = np.empty((1, len(signals)), object)
    for k, (name, values) in enumerate(signals.items()):
        cell[0, k] = thing("Simulink.SimulationData.Signal", Name=name, Values=values)
    storage = thing("Simulink.SimulationData.Storage.RamDatasetStorage", Elements=cell)
    return thing("Simulink.SimulationData.Dataset", Name="logsout", Storage_=storage)


def assert_held(path):
    log = read_log(path, u="volts", y="speed")
    (data,) = log.experiments
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.c_[HELD, Y])
    assert data.dt == 0.002
    assert "held for up to 0.036 s" in log.notes[0]


def test_tables_and_timetables(saved):
    signals = {"volts": U, "speed": Y}
    assert_record(saved(run=pd.DataFrame({"Time": T} | signals)), 0.002)
    times = pd.to_timedelta(2 * np.arange(COUNT), "s").as_unit("s").rename("When")
    assert_record(saved(run=pd.DataFrame(signals, times)), 2)


def test_timeseries(saved):
    volts, speed = timeseries(U[:, None]), timeseries(Y[None, None], name="speed")
    assert_record(saved(volts=volts, ts=speed), 0.002)
    both = timeseries(np.c_[U, Y], units="minutes", step=0.5)
    assert_record(saved(ts=both), 30, u="ts[0]", y="ts[1]")


def test_a_dataset_holds_its_input_between_samples(saved):
    logs = dataset(volts=timeseries(LEVELS[:, None], T[STEPS]), speed=timeseries(Y[:, None]))
    assert_held(path := saved(logsout=logs))
    assert "logsout.speed" in column_names(path)


def test_objects_change_nothing_for_the_arrays_beside_them(saved, monkeypatch):
    path = saved(a=pd.DataFrame({"time": T, "speed": -Y, "load": U}), volts=U, speed=Y)
    assert_record(path, 0.002, u="load")
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_record(path, None)
    with pytest.raises(ImportError, match="extra 'formats'"):
        read_log(path, u="load", y="speed")


def test_what_is_not_read_is_named_with_a_way_out(saved, write):
    with pytest.raises(ValueError, match=r"'z' is a MATLAB iddata.*writetimetable"):
        read_log(saved(z=thing("iddata", Ts=0.1)), u="u", y="y")
    with pytest.raises(ValueError, match=r"WPILib.*CSV"):
        read_log(write(b"WPILOG\x00\x01\x00\x00\x00\x00"), u="u", y="y")


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_in_physical_units_with_a_held_input(version, tmp_path):
    with MDF(version=version) as mdf:
        counts, scaled = (LEVELS * 2).astype(np.int16), {"a": 0.5, "b": 0}
        mdf.append([Signal(counts, T[STEPS], name="volts", conversion=scaled)])
        mdf.append([Signal(Y, T, name="speed")])
        path = mdf.save(tmp_path / "log").rename(tmp_path / "log.dat")
    assert_held(path)


def test_an_invalid_sample_of_mdf_is_missing(tmp_path):
    with MDF() as mdf:
        speed = Signal(Y, T, name="speed", invalidation_bits=np.arange(COUNT) == 20)
        mdf.append([Signal(U, T, name="volts"), speed])
        path = mdf.save(tmp_path / "log.mf4")
    assert list(map(len, read_log(path, u="volts", y="speed").experiments)) == [20, 39]


def mdf_file(folder, *groups):
    with MDF(version="4.10") as mdf:
        for group in groups:
            mdf.append(group, common_timebase=True)
        return mdf.save(folder / "log.mf4", overwrite=True)


def worded(folder, raw, code, scale=None, ranges=False):
    """The outputs that are read of a channel in which this code is a word."""
    words = {"lower_0": code, "upper_0": code} if ranges else {"val_0": code}
    words |= {"text_0": "a word"} | ({"default_addr": scale} if scale else {})
    y = Signal(np.array(raw, "u2"), T, name="y", conversion=words)
    log = read_log(mdf_file(folder, [Signal(U, T, name="u"), y]), u="u", y="y")
    return [each.y[:, 0].tolist() for each in log.experiments]


COUNTS = 1 + np.arange(COUNT) % 7


@pytest.mark.parametrize("ranges", [False, True])
@pytest.mark.parametrize(("code", "a", "b"), [(65535, 0.5, -40), (255, 1, 0), (0, 0.5, -40)])
def test_a_word_among_the_numbers_of_mdf_is_missing(tmp_path, code, a, b, ranges):
    raw, values = np.where(np.arange(COUNT) == 20, code, COUNTS), (a * COUNTS + b).tolist()
    assert worded(tmp_path, raw, code, {"a": a, "b": b}, ranges) == [values[:20], values[21:]]


def test_a_word_for_a_state_or_for_zero_keeps_its_value(tmp_path):
    for scale, factor in [(None, 1), ({"a": 1, "b": 0}, 1), ({"a": 0.5, "b": 0}, 0.5)]:
        assert worded(tmp_path, COUNTS - 1, 0, scale) == [(factor * (COUNTS - 1)).tolist()]
    with pytest.raises(ValueError, match="holds no numbers"):
        worded(tmp_path, [255] * COUNT, 255, {"a": 0.5, "b": -40})


@pytest.mark.parametrize("pauses", [1, 4, 9])
def test_a_loggers_pauses_split_the_record_however_many(tmp_path, pauses):
    starts, rng = 60 * np.arange(pauses + 1)[:, None], np.random.default_rng(0)
    slow, fast = ((starts + step * np.arange(5 / step)).ravel() for step in (0.1, 0.01))
    u, y = Signal(rng.random(len(fast)), fast, name="u"), rng.random(len(slow))
    found = read_log(mdf_file(tmp_path, [u], [Signal(y, slow, name="y")]), u="u", y="y").experiments
    assert [each.y[:50, 0].tolist() for each in found] == y.reshape(-1, 50).tolist()
    assert max(map(len, found)) <= 51


@pytest.mark.parametrize("open_end", [False, True])
def test_mdf_from_a_logger_that_lost_its_power(tmp_path, open_end):
    path = mdf_file(tmp_path, [Signal(U, T, name="volts"), Signal(Y, T, name="speed")])
    data = bytearray(path.read_bytes())
    data[:8], data[60:62], group = b"UnFinMF ", struct.pack("<H", 5), data.find(b"##CG")
    links = struct.unpack_from("<Q", data, group + 16)[0]
    struct.pack_into("<Q", data, group + 32 + 8 * links, 0)  # The count of records.
    if open_end:  # The records come last, their block has no length yet, and one is cut short.
        at, empty = data.find(b"##DT"), b"##DT" + struct.pack("<IQQ", 0, 24, 0)
        struct.pack_into("<Q", data, data.find(b"##DG") + 40, len(data))
        data += empty + data[at + 24 : at + 24 * (COUNT + 1)] + bytes(10)
    path.write_bytes(data)
    assert_record(path, 0.002)
    assert path.read_bytes() == data


def test_a_cut_mdf_file_is_refused_without_a_traceback(tmp_path, monkeypatch):
    path, unraised = mdf_file(tmp_path, [Signal(U, T, name="u")]), []
    path.write_bytes(path.read_bytes()[:900])
    monkeypatch.setattr(sys, "unraisablehook", unraised.append)
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read_log(path, u="u", y="u")
    gc.collect()
    assert not unraised


def test_each_test_of_sysid_is_an_experiment(write):
    tests = {"fast-backward": 90, "fast-forward": 60, "slow-backward": 30, "slow-forward": 3}
    content = {
        name: np.c_[T + start, U + start, 0 * Y, Y].tolist() for name, start in tests.items()
    }
    path = write(json.dumps(content | {"sysid": True, "test": "Simple"}, indent=1))
    found = read_log(path, u="voltage", y="velocity").experiments
    for data, start in zip(found, (3, 30, 60, 90), strict=True):
        np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.c_[U + start, Y])
        assert data.dt == 0.002
