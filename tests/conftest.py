import gc
from pathlib import Path

import jax
import matplotlib
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.compiler import program

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # For a profiler. It slows lowering.
QUICK_XLA = ""
if jax.__version_info__[:2] == (0, 10):
    # These halve the compiling. The command's subprocesses and the newest JAX keep the defaults.
    QUICK_XLA = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true "
        "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", QUICK_XLA)
        jax.jit(abs)(0)
matplotlib.use("Agg")
gc.set_threshold(100_000, 20, 100)  # Tracing makes objects by the million, and few are cycles.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the cases in long.txt. The longest files come first, so that no worker ends on one."""
    listed = Path(__file__).with_name("long.txt").read_text(encoding="utf-8").splitlines()
    for item in items:
        if item.nodeid.removeprefix("tests/") in listed:
            item.add_marker(pytest.mark.long)
    longest = (
        "test_route",
        "test_sessions",
        "test_project",
        "test_tuning",
        "test_design",
        "test_loop",
    )
    longest += ("test_monte_carlo", "test_export", "test_learning", "test_real_plants", "test_tube")
    longest += (
        "test_field",
        "test_pacing",
        "test_guard",
        "test_units",
        "test_studies",
        "test_kernels",
        "test_specs",
    )
    items.sort(key=lambda item: item.path.stem not in longest)


@pytest.fixture(scope="session")
def measured():
    """The folder of measured records, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured records (../shared/data) are absent")
    return folder


@pytest.fixture
def quick_subprocesses(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", QUICK_XLA)
    monkeypatch.setenv("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


@pytest.fixture
def programs(monkeypatch):
    """Each function that our compiler is given."""
    made, lowered = [], program.lowered
    monkeypatch.setattr(program, "lowered", lambda *given: made.append(given[0]) or lowered(*given))
    return made


@pytest.fixture(params=[dpc.ActiveSet(), dpc.OSQP()], ids=["ActiveSet", "OSQP"])
def solver(request):
    return request.param


@pytest.fixture(scope="session")
def academic():
    return dpc.examples.academic()


@pytest.fixture(scope="session")
def disc():
    return dpc.examples.disc()


@pytest.fixture(scope="session")
def rig(measured):
    return dpc.examples.rig(measured / "rigs" / "disc.csv")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="session")
def _compile_each_program_once(tmp_path_factory):
    """Compiling is most of the tests' time. Subprocesses share these caches too."""
    settings = {
        "jax_compilation_cache_dir": str(tmp_path_factory.mktemp("compiled")),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LPVDPC_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
