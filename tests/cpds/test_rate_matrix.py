"""Chains in continuous time, against SciPy's matrix exponential and closed forms."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import dbnkit as dk
from dbnkit.cpds.rate_matrix import transition_matrices
from tests.enumeration import Enumeration
from tests.networks import observed, randomise, steps_of
from tests.twins import EXACT

gap, group, y = dk.Continuous("gap", 1), dk.Discrete("group", 2), dk.Continuous("y", 1)
state, stage = dk.Discrete("state", 3, hidden=True), dk.Discrete("stage", 3)


def hidden_chain(**options):
    chain = dk.RateMatrix(state, [gap, state.prev, group], **options)
    return dk.DBN(chain, dk.Gaussian(y, [state]), inputs=[gap, group])


def seen_chain(**options):
    return dk.DBN(dk.RateMatrix(stage, [group, stage.prev, gap], **options), inputs=[gap, group])


def simulated(net, count, steps):
    rng = np.random.default_rng(0)
    inputs = [
        {"gap": rng.exponential(0.3, steps), "group": rng.integers(2, size=steps)}
        for _ in range(count)
    ]
    return observed(net, net.compile().sample(count, steps, seed=0, inputs=inputs))


def test_inference_equals_enumeration():
    net = randomise(hidden_chain(), 0)
    [data] = simulated(net, 1, 5)
    data["gap"][[0, 2], 0] = np.nan, 0.0
    found, oracle = net.compile().smooth([data]), Enumeration(net, data)
    assert_allclose(found.log_likelihood, oracle.log_likelihood, **EXACT)
    assert_allclose(found["state"][0], oracle.smoothed("state"), **EXACT)
    stream = net.compile().stream()
    total = sum(stream.update(step).log_predictive for step in steps_of(data))
    assert_allclose(total, oracle.log_likelihood, **EXACT)


@pytest.mark.slow
def test_it_is_coherent():
    assert dk.check(hidden_chain(mask=np.eye(3, k=1)))


def test_matrices_keep_their_digits_at_any_time():
    births = np.eye(8, k=1) - np.diag([1.0] * 7 + [0])
    times = np.array([0, 1e-12, 0.7, 40, 1e15])
    found = transition_matrices(torch.tensor(births)[None], torch.tensor(times))[0]
    assert_allclose(found[2], expm(0.7 * births), atol=1e-14)
    assert_allclose(found[:, 0, :7], stats.poisson.pmf(np.arange(7), times[:, None]), rtol=1e-10)
    assert_allclose(found.sum(-1), 1, rtol=1e-14)
    assert not found.tril(-1).any()


def test_one_jump_has_the_closed_form_and_its_error():
    alive, deaths, count = dk.Discrete("alive", 2), 30, 100
    chain = dk.RateMatrix(alive, [alive.prev, gap], initial=[1, 0], mask=[[0, 1], [0, 0]])
    model = dk.DBN(chain, inputs=[gap]).compile()
    data = [{"alive": [0, i < deaths], "gap": [np.nan, 2.0]} for i in range(count)]
    model.fit(data)
    share = deaths / count
    rate, error = -np.log1p(-share) / 2, np.sqrt(share / (1 - share) / count) / 2
    assert_allclose(chain.rates, [[-rate, rate], [0, 0]], rtol=1e-5)
    assert_allclose(model.standard_errors(data)["alive"]["rates"], [[error] * 2, [0, 0]], 1e-4)
    assert model.free_parameters == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constrain", "count"),
    [
        (lambda cpd: cpd.tie("rates"), 6),
        (lambda cpd: cpd.freeze("rates", where=np.eye(3, k=1)), 8),
    ],
)
def test_a_constrained_fit_is_a_stationary_point(constrain, count):
    data, model = simulated(randomise(seen_chain(), 0), 10, 30), seen_chain().compile()
    constrain(model.net["stage"]).freeze("initial")
    model.fit(data, tol=1e-10)
    assert model.free_parameters == count
    free = [each for each in model.parameters() if each.requires_grad]
    assert torch.autograd.grad(model.log_likelihood(data).sum(), free)[0].abs().max() < 1e-2


def test_a_fit_does_not_depend_on_the_unit_of_time():
    data, found = simulated(randomise(seen_chain(), 0), 10, 20), []
    for unit in (1, 86_400e3):
        model = seen_chain().compile()
        model.fit([each | {"gap": each["gap"] * unit} for each in data], max_iter=3)
        found.append(model.net["stage"].rates * unit)
    assert_allclose(*found, rtol=1e-8)


@pytest.mark.slow
def test_the_default_fit_finds_a_hidden_progression():
    truth = hidden_chain(rates=np.eye(3, k=1) / 2, initial=[1, 0, 0])
    truth["y"].mean = [[2], [-2], [5]]
    data = simulated(truth, 60, 20)
    model = hidden_chain(mask=np.eye(3, k=1), initial=[1, 0, 0]).compile()
    assert model.fit(data).log_likelihood > truth.compile().log_likelihood(data).sum()
    errors = model.standard_errors(data)["state"]["rates"]
    assert ((model.net["state"].rates - truth["state"].rates).abs() <= 3 * errors).all()


def test_wrong_declarations_and_data():
    with pytest.raises(dk.DeclarationError, match="and the elapsed time"):
        dk.RateMatrix(state, [state.prev])
    with pytest.raises(dk.DeclarationError, match="Give rates, not probabilities"):
        seen_chain(rates=np.full((3, 3), 1 / 3))
    with pytest.raises(dk.DataError, match=r"'gap' is -2 .* cannot be negative"):
        seen_chain().compile().smooth([{"stage": [0, 1], "group": [0, 0], "gap": [0, -2]}])
