"""MATLAB files as Simulink, dSPACE and Modelica tools lay them out."""

import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from lpvdpc_jax.logs.reader import column_names, read, read_log
from tests.support.logs import COUNT, T, U, Y, assert_record


def save_v5(path, content):
    def convert(value):
        if isinstance(value, list):
            rows = [tuple(map(convert, item.values())) for item in value]
            return np.array(rows, [(field, "O") for field in value[0]])[None]
        return {k: convert(v) for k, v in value.items()} if isinstance(value, dict) else value

    savemat(path, convert(content))


def save_v73(path, content):
    """A list of dicts is a struct array, whose fields refer to values kept in '#refs#'."""

    def store(group, name, value):
        if isinstance(value, dict | list):
            item, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    store(item, field, value[field])
                else:
                    targets = [[store(refs, str(len(refs)), each[field]).ref] for each in value]
                    item.create_dataset(field, data=targets, dtype=h5py.ref_dtype)
        else:
            kind = "char" if isinstance(value, str) else "double"
            data = np.array(list(map(ord, value)), np.uint16) if kind == "char" else value
            empty = not np.size(data)
            item = group.create_dataset(name, data=[0, 0] if empty else np.atleast_2d(data).T)
            if empty:
                item.attrs["MATLAB_empty"] = 1
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in content.items():
            store(file, name, value)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.mat"


@pytest.fixture(params=[save_v5, save_v73])
def saved(request, path):
    return lambda **content: request.param(path, content) or path


def test_v4_vectors(path):
    savemat(path, {"rt_tout": T, "volts": U, "speed": Y, "gain": 2.0, "title": "run"}, format="4")
    assert_record(path, 0.002)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(path, u="volts", y="speed")


def test_an_empty_function_handle_is_no_damage(path):
    savemat(path, {"t": T, "volts": U, "speed": Y})
    # Its flags, its size of 0 x 0 and its name, with nothing after them.
    handle = struct.pack("<10I2H4s", 14, 40, 6, 8, 16, 0, 5, 8, 0, 0, 1, 1, b"f")
    path.write_bytes((signals := path.read_bytes()) + handle)
    assert_record(path, 0.002)
    path.write_bytes(signals[:-50])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(path, u="volts", y="speed")


@pytest.mark.parametrize(("order", "machine"), [("<", 0), (">", 1000)])
def test_v4_of_a_real_time_target(path, order, machine):
    """A 'To File' block appends a column for each instant."""
    header = struct.pack(order + "5i", machine, 3, COUNT, 0, 4) + b"ans\0"
    path.write_bytes(header + np.c_[T, U, Y].astype(order + "f8").tobytes())
    assert_record(path, 0.002, u=1, y=2, time=0)


def test_index_of_a_matrix_is_no_unit(saved, tmp_path):
    np.savez(tmp_path / "log.npz", data=np.c_[T, U, Y])
    for source in (saved(data=np.c_[T, U, Y]), tmp_path / "log.npz"):
        assert_record(source, 0.002, u="data[1]", y="data[2]", time="data[0]")


def signal(values, label=""):
    return {"values": values, "dimensions": 1.0, "label": label, "title": ""}


def test_scope_with_several_signals(saved):
    signals = [signal(U[:, None], "volts"), signal(Y[:, None], "<speed>"), signal(np.c_[Y, U])]
    path = saved(Scope={"time": T[:, None], "signals": signals, "blockName": "rig/Scope"})
    assert assert_record(path, 0.002).names.u == ("Scope.volts",)
    assert_record(path, 0.002, u="Scope.signals(3).values[1]", y="Scope.signals(2).values")


def test_scopes_with_one_signal_each(saved):
    path = saved(
        a={"time": T, "signals": signal(U, "volts")}, b={"time": T, "signals": signal(Y, "speed")}
    )
    assert_record(path, 0.002)
    assert_record(path, 0.002, u="a.signals.values", y="b.signals.values")


def test_scope_without_time(saved):
    signals = [signal(U, "volts"), signal(Y, "speed")]
    assert_record(saved(Scope={"time": np.zeros(0), "signals": signals}), None)


def test_struct_array_of_runs(saved):
    runs = [{"t": T, "u": -U, "y": -Y}, {"t": T, "u": U, "y": Y}]
    path = saved(a=U, z=Y, runs=runs)
    assert column_names(path)[0] == "a"
    assert_record(path, None, u="a", y="z")
    assert_record(path, 0.002, u="runs(2).u", y="runs(2).y")
    with pytest.raises(ValueError, match=r"'u' matches .* 'runs\(1\).u', 'runs\(2\).u'"):
        read(path, u="u", y="y")


def channel(name, data, block="", raster=1.0):
    return {"Name": name, "Data": data, "Path": block, "XIndex": raster, "Unit": ""}


def test_controldesk_signals_by_name_or_block(saved):
    signals = [channel("In1", U, "Model Root/volts"), channel("In1", Y, "Model Root/speed")]
    path = saved(rec={"X": {"Name": "", "Data": T}, "Y": [*signals, channel("load", 2 * U)]})
    assert_record(path, 0.002)
    assert_record(path, 0.002, u="Model Root/volts/In1", y="rec.Y(2).Data")
    np.testing.assert_array_equal(read(path, u="load", y="speed").u[:, 0], 2 * U)
    with pytest.raises(ValueError, match="'In1' matches columns"):
        read(path, u="In1", y="speed")


def test_controldesk_rasters(saved):
    rasters = [{"Name": "fast", "Data": np.arange(2 * COUNT) / 1000}, {"Name": "slow", "Data": T}]
    signals = [channel("volts", np.c_[U, U + 1].ravel(), raster=1), channel("speed", Y, raster=2)]
    assert_record(saved(rec={"X": rasters, "Y": signals}), 0.002, ["60 of the 120 samples"])


def test_controldesk_rasters_and_blocks_in_names(saved):
    rasters = [{"Raster": "OnChange", "Data": T[::20]}, {"Raster": "HostService", "Data": T}]
    signals = [
        {"Name": f'"Model Root"/"{block}"/"Out1"', "Data": data, "Raster": "HostService"}
        for block, data in (("volts", U), ("speed", Y))
    ]
    assert_record(saved(rec={"X": rasters, "Y": signals}), 0.002)


def test_struct_array_of_samples(saved):
    samples = [{"time": T[k], "volts": U[k], "speed": Y[k]} for k in range(COUNT)]
    assert_record(saved(log=samples), 0.002, u="log.volts")


def save_result(path, times, columns, transposed=True):
    """`columns` are u and -y. The names are an alias, a negated alias and a constant."""
    names = np.array([list(name.ljust(12)) for name in ("Time", "m.volts", "m.speed", "m.gain")])
    places = np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, -3, 0, -1], [1, -2, 0, 0]], np.int32)
    constants = np.array([[times[0], 7], [times[-1], 7]])
    matrices = {"name": names, "description": names, "dataInfo": places, "data_1": constants}
    matrices["data_2"] = np.column_stack([times, *columns])
    kind = ["Atrajectory", "1.1", "", "binTrans" if transposed else "binNormal"]
    content = {key: each.T if transposed else each for key, each in matrices.items()}
    content |= {key: list(map("".join, content[key])) for key in ("name", "description")}
    savemat(path, {"Aclass": [row.ljust(11) for row in kind]} | content, format="4")


@pytest.mark.parametrize("transposed", [True, False])
def test_modelica_names(path, transposed):
    rows = [*range(COUNT), COUNT - 1]
    save_result(path, T[rows], [U[rows], -Y[rows]], transposed)
    data = assert_record(path, 0.002, u="m.volts", y="m.speed", p="m.gain")
    assert data.p[:, 0].tolist() == [-7] * COUNT


def test_modelica_events(path):
    # One event lies on the output grid, where its later row counts, and one lies between.
    places, instants = [10, 21, 21], [T[10], 0.0413, 0.0413]
    columns = [np.insert(each, places, 99) for each in (U, -Y)]
    save_result(path, np.insert(T, places, instants).astype(np.float32), columns)
    assert_record(path, 0.002, ["between the points of the output grid"])


def test_modelica_steps_of_the_solver_are_refused(path):
    save_result(path, np.cumsum(1.5 ** (np.arange(COUNT) % 7)), [U, -Y])
    with pytest.raises(ValueError, match="is uneven"):
        read_log(path, u="volts", y="speed")
