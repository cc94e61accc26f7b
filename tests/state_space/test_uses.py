"""What is built on the queries: forecasts, tables, pictures, detectors and hard data."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.anomaly import Detector
from tests.networks import randomise, steps_of
from tests.state_space.test_switching import case

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")


@pytest.mark.slow
def test_a_forecast_is_the_filter_run_on_through_a_gap():
    net, data = case("lagged", lengths=(4,))
    model = net.compile(backend="torch")
    future = model.forecast(data, 2, n=20_000)
    gap = model.filter([{"y": np.vstack([data[0]["y"], np.full((2, 3), np.nan)])}])
    deviations = gap.covariance("x")[0][-2:].diagonal(0, 1, 2).sqrt()
    assert ((future["x"][0] - gap["x"][0][-2:]).abs() < 0.04 * deviations).all()
    assert_allclose(future.samples["x"][0].std(0), deviations, rtol=0.04)


def test_results_become_tables_and_bands():
    from matplotlib.figure import Figure

    net, data = case("markov", lengths=(4,))
    model = net.compile(backend="torch")
    beliefs = model.smooth(data)
    assert [*model.viterbi(data).to_frame()] == ["id", "step", "s", "x=0", "x=1"]
    assert [*beliefs.log] == ["s"]
    ax = dk.plot.posterior(beliefs, "x", ax=Figure().subplots())
    top = beliefs["x"][0][:, 1] + 2 * beliefs.covariance("x")[0][:, 1, 1].sqrt()
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())


def test_a_fit_is_the_same_at_any_level_and_in_any_units():
    values = randomise(dk.models.lds(2, 4), 0).compile().sample(1, 20, 0)[0]["sensors"].numpy()
    totals = [
        dk.models.lds(2, 4).compile().fit([{"sensors": each}], 3, restarts=1).log_likelihood
        for each in (values, values * [0.01, 1e6, 1, 1] + [30_000, 0, 0, 0])
    ]
    assert totals[0] - totals[1] == pytest.approx(20 * np.log(1e4), abs=1e-5)


@pytest.mark.slow
def test_an_observed_softmax_of_the_state_is_learned():
    x, y = dk.Continuous("x", 1, hidden=True), dk.Continuous("y", 1)
    alarm = dk.Softmax(dk.Discrete("alarm", 2), [x.prev], weights=[0, 2], bias=[0, 0])
    model = dk.DBN(
        dk.VARGaussian(x, weights=0.5).freeze(),
        dk.LinearGaussian(y, [x], 1, covariance=0.2).freeze(),
        alarm,
    ).compile(backend="torch")
    data = model.sample(400, 6, seed=0).drop("x")
    alarm.weights = [0, 0]
    model.fit(data, 6)
    assert alarm.weights.diff().item() == pytest.approx(2, abs=0.25)


def test_a_zero_of_noise_is_fitted_by_bfgs():
    """With an exact reading, the state is an ordinary regression on its own past."""
    x, values = dk.Continuous("x", 1, hidden=True), np.random.default_rng(0).normal(size=(30, 3))
    dynamics = dk.VARGaussian(x, intercept=False, covariance=1).freeze()
    reading = dk.LinearGaussian(dk.Continuous("y", 1), [x], 1, covariance=0).freeze("weights")
    model = dk.DBN(dynamics, reading).compile(backend="torch")
    report = model.fit([{"y": 3 + each} for each in values], restarts=1)
    assert (report.method, report.converged) == ("BFGS", True)
    assert reading.bias.item() == pytest.approx(3 + values.mean(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lds", "latent_sms_var"])
def test_a_detector_finds_a_jolt_in_recordings_and_as_they_come(name):
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(7, 20, 1)).cumsum(1) + 0.3 * rng.normal(size=(7, 20, 2))
    walks[-1, 12, 0] += 15
    tables = [{"a": a, "b": b, "gear": np.arange(20) // 10} for a, b in walks.mT]
    recordings = dk.read(dict(zip("abcdefg", tables, strict=True)))
    detector = Detector(model=name, phases=2, max_iter=2, restarts=1, backend="torch")
    found = detector.fit(recordings[:-1]).assess(recordings[-1:])
    assert found.steps[0][12] > 2 * found.steps[0][:12].max()
    monitor = detector.stream()
    live = [monitor.update(row).score for row in steps_of(tables[-1])]
    assert_allclose(live, torch.as_tensor(found.steps[0]), atol=1e-6)
