"""pomegranate's distributions as CPDs."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pomegranate import distributions as pom
from scipy import stats

import dbnkit as dk
from dbnkit.interop import emission

STATE, Y = dk.Discrete("state", 2, hidden=True), dk.Continuous("y", 2)
# Each family's parameters, [states, channels], and the same law in SciPy.
FAMILIES = {
    "Poisson": ({"lambdas": [[1.0, 9.0], [8.0, 2.0]]}, stats.poisson),
    "Bernoulli": ({"probs": [[0.1, 0.8], [0.9, 0.15]]}, stats.bernoulli),
    "Exponential": ({"scales": [[0.5, 9.0], [8.0, 1.0]]}, lambda s: stats.expon(scale=s)),
    "Gamma": (
        {"shapes": [[2.0, 9.0], [12.0, 0.7]], "rates": [[3.0, 1.0], [2.0, 0.5]]},
        lambda shapes, rates: stats.gamma(shapes, scale=1 / rates),
    ),
    "LogNormal": (
        {"means": [[-1.0, 2.0], [1.0, 0.5]], "covs": [[0.3, 0.2], [0.1, 0.5]]},
        lambda means, covs: stats.lognorm(covs**0.5, scale=np.exp(means)),
    ),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


def make(family, **values):
    options = {"covariance_type": "diag"} if family == "LogNormal" else {}
    return getattr(pom, family)(**{n: np.array(v) for n, v in values.items()}, **options)


def known(family):
    values = FAMILIES[family][0]
    members = [make(family, **{name: v[state] for name, v in values.items()}) for state in (0, 1)]
    return emission(Y, members, [STATE])


def hmm(cpd, probs=None):
    state = cpd.given[0].variable
    return dk.DBN(dk.Categorical(state, [state.prev], probs), cpd).compile()


def simulate(family, n=10, length=200):
    model = hmm(known(family), [[0.95, 0.05], [0.1, 0.9]])
    data = [{"y": each["y"].numpy()} for each in model.sample(n, length, seed=0)]
    for sequence in data:
        sequence["y"][::7, 0] = sequence["y"][::5, 1] = np.nan
    return model, data


@every_family
def test_the_density_is_scipys_with_missing_channels_left_out(family):
    values, law = FAMILIES[family]
    y = simulate(family, 1, 40)[1][0]["y"]
    law = law(*(np.array(value)[:, None] for value in values.values()))
    expected = np.nansum(law.logpdf(y) if hasattr(law, "logpdf") else law.logpmf(y), -1)
    found = known(family).log_prob(torch.tensor(y), torch.arange(2)[:, None])
    assert_allclose(found.detach(), expected, atol=1e-12)


@pytest.mark.parametrize("family", [*FAMILIES, "Normal"])
def test_coherence(family):
    assert dk.check(emission(Y, make(family), [STATE]))


def test_coherence_with_no_parents_and_with_several():
    switch = dk.Discrete("switch", 3)
    assert dk.check(emission(Y, pom.Poisson()))
    assert dk.check(emission(Y, pom.Poisson(), [switch, STATE.prev, STATE]))


@every_family
def test_the_default_start_finds_the_truth_through_gaps(family):
    truth, data = simulate(family)
    model = hmm(emission(Y, make(family), [STATE]))
    report = model.fit(data, restarts=2)
    assert report.converged
    assert 0 < report.log_likelihood - truth.log_likelihood(data).sum() < 20
    order = dk.align(truth, model, data, "state")
    for name, value in FAMILIES[family][0].items():
        assert_allclose(getattr(model.net["y"], name)[order], value, rtol=0.2, atol=0.05)


@pytest.mark.parametrize(
    ("family", "held"),
    [(family, None) for family in FAMILIES]
    + [(family, name) for family in ("Gamma", "LogNormal") for name in FAMILIES[family][0]],
)
def test_one_m_step_reaches_the_maximum(family, held):
    cpd, y = known(family), torch.tensor(simulate(family, 1)[1][0]["y"])
    if held:
        cpd.freeze(held)
    weights, states = torch.linspace(0, 1, 400).double().view(2, -1), torch.arange(2)[:, None]
    with torch.no_grad():
        cpd.maximize(cpd.statistics(weights, y, states))
    slopes = torch.autograd.grad((weights * cpd.log_prob(y, states)).sum(), cpd.own_parameters())
    assert_allclose(torch.cat(slopes), 0, atol=1e-8)
    if held:
        assert_allclose(getattr(cpd, held), FAMILIES[family][0][held])


def test_a_tied_parameter_is_learned():
    model = hmm(emission(Y, pom.Gamma(), [STATE]).tie("shapes"))
    report = model.fit(simulate("Gamma", 2)[1], max_iter=8, tol=None)
    assert report.stop == "max_iter"
    shapes, rates = model.net["y"].shapes, model.net["y"].rates
    assert torch.equal(shapes[0], shapes[1])
    assert (rates[0] / rates[1]).log().abs().min() > 1


def test_a_narrow_channel_suits_a_lognormal_and_a_gamma_says_so():
    regime = np.arange(100) // 50
    data = [{"y": np.random.default_rng(0).normal(30_000 + regime[:, None] / 10, 0.01, (100, 2))}]
    model = hmm(emission(Y, make("LogNormal"), [STATE]))
    model.fit(data)
    assert model.viterbi(data)["state"][0].tolist() in (list(regime), list(1 - regime))
    with pytest.warns(dk.DbnkitWarning, match="`shapes` of 'y' reached its limit"):
        hmm(emission(Y, pom.Gamma(), [STATE])).fit(data, max_iter=3)


@every_family
@pytest.mark.filterwarnings("ignore:`shapes` of 'y' reached its limit")
def test_constant_channels_and_spare_states_give_a_finite_fit(family):
    y = np.ones((40, 2))
    y[:20, 0] = 3 if family in ("Gamma", "LogNormal") else 0
    model = hmm(emission(Y, make(family), [dk.Discrete("state", 4, hidden=True)]))
    report = model.fit([{"y": y}], max_iter=30, restarts=2)
    assert report.stop != "decreased"
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    assert model.log_likelihood([{"y": y[:, ::-1].copy()}]).isfinite().all()


@every_family
def test_a_value_outside_the_support_is_impossible(family):
    model, data = simulate(family, 2, 10)
    data[1]["y"][3, 1] = -1.0
    scores = model.log_likelihood(data)
    assert scores[0].isfinite()
    assert scores[1] == -np.inf
    with pytest.raises(dk.DataError, match="Step 3 of sequence 1"):
        model.fit(data)


@pytest.mark.parametrize(("states", "published"), [(2, -341.8787), (3, -328.5275)])
def test_the_earthquake_hmms_of_zucchini_and_macdonald(real_data, states, published):
    counts = np.loadtxt(real_data / "classics" / "earthquakes.txt")
    state = dk.Discrete("state", states, hidden=True)
    model = hmm(emission(dk.Continuous("count", 1), pom.Poisson(), [state]))
    report = model.fit([{"count": counts}], restarts=3, tol=1e-9)
    assert report.log_likelihood == pytest.approx(published, abs=1e-4)


@pytest.mark.slow
def test_a_new_process_loads_a_fit_without_either_library(tmp_path):
    model, data = simulate("Gamma", 1, 50)
    model.fit(data, max_iter=3)
    model.save(tmp_path / "model.dbn")
    script = (
        "import sys, dbnkit as dk\n"
        "print(dk.load(sys.argv[1]).log_likelihood([{'y': [[1.0, 2.0]]}]).item())\n"
        "assert 'dbnkit.interop' in sys.modules\n"
        "assert not {'pgmpy', 'pomegranate'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model.dbn"])
    assert float(printed) == pytest.approx(model.log_likelihood([{"y": [[1.0, 2.0]]}]).item())


def test_a_list_runs_through_the_last_parent_fastest():
    members = [pom.Poisson([rate, 1.0]) for rate in (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)]
    cpd = emission(Y, members, [STATE, dk.Discrete("switch", 3)])
    assert_allclose(cpd.lambdas[..., 0], [[1, 2, 3], [4, 5, 6]])


def test_frozen_distributions_stay_frozen():
    frozen, free = (pom.Poisson([1.0, 2.0], frozen=flag) for flag in (True, False))
    assert not emission(Y, frozen, [STATE]).own_parameters()
    with pytest.warns(dk.DbnkitWarning, match="only some states"):
        assert emission(Y, [frozen, free], [STATE]).own_parameters()


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (pom.Uniform(), "Uniform.*subclass dbnkit.CPD"),
        (pom.StudentT(3), "VARStudent"),
        (pom.LogNormal(), "diag"),
        (pom.Categorical(), "Declare the variable Discrete"),
        (pom.Poisson, r"Poisson\(\)"),
        (pom.Poisson([1.0]), r"shape \[1\]"),
        (pom.Poisson([1.0, 0.0]), "above 0"),
        (torch.distributions.Poisson(1.0), "pomegranate's"),
        ([pom.Poisson()] * 3, "3 distributions for the 2 states"),
        ([pom.Poisson(), pom.Gamma()], "mixes"),
        ([pom.Poisson(), pom.Poisson([1.0, 2.0])], "all or none"),
    ],
)
def test_a_refusal_names_the_variable_and_the_cure(distribution, message):
    with pytest.raises(dk.DeclarationError, match=message) as caught:
        emission(Y, distribution, [STATE])
    assert "'y'" in str(caught.value)
