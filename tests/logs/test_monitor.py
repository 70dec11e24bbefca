import numpy as np
import pytest

from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.logs.reader import read, read_log
from tests.support.logs import COUNT, U, Y, assert_record, at, lines

BOOT = [
    "rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)",
    "load:0x3fff0018,len:4",
    "entry 0x400806ac",
    "Sensor 2 ready, range 8 g",
]


def clock(seconds):
    return at(seconds).strftime("%H:%M:%S.%f")[:-3]


@pytest.mark.parametrize(
    "form",
    [
        *("volts:{},speed:{}", "volts:{}\tspeed:{}\t", "volts: {} speed: {}", "volts={} speed={}"),
        *("volts = {} V, speed = {} rpm", "Volts: {}V | Speed: {}rpm", "volts[V]: {}  speed: {}"),
        *('{{"volts": {}, "speed": {}}}', "I (310) main: volts={} speed={}"),
        *("INFO - volts={}, speed={}", "volts: {} mode: AUTO speed: {}"),
        *("mode=ON volts={} state=run speed={}", "\x1b[0;32mvolts:{},speed:{}\x1b[0m"),
    ],
)
def test_labels_between_a_boot_message_and_a_cut_line(write, form):
    body = lines(lambda k, u, y: form.format(u, y))
    assert_record(write(body), None)
    cut = form.format("0.25", "2@").partition("@")[0]
    assert_record(write("\n".join([*BOOT, body]) + cut), None, ["seems cut short"])


STAMPS = {
    "Arduino": lambda t: f"{clock(t)} -> ",
    "PlatformIO": lambda t: f"{clock(t)} > ",
    "Tera Term": lambda t: f"[2024-03-20 {clock(t)}] ",
    "elapsed": lambda t: f"[0 00{clock(t)[2:]}] ",
    "tab": lambda t: f"2024-03-20 {clock(t)}\t",
    "space": lambda t: f"{clock(t)} ",
    "seconds": lambda t: f"[{t:12.6f}] ",
    "seconds and step": lambda t: f"[{t:.6f} 0.100000] ",
    "parentheses": lambda t: f"({clock(t)}) ",
    "direction": lambda t: f"{clock(t)} [RX] - ",
}


@pytest.mark.parametrize("name", STAMPS)
def test_stamps(write, name):
    stamp = STAMPS[name]
    boot = "".join(f"{stamp(0)}{line}\n" for line in BOOT)
    plain = lines(lambda k, u, y: f"{stamp(k / 10)}{u},{y}")
    assert_record(write(plain), 0.1, u=1, y=2)
    assert_record(write(f"{boot}{stamp(0)}volts,speed\n{plain}{stamp(6)}0.25,2"), 0.1, ["cut"])
    assert_record(write(boot + lines(lambda k, u, y: f"{stamp(k / 10)}volts:{u},speed:{y}")), 0.1)


@pytest.mark.parametrize(
    ("form", "u", "y"),
    [
        ("volts: {u} speed: {y}", 1, 3),
        ("volts = {u} , speed = {y}", 2, 6),
        ("{t} -> {u} {y}", 2, 3),
        ("{t} -> 5,{u},{y}", 1, 2),
        ("[{t}] 5,{u},x:1,y:2,z:3,{y}", 1, 5),
        ("7 {u} {y} mode=3 state=1", 1, 2),
        ("rig,2024-03-20 {t},{u},{y}", 2, 3),
        ("(5, {u}, {y}, 7)", 1, 2),
    ],
)
def test_indices_count_the_cells_of_a_table(write, form, u, y):
    path = write(lines(lambda k, u, y: form.format(t=clock(k / 10), u=u, y=y)))
    assert_record(path, None, u=u, y=y, time=None)


@pytest.mark.parametrize(("u", "cause"), [(0, "the terminal's stamps"), (1, "'->'")])
def test_index_without_values(write, u, cause):
    path = write(lines(lambda k, u, y: f"{clock(k)} -> {u} {y}"))
    with pytest.raises(ValueError, match=f"holds {cause}. The values are in columns 2, 3"):
        read(path, u=u, y=3)


@pytest.mark.parametrize("form", ["volts {} speed {}", "volts,{},speed,{}"])
def test_labels_in_cells_of_their_own(write, form):
    assert_record(write(lines(lambda k, u, y: form.format(u, y))), None)


@pytest.mark.parametrize("form", ["({}, {})", "[{},{}]", "<{};{}>"])
def test_values_in_brackets(write, form):
    assert_record(write(lines(lambda k, u, y: form.format(u, y))), None, u=0, y=1)


def test_capture_saved_again_by_a_spreadsheet(write):
    body = lines(lambda k, u, y: f'"{clock(k)} -> {u}","{y}"')
    assert_record(write(f'"{clock(0)} -> volts","speed"\n{body}'), 1)


def test_first_labels_in_capitals(write):
    assert_record(
        write(lines(lambda k, u, y: f"u:{u},y:{y}" if k else f"U:{u},Y:{y}")), None, (), 0, 1
    )


def test_sample_on_several_lines(write):
    path = write(lines(lambda k, u, y: f"Volts: {u} V\nSpeed: {y} rpm\n------"))
    assert_record(path, None, ["was taken to begin with 'Volts (V)'"])


def test_plain_table_between_a_boot_message_and_a_cut_line(write):
    text = "\n".join([*BOOT, "volts,speed", lines(lambda k, u, y: f"{u},{y}")])
    assert_record(write(b"\xfe\x00\x9c\x02\n" + text.encode() + b"0.25,2"), None, ["cut short"])
    assert_record(write(text.rstrip()), None)


def test_first_line_that_may_be_cut(write):
    log = read_log(write("25,20.00\n" + lines(lambda k, u, y: f"{u},{y}")), u=0, y=1)
    assert log.notes[0].startswith("Line 1 begins with '25', unlike those below it")


@pytest.mark.parametrize(
    ("form", "damaged"),
    [
        ("volts:{},speed:{}", "volts:0.25"),
        ("volts:{},speed:{}", "volts:0.2volts:0.25,speed:20.00"),
        ("volts:{},speed:{}", "volts:nan,speed:20.00"),
        ("v:{},{},7.00", "v:0.25,7.00"),
    ],
)
def test_damaged_line_splits(write, form, damaged):
    path = write(lines(lambda k, u, y: damaged if k == 20 else form.format(u, y)))
    first, second = read_log(path, u=0, y=1).experiments
    assert (first.u[:, 0].tolist(), second.y[:, 0].tolist()) == (list(U[:20]), list(Y[21:]))


def test_message_amid_the_samples(write):
    text = lines(lambda k, u, y: "Heater on\n" * (k == 20) + f"volts:{u},speed:{y}")
    assert_record(write(text), None, ["Line 21, 'Heater on', holds no sample"])


def test_late_stamps(write):
    """The terminal looks for new lines every 47 ms, and gives them all one stamp."""
    seen = 0.047 * np.ceil(0.02 * np.arange(COUNT) / 0.047)
    path = write(lines(lambda k, u, y: f"{clock(seen[k])} -> volts:{u},speed:{y}"))
    with pytest.warns(DataWarning, match="too coarse"):
        assert read(path, u="volts", y="speed").dt == pytest.approx(0.02, rel=1 / COUNT)
    assert_record(path, 0.02, dt=0.02)
    # The board's counter is better, and the stamps show its unit.
    text = lines(lambda k, u, y: f"{clock(seen[k])} -> time:{731 + 20 * k},volts:{u},speed:{y}")
    assert assert_record(write(text), 0.02).dt == 0.02
