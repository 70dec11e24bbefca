import numpy as np
import pytest

from lpvdpc_jax.logs.profiles import read_profile

RAMP_AND_STEP = [20, 25, 30, 30, 10, 10]


def read(folder, text, names=(["temp (°C)"],), dt=60.0, encoding="utf-8"):
    (path := folder / "profile.csv").write_bytes(text.encode(encoding))
    return read_profile(path, names, dt)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,temp\n0,20\n120,30\n240,30\n240,10\n300,10\n", "utf-8"),
        ("Zeit (min);Soll °C\r\n0;20,0\r\n2;30,0\r\n4;30\r\n4;10\r\n4,5;10\r\n\r\n", "cp1252"),
        ("t\tnote\tTemp\n0\ta\t20\n120\tb\t30\n240\tc\t30\n240\td\t10\n300\te\t10", "utf-16"),
        (
            "time,temp\n08:00:00,20\n08:02:00,30\n08:04:00,30\n08:04:00,10\n08:05:00,10\n",
            "utf-8-sig",
        ),
        ("temp\n20\n25\n30\n30\n10\n10\n", "utf-8"),
        ("20\n25\n30\n30\n10\n10\n", "utf-8"),
    ],
)
def test_corners_and_samples_give_the_same_profile(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding=encoding)
    np.testing.assert_allclose(found[:, 0], RAMP_AND_STEP, atol=1e-6)


def test_columns_are_found_by_their_names(tmp_path):
    found = read(tmp_path, "level,flow\n1,2\n3,4\n", [["F1", "flow"], ["level"]])
    assert found.tolist() == [[2, 1], [4, 3]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,temp\n0,20\n9,30\n5,30\n", {}, "goes back at line 4"),
        ("time,temp\n0,20\n9,\n12,30\n", {}, "missing at line 3"),
        ("time,a,b\n0,20,1\n9,30,1\n", {}, "no column for 'temp"),
        ("time,temp\n0,20\n9,30\n", {"dt": None}, "Give --dt"),
        ("time,temp\n0,20\n1e12,30\n", {}, "unit of its time"),
    ],
)
def test_a_faulty_profile_is_named_with_its_place(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=rf"profile\.csv.*{message}"):
        read(tmp_path, text, **options)
