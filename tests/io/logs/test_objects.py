"""Formats that a library decodes: MATLAB's objects, MDF and SysId's JSON."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal

from lpvdpc_jax.io.logs.reader import column_names, read_log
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
