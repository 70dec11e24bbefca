import dataclasses
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binomtest

import lpvdpc_jax as dpc
from lpvdpc_jax.backends.choice import Demand
from lpvdpc_jax.backends.cpu import Cpu
from lpvdpc_jax.base.archive import read_archive
from lpvdpc_jax.examples import draw_disc
from lpvdpc_jax.studies.tally import Tally
from tests.support.programs import (
    first_order_controller,
    hoists_constants,
    long_horizon,
    rough,
)

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def study(disc):
    return dpc.monte_carlo(disc.controller, rough, 200, KEY)


def test_the_summary_is_that_of_the_solo_runs(disc, study):
    solo = jax.jit(lambda i: dpc.simulate(disc.controller, rough(jax.random.fold_in(KEY, i))))
    runs = [solo(index) for index in range(200)]
    diverged = np.array([run.diverged for run in runs])
    losses = np.where(diverged, np.inf, [run.rms_error**2 for run in runs])
    broke = sum(bool(np.nanmax(np.abs(run.y)) > 1 + 1e-8) for run in runs)
    summary = study.summary()
    assert 0 < summary.diverged == diverged.sum() < broke < 200
    np.testing.assert_allclose(study.to_pandas()["loss"][~diverged], losses[~diverged], 1e-9)
    assert summary.mean_loss == pytest.approx(losses[~diverged].mean())
    for q, value in summary.loss_quantiles.items():
        assert value == pytest.approx(np.quantile(losses, q, method="inverted_cdf"), 6e-4)
    assert summary.limit_probability == broke / 200
    assert summary.limit_interval == pytest.approx(binomtest(broke, 200).proportion_ci())
    assert summary.worst_runs == tuple(np.argsort(-losses, kind="stable")[:20])
    calm = study.to_pandas()["RELAXED"][~diverged].sum()
    assert calm == sum((run.status == dpc.Status.RELAXED).sum() for run in runs if not run.diverged)
    worst = summary.worst_runs[-1]
    np.testing.assert_allclose(study.replay(worst).u, runs[worst].u, atol=1e-12)


def test_chunks_change_nothing_and_a_second_study_compiles_nothing(disc, study):
    from lpvdpc_jax.backends.batch import _compiled

    assert dpc.monte_carlo(disc.controller, rough, 200, KEY, chunk=7).summary() == study.summary()
    compiled = {key: dict(built) for key, built in _compiled.items()}
    other = disc.controller.replace(cost=dpc.Cost(1.0, 0.05))
    both = dpc.compare({"paper": disc.controller, "<fast>": other}, rough, 30, KEY)
    assert compiled == dict(_compiled)
    np.testing.assert_array_equal(both.to_pandas()["paper"], study.to_pandas()["loss"][:30])
    assert both["<fast>"].summary().mean_loss != both["paper"].summary().mean_loss
    assert "&lt;fast&gt;" in both._repr_html_()
    assert len(both.histogram().axes[0].get_legend().texts) == 2


def test_the_table_says_which_rows_have_the_diverged_runs(study):
    summary = study.summary()
    lines = {line.split("  ")[1]: line for line in str(summary).splitlines()[1:]}
    assert lines["broke a limit"].endswith(" with the diverged runs")
    assert f"{summary.worst_excess:.4g} without the diverged runs" in lines["worst limit excess"]
    assert "diverged runs" not in str(dataclasses.replace(summary, diverged=0))


def test_a_study_of_a_stiff_plant_names_the_remedy():
    def draw(key):
        plant = dpc.plants.ODE(lambda t, x, u, args: (u - x) / 1e-5, 0.2, 1, substeps=2)
        return dpc.Scenario(plant, np.ones(4))

    both = dpc.compare({"only": first_order_controller()}, draw, 2, KEY)
    summary = both["only"].summary()
    assert summary.diverged == 2 and np.isnan(summary.worst_excess)
    for table in (summary, both["only"], both):
        assert "substeps=2 is too few" in str(table) and "Kvaerno5" in str(table)
    assert not any(name.startswith("_") for name in summary.to_dict())


@pytest.mark.newest
def test_the_loop_is_machine_code_and_an_obstacle_is_named(study):
    assert isinstance(study._job.batch(None, Demand()).backend, Cpu)

    def draw(key):
        plant = dpc.plants.InputOutput(dpc.InputOutputModel([[-0.3]], [[0.5]]))
        return dpc.Scenario(plant, jnp.fft.fft(jax.random.uniform(key, (4,))).real)

    with pytest.warns(RuntimeWarning, match="take longer.*complex"):
        slow = dpc.monte_carlo(first_order_controller(), draw, 3, KEY)
    assert slow.to_pandas()["rms_error"][2] == pytest.approx(slow.replay(2).rms_error)


@pytest.mark.newest
@hoists_constants
def test_at_horizon_20_too_and_with_another_default_backend(monkeypatch):
    controller, scenario = long_horizon()
    expected = dpc.simulate(controller, scenario).rms_error
    local = jax.local_devices
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend="gpu": local(backend=backend))
    found = dpc.monte_carlo(controller, lambda key: scenario, 3, KEY, chunk=2)
    assert isinstance(found._job.batch(None, Demand(chunk=2)).backend, Cpu)
    np.testing.assert_allclose(found.to_pandas()["rms_error"], expected, 1e-9)


def test_a_draw_that_changed_is_not_served_from_the_cache(disc):
    level = [0.2]

    def draw(key):
        return dpc.Scenario(disc.scenario.plant, np.full(5, level[0]))

    controller = disc.controller.replace(limits=None)
    first = dpc.monte_carlo(controller, draw, 2, KEY).summary().mean_loss
    level[0] = 0.4
    assert dpc.monte_carlo(controller, draw, 2, KEY).summary().mean_loss == pytest.approx(
        4 * first, 0.01
    )


def test_each_run_can_have_its_own_record_and_weights(disc):
    def build(key):
        first, second = jax.random.split(key)
        y = disc.data.y + 1e-3 * jax.random.normal(first, disc.data.y.shape)
        data = dpc.Trajectory(disc.data.u, y).with_schedule(dpc.sinc)
        predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 5), 1e-6, affine=False)
        return disc.controller.replace(
            predictor=predictor, cost=dpc.Cost(jax.random.uniform(second), 0.05)
        )

    found = dpc.monte_carlo(build, lambda key: disc.scenario, 6, KEY)
    losses = found.to_pandas()["loss"]
    assert losses.nunique() == 6
    assert dpc.simulate(*found.setting(4)).rms_error ** 2 == pytest.approx(losses[4], 1e-8)


LAPACK_IN_THE_DRAW = """
import jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import lpvdpc_jax as dpc
disc = dpc.examples.disc()
def draw(key):
    stack = jnp.eye(24) * jax.random.uniform(key, (512, 1, 1), minval=1.0, maxval=2.0)
    return dpc.Scenario(disc.scenario.plant, jnp.full(3, jnp.linalg.cholesky(stack).mean()))
study = dpc.monte_carlo(disc.controller.replace(limits=None), draw, 200, jax.random.key(0))
assert abs(study.to_pandas()["rms_error"][199] - study.replay(199).rms_error) < 1e-12
"""


def test_a_draw_with_a_stack_of_factorisations_does_not_hang():
    subprocess.run([sys.executable, "-c", LAPACK_IN_THE_DRAW], check=True, timeout=180)


def test_float32_is_close_and_the_vectorised_path_is_equal(disc, study, monkeypatch):
    from lpvdpc_jax.backends import xla

    expected = study.to_pandas()
    calm = ~expected["diverged"]
    single = dpc.monte_carlo(disc.controller, rough, 200, KEY, precision="float32")
    assert single.replay(0).u.dtype == np.float32
    np.testing.assert_allclose(single.to_pandas()["loss"][calm], expected["loss"][calm], 1e-2)
    monkeypatch.setattr(xla, "_is_serial", lambda device: False)  # As on an accelerator.
    monkeypatch.setenv("LPVDPC_NATIVE", "0")
    wide = dpc.monte_carlo(disc.controller, rough, 200, KEY, chunk=64).to_pandas()
    np.testing.assert_allclose(wide["loss"][calm], expected["loss"][calm], 1e-9)


def test_figures(study):
    fan = study.plot(runs=50)
    assert [panel.get_ylabel() for panel in fan.axes] == ["angle − reference", "voltage"]
    bars = study.histogram().axes[0].patches
    assert sum(bar.get_height() for bar in bars) == 200 - study.summary().diverged


SCRIPT = """
import os, sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
import lpvdpc_jax as dpc
controller, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
module = sys.modules[dpc.monte_carlo.__module__]
write = module.write_archive
def write_and_die(*given):
    write(*given)
    if given[-1]["counts"][0]:
        os._exit(9)
module._SAVE_EVERY, module.write_archive = -1, write_and_die
dpc.monte_carlo(controller, draw, 150_001, jax.random.key(0), checkpoint=sys.argv[1])
"""


@pytest.fixture(scope="module")
def undisturbed(disc):
    return dpc.monte_carlo(disc.controller, draw_disc, 150_001, KEY).summary()


def test_a_study_on_three_devices_is_killed_and_resumed_on_one(disc, undisturbed, tmp_path):
    path = tmp_path / "study.npz"
    assert subprocess.run([sys.executable, "-c", SCRIPT, path]).returncode == 9
    assert 0 < read_archive(path, "study", 4)[1]["counts"][0] < 150_001
    resumed = dpc.monte_carlo(disc.controller, draw_disc, 150_001, KEY, checkpoint=path)
    assert resumed.summary() == undisturbed
    assert len(resumed.to_pandas()) == 100_000

    before = path.read_bytes()
    looser = disc.controller.replace(limits=dpc.Limits(u=(-0.25, 0.25), y=(-1.0, 5.0)))
    for controller, key, what in (
        (looser, KEY, "the controller"),
        (disc.controller, jax.random.key(1), "key"),
    ):
        with pytest.raises(ValueError, match=f"other settings: {what}"):
            dpc.monte_carlo(controller, draw_disc, 150_001, key, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.long
def test_a_cluster_that_loses_a_worker(disc, undisturbed, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    add, killed = Tally.add, []
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill_once_under_way(tally, part):
            add(tally, part)
            if not killed:
                os.kill(victim, 9)
                killed.append(tally.runs)

        monkeypatch.setattr(Tally, "add", kill_once_under_way)
        found = dpc.monte_carlo(disc.controller, draw_disc, 150_001, KEY, client=client)
    assert killed[0] < 150_001
    assert found.summary() == undisturbed


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_kept_checkpoints_resume(tmp_path, version):
    from tests.support.samples import SAMPLES, sample_study  # The newest JAX's tests lack CVXPY.

    path = Path(shutil.copy(SAMPLES / f"study-v{version}.npz", tmp_path))
    assert 0 < read_archive(path, "study", version)[1]["counts"][0] < 40
    resumed, fresh = sample_study(path).summary(), sample_study(None).summary()
    assert resumed.mean_loss == pytest.approx(fresh.mean_loss, 1e-9)
    assert (resumed.runs, resumed.worst_runs) == (40, fresh.worst_runs)
    assert resumed.steps_by_status == fresh.steps_by_status
    assert json.dumps(resumed.to_dict())
