"""The default fit ends at the best optimum, where a plain start often does not."""

import itertools
import math

import numpy as np
import pytest
import torch
from dbnkit.models import hamilton, hmm
from numpy.testing import assert_allclose

import dbnkit as dk
from benchmarks import optima
from dbnkit.learning import clusters, sampling, search
from dbnkit.learning.relabel import Relabeller
from dbnkit.learning.surrogate import Surrogate
from dbnkit.network.checking import check_data
from dbnkit.network.observations import Observations
from tests.runtime.test_numbers import agreement, two_regimes

QUICK = ("hmm", "sms_var", "ring")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in optima.FAMILIES]
)
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_a_default_fit_is_as_likely_as_the_truth(name):
    declare = optima.FAMILIES[name]
    assert optima.trial(declare, *optima.simulate(declare, seed=0), tol=1e-5)[0]


@slow
@pytest.mark.parametrize(
    ("case", "best"),
    [
        ("TestFedFundsConst", -508.63592),
        ("TestFedFundsConstL1", -264.71069),
        ("TestFedFundsConstL1Exog", -229.25614),
        ("TestFedFundsConstL1Exog3", -182.27188),
        ("TestAreturnsConstL1Variance", -745.7977),
    ],
)
@pytest.mark.filterwarnings("ignore:Only one of")
def test_the_optima_of_statsmodels_examples_are_reached(case, best, pytestconfig):
    pytestconfig.addinivalue_line("markers", "smoke: used by statsmodels' own tests")
    examples = pytest.importorskip("statsmodels.tsa.regime_switching.tests.test_markov_regression")
    getattr(examples, case).setup_class()
    peer = getattr(examples, case).model
    regime, inputs = dk.Discrete("regime", peer.k_regimes, hidden=True), peer.exog[:, 1:]
    x = [dk.Continuous("x", inputs.shape[1])] if inputs.size else []
    noise = "full" if peer.switching_variance else "tied"
    chain = dk.Categorical(regime, [regime.prev], initial="stationary")
    y = dk.VARGaussian(dk.Continuous("y", 1), [regime, *x], order=0, noise=noise)
    report = dk.DBN(chain, y, inputs=x).compile().fit([{"y": peer.endog, "x": inputs}])
    assert report.log_likelihood > best - 2e-3

    coefficients = torch.cat([y.bias, y.weights[:, 0]], 1).T.flatten()
    variances = y.covariance.flatten()[: None if peer.switching_variance else 1]
    found = torch.cat([chain.probs.T[:-1].flatten(), coefficients, variances]).numpy()
    assert peer.loglike(found) == pytest.approx(report.log_likelihood, abs=1e-4)


def levels_surrogate(values):
    net = hmm(3, 1)
    data = Observations.join(net, check_data(net, [{"sensors": values}])[0], net.hidden)
    return Surrogate([net["sensors"]], [data], np.ones(len(values), bool))


def test_the_surrogates_likelihood_is_that_of_a_fitted_normal():
    values = np.random.default_rng(0).normal(size=4000) * np.repeat([1, 3], 2000)
    surrogate = levels_surrogate(values)
    found = surrogate.log_likelihood(surrogate.statistics[:2000].sum(0))
    assert found == pytest.approx(-2000 * (np.log(values[:2000].std() / values.std()) + 0.5), 1e-3)


def test_a_doubled_state_is_merged_and_a_shared_one_split():
    rng, truth = np.random.default_rng(0), np.arange(900) // 30 % 3
    values = 5 * truth + rng.normal(size=900)
    wrong = np.where(truth > 0, 2, values > 0)
    moved = next(clusters.split_and_merge(levels_surrogate(values), wrong, 3, rng))
    assert (
        max((np.array(p)[moved] == truth).mean() for p in itertools.permutations(range(3))) > 0.99
    )


def test_clusters_are_numbered_to_suit_a_mask_and_a_grid():
    rng = np.random.default_rng(0)

    def relabelled(cpds, truth):
        shuffled = rng.permutation(truth.max() + 1)[truth]
        none = [np.zeros((len(truth), cpd.child.size)) for cpd in cpds]
        relabeller = Relabeller(cpds, [cpd.constrained("probs") for cpd in cpds], none)
        return relabeller(shuffled, np.r_[-1, shuffled[:-1]], rng)[shuffled]

    with torch.no_grad():
        one_way = np.arange(80) // 10
        assert (
            relabelled([optima.masked_chain(np.eye(8, k=1), 1)["state"]], one_way) == one_way
        ).all()
        chains = (rng.random((2, 5000)) < 0.1).cumsum(1) % [[2], [4]]
        a, b = dk.Discrete("a", 2, hidden=True), dk.Discrete("b", 4, hidden=True)
        found = relabelled([dk.Categorical(v, [v.prev]) for v in (a, b)], 4 * chains[0] + chains[1])
    assert len({*zip(found // 4, chains[0], strict=True)}) == 2
    assert len({*zip(found % 4, chains[1], strict=True)}) == 4


def test_given_values_stay_the_start_and_keep_their_labels():
    data, model = [{"sensors": two_regimes()[1]}], hmm(2, 2).compile()
    assert len(model.fit(data).starts) > 1
    model.net["sensors"].mean = before = model.net["sensors"].mean.flip(0)
    assert len(model.fit(data).starts) == 1
    assert_allclose(model.net["sensors"].mean, before, atol=1e-3)

    values = np.where(np.arange(600) % 30 < 3, 8.0, 0.0) + np.sin(np.arange(600))
    for brief in (0, 1):
        net = hmm(2, 1)
        net["state"].probs = np.array([[0.6, 0.4], [0.04, 0.96]])[
            :: 1 - 2 * brief, :: 1 - 2 * brief
        ]
        net.compile().fit([{"sensors": values}])
        assert net["sensors"].mean.argmax() == brief


def test_soft_evidence_decides_which_state_is_which():
    truth, values = two_regimes()
    for flip in (0, 1):
        model = hmm(2, 2).compile()
        model.fit([{"sensors": values, "state": dk.Soft(0.4 + 0.2 * np.eye(2)[truth ^ flip])}])
        assert (model.viterbi([{"sensors": values}])["state"][0].numpy() == truth ^ flip).all()


class Appliances(dk.CPD):
    def __init__(self, child, on, spare=0):
        super().__init__(child, on)
        self.power, self.base, self.log_deviation = (
            torch.nn.Parameter(torch.zeros(size)) for size in (len(on) + spare, 1, 1)
        )

    def log_prob(self, value, *on):
        mean = self.base + sum(power * x for power, x in zip(self.power, on, strict=False))
        return torch.distributions.Normal(mean, self.log_deviation.exp()).log_prob(value[..., 0])


def appliances(**options):
    on = [dk.Discrete(name, 2, hidden=True) for name in "ab"]
    chains = (dk.Categorical(v, [v.prev]) for v in on)
    return dk.DBN(*chains, Appliances(dk.Continuous("sensors", 1), on, **options))


@pytest.mark.parametrize("declare", [appliances, lambda: hamilton(order=1), lambda: hmm(2, 1)])
def test_the_level_and_the_units_change_nothing(declare):
    steps = np.arange(150)
    values = steps // 25 % 2 * 2 + steps // 7 % 2 / 2 + np.random.default_rng(0).normal(0, 0.1, 150)
    found = []
    for unit, level in ((1, 0), (1e3, 1e5), (1e-4, 0), (1, -1e4)):
        net = declare()
        report = net.compile(backend="torch").fit([{"sensors": unit * values + level}], 20, 1e-5)
        found.append(report.log_likelihood + (150 - net["sensors"].order) * math.log(unit))
    assert_allclose(found, found[0], atol=0.01)


def test_a_large_cpd_of_ones_own_asks_for_standard_data():
    with pytest.warns(dk.DbnkitWarning, match="Standardise"):
        appliances(spare=60).compile().fit([{"sensors": 1e4 + np.arange(9)}], 0)


def test_the_report_counts_the_starts_that_agree(monkeypatch):
    data = [{"sensors": two_regimes()[1]}]
    report = hmm(2, 2).compile().fit(data)
    assert report.reached == len(report.starts) == 2
    assert "2 of 2 reached the best optimum" in repr(report)
    monkeypatch.setattr(search.Search, "run", lambda _: [0.2, 0.1])
    with pytest.warns(dk.DbnkitWarning, match="Only one of 3 starts"):
        hmm(2, 2).compile().fit(data)


def test_a_state_that_shrinks_onto_one_step_does_not_win():
    rng = np.random.default_rng(0)
    values = rng.normal(size=60) + 1.5 * (np.arange(60) // 15 % 2)
    values[20] = 5.5
    spike = hmm(2, 1)
    spike["sensors"].mean, spike["sensors"].covariance = [0.7, 5.5], [[[1.0]], [[0.01]]]
    with pytest.warns(dk.DbnkitWarning, match="floor"):
        unbounded = spike.compile().fit([{"sensors": values}]).log_likelihood
    model = hmm(2, 1).compile()
    assert model.fit([{"sensors": values}]).log_likelihood < unbounded
    assert model.net["sensors"].covariance.min() > 0.1


def test_large_data_are_searched_on_a_sample_and_finished_on_all(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_STEPS", 600)
    rng, truth = np.random.default_rng(0), np.arange(3000) // 20 % 2
    symbols = rng.integers(2, size=3000) + 2 * truth
    symbols[1234] = 4  # which the sample is unlikely to hold
    state = dk.Discrete("state", 2, hidden=True)
    seen = dk.Categorical(dk.Discrete("seen", 5), [state], prior=0)
    model = dk.DBN(dk.Categorical(state, [state.prev]), seen).compile(backend="torch")
    report = model.fit([{"seen": symbols}])
    assert report.history[-1] == max(report.starts)
    assert seen.probs[:, 4].max() == pytest.approx(1 / 1500, 0.1)
    assert agreement(model.viterbi([{"seen": symbols}])["state"][0], truth) > 0.99


def test_a_hidden_variable_that_nothing_depends_on_is_named():
    state = dk.Discrete("state", 2, hidden=True)
    net = dk.DBN(dk.Categorical(state, [state.prev]), dk.Gaussian(dk.Continuous("y", 1)))
    with pytest.warns(dk.DbnkitWarning, match="Nothing depends on 'state'"):
        net.compile().fit([{"y": np.arange(9)}])


def three_levels(steps=240):
    truth = np.arange(steps) // 20 % 3
    return truth, 5.0 * truth + np.random.default_rng(0).normal(size=steps)


@pytest.mark.parametrize("given", ["frozen", "variance"])
def test_states_that_are_only_partly_told_apart_are_searched(given):
    net = hmm(3, 1)
    if given == "frozen":
        net["sensors"].freeze("mean", where=[[False], [False], [True]])
    else:
        net["sensors"].covariance = np.reshape([1.0, 1.0, 1.2], (3, 1, 1))
    net.compile().fit([{"sensors": three_levels()[1]}])
    means = net["sensors"].mean.flatten()
    assert_allclose(means.sort().values, [0, 5, 10], atol=0.3)
    assert given != "frozen" or means[2] == 0


@pytest.mark.parametrize("unknown", [-1, "soft"])
def test_a_gap_in_a_discrete_child_does_not_blind_the_start(unknown):
    truth = three_levels()[0]
    gapped = np.where(np.arange(240) % 7 == 3, -1, truth)
    data = [{"seen": gapped if unknown == -1 else dk.Soft(0.1 + np.eye(3)[truth])}]
    state = dk.Discrete("state", 3, hidden=True)
    seen = dk.Categorical(dk.Discrete("seen", 3), [state])
    dk.DBN(dk.Categorical(state, [state.prev]), seen).compile().fit(data)
    assert_allclose(seen.probs.amax(0), 1, atol=0.02)


def test_the_sample_holds_the_few_labels_that_there_are(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_STEPS", 600)
    truth, values = three_levels(60)
    for order in ([2, 0, 1], [1, 0, 2]):
        data = [{"sensors": values} for _ in range(80)]
        data[37]["state"] = np.array(order)[truth]
        net = hmm(3, 1)
        net.compile(backend="torch").fit(data, 5)
        assert_allclose(net["sensors"].mean[order, 0], [0, 5, 10], atol=0.5)
