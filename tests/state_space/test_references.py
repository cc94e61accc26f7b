"""Against statsmodels, published results, and the truth behind simulated data."""

import copy
import os

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dbnkit as dk
from benchmarks import kalman, switching
from tests.joint_normal import JointNormal, random_network
from tests.networks import randomise

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")


def local_level(**start):
    level = dk.Continuous("level", 1, hidden=True)
    return dk.DBN(
        dk.VARGaussian(level, weights=1, intercept=False, **start).freeze("weights"),
        dk.LinearGaussian(dk.Continuous("flow", 1), [level], 1, intercept=False).freeze("weights"),
    )


@pytest.fixture(scope="module")
def nile():
    from statsmodels.datasets import nile

    return [{"flow": nile.load_pandas().data["volume"].to_numpy()}]


def test_smoothing_agrees_with_statsmodels(few_loops):
    job = kalman.simulate(1, 30)
    job.values[0, 5], job.values[0, 9:14, ::3] = np.nan, np.nan
    expected = kalman.Statsmodels(job).smoothers[0].smooth()
    found = job.network().compile().smooth([{"sensors": job.values[0]}])
    assert_allclose(found.log_likelihood[0], expected.llf_obs.sum(), atol=1e-8)
    assert_allclose(found["state"][0], expected.smoothed_state.T, atol=1e-8)
    assert_allclose(found.covariance("state")[0], expected.smoothed_state_cov.T, atol=1e-8)


def test_an_em_step_is_the_textbooks():
    job, steps = kalman.simulate(1, 12), 12
    net, data = job.network(), {"sensors": job.values[0]}
    mean, covariance = JointNormal(net, data).belief("state", range(steps))
    second = (covariance + np.outer(mean, mean)).reshape(steps, 4, steps, 4)
    then, across, now = (
        sum(second[t + i, :, t + j] for t in range(steps - 1)) for i, j in ((0, 0), (1, 0), (1, 1))
    )
    net["state"].freeze("bias")
    net.compile(backend="torch").fit([data], max_iter=1)
    weights = across @ np.linalg.inv(then)
    assert_allclose(net["state"].weights, weights, atol=1e-6)
    assert_allclose(net["state"].covariance, (now - weights @ across.T) / (steps - 1), atol=1e-6)
    assert_allclose(net["state"].initial_mean, mean[:4], atol=1e-8)


def test_a_weight_is_so_many_copies():
    net, data = random_network(np.random.default_rng(5), "hidden")
    net["y"].freeze()
    weighted, copied = (copy.deepcopy(net).compile(backend="torch") for _ in range(2))
    first = weighted.fit(data, 2, tol=None, weights=[1, 3, 1, 1])
    assert_allclose(first.history, copied.fit(data + [data[1]] * 2, 2, tol=None).history)


def test_an_arma_without_noise_agrees_with_statsmodels(few_loops):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    values, x = np.random.default_rng(0).normal(size=50), dk.Continuous("x", 1, hidden=True)
    expected = SARIMAX(values, order=(1, 0, 1), hamilton_representation=True, tolerance=0)
    expected = expected.smooth([0.5, 0.6, 2.0])
    found = (
        dk.DBN(
            dk.VARGaussian(x, weights=0.5, covariance=2.0, initial_covariance="stationary"),
            dk.LinearGaussian(dk.Continuous("y", 1), [x, x.prev], [1, 0.6], covariance=0),
        )
        .compile()
        .smooth([{"y": np.r_[np.nan, values]}])
    )
    assert_allclose(found.log_likelihood[0], expected.llf, atol=1e-8)
    assert_allclose(found["x"][0][1:, 0], expected.smoothed_state[0], atol=1e-8)
    assert_allclose(
        found.covariance("x")[0][1:, 0, 0], expected.smoothed_state_cov[0, 0], atol=1e-8
    )


def test_the_nile_at_its_published_variances(nile):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    net = local_level(initial_mean=0, initial_covariance=1e14)
    net["level"].covariance, net["flow"].covariance = 1469.1, 15099
    diffuse = UnobservedComponents(nile[0]["flow"], "llevel", use_exact_diffuse=True)
    expected, model = diffuse.smooth([15099, 1469.1]), net.compile(backend="torch")
    assert_allclose(model.log_predictive(nile)[0][1:], expected.llf_obs[1:], atol=1e-7)
    assert_allclose(model.smooth(nile)["level"][0][:, 0], expected.smoothed_state[0], rtol=1e-8)
    future = model.forecast(nile, 3, n=4000).samples["flow"][0][..., 0]
    assert_allclose(future.mean(0), expected.forecast(3), atol=4 * 160 / 4000**0.5)
    assert_allclose(future.std(0), expected.get_forecast(3).se_mean, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "unit"), [(0, 1), (30_000, 1e-4)])
def test_the_nile_from_the_default_start_in_any_units(nile, level, unit):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = local_level(initial_covariance=1e10 * unit**2).compile()
    data = [{"flow": level + unit * nile[0]["flow"]}]
    assert model.fit(data).converged
    variances = [model.net[name].covariance.item() / unit**2 for name in ("flow", "level")]
    assert variances == pytest.approx([15099, 1469], abs=1)
    diffuse = UnobservedComponents(nile[0]["flow"], "llevel", use_exact_diffuse=True)
    errors = model.standard_errors(data)
    found = [errors[name]["covariance"].item() / unit**2 for name in ("flow", "level")]
    assert_allclose(found, diffuse.smooth(variances, cov_type="approx").bse, rtol=1e-3)


def kims_model():
    regime, cycle = dk.Discrete("regime", 2, hidden=True), dk.Continuous("cycle", 1, hidden=True)
    growth, parents = dk.Continuous("growth", 1), [regime, cycle, cycle.prev]
    return dk.DBN(
        dk.Categorical(regime, [regime.prev], initial="stationary"),
        dk.VARGaussian(cycle, order=2, intercept=False, initial_covariance="stationary"),
        dk.LinearGaussian(growth, parents, [[1, -1]] * 2, covariance=0).freeze("weights"),
    )


@pytest.fixture
def kims(real_data):
    """The published model, and the data. The first quarter has a cycle, but no growth."""
    net = kims_model()
    net["regime"].probs = [[0.4428, 0.5572], [0.0497, 0.9503]]
    net["cycle"].weights, net["cycle"].covariance = [1.2608, -0.3534], 0.8014**2
    net["growth"].bias = [-1.2917, 0.9457]
    logs = np.log(np.loadtxt(real_data / "classics/kim_rgnp.txt"))
    return net, [{"growth": 100 * np.diff(logs, prepend=np.nan)}]


def test_kims_published_parameters_give_his_likelihood_and_cycle(kims):
    model, data = kims[0].compile(backend="torch"), kims[1]
    assert model.log_predictive(data)[0][-129:].sum() == pytest.approx(-178.9158, abs=5e-5)
    assert_allclose(
        model.filter(data)["cycle"][0][-129:-126, 0], [4.3115, 4.7672, 4.6984], atol=3e-4
    )


@pytest.mark.slow
@pytest.mark.skipif("DBNKIT_THOROUGH" not in os.environ, reason="takes over a minute")
def test_kims_fit_is_reached_from_the_default_start(kims):
    """`fit` counts every quarter. He took the first 22 as given, which an optimiser can do too."""
    (published, data), model = kims, kims_model().compile()
    assert model.fit(data).log_likelihood > published.compile().log_likelihood(data).item()
    assert_allclose(model.net["growth"].bias[:, 0].sort().values, [-1.18, 0.96], atol=0.02)
    both = [data[0], {"growth": data[0]["growth"][:-129]}]
    free = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimiser = torch.optim.LBFGS(
        free, tolerance_change=1e-5, line_search_fn="strong_wolfe", max_iter=40
    )

    def loss():
        optimiser.zero_grad()
        (value := model(both).diff()).backward()
        return value.detach()

    optimiser.step(loss)
    assert model.log_predictive(data)[0][-129:].sum() == pytest.approx(-178.9158, abs=1e-3)
    assert_allclose(model.net["cycle"].weights[0], [1.2608, -0.3534], atol=3e-3)
    assert_allclose(model.net["growth"].bias[:, 0].sort().values, [-1.2917, 0.9457], atol=5e-3)


@pytest.mark.slow
def test_covariances_stay_positive_over_a_million_steps():
    """A diffuse start, a state that is hardly shaken, and sharp sensors with gaps."""
    job = kalman.simulate(1, 1_000_000)
    net = job._replace(Q=job.Q * 1e-6, R=job.R * 1e-6).network()
    net["state"].initial_covariance = 1e6 * np.eye(4)
    data = [
        {"sensors": np.where(np.arange(10**6)[:, None] % 7 < np.arange(8), np.nan, job.values[0])}
    ]
    for query in (net.compile().filter, net.compile().smooth):
        found = query(data)
        assert found.log_likelihood.isfinite().all()
        assert not torch.linalg.cholesky_ex(found.covariance("state")[0]).info.any()


@pytest.mark.slow
def test_a_fitted_slds_labels_nearly_as_well_as_the_truth_and_better_than_an_ar_hmm():
    truth, _, fitted, autoregression = switching.labelled_well(switching.turning, 0, 1.0, steps=150)
    assert fitted > truth - 0.02
    assert fitted > autoregression


@pytest.mark.slow
@pytest.mark.skipif("DBNKIT_THOROUGH" not in os.environ, reason="takes half a minute")
def test_a_default_fit_parts_two_regimes_that_are_nearly_alike():
    _, from_truth, fitted, _ = switching.labelled_well(switching.randomise, 2, 1.0)
    assert fitted > from_truth - 0.02


@pytest.mark.slow
def test_a_local_linear_trend_with_gaps_is_fitted_as_in_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    noise = np.random.default_rng(0).normal(size=(3, 200))
    values = 500 + (0.1 * noise[0].cumsum() + 0.5 * noise[1]).cumsum() + noise[2]
    values[50:70] = values[::9] = np.nan
    trend = dk.Continuous("trend", 2, hidden=True)
    moves = dk.VARGaussian(trend, [], 1, [[1, 1], [0, 1]], noise="diagonal", initial_covariance=1e8)
    reading = dk.LinearGaussian(dk.Continuous("y", 1), [trend], [1, 0])
    dk.DBN(*(cpd.freeze("weights", "bias") for cpd in (moves, reading))).compile().fit(
        [{"y": values}]
    )
    expected = UnobservedComponents(values, "lltrend", use_exact_diffuse=True).fit(disp=False)
    assert_allclose(
        [reading.covariance[0, 0], *moves.covariance.diag()], expected.params, rtol=0.01
    )


def test_a_random_effect_is_fitted_as_in_a_mixed_model():
    """With groups of one size, the likeliest variances are those of an analysis of variance."""
    effect, y = dk.Continuous("effect", 1, hidden=True, static=True), dk.Continuous("y", 1)
    reading = dk.LinearGaussian(y, [effect], 1, intercept=False).freeze("weights")
    model = dk.DBN(dk.Gaussian(effect), reading).compile(backend="torch")
    rng = np.random.default_rng(0)
    values = 5 + 2 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 4))
    model.fit([{"y": each} for each in values], 30, tol=1e-12, restarts=1)
    within = values.var(1, ddof=1).mean()
    assert reading.covariance.item() == pytest.approx(within, rel=1e-4)
    assert model.net["effect"].covariance.item() == pytest.approx(
        values.mean(1).var() - within / 4, rel=1e-4
    )
    found = model.smooth([{"y": values[0]}])
    assert (found["effect"][0].shape, found.covariance("effect")[0].shape) == ((1,), (1, 1))


@pytest.mark.slow
def test_dask_workers_fit_as_one_process_does():
    pytest.importorskip("distributed")
    from tests.scale.fleets import local_client

    data = randomise(dk.models.slds(2, 2, 3), 0).compile().sample(4, 12, 0).select("sensors")
    remote, local = (dk.models.slds(2, 2, 3).compile(backend="torch") for _ in range(2))
    with local_client(2, processes=False) as client:
        report = remote.fit(data, 3, restarts=1, client=client)
    assert_allclose(report.history, local.fit(data, 3, restarts=1).history)
