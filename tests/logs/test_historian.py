import numpy as np
import pandas as pd
import pytest

from lpvdpc_jax.logs.reader import column_names, read, read_log
from tests.support.logs import COUNT, U, Y, assert_record, at

ROWS = [
    (5 * k, tag, values[k])
    for k in range(COUNT)
    for tag, values in (("flow", 3 * U), ("volts", U), ("speed", Y))
]
PLAIN = ("time,tag,value", "{t},{tag},{v}")
EXPORTS = {
    "plain": PLAIN,
    "Home Assistant": ("entity_id,state,last_changed", "sensor.{tag},{v},{t:%FT%T}.000Z"),
    "WinCC": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        '"{tag}";"{t:%d.%m.%Y %T}";{v};1;45371520833',
    ),
    "InfluxDB": (
        "#datatype,string,long,dateTime,dateTime,double,string,string\n"
        ",result,table,_start,_time,_value,_field,_measurement",
        ",,0,2024-03-20T00:00:00Z,{t:%FT%T}Z,{v},{tag},rig",
    ),
    "Ignition": ("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "rig/{tag},,{v},192,{t}"),
    "date apart": ("Date,Time,Tagname,Value,Status", "{t:%m/%d/%Y,%T},{tag},{v},"),
    "no header": ("", "{tag},{t:%d-%b-%y %T},{v}"),
    "row keys": ("id,created_at,feed,value", "K{t:%M%S}{tag},{t} UTC,{tag},{v}"),
    "seconds": ("ts;Messstelle;Wert;Einheit", "{s};{tag};{v};V"),
}


def export(rows, head=PLAIN[0], form=PLAIN[1]):
    return "\n".join([head, *(form.format(s=s, t=at(s), tag=tag, v=v) for s, tag, v in rows), ""])


def series(tag, seconds, values):
    return [(s, tag, value) for s, value in zip(seconds, values, strict=True)]


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(write, name):
    for rows in (ROWS, sorted(ROWS, key=lambda row: row[1]), ROWS[::-1]):
        assert_record(write(export(rows, *EXPORTS[name])), 5)


def test_tags_follow_the_columns():
    frame = pd.DataFrame(ROWS, columns=["time", "tag", "value"])
    assert column_names(frame) == ("time", "tag", "value", "flow", "volts", "speed")
    assert_record(frame, 5)
    with pytest.raises(ValueError, match="Choose u, y and p among the tags"):
        read(frame, u="value", y="speed")
    with pytest.raises(ValueError, match=r"asks for 'sped', .* 'volts', 'speed'"):
        read(frame, u="volts", y="sped")


SECONDS = 5 * np.arange(COUNT)


def test_tags_of_one_scan_stamped_in_turn(write):
    rows = series("speed", SECONDS, Y) + series("volts", SECONDS + 0.2, U)
    assert_record(write(export(rows)), 5)


def test_input_logged_on_change(write):
    rows = series("volts", [-900, 12, 100, 103], [1, 2, 9, 3]) + series("speed", SECONDS, Y)
    log = read_log(write(export(rows)), u="volts", y="speed")
    (data,) = log.experiments
    assert (data.u[:, 0].tolist(), data.dt) == ([1] * 3 + [2] * 17 + [9] + [3] * 39, 5)
    assert data.y[:, 0].tolist() == list(Y)
    assert "'volts' was held for up to 910 s" in log.notes[0]


def test_output_logged_on_change(write):
    levels = Y.round()
    changes = np.diff(levels, prepend=0) != 0
    rows = series("volts", SECONDS, U) + series("speed", SECONDS[changes], levels[changes])
    (data,) = read_log(write(export(rows)), u="volts", y="speed").experiments
    assert (data.u[:, 0].tolist(), data.y[:, 0].tolist(), data.dt) == (list(U), list(levels), 5)


def test_output_sets_the_pace(write):
    fast = series("volts", np.arange(5 * COUNT), np.add.outer(U, np.arange(5)).ravel())
    path = write(export(fast + series("speed", SECONDS, Y)))
    assert_record(path, 5, ["240 of the 300 samples of 'volts' were left out"])
    (data,) = read_log(path, u="volts", y="speed", dt=10).experiments
    assert (data.u[:, 0].tolist(), data.y[:, 0].tolist()) == (list(U[::2]), list(Y[::2]))


def test_no_pace_asks_for_dt(write):
    path = write(export(series("volts", [0, 3, 40], "123") + series("speed", [0, 19, 23], "456")))
    with pytest.raises(ValueError, match=r"is evenly sampled. Give dt"):
        read(path, u="volts", y="speed")
    (data,) = read_log(path, u="volts", y="speed", dt=10).experiments
    assert np.hstack([data.u, data.y]).T.tolist() == [[1, 2, 2, 2, 3], [4, 4, 5, 6, 6]]


@pytest.mark.parametrize(
    ("good", "bad"), [("Good", "unavailable,Good"), ("Good", "0,Bad"), ("192", "0,24")]
)
def test_bad_value_splits(write, good, bad):
    rows = [(s, tag, bad if (s, tag) == (100, "speed") else f"{v},{good}") for s, tag, v in ROWS]
    log = read_log(write(export(rows, "time,tag,value,quality")), u="volts", y="speed")
    assert [data.y[:, 0].tolist() for data in log.experiments] == [list(Y[:20]), list(Y[21:])]


def test_outage_is_not_bridged(write):
    rows = [row for row in ROWS if row[1] != "speed" or not 100 <= row[0] < 200]
    log = read_log(write(export(rows)), u="volts", y="speed")
    assert [data.u[:, 0].tolist() for data in log.experiments] == [list(U[:20]), list(U[40:])]


def test_a_gap_is_placed_by_the_line_before_it(write):
    rows = [row for row in ROWS if row[1] != "flow" and not 100 <= row[0] < 120]
    rows = [(s + 0.5 * (tag == "speed"), tag, np.sign(value)) for s, tag, value in rows]
    log = read_log(write(export(rows)), u="volts", y="speed", dt=4.5)
    assert len(log.experiments) == 2 and "'speed' is missing after line 41" in log.notes[-1]


def test_ramps_logged_on_change_are_held_while_the_log_goes_on(write):
    seconds = np.arange(600)
    ramps = np.cumsum(moving := seconds % 100 < 40)
    rows = series("volts", seconds[moving], ramps[moving]) + series("speed", seconds, seconds**2)
    (data,) = read_log(write(export(rows)), u="volts", y="speed").experiments
    assert data.u[:, 0].tolist() == ramps.tolist()


def test_tags_that_never_overlap(write):
    rows = series("volts", SECONDS, np.sign(U)) + series("speed", SECONDS + 1000, Y)
    with pytest.raises(ValueError, match="do not overlap in time"):
        read(write(export(rows)), u="volts", y="speed")
