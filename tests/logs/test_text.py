import itertools
import re
import subprocess
import sys

import numpy as np
import pytest

from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.reader import column_names, read, read_log

U = [0.5, -1.25, 2.0, 0.001, 3.125, -0.75]
Y = [1234.5, 20.25, -3.0, 4.5, 1e-07, 6.0]
BODY = "".join(f"{k / 10},{u},{y}\n" for k, (u, y) in enumerate(zip(U, Y, strict=True)))
HEADER = "time,volts,angle\n"
CLEAN = HEADER + BODY


def assert_clean(path, u="volts", y="angle", **options):
    data = read(path, u=u, y=y, **options)
    assert (data.u[:, 0].tolist(), data.y[:, 0].tolist(), data.dt) == (U, Y, 0.1)
    return data


def each_line(form, text=CLEAN):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    [
        *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"),
        *("cp1252", "cp850", "mac-roman"),
    ],
)
def test_encodings_and_line_ends(write, encoding, end):
    assert_clean(write(("Prüfstand, 20 °C\n" + CLEAN).replace("\n", end), encoding))


DIALECTS = [
    pair
    for pair in itertools.product([",", ", ", ";", " ; ", "\t", "|", " ", "    "], ".,")
    if pair[1] not in pair[0]
]
TOPS = {
    "plain": HEADER,
    "title": "Run 7 of 2024-03-15\n\n" + HEADER,
    "padded title": "Run 7,,\n,,\n" + HEADER,
    "settings": "Gain,2.5\nLimits,1.5,2.5\nOperator,Ann,Lab\n" + HEADER,
    "commented": "# A test\n# " + HEADER,
    "percent": "%" + HEADER,
    "upper case": HEADER.upper(),
    "units": HEADER + "s,V,rad\n",
    "bracketed units": HEADER + "[s],[V],[rad]\n\n",
    "units in names": "Time (s),Volts (V),Angle [rad]\n",
    "ruled": HEADER + "----,-----,-----\n",
    "quoted": '"time","volts","angle"\n',
}


@pytest.mark.parametrize("top", TOPS)
@pytest.mark.parametrize(("separator", "decimal"), DIALECTS)
def test_separators_decimal_marks_and_headers(write, separator, decimal, top):
    marks = str.maketrans({",": separator, ".": decimal})
    assert_clean(write((TOPS[top] + BODY).translate(marks)))


RESAVED = {
    "trailing separators": each_line("{},"),
    "trailing separators on data": HEADER + each_line("{},,", BODY),
    "trailing separators on header": "time,volts,angle,\n" + BODY,
    "empty first column": each_line(",{}"),
    "empty rows": each_line("{}\n,,\n \n"),
    "no last line end": CLEAN.rstrip(),
    "padding after a power cut": CLEAN + "\0" * 500,
    "end-of-file mark": CLEAN + "\x1a",
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted decimal commas": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace(".", ","),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces round names": " Time , VOLTS,angle \xa0\n" + BODY,
    "comments": HEADER + each_line('{}\n# 1,2,"3', BODY),
    "header with its own separator": "# time volts angle\n" + BODY,
    "remark under the header": HEADER + "# heater now on\n" + BODY,
    "commas over spaces": "# time, volts, angle\n" + BODY.replace(",", " "),
    "aligned with tabs": "time\t\tvolts\tangle\n" + BODY.replace(",", "\t"),
    "remarks": "time,volts,angle,note\n" + each_line('{},"a, b; 1 2\n""c"""', BODY),
    "ditto marks": "time,volts,angle,note\n" + each_line('{},"', BODY),
    "label first": "mode,time,volts,angle\n" + each_line("auto,{}", BODY),
    "name on two lines": '"time\n(s)",volts,angle\n' + BODY,
    "stray quote in the title": '"Run 7\n' + CLEAN,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands in German": CLEAN.translate({44: ";", 46: ","}).replace("1234", "1.234"),
    "thousands in French": CLEAN.translate({44: ";", 46: ","}).replace("1234", "1\u202f234"),
    "signs and exponents": CLEAN.replace("-", "−").replace("20.25", "+2.025D+01"),
    "header on each page": CLEAN.replace("0.3,", HEADER + "0.3,"),
    "long preamble": "# setting = 1\n" * 1000 + CLEAN,
}


@pytest.mark.parametrize("name", RESAVED)
def test_saved_again(write, name):
    assert_clean(write(RESAVED[name]))


@pytest.mark.parametrize("title", ["", "My rig\n", "# 2024-03-15\n"])
@pytest.mark.parametrize(("separator", "decimal"), DIALECTS)
def test_no_header(write, separator, decimal, title):
    path = write(title + BODY.translate(str.maketrans({",": separator, ".": decimal})))
    assert assert_clean(path, u=1, y=2, time=0).names.y == ("column 2",)


def test_floats_survive_a_round_trip(write):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9000, 2)) * 10.0 ** rng.integers(-200, 200, (9000, 2))
    text = "u;y\n" + "".join(f"{u!r};{y!r}\n" for u, y in values.tolist())
    for decimal in ".,":
        data = read(write(text.replace(".", decimal)), u="u", y="y")
        np.testing.assert_array_equal(np.hstack([data.u, data.y]), values)


def test_log_tells_how_it_was_read(write):
    path = write("Rig\nt_ms;a;b;c;d\n0;1;2;3;on\n20;4;5;6;off\n")
    log = read_log(path, u=["B", 1], y="c", p="d")
    assert log.description == (
        "text, utf-8, semicolon-separated, header on line 2, time from 't_ms' (ms)"
    )
    assert log.columns == column_names(path) == ("t_ms", "a", "b", "c", "d")
    (data,) = log.experiments
    assert data.names == (("b", "a"), ("c",), ("d",))
    assert (data.u.tolist(), data.p.tolist(), data.dt) == ([[2, 1], [5, 4]], [[1], [0]], 0.02)


def test_exact_name_wins(write):
    data = read(write("t,u,T\n0,1,20\n2,1,21\n"), u="U", y="T")
    assert (data.y[:, 0].tolist(), data.dt) == ([20, 21], 2)


def test_numbered_channels(write):
    assert read(write("time,1,2\n0,5,6\n1,7,8\n"), u="1", y="2").y[:, 0].tolist() == [6, 8]
    path = write("0,1\n0.5,2.5\n1.5,3.5\n")
    with pytest.warns(DataWarning, match="Line 1 .* may number the columns"):
        read(path, u=0, y=1)
    assert [len(read(path, u=0, y=1, header_line=line)) for line in (0, 1)] == [3, 2]


def test_code_pages(write):
    text = "u,Température\n1,2\n3,4\n"
    assert read(write(text, "cp1252"), u="u", y="TEMPÉRATURE").names.y == ("Température",)
    path = write("ток,угол\n1,2\n3,4\n", "cp1251")
    with pytest.raises(ValueError, match="set encoding"):
        read(path, u="ток", y="угол")
    with pytest.warns(DataWarning, match="set encoding"):
        read(path, u=0, y=1)
    assert read(path, u="ток", y="угол", encoding="cp1251").y[:, 0].tolist() == [2, 4]


@pytest.mark.parametrize(("separator", "mark"), [(";", ","), (";", "."), ("\t", ",")])
def test_decimals_or_thousands(write, separator, mark):
    path = write("u;y\n1;1_234\n2;2_500\n".replace(";", separator).replace("_", mark))
    with pytest.raises(ValueError, match=r"line 2, 'y' is '1.234'.*Set decimal"):
        read(path, u="u", y="y")
    for decimal in ".,":
        expected = [1.234, 2.5] if decimal == mark else [1234, 2500]
        assert read(path, u="u", y="y", decimal=decimal).y[:, 0].tolist() == expected


def test_a_late_cell_settles_the_decimal_mark(write):
    data = read(write("u;y\n" + "1;1.234\n" * 5000 + "1;0,5\n"), u="u", y="y")
    assert (data.y[0, 0], data.y[-1, 0]) == (1234, 0.5)


def test_another_column_settles_the_decimal_mark(write):
    assert read(write("u;y;z\n1;1,234;0,5\n2;2,500;1\n"), u="u", y="y").y[0, 0] == 1.234
    with pytest.warns(DataWarning, match="thousands"):
        assert read(write("u;y\n0,5;1.234\n2;2.500\n"), u="u", y="y").y[0, 0] == 1234


@pytest.mark.parametrize("footer", ["End of log", "Mean,1.5,2.5", "Rows,6"])
def test_footer_is_skipped_and_told(write, footer):
    with pytest.warns(DataWarning, match="line 8 .* skipped"):
        assert_clean(write(CLEAN + footer))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "header on line 1, beginning with 'time', but no rows of data"),
        ("Run 7\nDate: today\n\n" + HEADER + "s,V,rad\n", "header on line 4, .* no rows of data"),
        ("# gain,5\n" + HEADER, "header on line 2, .* no rows of data"),
        ("Nothing was recorded.\n", "No table of numbers"),
        (CLEAN.replace("2.0", "ERR"), "line 4, 'volts' is 'ERR', which is not a number"),
        (CLEAN.replace("0.5,1234", "ERR,1234"), "line 2, 'volts' is 'ERR'"),
        (CLEAN.replace("2.0", "1_000"), "line 4, 'volts' is '1_000'"),
        (CLEAN.replace("2.0", "1\t000"), "line 4, .* not a number"),
        (CLEAN.replace("2.0", "45%"), "line 4, 'volts' is '45%'"),
        (CLEAN.replace("2.0", '"2,5"'), "line 4, .* but line 2 has '0.5'"),
        (CLEAN.replace("2.0", "2,0"), "Line 4 has 4 cells, but the table has 3"),
        (CLEAN.replace(".", ","), "Line 1 has 3 names, but line 2 has 6 cells"),
        (CLEAN.replace("0.3,", "time,angle,volts\n0.3,"), "Line 5 holds .* amid the data"),
        ("volts,volts,angle\n" + BODY, "matches columns 0 and 1"),
        ("time,amps,angle\n" + BODY, "the columns are 'time', 'amps', 'angle'"),
        ("volts\tangle\n1\t999\n2\t1.000\n", "line 3, .* decimals or thousands"),
        ("volts,angle\n1,\n2,\n", "'angle' holds no numbers"),
        (np.random.default_rng(0).bytes(4000), "is not cp1252 text"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain .xlsx"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_are_named(write, text, message):
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        read(write(text), u="volts", y="angle")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (dict(u=3), "indices run from 0 to 2"),
        (dict(u=-1), "indices run from 0 to 2"),
        (dict(u=1.5), "names or indices"),
        (dict(u=[]), "each need a column"),
        (dict(time="clock"), "time asks for 'clock'"),
        (dict(dt=0), "dt must be"),
        (dict(encoding="klingon"), "encoding must"),
        (dict(encoding="utf-16"), "not utf-16"),
        (dict(separator=";;"), "separator must"),
        (dict(decimal=";"), "decimal must"),
        (dict(header_line=-1), "header_line must"),
        (dict(header_line=99), "below line 99"),
    ],
)
def test_bad_arguments(write, option, message):
    with pytest.raises(ValueError, match=message):
        read(write(CLEAN), **{"u": 1, "y": 2} | option)


def test_separator_can_be_given(write):
    assert_clean(write(CLEAN.replace(",", "~")), separator="~")
    assert_clean(write(CLEAN.replace(",", "\t")), separator="tab")


def test_bad_sources(tmp_path):
    with pytest.raises(FileNotFoundError, match="Check the path"):
        read(tmp_path / "absent.csv", u=0, y=1)
    with pytest.raises(OSError, match="not a regular file"):
        read(tmp_path, u=0, y=1)
    with pytest.raises(ValueError, match="a path or a pandas frame"):
        read(np.zeros((3, 2)), u=0, y=1)


def test_limits(write, monkeypatch):
    with pytest.raises(ValueError, match="10,001 columns"):
        read(write("1," * limits.MAX_COLUMNS + "1\n"), u=0, y=1)
    with pytest.raises(ValueError, match="Line 1 is longer than"):
        read(write("1," * limits.MAX_LINE), u=0, y=1)
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match=r"The file is .* the limit is"):
        read(write(CLEAN), u=0, y=1)


def test_format_libraries_are_imported_on_use():
    code = (
        "import sys, lpvdpc_jax.logs.reader;"
        "assert not {'pandas', 'h5py', 'openpyxl', 'scipy.io'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
