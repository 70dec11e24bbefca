from datetime import datetime, timedelta

import numpy as np
import pytest

from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.reader import read, read_log


def log_of(times, name="time", separator=",", units=""):
    rows = (f"{time}{separator}{k}{separator}{k + 0.5}\n" for k, time in enumerate(times))
    return f"{name}{separator}u{separator}y\n{units}" + "".join(rows)


def stamps(form, start=datetime(2024, 3, 15, 23, 59, 54), step=2):
    return [(start + timedelta(seconds=step * k)).strftime(form) for k in range(8)]


def rows_of(experiments):
    return [data.u[:, 0].tolist() for data in experiments]


@pytest.mark.parametrize(
    ("name", "units", "dt"),
    [
        ("t", "", 20),
        ("T", "", 20),
        ("TIME", "", 20),
        ("Time (ms)", "", 0.02),
        ("time_us", "", 2e-5),
        ("Zeit [µs]", "", 2e-5),
        ("t/min", "", 1200),
        ("timeMs", "", 0.02),
        ("millis", "", 0.02),
        ("Elapsed time in h", "", 72000),
        ("time", "ms,V,K\n", 0.02),
        ("time", "(ms),,\n", 0.02),
        ("time", "# ms,V,K\n", 0.02),
        ("time", "ms,furlong,smoot\n", 0.02),
        ("T (K)", "", None),
        ("lifetime", "", None),
    ],
)
def test_names_and_units(write, name, units, dt):
    assert read(write(log_of(range(0, 100, 20), name, units=units)), u="u", y="y").dt == dt


@pytest.mark.parametrize("separator", [";", "\t", ","])
@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+01:00"),
        *("%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%d/%m/%y %H:%M:%S"),
        *("%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", '"%B %d, %Y %H:%M:%S"', "%H:%M:%S"),
        *('"%a, %d %b %Y %H:%M:%S GMT"', '"%H:%M:%S,%f"', "%Y%m%d %H:%M:%S"),
        *("%Y%m%dT%H%M%S", "%a %b %d %H:%M:%S %Y"),
    ],
)
def test_timestamps_across_midnight(write, form, separator):
    data = read(write(log_of(stamps(form), separator=separator)), u="u", y="y")
    assert (len(data), data.dt) == (8, 2)


@pytest.mark.parametrize(("name", "separator"), [("Date,Time", ","), ("Date Time", " "), ("", ",")])
def test_date_and_time_apart_or_unnamed(write, name, separator):
    times = stamps(f"%Y-%m-%d{separator if name else ' '}%H:%M:%S", step=43200)
    data = read(write(log_of(times, name, separator)), u="u", y="y")
    assert (rows_of([data]), data.dt) == ([list(range(8))], 43200)


def test_offsets_bridge_summer_time(write):
    times = ["2024-03-31T01:59:58+01:00", "2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"]
    assert read(write(log_of(times)), u="u", y="y").dt == 1


def test_day_or_month_first(write):
    path = write(log_of(stamps("%d/%m/%Y %H:%M:%S", datetime(2024, 2, 1, 23, 59, 54))))
    with pytest.raises(ValueError, match=r"line 5, 'time' is '02/02/2024 00:00:00'.*dayfirst"):
        read(path, u="u", y="y")
    assert len(read(path, u="u", y="y", dayfirst=True)) == 8
    assert len(read_log(path, u="u", y="y", dayfirst=False).experiments) == 2
    one_day = write(log_of(stamps("%d/%m/%Y %H:%M:%S", datetime(2024, 2, 1))))
    assert read(one_day, u="u", y="y").dt == 2


def test_time_since_1970(write):
    assert read(write(log_of(1.7e9 + np.arange(50) / 100)), u="u", y="y").dt == 0.01
    path = write(log_of(1_700_000_000_000 + 10 * np.arange(50)))
    with pytest.warns(DataWarning, match="ms since 1970"):
        assert read(path, u="u", y="y").dt == 0.01
    assert read(path, u="u", y="y", dt=0.01).dt == 0.01


def test_day_numbers_of_a_spreadsheet(write):
    days = 45366 + np.arange(50) / 43200
    assert read(write(log_of(days, "date")), u="u", y="y").dt == 2
    with pytest.warns(DataWarning, match="read as a date in days"):
        assert read(write(log_of(days)), u="u", y="y").dt == 2
    with pytest.warns(DataWarning, match="read as seconds"):
        assert read(write(log_of(45366 + np.arange(5))), u="u", y="y").dt == 1


@pytest.mark.parametrize(
    "times",
    [
        0.025 * (np.arange(400) + np.random.default_rng(0).uniform(-0.2, 0.2, 400)),
        np.round(0.025 * np.arange(400), 2),
        0.025 * (np.arange(400) + 0.8 * (np.arange(400) == 7)),
    ],
    ids=["jitter", "coarse clock", "one late stamp"],
)
def test_jitter_is_accepted(write, times):
    data = read(write(log_of(times)), u="u", y="y")
    assert (len(data), data.dt) == (400, 0.025)


def test_drift_is_told(write):
    with pytest.warns(DataWarning, match="drifts between 1 s and 1.3 s"):
        read(write(log_of(np.cumsum([1] * 41 + [1.3] * 40))), u="u", y="y")


def test_given_dt(write):
    path = write(log_of([0, 1, 2], "time (s)"))
    with pytest.warns(DataWarning, match="advances by 1 s"):
        assert read(path, u="u", y="y", dt=0.5).dt == 0.5
    assert read(path, u="u", y="y", time=None, dt=0.5).dt == 0.5
    assert read(path, u="u", y="y", time=None).dt is None
    assert read(write(log_of([0, 7, 14], "time (ticks)")), u="u", y="y", dt=0.5).dt == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log_of(np.arange(20) // 10), "repeats on line 3"),
        (log_of([3, 2, 1]), "goes back on line 3"),
        (log_of(2 ** np.arange(12)), "is uneven on line 3"),
        (log_of([0, 1, 2], "time (ticks)"), "'ticks', which is not a known unit"),
        (log_of([0, 1, 2], "time (s)", units="ms,V,V\n"), "'ms' by one account"),
        (log_of(["10:00", "10:01"]), "line 2, .* hours and minutes or minutes and seconds"),
        (log_of(["2024-02-28", "2024-02-29", "2024-02-30"]), "line 4, .* not a date"),
        (log_of(["10:00:00", "10:00:01", "noon"]), "line 4, .* not a timestamp"),
        (log_of(["0,0", "1,5", "2,10"], "time,elapsed"), "Set time to the one you mean"),
    ],
    ids=lambda value: value[:25],
)
def test_unusable_time_is_named(write, text, message):
    with pytest.raises(ValueError, match=message):
        read(write(text), u="u", y="y")


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([0, 1, 2, 4, 5, 6], "time advances by 2 s instead of 1 s on line 5"),
        ([0, 1, 2, 0, 1, 2], "time goes back by 2 s on line 5"),
        ([0, 1, 2, 2, 3, 4], "time repeats on line 5"),
    ],
)
def test_gaps_split(write, times, cause):
    with pytest.warns(DataWarning, match=f"split into 2 experiments.*{cause}") as caught:
        parts = read(write(log_of(times)), u="u", y="y")
    assert rows_of(parts) == [[0, 1, 2], [3, 4, 5]]
    assert [part.dt for part in parts] == [1, 1]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("cell", ["", " ", "NaN", "NA", "#N/A", "-", "inf", "null"])
def test_missing_cells_split_only_if_asked_for(write, cell):
    path = write(f"u,y,z\n0,1,5\n1,1,5\n2,{cell},5\n3,1,5\n4,1,5\n")
    with pytest.warns(DataWarning, match="keeping 4 of 5 rows: 'y' is missing on line 4"):
        assert rows_of(read(path, u="u", y="y")) == [[0, 1], [3, 4]]
    assert len(read(path, u="u", y="z")) == 5


@pytest.mark.parametrize(
    ("text", "rows", "note"),
    [
        ("u,y\n0,\n1,1\n2,1\n", [[1, 2]], "trimmed, keeping 2 of 3 rows"),
        ("u,y\nnan,nan\n1,1\n2,1\n", [[1, 2]], "'u' is missing on line 2"),
        ("u,y\n0,1\n1,1\nnan,nan\n3,1\n4,1\n", [[0, 1], [3, 4]], "missing on line 4"),
        ("u,y\n0,1\n1,\n2,\n3,1\n4,1\n", [[3, 4]], "lines 3 to 4. A single row"),
        ("u,y\n0,1\n1,1\nu,y\n2,1\n3,1\n", [[0, 1], [2, 3]], "header is repeated above line 5"),
        ("u,y\n0,1\n1,1\n,\n2,1\n", [[0, 1, 2]], "empty cells of line 4"),
        ("t,u,y\n0,0,1\n1,1,1\n,,\n3,3,1\n4,4,1\n", [[0, 1], [3, 4]], "2 s instead of 1 s"),
        ("t,u,y\n0,0,1\n1,1,1\n,2,1\n3,3,1\n4,4,1\n", [[0, 1], [3, 4]], "'t' is missing"),
        ("t,u,y\n0,0,1\n1,1,1\n2,2", [[0, 1]], "Line 4 has too few cells"),
        ("u y z\n0 1 5\n1 1 5\n2 5\n3 1 5\n4 1 5\n", [[0, 1], [3, 4]], "Line 4 has too few cells"),
    ],
)
def test_breaks_are_told(write, text, rows, note):
    log = read_log(write(text), u="u", y="y")
    assert rows_of(log.experiments) == rows
    assert note in " ".join(log.notes)


def test_record_in_shreds(write, monkeypatch):
    with pytest.raises(ValueError, match="No two consecutive lines are complete"):
        read(write("u,y\n" + "1,2\n1,\n" * 5), u="u", y="y")
    path = write("u,y\n" + "1,2\n1,2\n1,\n" * 8)
    assert read_log(path, u="u", y="y").notes[0].endswith("line 16; and 3 more.")
    monkeypatch.setattr(limits, "MAX_EXPERIMENTS", 7)
    with pytest.raises(ValueError, match="falls into 8 experiments"):
        read(path, u="u", y="y")


@pytest.mark.parametrize("period", [0.1, 0.3, 0.5, 0.8, 0.95, 1.05, 1.2, 1.5])
def test_stamps_coarser_than_the_period(write, period):
    jitter = np.random.default_rng(0).normal(1, 0.02, 300)
    seconds = np.cumsum(period * jitter)
    path = write(log_of(seconds.astype(int), "time (s)"))
    log = read_log(path, u="u", y="y")
    assert [(len(data), data.dt) for data in log.experiments] == [
        (300, pytest.approx(period, 0.01))
    ]
    assert period == 1.5 or "too coarse" in log.notes[0]
    assert read(path, u="u", y="y", dt=period).dt == period
    seconds[170:] += 6
    log = read_log(write(log_of(seconds.astype(int), "time (s)")), u="u", y="y")
    assert [len(data) for data in log.experiments] == [170, 130]


@pytest.mark.parametrize("share", [0.03, 0.1, 0.2])
def test_random_losses_are_not_taken_for_a_coarse_clock(write, share):
    kept = np.flatnonzero(np.random.default_rng(0).random(400) > share)
    log = read_log(write(log_of(kept)), u="u", y="y")
    assert len(log.experiments) > 5
    assert all((np.diff(kept[np.array(rows, int)]) == 1).all() for rows in rows_of(log.experiments))


@pytest.mark.parametrize(
    ("start", "step", "dt", "other"),
    [
        (13_550_000, 2000, 0.002, "2 s in ms"),
        (12_500_000_000, 2_000_000, 0.002, "2 s in us"),
        (1_200_000_000_000, 10_000_000, 0.01, "10 s in us"),
        (0, 10_000, 10_000, "0.01 s in us"),
        (40_000, 10_000, 10_000, "0.01 s in us"),
        (1234, 20, 20, "0.02 s in ms"),
    ],
)
def test_counter_without_a_unit(write, start, step, dt, other):
    path = write(log_of(start + step * np.arange(20), "timestamp"))
    with pytest.warns(DataWarning, match=f"has no unit .*{other}.* Give dt"):
        assert read(path, u="u", y="y").dt == dt
    assert read(path, u="u", y="y", dt=0.5).dt == 0.5


@pytest.mark.parametrize(("start", "step"), [(0, 600), (1000, 10), (1_700_000_003, 3600)])
def test_usual_periods_are_seconds(write, start, step):
    assert read(write(log_of(start + step * np.arange(20))), u="u", y="y").dt == step


@pytest.mark.parametrize("days", ["", '"{} days, ', "{} days ", "{}d ", "{}.", "{}-", "{} "])
def test_elapsed_times_past_a_day(write, days):
    end = ":00:00" + '"' * ('"' in days)
    times = [f"{days.format(h // 24)}{h % 24 if days else h:02d}{end}" for h in range(0, 120, 6)]
    data = read(write(log_of(times)), u="u", y="y")
    assert (len(data), data.dt) == (20, 21600)
