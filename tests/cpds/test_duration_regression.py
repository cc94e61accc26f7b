"""Run lengths that depend on continuous covariates."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.cpds.durations import Geometric, LogNormal, NegativeBinomial, Poisson, Table
from tests.enumeration import Enumeration, prefix
from tests.networks import observed, randomise, steps_of
from tests.twins import EXACT

LAWS = pytest.mark.parametrize("law", [Poisson, NegativeBinomial, LogNormal, Geometric])
HIDDEN = pytest.mark.parametrize("hidden", [False, True])
x, y = dk.Continuous("x", 2), dk.Continuous("y", 1)


def semi_markov(law, hidden=False, limit=3, covariates=x, **options):
    state = dk.Discrete("state", 2, hidden=hidden)
    left = dk.Counter("left", limit, hidden=hidden)
    return dk.DBN(
        dk.Hold(dk.Categorical(state, [state.prev], self_transitions=False), left),
        dk.Countdown(left, law(), [covariates, state], **options),
        dk.Gaussian(y, [state]),
        inputs=[covariates],
    )


def simulated(net, count, steps):
    inputs = [{"x": each} for each in np.random.default_rng(0).normal(size=(count, steps, 2))]
    return observed(net, net.compile(backend="torch").sample(count, steps, seed=0, inputs=inputs))


def assert_exact(net, data):
    model, oracle = net.compile(), Enumeration(net, data)
    assert_allclose(model.log_likelihood([data]).detach(), oracle.log_likelihood, **EXACT)
    assert_allclose(model.filter([data]).log_likelihood, oracle.log_likelihood, **EXACT)
    stream = net.compile(backend="torch").stream()
    for step in steps_of(data):
        stream.update(step)
    assert_allclose(stream.log_likelihood, oracle.log_likelihood, **EXACT)


@LAWS
@HIDDEN
def test_the_likelihood_equals_enumeration(law, hidden):
    net = randomise(semi_markov(law, hidden), 0)
    [data] = simulated(net, 1, 14)
    data["x"][[0, 2, 3, 4, 5], 1] = np.nan
    assert_exact(net, prefix(data, 4) if hidden else data)


def test_gaps_in_the_runs_need_static_covariates():
    net = randomise(semi_markov(Poisson, covariates=dk.Continuous("x", 2, static=True)), 0)
    data = {"state": [0, -1, 1, 1, -1], "y": np.zeros((5, 1)), "x": np.array([0.3, -1.0])}
    found = net.compile().log_likelihood([data]).detach()
    assert_allclose(found, Enumeration(net, data).log_likelihood, **EXACT)
    with pytest.raises(dk.DataError, match="hide what 'x' was when a run of 'left' started"):
        semi_markov(Poisson).compile().smooth([data | {"x": np.zeros((5, 2))}])


@pytest.mark.slow
@pytest.mark.parametrize(("law", "hidden"), [(NegativeBinomial, False), (Geometric, True)])
def test_it_is_coherent(law, hidden):
    assert dk.check(semi_markov(law, hidden))


def test_a_stream_of_many_keeps_the_covariates_of_each_run():
    model = randomise(semi_markov(Poisson), 0).compile(backend="torch")
    data, stream = simulated(model.net, 3, 12), model.stream(n=3)
    for time in range(12):
        stream.update({name: np.array([each[name][time] for each in data]) for name in data[0]})
    assert_allclose(stream.log_likelihood, model.log_likelihood(data).detach(), **EXACT)


@pytest.mark.slow
def test_poisson_lengths_are_a_poisson_regression():
    """A last run of one step says nothing, so nothing is cut off."""
    import statsmodels.api as sm

    [data] = simulated(randomise(semi_markov(Poisson), 0), 1, 500)
    starts = np.flatnonzero(np.diff(data["state"], prepend=-1))
    data, model = prefix(data, starts[-1] + 1), semi_markov(Poisson, ridge=0, prior=0).compile()
    model.fit([data])
    cpd, errors = model.net["left"], model.standard_errors([data])["left"]
    chosen = data["state"][starts[:-1]] == 1
    inputs = sm.add_constant(data["x"][starts[:-1]][chosen])
    expected = sm.GLM(np.diff(starts)[chosen] - 1, inputs, sm.families.Poisson()).fit()
    assert_allclose([cpd.rate[1].log(), *cpd.weights[1]], expected.params, atol=1e-6)
    assert_allclose([errors["rate"][1] / cpd.rate[1], *errors["weights"][1]], expected.bse, 1e-4)


def test_a_tied_fit_is_stationary_at_any_level_and_in_any_units():
    data, found = simulated(randomise(semi_markov(LogNormal), 0), 20, 40), []
    for level, unit in ((30_000, 0.01), (0, 1)):
        model = semi_markov(LogNormal).compile()
        model.net["left"].tie("weights")
        model.fit([each | {"x": level + unit * each["x"]} for each in data])
        found.append(model.net["left"].weights * unit)
    assert_allclose(*found, atol=1e-6)
    slopes = torch.autograd.grad(
        model.log_likelihood(data).sum(), [*model.net["left"].parameters()]
    )
    assert [len(slope.flatten()) for slope in slopes] == [2, 2, 2]
    assert max(slope.abs().max() for slope in slopes) < 1e-3


@HIDDEN
def test_a_forecast_follows_the_covariates_of_each_run(hidden):
    net = randomise(semi_markov(Poisson, hidden), 1)
    [whole] = simulated(net, 1, 5)
    model, past = net.compile(), prefix(whole, 2)
    found = model.forecast([past], 3, n=4000, inputs={"x": whole["x"][2:]}).samples["state"][0]
    whole["y"][2:] = np.nan
    if not hidden:
        whole["state"][2:] = -1
    expected = Enumeration(net, whole).smoothed("state")[2:, 1]
    assert_allclose(found.double().mean(0), expected, atol=0.03)


@pytest.mark.slow
def test_a_fit_recovers_the_weights_of_a_hidden_counter():
    truth = semi_markov(Poisson, True, 20, weights=[[0.5, 0], [0, -0.5]])
    truth["y"].mean = [[-2], [2]]
    data, model = simulated(truth, 10, 150), semi_markov(Poisson, True, 20).compile()
    assert model.fit(data, restarts=1).log_likelihood > truth.compile().log_likelihood(data).sum()
    order = model.net["y"].mean[:, 0].argsort()
    assert_allclose(model.net["left"].weights[order], truth["left"].weights, atol=0.15)


def test_wrong_declarations():
    with pytest.raises(dk.DeclarationError, match="A Table takes none"):
        semi_markov(Table)
    with pytest.raises(dk.DeclarationError, match="need a continuous parent"):
        dk.Countdown(dk.Counter("left"), Poisson(), weights=[1.0])
