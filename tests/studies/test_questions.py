"""What a study says of metrics and specifications, and of which value is to blame."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lpvdpc_jax as dpc
from lpvdpc_jax import metrics
from lpvdpc_jax.base.archive import read_archive
from lpvdpc_jax.studies.shares import percent
from tests.support.lag import DRAW, PI, build, lag
from tests.support.samples import SAMPLES, sample_movement, sample_specs

KEY = jax.random.key(0)
SPECS = {"calm": metrics.overshoot() <= 0.15, "busy": metrics.travel() >= 2.0}
OPTIONS = {"specs": SPECS, "metrics": {"settling": metrics.settling_time(0.002)}}


@pytest.fixture(scope="module")
def study():
    return dpc.monte_carlo(PI, DRAW, 400, KEY, **OPTIONS)


def test_the_rows_are_those_of_the_runs_and_the_summary_is_theirs(study):
    rows, summary = study.to_pandas(), study.summary()
    for index in (0, 399):
        key, row = jax.random.fold_in(KEY, index), rows.loc[index]
        run = dpc.simulate(PI, build(key, row.gain, row.time))
        assert (row["calm value"], row.busy) == (
            pytest.approx(metrics.overshoot()(run)),
            SPECS["busy"](run),
        )
    assert stats.kstest(rows.gain, stats.uniform(0.7, 0.7).cdf).pvalue > 0.01
    passed = int((rows.calm & rows.busy).sum())
    assert 0 < passed < 400 and summary.pass_probability == passed / 400
    assert summary.pass_interval == pytest.approx(stats.binomtest(passed, 400).proportion_ci())
    assert summary.pass_probabilities == {name: rows[name].mean() for name in SPECS}
    finite = np.isfinite(rows.settling)
    assert 0 < summary.not_finite["settling"] == (~finite).sum()
    assert summary.means["settling"] == pytest.approx(rows.settling[finite].mean())
    assert study.quantile(0.5, "calm") == pytest.approx(np.sort(rows["calm value"])[199], 1e-3)
    for name, badness in {
        "calm": rows["calm value"],
        "busy": -rows["busy value"],
        "excess": rows.excess,
    }.items():
        assert study.worst(name) == np.argsort(-badness.values, kind="stable")[:20].tolist()
    assert json.dumps(summary.to_dict()) and "met calm" in str(study)


def test_other_numbers_compile_nothing(study, programs):
    options = {"specs": SPECS | {"calm": metrics.overshoot() <= 9.0}}
    options["metrics"] = {"settling": metrics.settling_time(0.1)}
    draw, loss = dpc.Uncertain(build, gain=(1, 1), time=(3, 3)), 2 * dpc.losses.tracking(1.5)
    other = dpc.monte_carlo(dpc.PID(0.5, 2.0, limits=PI.limits), draw, 9, KEY, loss=loss, **options)
    rows = other.to_pandas()
    assert not programs and rows.calm.all() and set(rows.gain) == {1}
    np.testing.assert_allclose(rows.loss, 3 * rows.rms_error**2)


def test_differences_are_paired_and_all_means_all(study):
    both = dpc.compare(
        {"a": PI, "b": dpc.PID(1.0, 2.0, limits=PI.limits)}, DRAW, 400, KEY, **OPTIONS
    )
    a, b = (each.to_pandas() for each in both.values())
    expected = (b.loss - a.loss).mean(), *stats.ttest_rel(b.loss, a.loss).confidence_interval()
    np.testing.assert_allclose(both.difference("loss").loc["b"], expected)
    mean, low, high = both.difference("calm").loc["b"]
    assert 0 < low < mean == pytest.approx(b.calm.mean() - a.calm.mean()) and high < 2 * mean
    with pytest.warns(RuntimeWarning, match="leaves out"):
        both.difference("settling")
    assert "met calm, less the first" in str(both) and both.histogram(name="calm").axes[0].lines
    np.testing.assert_array_equal(both.plot().axes[0].lines[0].get_data(), [a.loss, b.loss])
    assert list(map(percent, (1, 0.99996, 0.12345, 1e-7))) == ["100", "99.996", "12.3", "1e-05"]


def test_float32_counts_alike(study):
    single = dpc.monte_carlo(PI, DRAW, 400, KEY, precision="float32", **OPTIONS)
    assert single.summary().pass_probabilities == study.summary().pass_probabilities
    assert single.replay(7).rms_error == pytest.approx(study.to_pandas().rms_error[7], 1e-4)


def test_the_scatter_shows_every_run_against_each_value(study):
    panels = study.scatter("settling").axes
    assert [panel.get_xlabel() for panel in panels] == ["gain", "time"]
    assert sum(len(line.get_xdata()) for line in panels[0].lines) == 400


def ishigami(x):
    return jnp.sin(x[0]) + 7 * jnp.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * jnp.sin(x[0])


def as_reference(key, **values):
    """So that a metric can be any function of the values, and of one from the key."""
    rest = jax.random.uniform(key, minval=-np.pi, maxval=np.pi)
    return dpc.Scenario(lag(), jnp.stack([*values.values(), rest]))


def of_values(function):
    return metrics.of(lambda run: function(run.reference[:, 0]))


TURN = (-np.pi, np.pi)


def test_sobols_indices_are_ishigamis_and_scipys():
    draw = dpc.Uncertain(as_reference, a=TURN, b=TURN, c=TURN)
    found = dpc.sensitivity(PI, draw, of_values(ishigami), 2**14 + 500, KEY)
    theirs = stats.sobol_indices(
        func=lambda x: np.array(ishigami(x)), n=2**14, dists=[stats.uniform(-np.pi, 2 * np.pi)] * 3
    )
    known = {"first": [0.3139, 0.4424, 0], "total": [0.5576, 0.4424, 0.2437]}
    table = found.to_pandas()
    for (name, exact), other in zip(
        known.items(), (theirs.first_order, theirs.total_order), strict=True
    ):
        np.testing.assert_allclose(table[name], exact, atol=0.004)
        np.testing.assert_allclose(table[name], other, atol=0.02)
        assert (table[f"{name}_low"] < exact).all() and (table[f"{name}_high"] > exact).all()
        assert (table[f"{name}_high"] - table[f"{name}_low"]).max() < 0.05
    assert found.rest == 0 and str(found).splitlines()[2].split()[0] == "a"
    assert len(found.plot().axes[0].patches) == 8

    two = dpc.sensitivity(
        PI, dpc.Uncertain(as_reference, a=TURN, b=TURN), of_values(ishigami), 4096, KEY
    )
    assert two.rest == pytest.approx(0.2437, abs=0.03)


def test_runs_without_a_value_are_told_of_and_a_specification_counts_them():
    draw, metric = (
        dpc.Uncertain(as_reference, a=(-1, 3), b=(0, 1)),
        of_values(lambda x: jnp.sqrt(x[0])),
    )
    with pytest.warns(RuntimeWarning, match="give a specification"):
        assert dpc.sensitivity(PI, draw, metric, 256, KEY).left_out > 64
    assert dpc.sensitivity(PI, draw, metric <= 9, 256, KEY).total == pytest.approx(
        {"a": 1, "b": 0}, abs=0.1
    )


def test_the_worst_case_is_found_inside_at_an_end_and_in_a_tail():
    draw = dpc.Uncertain(as_reference, a=(0, 1), b=(2, 3), c=jax.scipy.stats.norm.ppf)
    metric = of_values(lambda x: x[1] + x[2] - 10 * (x[0] - 0.3) ** 2)
    found = dpc.worst_case(PI, draw, metric, KEY, runs=64)
    assert found.values == pytest.approx({"a": 0.3, "b": 3, "c": stats.norm.ppf(0.999)}, abs=1e-3)
    assert found.drawn < found.value == pytest.approx(metric(found.run))
    assert dpc.worst_case(PI, draw, metric >= 0, KEY, runs=64).values["b"] == 2


def test_the_worst_settling_time_is_a_grids():
    quiet = dpc.Uncertain(
        lambda key, **v: dpc.Scenario(lag(**v), np.ones(90)), gain=(0.7, 1.4), lag=(2, 4)
    )
    metric = metrics.settling_time(0.05)
    found = dpc.worst_case(PI, quiet, metric, KEY, runs=4)
    many = dpc.monte_carlo(PI, quiet, 5000, KEY, metrics={"t": metric}).to_pandas().t.max()
    assert found.drawn < many <= found.value < np.inf and "at an end" in str(found)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: dpc.Uncertain(build, gain=(2, 1)), "pair \\(low, high\\)"),
        (lambda: dpc.Uncertain(build, gain=stats.norm.ppf), "jax.scipy.stats"),
        (lambda: dpc.sensitivity(PI, lambda key: DRAW(key), metrics.travel(), 8, KEY), "Uncertain"),
        (lambda: dpc.monte_carlo(PI, DRAW, 8, KEY, specs={"a": metrics.travel()}), "<= 0.05"),
        (lambda: dpc.monte_carlo(PI, DRAW, 8, KEY, metrics={"gain": metrics.travel()}), "twice"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()


def test_the_kept_checkpoint_with_specifications_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "study-v4.npz", tmp_path)
    assert 0 < read_archive(path, "study", 4)[1]["counts"][0] < 40
    resumed, fresh = sample_specs(path, False), sample_specs(None, False)
    assert 0 < fresh.summary().pass_probability == resumed.summary().pass_probability < 1
    assert resumed.worst("travel") == fresh.worst("travel")
    np.testing.assert_allclose(*(x.to_pandas().astype(float) for x in (resumed, fresh)), 1e-9)


def test_an_old_checkpoint_goes_on_without_the_first_move(tmp_path):
    path = shutil.copy(SAMPLES / "study-v2-movement.npz", tmp_path)
    assert 0 < read_archive(path, "study", 2)[1]["counts"][0] < 40
    old = sample_movement(None, False, lambda run: jnp.mean(jnp.diff(run.u, axis=0) ** 2))
    for _ in range(2):  # The second time it is a file of today's version.
        resumed = sample_movement(path, False)
        assert resumed.summary().mean_loss == pytest.approx(old.summary().mean_loss, 1e-9)
        assert "first move" in str(resumed) and resumed.worst("excess") == old.worst("excess")
