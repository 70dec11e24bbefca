import numpy as np
import pytest

from lpvdpc_jax.logs.reader import read
from tests.support.logs import COUNT, U, Y, assert_record, lines

TOP = (
    "Name;Scope Project;\nFile;C:\\logs\\run.csv;\n"
    "Starttime of export;133554078000000000;Mittwoch, 20. März 2024;12:30:00.000\n\n\n"
)


def header(*groups):
    """Each group is the names of the channels that share a time column."""
    keys = {"Name": "{}", "Data-Type": "REAL64", "SampleTime[ms]": "2", "SymbolName": "MAIN.f{}"}
    keys |= {"Port": "851", "Offset": "0", "Unit Offset": "0"}
    rows = (
        ";".join(cell for group in groups for cell in (key, *map(form.format, group)))
        for key, form in keys.items()
    )
    return TOP + "\n".join(rows) + "\n\n"


APART = header(["volts"], ["speed"])
EXPORT = APART + lines(lambda k, u, y: f"{2 * k};{u};{2 * k};{y}")


@pytest.mark.parametrize("separator", ["\t", ";", ",", ":", " "])
@pytest.mark.parametrize("end", ["", "\nEOF\n"])
def test_separators(write, separator, end):
    path = write(EXPORT.replace(";", separator) + end)
    assert_record(path, 0.002)
    assert_record(path, 0.002, u=1, y=3)


def test_decimal_commas_and_symbols(write):
    body = lines(lambda k, u, y: f"{k / 4};{u};{k / 4};{y};").replace(".", ",")
    assert_record(write(APART + body, "cp1252"), 0.00025, u="MAIN.fvolts", y="fspeed")


def test_shared_time_column_with_full_stamps(write):
    body = lines(lambda k, u, y: f"{133554078000000000 + 20000 * k};{u};{y}")
    assert_record(write(header(["volts", "speed"]) + body), 0.002)


@pytest.mark.parametrize("filled", [False, True])
def test_channels_at_different_rates(write, filled):
    """The slow channel's columns end halfway down, or repeat each of its rows."""
    slow = [f"{2 * k};{y}" for k, y in enumerate(Y)]
    slow = np.repeat(slow, 2) if filled else slow + [";"] * COUNT
    fast = [f"{k};{u}" for k, u in enumerate(np.c_[U, U + 1].ravel())]
    body = "".join(f"{a};{b}\n" for a, b in zip(fast, slow, strict=True))
    assert_record(write(APART + body), 0.002, ["60 of the 120 samples of 'volts'"])


def test_slow_channel_first(write):
    """Its cells are blank once it has ended."""
    slow = [f"{2 * k};{y}" for k, y in enumerate(Y)] + [" ; "] * COUNT
    fast = [f"{k};{u}" for k, u in enumerate(np.repeat(U, 2))]
    body = "".join(f"{a};{b}\n" for a, b in zip(slow, fast, strict=True))
    text = (header(["speed"], ["volts"]) + body).replace(";", "\t")
    assert_record(write(text), 0.002, ["60 of the 120 samples of 'volts'"])


def test_export_without_samples(write):
    with pytest.raises(ValueError, match="TwinCAT Scope export, but no rows of data"):
        read(write(APART), u="volts", y="speed")
