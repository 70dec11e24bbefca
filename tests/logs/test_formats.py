from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.reader import column_names, read

U, Y = np.random.default_rng(0).normal(size=(2, 6)).round(12)
SIGNALS = {"time": np.arange(6) / 10, "u": U, "y": Y}


def save_npz(path, arrays):
    np.savez_compressed(path, **arrays)


def save_mat5(path, arrays):
    savemat(path, arrays, do_compression=True)


def save_mat73(path, arrays):
    def fill(group, content):
        for name, value in content.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            else:
                data = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
                data.attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, arrays)
        file["title"] = np.array([[104], [105]], np.uint16)
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_xlsx(path, arrays):
    save_sheets(path, log=[list(arrays), *zip(*arrays.values(), strict=True)])


def save_sheets(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


ARRAYS = [save_npz, save_mat5, save_mat73]
FORMATS = [*ARRAYS, save_xlsx]


@pytest.fixture
def path(tmp_path):
    """The suffix is wrong for all formats but one, since the content decides."""
    return tmp_path / "log.npz"


def assert_signals(source, u="U", y="y", **options):
    data = read(source, u=u, y=y, **options)
    assert (data.u[:, 0].tolist(), data.y[:, 0].tolist(), data.dt) == (list(U), list(Y), 0.1)


@pytest.mark.parametrize("save", FORMATS)
def test_formats(path, save):
    save(path, SIGNALS)
    assert_signals(path)
    assert column_names(path) == ("time", "u", "y")


@pytest.mark.parametrize("save", FORMATS)
def test_nan_splits(path, save):
    save(path, SIGNALS | {"y": np.where(np.arange(6) == 2, np.nan, Y)})
    with pytest.warns(DataWarning, match="'y' is missing on row"):
        assert [len(part) for part in read(path, u="u", y="y")] == [2, 3]


@pytest.mark.parametrize("save", FORMATS)
def test_truncated_file(path, save):
    save(path, SIGNALS)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(path, u="u", y="y")


@pytest.mark.parametrize("save", FORMATS)
def test_unpacked_size_is_limited(path, save, monkeypatch):
    save(path, {"u": np.zeros(2000), "y": np.zeros(2000)})
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="The unpacked data is"):
        read(path, u="u", y="y")


@pytest.mark.parametrize("save", ARRAYS)
def test_matrices_scalars_and_lengths(path, save):
    both = np.stack([U, Y])
    save(path, {"tall": both.T, "wide": both, "gain": 2.0, "time": np.arange(4.0)})
    data = read(path, u="tall", y="wide[1]")
    assert (data.names.u, data.dt) == (("tall[0]", "tall[1]"), None)
    np.testing.assert_array_equal(np.hstack([data.u, data.y]).T, [U, Y, Y])
    with pytest.raises(ValueError, match="equal length"):
        read(path, u="tall", y="time")


@pytest.mark.parametrize("save", [save_mat5, save_mat73])
def test_structs(path, save):
    save(path, {"rig": SIGNALS})
    assert_signals(path, u="rig.u", y="rig.y")


def test_npz_records_and_dates(path):
    stamps = np.datetime64("2024-03-15") + np.arange(6) * np.timedelta64(100, "ms")
    for time in (stamps, stamps.astype(str)):
        save_npz(path, {"time": time, "log": np.rec.fromarrays([U, Y], names="u,y")})
        assert_signals(path, u="log.u", y="log.y")


@pytest.mark.parametrize(("u", "message"), [(U.astype(object), "Pickled"), (1j * U, "complex")])
def test_only_real_numbers_are_loaded(path, u, message):
    save_npz(path, SIGNALS | {"u": u})
    with pytest.raises(ValueError, match=message):
        read(path, u="u", y="y")


def test_worksheet_as_people_fill_it(path):
    start = datetime(2024, 3, 15, 12)
    rows = [[None, start + timedelta(seconds=k / 10), U[k], str(Y[k])] for k in range(6)]
    top = [["Run 7"], [], [None, "Time", " u", "Y ", "note"], [None, None, "V", "rad"]]
    save_sheets(path, about=[["Made by", "Ann"]], log=top + rows[:3] + [[]] + rows[3:])
    assert_signals(path)


def test_numbers_in_a_worksheet_have_one_reading(path):
    save_sheets(path, log=[["u", "y"], [1.234, "0,5"], [999, 1.5]])
    data = read(path, u="u", y="y")
    assert np.hstack([data.u, data.y]).tolist() == [[1.234, 0.5], [999, 1.5]]


def test_choice_of_sheet(path):
    save_sheets(path, a=[["u", "y"], [1, 2], [3, 4]], b=[["u", "y"], [5, 6], [7, 8]])
    with pytest.raises(ValueError, match=r"'a', 'b' all hold tables. Set sheet"):
        read(path, u="u", y="y")
    assert [read(path, u="u", y="y", sheet=sheet).u[0, 0] for sheet in ("B", 1)] == [5, 1]
    with pytest.raises(ValueError, match="no sheet 'c'"):
        read(path, u="u", y="y", sheet="c")


FRAME = pd.DataFrame(SIGNALS)
STAMPS = pd.date_range("2024-03-15 23:59:59.8", periods=6, freq="100ms")
FRAMES = {
    "plain": FRAME,
    "named index": FRAME.set_index("time"),
    "date index": FRAME[["u", "y"]].set_index(STAMPS.tz_localize("UTC")),
    "duration index": FRAME[["u", "y"]].set_index(STAMPS - STAMPS[0]),
    "dates": FRAME.assign(time=STAMPS),
    "dates as text": FRAME.assign(time=STAMPS.astype(str)),
    "date and time": FRAME.assign(date=STAMPS.normalize(), time=STAMPS.time),
    "nullable": FRAME.convert_dtypes(),
    "objects": FRAME.astype(object),
    "text": FRAME.map(lambda value: str(value).replace(".", ",")),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(name):
    assert_signals(FRAMES[name])


def test_trajectory_comes_back_from_its_frame():
    assert_signals(read(FRAME, u="u", y="y").to_pandas(), u=0, y=1)


def test_empty_frame():
    with pytest.raises(ValueError, match="no rows"):
        read(FRAME[:0], u="u", y="y")
