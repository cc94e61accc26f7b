"""DenseHMM converts both ways, and each side agrees with the other's inference."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pomegranate import distributions as pom
from pomegranate.hmm import DenseHMM, SparseHMM

import dbnkit as dk
from dbnkit.interop import emission, from_pomegranate, to_pomegranate
from tests.networks import covariances, rows

STATES = 3
pytestmark = pytest.mark.filterwarnings("error::dbnkit.DbnkitWarning")


def single(array):
    return torch.tensor(array, dtype=torch.float32)


def positive(rng, size=2):
    return single(rng.uniform(0.5, 4, size))


MAKERS = {
    "poisson": lambda rng: pom.Poisson(positive(rng)),
    "bernoulli": lambda rng: pom.Bernoulli(positive(rng) / 5),
    "exponential": lambda rng: pom.Exponential(positive(rng)),
    "gamma": lambda rng: pom.Gamma(positive(rng), positive(rng)),
    "full": lambda rng: pom.Normal(positive(rng), single(covariances(rng, size=2))),
    "diag": lambda rng: pom.Normal(positive(rng, 3), positive(rng, 3), "diag"),
    "sphere": lambda rng: pom.Normal(positive(rng), positive(rng, 2)[:1].repeat(2), "sphere"),
    "lognormal": lambda rng: pom.LogNormal(positive(rng), positive(rng), "diag"),
    "symbol": lambda rng: pom.Categorical(single(rows(rng, 1, 4))),
    "symbols": lambda rng: pom.Categorical(single(rows(rng, 2, 4))),
    "components": lambda rng: pom.IndependentComponents(
        [pom.Poisson(positive(rng, 1)), pom.Normal(positive(rng, 1), positive(rng, 1), "diag")]
    ),
}


def dense(kind, **options):
    rng = np.random.default_rng(0)
    members = [MAKERS[kind](rng) for _ in range(STATES)]
    edges, starts = single(rows(rng, STATES, STATES, zeros=True)), single(rows(rng, STATES))
    return DenseHMM(members, edges, starts, **options)


def simulate(model):
    """The same data in dbnkit's form and in pomegranate's."""
    data = model.sample(4, 25, seed=0).drop("state")
    return data, torch.stack([torch.column_stack(list(each.values())) for each in data])


def jacobian(kind, batch):
    """pomegranate's LogNormal scores the logs of the values, not the values."""
    return batch.log().sum((1, 2)) if kind == "lognormal" else 0


@pytest.mark.parametrize("kind", MAKERS)
def test_an_import_agrees_with_pomegranate(kind):
    hmm = dense(kind)
    model = from_pomegranate(hmm).compile()
    data, batch = simulate(model)
    batch = batch.float() if batch.is_floating_point() else batch
    smoothed = model.smooth(data)
    # Without `ends`, pomegranate charges 1 / STATES for ending.
    expected = hmm.log_probability(batch) + np.log(STATES).item() - jacobian(kind, batch)
    assert_allclose(smoothed.log_likelihood, expected, rtol=1e-5)
    assert_allclose(torch.stack(smoothed["state"]), hmm.predict_proba(batch), atol=1e-4)


@pytest.mark.parametrize("kind", MAKERS)
def test_an_export_agrees_with_dbnkit_and_comes_back(kind):
    model = from_pomegranate(dense(kind)).compile()
    data, batch = simulate(model)
    hmm, expected = to_pomegranate(model), model.log_likelihood(data).detach()
    assert torch.get_default_dtype() == torch.float32
    # IndependentComponents adds up in single precision, whatever its own.
    tolerance = 1e-6 if kind == "components" else 1e-10
    assert_allclose(hmm.log_probability(batch) - jacobian(kind, batch), expected, rtol=tolerance)
    assert_allclose(hmm.predict_proba(batch), torch.stack(model.smooth(data)["state"]), atol=1e-5)
    assert_allclose(from_pomegranate(hmm).compile().log_likelihood(data).detach(), expected)


@pytest.mark.parametrize("kind", ["poisson", "exponential", "full", "diag", "symbols"])
def test_pomegranate_can_go_on_fitting_an_export(kind):
    model = from_pomegranate(dense(kind)).compile()
    data, batch = simulate(model)
    hmm = to_pomegranate(model)
    hmm.max_iter = 1
    hmm.fit(batch)
    model.fit(data, max_iter=1)
    with pytest.warns(dk.DbnkitWarning, match="ends depends on the state"):
        theirs = from_pomegranate(hmm)
    assert (hmm.edges.exp().sum(1) < 1 - 1e-3).any()
    for cpd in model.net:
        for name in cpd.slots:
            assert_allclose(getattr(theirs[cpd.child], name), getattr(cpd, name), 1e-3, 1e-4)


def test_a_fit_in_single_precision_imports():
    batch = single(np.random.default_rng(0).normal(30, 1, (4, 100, 3)))
    hmm = DenseHMM([pom.Normal(), pom.Normal()], max_iter=2, random_state=0).fit(batch)
    with pytest.warns(dk.DbnkitWarning, match="ends depends on the state"):
        cpd = from_pomegranate(hmm)["sensors"]
    for state, member in enumerate(hmm.distributions):
        found = cpd.log_prob(batch[0].double(), torch.tensor(state)).detach()
        assert_allclose(found, member.log_probability(batch[0]), atol=1e-3)


def test_a_diagonal_normal_samples_with_its_variance():
    cpd = emission(dk.Continuous("y", 1), pom.Normal([0.0], [9.0], "diag"))
    draws = dk.DBN(cpd).compile().sample(1, 500, seed=0)[0]["y"]
    assert draws.std().item() == pytest.approx(3, rel=0.15)


def test_an_export_samples_once_it_has_a_length():
    hmm = to_pomegranate(from_pomegranate(dense("poisson")))
    hmm.ends, hmm.sample_length = None, 20
    assert hmm.sample(1)[0].shape == (20, 2)


def test_names_and_freezes_carry_over():
    net = from_pomegranate(dense("symbols").freeze(), state="regime", observed="word")
    assert list(net.variables) == ["regime", "word_0", "word_1"]
    assert net.compile().free_parameters == 0
    hmm = to_pomegranate(net)
    assert hmm.frozen
    assert all(member.frozen for member in hmm.distributions)


@pytest.mark.parametrize(
    ("hmm", "message"),
    [
        (SparseHMM(), "DenseHMM, not a SparseHMM"),
        (DenseHMM(), "no states"),
        (DenseHMM([pom.Poisson(), pom.Poisson()]), "Poisson of 'sensors' has no values"),
        (DenseHMM([pom.Poisson([1.0]), pom.Exponential([1.0])]), "'sensors' mixes"),
        (DenseHMM([pom.Poisson([1.0])] * 2, [[0.5, 0.5], [0.0, 0.0]]), "`edges`.*successor"),
    ],
)
def test_a_refused_import_says_why(hmm, message):
    with pytest.raises(dk.DeclarationError, match=message):
        from_pomegranate(hmm)


def test_a_refused_export_names_the_cpd_and_the_cure():
    a, b = (dk.Discrete(name, 2, hidden=True) for name in "ab")
    y, word, chain = dk.Continuous("y", 1), dk.Discrete("word", 2), dk.Categorical(a, [a.prev])
    for others, message in [
        ([], "Categorical.*observed child"),
        ([dk.Categorical(b), dk.Gaussian(y, [a, b])], "one hidden variable"),
        ([dk.VARGaussian(y, [a])], r"VARGaussian.*a\[t\] its only parent"),
        ([dk.VARStudent(y, [a], order=0)], "VARStudent.*Use a Gaussian"),
        ([dk.Gaussian(y, [a]), dk.Categorical(word, [a])], r"word\[t\].*all discrete"),
    ]:
        with pytest.raises(dk.DeclarationError, match=message):
            to_pomegranate(dk.DBN(chain, *others))
