import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.base.archive import write_archive
from tests.support import nonlinear
from tests.support.oracles import System
from tests.support.samples import SAMPLES, sample_inputs, single_inputs


def variants():
    """Between them, they use every class and every setting that a file can hold."""
    system, schedule = System.random(0), dpc.Schedule("cos(b)", ["a", "b"])
    parts = [system.record(samples, seed, noise=0.01) for seed, samples in enumerate((70, 40))]
    names = {"u": ["=1+1", "ü"], "y": ["a", "b"]}
    parts = [dpc.Trajectory(x.u, x.y, x.p, 0.1, names=names).with_schedule(schedule) for x in parts]
    dictionary, faces = dpc.DataDictionary(parts, 2, 5), (np.ones((1, 2)), 0.9)
    limits = dpc.Limits(
        (-1, [0.5, np.inf]),
        (-2, 2),
        (-1, 1),
        u_polytope=faces,
        y_polytope=faces,
        backoff=0.1,
        slack_weight=1e4,
    )
    cost = dpc.Cost([[2, 1], [1, 2]], [0.1, 0.2], 0.3, 4.0)
    plain = dpc.Controller(
        dpc.Predictor(dictionary), cost, solver=dpc.ActiveSet(500), scheduling=dpc.Frozen(schedule)
    )
    direct = dpc.Predictor(dictionary, direct=dpc.Direct(two_norm=0.1, projection=3.0, slack=99.0))
    return {
        "adaptive": plain.replace(
            limits=limits,
            scheduling=dpc.Iterated(schedule, 2, preview=True),
            solver=dpc.OSQP(tolerance=1e-4),
            offset_free=0.05,
            adaptation=dpc.Adaptation(window=30, still=0.01, anchor=0.5),
            reference_filter=dpc.ReferenceFilter(0.3, 1.1),
        ),
        "direct": plain.replace(
            predictor=direct,
            scheduling=dpc.Extrapolated(schedule, 2, 3),
            timing="paper",
            measured=[1],
        ),
        "robust": plain.replace(
            predictor=dpc.Predictor(
                dictionary, 1e-3, form="multistep", feedthrough=True, affine=True
            ),
            scheduling=dpc.Robust(schedule, bounds=(0, 1), rate=0.1, samples=2, seed=3),
        ),
        "model": plain.replace(
            predictor=dpc.ModelPredictor(system.model, 5),
            scheduling=dpc.Known(),
            terminal=dpc.Terminal(9.0, every_p=True),
        ),
    }


@pytest.mark.parametrize("name", ["adaptive", "direct", "robust", "model"])
def test_a_loaded_controller_is_the_saved_one_and_so_is_the_kept_sample(tmp_path, name):
    controller = variants()[name]
    dpc.save(tmp_path / "controller", controller)
    loaded = dpc.load(tmp_path / "controller")
    assert eqx.tree_equal(loaded, controller, rtol=1e-12, atol=1e-12)
    kept = dpc.load(SAMPLES / f"controller-v1-{name}.npz")
    expected = json.loads((SAMPLES / "controller-v1-inputs.json").read_text())[name]
    np.testing.assert_allclose(sample_inputs(kept), expected, atol=1e-7)
    np.testing.assert_allclose(sample_inputs(loaded), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["learned", "terms"])
def test_a_kept_sample_of_version_2_gives_its_inputs(tmp_path, name):
    """The first has a network and a dead time; the second, terms in inputs and a wrapped output."""
    dpc.save(tmp_path / "again", kept := dpc.load(SAMPLES / f"controller-v2-{name}.npz"))
    assert eqx.tree_equal(dpc.load(tmp_path / "again"), kept, rtol=1e-12, atol=1e-12)
    expected = json.loads((SAMPLES / "controller-v2-inputs.json").read_text())[name]
    np.testing.assert_allclose(single_inputs(kept), expected, atol=1e-7)


def test_a_function_of_a_window_is_passed_again(tmp_path):
    scheduling = dpc.Linearized(nonlinear.SCHEDULE)
    controller = dpc.Controller(nonlinear.predictor(), dpc.Cost(), scheduling=scheduling)
    dpc.save(path := tmp_path / "c.npz", controller)
    assert eqx.tree_equal(dpc.load(path, nonlinear.SCHEDULE), controller, rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="other values"):
        dpc.load(path, dpc.Windowed(lambda u, y: u[0, :1], 2))


class Stretched(eqx.Module):
    factor: jax.Array

    def __call__(self, y):
        return dpc.sinc(self.factor * y)


def test_a_users_own_function_is_passed_again(tmp_path, disc):
    path = tmp_path / "c.npz"
    dpc.save(path, disc.controller.replace(scheduling=dpc.Frozen(Stretched(jnp.array(1.01)))))
    with pytest.raises(ValueError, match="Pass it again"):
        dpc.load(path)
    with pytest.raises(ValueError, match="other values"):
        dpc.load(path, jnp.cos)
    assert dpc.load(path, Stretched(jnp.array(0.0))).scheduling.schedule.factor == 1.01
    assert dpc.load(path, lambda y: dpc.sinc(1.01 * y)).predictor.past == 2
    dpc.save(path, disc.controller.replace(scheduling=dpc.Frozen(dpc.sinc)))
    assert dpc.load(path).scheduling.schedule.func is dpc.sinc


def test_bad_files_get_clear_errors(tmp_path, disc):
    path = tmp_path / "c.npz"
    dpc.save(path, disc.controller)
    good = path.read_bytes()
    with pytest.raises(ValueError, match="cannot be saved"):
        dpc.save(path, disc.baseline)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (good, [path])

    flipped = good.replace(np.asarray(disc.data.y[5]).tobytes(), bytes(8))
    for write, message in [
        (lambda: path.write_bytes(good[: len(good) // 2]), "truncated or damaged"),
        (lambda: path.write_bytes(flipped), "truncated or damaged"),
        (lambda: path.write_bytes(b""), "is empty"),
        (lambda: path.write_text("u,y\n1,2\n"), "not a saved controller"),
        (lambda: np.savez(path, u=np.ones(3)), "not a saved controller"),
        (lambda: np.savez(path, header=np.array([{}])), "truncated or damaged"),
        (lambda: write_archive(path, "study", 1, {}, {}), "not a saved controller"),
        (lambda: write_archive(path, "controller", 99, {}, {}), "version 99.*Upgrade"),
        (
            lambda: write_archive(
                path, "controller", 1, {"controller": {"class": "eval", "arguments": {}}}, {}
            ),
            "damaged",
        ),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            dpc.load(path)
