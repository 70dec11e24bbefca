"""Kernels against the CPU's code and against JAX. Each goes through ptxas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lpvdpc_jax as dpc
from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.compiler.cuda import toolkit
from lpvdpc_jax.examples import draw_disc
from tests.compiler import test_machine as machine
from tests.support.gpu.driver import H100
from tests.support.programs import first_order_controller, first_order_draw, rough
from tests.support.samples import SAMPLES

KEY = jax.random.key(0)
long = pytest.mark.long
# So little memory for each thread that every array lies in the scratch buffer.
CRAMPED = H100 | {"MAX_THREADS_PER_MULTIPROCESSOR": 2**21}


def assert_as_jax(function, tables, rtol):
    """Run i gets row i of each table, and starts again after the last."""

    def one(tables, index):
        return function(*(table[index % len(table)] for table in tables))

    batch = Batch(one, tables, 8, "gpu")
    found = batch.gather(tables, 0, len(tables[0]))
    assert batch.backend.device == "gpu"
    batch.close()
    expected = jax.jit(lambda tables: lax.map(lambda rows: function(*rows), tables))(tables)
    for k, pair in enumerate(zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
        np.testing.assert_allclose(*(np.asarray(x, float) for x in pair), rtol, err_msg=str(k))


@pytest.mark.parametrize(("dtype", "rtol"), [(jnp.float64, 1e-13), (jnp.float32, 1e-5)])
def test_libdevice_has_every_function_with_its_corner_cases(gpu, dtype, rtol):
    def function(a, b):
        a, b = a.astype(dtype), b.astype(dtype)
        binary = [*machine.ARITHMETIC, *machine.COMPARISONS, lax.atan2, lax.pow, jnp.copysign]
        unary = [*machine.EXACT, *machine.ROUNDING, *machine.FUNCTIONS]
        rest = lax.nextafter(a + 0.25, b), lax.lgamma(jnp.abs(a) + 0.25)
        casts = [a.astype(kind) for kind in machine.TYPES]
        return [f(a, b) for f in binary], [f(a) for f in unary], rest, casts

    gpu()
    assert_as_jax(function, tuple(machine.PAIRS), rtol)


@pytest.mark.parametrize(
    "names",
    [
        ("nested", "branches", "loops", "constants", "empty", "products"),
        *(pytest.param((x,), marks=long) for x in ("layout", "indexing", "scatters", "windows")),
        *(pytest.param((x,), marks=long) for x in ("sorting", "reductions")),
    ],
)
def test_arrays_of_every_type_in_the_scratch_buffer(gpu, names):
    rng, indices = np.random.default_rng(0), np.array([0, 1, 2, 3, -1, -2, 9, -9, 2**30])
    x = rng.integers(-8, 9, (len(indices), 2, 3, 4)) / 4
    x.flat[rng.choice(x.size, 9)] = [np.nan, np.inf, -np.inf] * 3

    def function(x, i):
        wide = jnp.tile(x, (3, 2, 3))
        others = [jnp.cumsum(wide.astype(kind), 1, kind) for kind in ("int8", "int16", "float32")]
        return [machine.STRUCTURES[name](x, i) for name in names], others

    driver = gpu(CRAMPED)
    assert_as_jax(function, (x, indices), 0)
    assert driver is None or driver.counts[2] > driver.counts[1]  # Global bytes, and local ones.


def on_the_disc(**settings):
    return lambda: (dpc.examples.disc().controller.replace(**settings), short)


def short(key):
    return draw_disc(key, steps=12)


def on_a_twin():
    """Learned, with its observer and its guard."""
    from benchmarks.plants import PLANTS
    from benchmarks.tasks import record

    result = dpc.design(record(PLANTS["valve"]), dpc.Limits((0, 1)), progress=False)
    return result.controller, result.twin.draw(gain=1.2, delay=1, load=0.05)


def a_unit():
    design = dpc.load(SAMPLES / "design-v1.npz")
    return design.controller, design.twin.draw()


def for_a_price():
    design = dpc.load(SAMPLES / "design-v4.npz")
    return design.controller, design.twin.draw(np.zeros(12), preview=True)


def with_diffrax():
    import diffrax

    plant = dpc.plants.ODE(lambda t, x, u, args: u - x**3, 0.5, 1, solver=diffrax.Tsit5())
    return first_order_controller(), lambda key: dpc.Scenario(plant, jax.random.uniform(key, (5,)))


def known():
    example = dpc.examples.academic()
    plant, p = example.scenario.plant, example.scenario.p
    return example.controller, lambda key: dpc.Scenario(plant, jax.random.uniform(key, (9,)), p=p)


LOOPS = {
    "frozen": lambda: (dpc.examples.disc().controller, rough),
    "twin": on_a_twin,
    "osqp": lambda: (
        first_order_controller(solver=dpc.OSQP(), limits=dpc.Limits((0, 0.6))),
        first_order_draw,
    ),
    "iterated": on_the_disc(scheduling=dpc.Iterated(dpc.sinc), solver=dpc.OSQP()),
    "linearized": on_the_disc(scheduling=dpc.Linearized(dpc.sinc)),
    "extrapolated": on_the_disc(scheduling=dpc.Extrapolated(dpc.sinc)),
    "robust": on_the_disc(scheduling=dpc.Robust(dpc.sinc, bounds=(-0.3, 1.0), rate=0.05)),
    "known": known,
    "unit": a_unit,
    "priced": for_a_price,
    "diffrax": with_diffrax,
}
QUICK = {("osqp", "float32")}


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        pytest.param(name, precision, marks=[] if (name, precision) in QUICK else long)
        for name in LOOPS
        for precision in ("float64", "float32")
    ],
)
def test_a_study_has_the_cpus_results(gpu, name, precision):
    controller, draw = LOOPS[name]()
    gpu()
    ours, theirs = (
        dpc.monte_carlo(controller, draw, 80, KEY, precision=precision, devices=devices)
        for devices in ("gpu", "cpu")
    )
    assert (ours.device, theirs.device) == ("gpu", "cpu")
    rtol, found, expected = (
        1e-9 if precision == "float64" else 1e-2,
        *map(dpc.Study.to_pandas, (ours, theirs)),
    )
    calm = ~expected["diverged"]
    assert calm.sum() > 60 and found["diverged"].equals(expected["diverged"])
    np.testing.assert_allclose(found["loss"][calm], expected["loss"][calm], rtol)
    assert ours.summary().mean_loss == pytest.approx(found["loss"][calm].mean(), 1e-14)


@pytest.mark.parametrize(
    "name", ["small", *(pytest.param(x, marks=long) for x in ("disc", "linearized"))]
)
def test_tuning_takes_the_cpus_steps(gpu, name):
    small = first_order_controller(limits=dpc.Limits((0, 0.6))), first_order_draw
    controller, draw = small if name == "small" else LOOPS.get(name, on_the_disc())()
    gpu(CRAMPED)
    ours, theirs = (
        dpc.tune(controller, draw, KEY, steps=5, runs=40, validation_runs=70, devices=devices)
        for devices in ("gpu", None)
    )
    assert (ours.device, theirs.device) == ("gpu", "cpu") and ours.loss < ours.initial_loss
    np.testing.assert_allclose(ours.history["loss"], theirs.history["loss"], 1e-8)
    np.testing.assert_allclose(ours.controller.cost.R, theirs.controller.cost.R, 1e-8)


def test_ptxas_takes_a_kernel_to_every_architecture(stand_in, monkeypatch):
    stand_in()
    texts, write = [], toolkit.ptx_of
    monkeypatch.setattr(toolkit, "ptx_of", lambda *given: texts.append(given[0]) or write(*given))
    assert_as_jax(
        lambda x: jnp.maximum(jnp.sin(x), 0.123).astype("float32"), (np.arange(3.0),), 1e-7
    )
    tools = toolkit.find_toolkit(13)
    for architecture in (75, 86, 100, 120):
        code = toolkit.assembled(write(texts[0], tools, architecture), tools, architecture)
        assert code.startswith(b"\x7fELF")
