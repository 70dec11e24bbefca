"""Where a study runs, what comes back from a GPU, and what happens when one fails."""

import _thread
import dataclasses
import sys
import threading
from fractions import Fraction

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.backends import batch, choice, trial
from lpvdpc_jax.backends.choice import Demand
from lpvdpc_jax.base.archive import read_archive
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.compiler.cuda import driver as our_driver, toolkit
from lpvdpc_jax.compiler.work import Work
from lpvdpc_jax.studies import exact_sum, tally
from lpvdpc_jax.studies.job import Job
from tests.support.gpu.driver import H100, Refused
from tests.support.programs import first_order_controller, first_order_draw

KEY, RUNS, KEPT = jax.random.key(0), 3000, 200
CONTROLLER = first_order_controller(limits=dpc.Limits((0, 0.6), (-1, 0.3)))
GAMING = H100 | {"SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": 64, "MULTIPROCESSOR_COUNT": 24}


def study(**options):
    return dpc.monte_carlo(CONTROLLER, first_order_draw, options.pop("runs", RUNS), KEY, **options)


@pytest.fixture(autouse=True)
def _few_rows_are_kept(monkeypatch):
    for module in (tally, sys.modules[dpc.monte_carlo.__module__]):
        monkeypatch.setattr(module, "KEPT_RUNS", KEPT)


@pytest.fixture
def expected():
    return study(devices="cpu").summary()


def assert_alike(found, expected):
    """To rounding in what is a float, and exactly in what counts."""
    ours, theirs = (jax.tree.leaves(x.to_dict()) for x in (found.summary(), expected))
    assert ours == pytest.approx(theirs, rel=1e-12)


def test_only_kept_and_worst_rows_come_back_and_the_summary_is_whole(gpu, expected):
    driver = gpu()
    found = study(devices="gpu", chunk=1400)
    assert 0 < expected.limit_probability < 1 and 0 < expected.diverged < 20
    assert found.device == "gpu" and len(found.to_pandas()) == KEPT
    assert_alike(found, expected)
    if driver:
        tables = len(driver.launches) * 8 * (1 + tally.Layout().counting().slots)
        assert KEPT < (driver.fetched - tables) / (8 * 15) < RUNS / 3
    assert study(devices="gpu", chunk=333).summary() == found.summary()


def test_metrics_and_specifications_are_counted_and_ranked_on_the_device(gpu):
    gpu()
    specs = {"calm": dpc.metrics.overshoot() <= 0.05, "busy": dpc.metrics.travel() >= 0.5}
    options = {"metrics": {"quick": dpc.metrics.settling_time(0.2)}, "specs": specs}
    found, theirs = (study(devices=devices, **options) for devices in ("gpu", "cpu"))
    assert found.device == "gpu" and 0 < theirs.summary().pass_probability < 1
    assert_alike(found, theirs.summary())
    for name in ("excess", "calm", "busy", "quick"):
        assert found.worst(name) == theirs.worst(name)
    assert max(found.worst("busy")) > KEPT


def test_a_users_gradient_and_a_pid_take_the_kernel(gpu):
    driver, limits = gpu(), dpc.Limits((0, 0.6))

    def error(gain, key):
        return dpc.simulate(dpc.PID(gain, 2.0, limits=limits), first_order_draw(key)).rms_error

    found, theirs = (dpc.value_and_grad(error, devices=x)(0.3, KEY, 50) for x in ("gpu", "cpu"))
    np.testing.assert_allclose(found, theirs, 1e-11)
    assert not driver or driver.launches


def test_several_gpus_share_a_study(stand_in, expected):
    driver, arrived = stand_in(H100, H100), threading.Barrier(2)
    driver.before = lambda name: name == "kernel" and len(driver.launches) > 2 and arrived.wait(60)
    assert_alike(study(devices="gpu"), expected)  # Each card's launch waits for the other's.
    driver.before, before = lambda name: None, len(driver.launches)
    assert_alike(study(devices=jax.local_devices()[1:]), expected)
    assert {card for card, _ in driver.launches[before:]} == {1}


def test_compare_and_the_command_take_the_devices(stand_in, tmp_path, capsys):
    stand_in()
    other = CONTROLLER.replace(cost=dpc.Cost(1.0, 0.3))
    both = dpc.compare({"a": CONTROLLER, "b": other}, first_order_draw, 99, KEY, devices="gpu")
    theirs = dpc.monte_carlo(other, first_order_draw, 99, KEY)
    assert (both["b"].device, theirs.device) == ("gpu", "cpu")
    assert_alike(both["b"], theirs.summary())
    assert main(["montecarlo", "disc", "--runs", "4", "--steps", "8"]) == 0
    assert "on the CPU" in capsys.readouterr().out


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dasks_workers_use_their_gpus_and_tell_of_a_failure(
    stand_in, expected, tmp_path, monkeypatch
):
    from distributed import Client, LocalCluster

    from lpvdpc_jax.studies.dispatch import _unpacked

    driver = stand_in()
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options |= {"protocol": "tcp://", "processes": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        found = study(client=client, devices="gpu", chunk=500)
        assert found.device == "gpu"
        assert_alike(found, expected)
        fail(driver, "cuLaunchKernel", "OUT_OF_MEMORY")
        notes = []  # pytest.warns can miss a warning while other threads change the filters.
        monkeypatch.setattr("warnings.warn", lambda note, *_, **__: notes.append(str(note)))
        assert_alike(study(client=client, devices="gpu", chunk=500), expected)
    assert any("On a worker" in note and "OUT_OF_MEMORY" in note for note in notes)
    _unpacked.cache_clear()


def fail(driver, call, error, after=0, for_good=False):
    def before(name):
        if name == call and len(driver.launches) >= after:
            driver.dead = error if for_good else None
            raise Refused(error)

    driver.before = before


@pytest.mark.parametrize(
    ("call", "error", "after"),
    [
        ("cuInit", "NO_DEVICE", 0),
        ("cuModuleLoadData", "NO_BINARY_FOR_GPU", 0),
        ("cuMemAlloc", "OUT_OF_MEMORY", 0),
        ("cuLaunchKernel", "OUT_OF_MEMORY", 4),
        ("kernel", "ILLEGAL_ADDRESS", 5),
    ],
)
def test_after_a_failure_of_the_driver_the_cpu_goes_on(stand_in, expected, call, error, after):
    fail(driver := stand_in(), call, error, after, for_good=call == "kernel")
    with pytest.warns(RuntimeWarning, match=f"on the CPU instead.*{error}"):
        found = study(devices="gpu", chunk=400)
    assert found.device == "cpu" and len(driver.launches) == after
    assert_alike(found, expected)


def _no_driver(patch, folder):
    patch.setattr(
        our_driver, "_library", lambda: our_driver.ctypes.CDLL(str(folder / "libcuda.so"))
    )


def _no_toolkit(patch, folder):
    patch.setattr(toolkit, "_folders", lambda version: [folder])


def _damaged_libdevice(patch, folder):
    (folder / "libdevice.bc").write_bytes(b"BC")
    tools = toolkit.find_toolkit(13)._replace(libdevice=folder / "libdevice.bc")
    patch.setattr(toolkit, "find_toolkit", lambda version: tools)


def _changed(old, new, stage="ptx_of"):
    def change(patch, folder):
        original = getattr(toolkit, stage)
        patch.setenv("LPVDPC_CACHE", str(folder))
        patch.setattr(toolkit, stage, lambda text, *rest: original(text.replace(old, new), *rest))

    return change


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (_no_driver, "driver cannot be loaded"),
        (_no_toolkit, "libdevice were not found .install the extra cuda13"),
        (_damaged_libdevice, "LLVM with .*libdevice.bc failed"),
        (_changed("@llvm.sqrt", "@llvm.sin"), "LLVM with .* failed"),  # That aborts its process.
        (_changed(".target", ".aim", "assembled"), "ptxas failed"),
        (_changed("@llvm.sqrt", "@llvm.fabs"), "differ from the CPU's in 7. of 72 runs"),
    ],
)
def test_a_kernel_that_cannot_be_made_or_is_wrong_is_not_used(
    stand_in, expected, spoil, cause, tmp_path, monkeypatch
):
    stand_in()
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match=cause):
        spoil(patch, tmp_path)
        found = study(devices="gpu")
    assert found.device == "cpu" and found.summary() == expected


def test_one_wrong_run_is_enough_unless_it_is_chaotic_on_the_cpu_too():
    def logistic(rate):
        x, rates = np.full(trial.RUNS, 0.3), np.where(np.arange(trial.RUNS) == 5, rate, rate - 1)
        for _ in range(100):
            x = rates * x * (1 - x)
        return x

    rate = np.array(3.9)
    rounded = logistic(np.nextafter(rate, 4))
    assert abs(rounded[5] - logistic(rate)[5]) > 1e-3
    trial.require_agreement(logistic, rate, rounded, single=False)
    for wrong in (rounded[6] * (1 + 1e-5), np.nan):
        with pytest.raises(our_driver.Failure, match="such as run 6"):
            trial.require_agreement(logistic, rate, np.r_[rounded[:6], wrong, rounded[7:]], False)


def test_wrong_sums_are_noticed(stand_in):
    stand_in()
    job = Job(CONTROLLER, first_order_draw, dpc.losses.tracking(), KEY, False)
    (part,) = job.batch("gpu", Demand()).parts((job.shared(),), 0, trial.RUNS)
    trial.require_counted(part, job.layout.counting())
    part.counts[1][-1] += 1
    with pytest.raises(our_driver.Failure, match="sums"):
        trial.require_counted(part, job.layout.counting())


def test_ctrl_c_stops_the_launch_and_the_checkpoint_moves_between_devices(
    stand_in, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys.modules[dpc.monte_carlo.__module__], "_SAVE_EVERY", -1)
    driver, path, stopping, before = stand_in(), tmp_path / "study.npz", threading.Event(), []

    def interrupt(name):
        if name == "kernel" and len(driver.launches) == 4:
            before.append(driver.counts[0])
            _thread.interrupt_main()
            assert stopping.wait(60)
        elif name == "cuCtxPopCurrent" and before:  # The flag has been written.
            stopping.set()

    driver.before = interrupt
    with pytest.raises(KeyboardInterrupt):
        study(devices="gpu", chunk=1000, checkpoint=path)
    header, arrays = read_archive(path, "study", 4)
    assert header["device"] == "gpu" and arrays["counts"][0] in (KEPT, KEPT + 1000)
    whole_run = before[0] / (trial.RUNS + KEPT + 1000)
    assert len(driver.launches) == 4 and driver.counts[0] - before[0] < 1000 * whole_run / 3

    (copy := tmp_path / "copy.npz").write_bytes(path.read_bytes())
    for file, devices in ((path, "cpu"), (copy, "gpu")):
        assert_alike(resumed := study(devices=devices, checkpoint=file), expected)
        assert resumed.device == study(checkpoint=file).device == devices


def test_a_kernel_is_cached_and_still_tried(stand_in, monkeypatch):
    driver = stand_in()
    first = study(devices="gpu", runs=10).summary()
    batch._compiled.clear()
    monkeypatch.setattr(toolkit, "ptx_of", None)
    assert (
        study(devices="gpu", runs=10).summary() == study(devices="gpu", runs=10).summary() == first
    )
    assert [threads for _, threads in driver.launches] == [128, 64, 128, 64, 64]


def test_a_launch_fits_the_free_memory(stand_in, expected):
    driver = stand_in(H100 | {"memory": 4 * 3_300_000})
    assert_alike(study(devices="gpu", runs=RUNS), expected)
    assert 64 < max(threads for _, threads in driver.launches) < RUNS / 2


DISC, LARGE = Work(157e3, False, 5900, 1700), Work(31e6, False, 570_000, 1800)


@pytest.mark.parametrize(
    ("card", "work", "demand", "taken"),
    [
        (H100, DISC, Demand(1000), False),
        (H100, DISC, Demand(10**6), False),  # Under two seconds on these cores.
        (H100, DISC, Demand(10**8), True),
        (H100, DISC, Demand(32, 10**6), False),  # Few runs at a time leave a GPU idle.
        (H100, DISC, Demand(32_768, 1000), True),
        (H100, LARGE, Demand(10**6), True),
        (GAMING, LARGE, Demand(10**8), False),
        (GAMING, DISC._replace(single=True), Demand(10**8), True),
    ],
)
def test_the_choice_follows_the_work_and_the_hardware(
    stand_in, monkeypatch, card, work, demand, taken
):
    stand_in(card)
    monkeypatch.setattr(choice, "cores", lambda: 16)
    assert bool(choice.worthwhile(work, demand)) == taken


def test_a_long_study_moves_by_itself_and_small_work_leaves_the_gpu_alone(stand_in, monkeypatch):
    driver, calls, devices = stand_in(), [], []
    driver.before = calls.append

    def draw(key):
        devices.append(jax.config.jax_default_device)
        return first_order_draw(key)

    assert dpc.monte_carlo(CONTROLLER, draw, 1000, KEY).device == "cpu"
    assert {device.platform for device in devices} == {"cpu"}
    assert not dpc.simulate(CONTROLLER, first_order_draw(KEY)).y.committed
    assert dpc.RealTime(CONTROLLER, dpc.Trajectory(np.zeros(1), np.zeros(1))).fallback is None
    assert not calls
    monkeypatch.setattr(choice, "_CORE", 1e3)
    assert study(runs=100).device == "gpu"


def test_another_accelerator_gets_xla_with_chunks_that_fill_it(monkeypatch):
    made = []
    monkeypatch.setattr(batch, "Xla", lambda one, arrays, capacity, devices: made.append(capacity))
    tpu = dataclasses.make_dataclass("Device", [("platform", str)], frozen=True)("tpu")
    for demand in (Demand(10**7), Demand(1000), Demand(1000, chunk=64)):
        batch.Batch(lambda _, index: index, (), 1000, (tpu,), demand)
    assert 100_000 < made[0] <= 2**17 and made[1:] == [1000, 64]


@pytest.mark.parametrize("devices", ["tpu", "GPU", [0], 1])
def test_devices_that_are_none_are_named(devices):
    with pytest.raises(ValueError, match="devices must be 'cpu', 'gpu'"):
        study(devices=devices)


def test_a_missing_gpu_is_named_before_any_work(monkeypatch, capsys):
    monkeypatch.setattr(choice, "local", lambda platform: [])
    with pytest.raises(ValueError, match="JAX sees none"):
        dpc.design(None, None, devices="gpu")
    assert main(["montecarlo", "disc", "--devices", "gpu"]) == 2
    assert "cuda13" in capsys.readouterr().err


def test_sums_are_exact_in_any_order():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(500, 2)) * 10.0 ** rng.integers(-320, 300, (500, 1))
    terms = np.vstack([terms, -terms[:480], [[0.0, -0.0], [5e-324, 1.0]]])
    table = np.zeros(2 * exact_sum.SLOTS, np.int64)
    np.add.at(table, *exact_sum.digits_of(np, terms))
    assert exact_sum.totals(table).tolist() == [float(sum(map(Fraction, x))) for x in terms.T]
    np.add.at(table, *exact_sum.digits_of(np, np.array([[np.inf, 0], [-np.inf, 0]])))
    assert np.isnan(exact_sum.totals(table)).tolist() == [True, False]
