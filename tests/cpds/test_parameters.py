"""Priors, zeros, freezes, ties and the forms of a regression, each against its closed form."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import LogisticRegression

import dbnkit as dk
from dbnkit.cpds.regression.tsqr import weighted_root
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network.checking import check_data
from tests.networks import covariances, randomise

SEEN, OTHER = dk.Discrete("seen", 3), dk.Discrete("other", 3)
GROUP, X, Y = dk.Discrete("group", 2), dk.Continuous("x", 1), dk.Continuous("y", 2)
PATH = [0, 0, 1, 1, 1, 2, 0]
COUNTS = np.array([[1, 1, 0], [0, 2, 1], [1, 0, 0]])


def fit(*cpds, inputs=(), **sequence):
    return dk.DBN(*cpds, inputs=inputs).compile().fit([sequence], tol=1e-13)


def normalised(counts):
    return counts / counts.sum(-1, keepdims=True)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    group, x, y = rng.integers(2, size=400), rng.normal(3, 2, (400, 1)), np.zeros((400, 2))
    for t in range(2, 400):
        noise = rng.normal(size=2) @ [[1, 0.5], [0, 1 + group[t]]]
        y[t] = 0.5 * y[t - 1, ::-1] - 0.2 * y[t - 2] + x[t] + 4 * group[t] + noise
    return {"group": group, "x": x, "y": y}


def test_priors_are_pseudo_counts():
    cpd = dk.Categorical(SEEN, [SEEN.prev], prior=0.5, stickiness=4)
    fit(cpd, seen=PATH)
    assert_allclose(cpd.probs, normalised(COUNTS + 0.5 + 4 * np.eye(3)))
    assert_allclose(cpd.initial, [0.6, 0.2, 0.2])


@pytest.mark.parametrize("zeros", ["mask", "probs"])
def test_structural_zeros_survive_priors_restarts_and_optimisers(zeros):
    state, allowed = dk.Discrete("state", 3, hidden=True), np.triu(np.ones((3, 3)))
    cpd = dk.Categorical(state, [state.prev], prior=1, **{zeros: normalised(allowed)})
    model = dk.DBN(cpd, dk.Gaussian(X, [state])).compile()
    data = [{"x": np.arange(60) // 20 * 3 + np.sin(np.arange(60))}]
    model.fit(data, restarts=3)
    optimiser = torch.optim.SGD(model.parameters(), lr=1e-3, weight_decay=0.1)
    model(data).sum().neg().backward()
    optimiser.step()
    assert ((cpd.probs > 0).numpy() == allowed).all()


def test_two_chains_can_share_a_table():
    first = dk.Categorical(SEEN, [SEEN.prev], prior=0.5)
    second = dk.Categorical(OTHER, [OTHER.prev], prior=0.5).tie("probs", to=first)
    fit(first, second, seen=PATH, other=[2] * 7)
    assert_allclose(second.probs, normalised(COUNTS + 1 + np.diag([0, 0, 6])), atol=1e-6)
    assert torch.equal(first.probs, second.probs)
    assert dk.DBN(first, second).compile().free_parameters == 6 + 2 + 2


@pytest.mark.parametrize("noise", ["full", "diagonal", "tied", "identity"])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_var_with_regressors_is_least_squares(table, noise, intercept):
    cpd = dk.VARGaussian(Y, [X, GROUP], order=2, noise=noise, intercept=intercept)
    fit(cpd, inputs=[X, GROUP], **table)
    y, residuals = table["y"], []
    design = np.column_stack([y[1:-1], y[:-2], table["x"][2:], np.full(398, 1.0 * intercept)])
    for group in range(2):
        rows = table["group"][2:] == group
        solution = np.linalg.lstsq(design[rows], y[2:][rows])[0]
        assert_allclose(cpd.weights[group], solution[:5].T, atol=1e-8)
        assert_allclose(cpd.bias[group], solution[5], atol=1e-7)
        residuals.append(y[2:][rows] - design[rows] @ solution)
    if noise == "tied":
        residuals = [np.concatenate(residuals)] * 2
    expected = np.array([each.T @ each / len(each) for each in residuals])
    expected = {"diagonal": expected * np.eye(2), "identity": [np.eye(2)] * 2}.get(noise, expected)
    assert_allclose(cpd.covariance, expected, atol=1e-8)


def test_the_rest_is_fitted_around_a_frozen_parameter(table):
    y, weights = table["y"], np.array([[0.1, 0.2], [0.3, 0.4]])
    cpd = dk.VARGaussian(Y, weights=weights).freeze("weights")
    fit(cpd, y=y)
    assert_allclose(cpd.weights, weights, rtol=0)
    assert_allclose(cpd.bias, (y[1:] - y[:-1] @ weights.T).mean(0))

    cpd = dk.VARGaussian(Y, bias=[1, 2]).freeze("bias", "covariance")
    fit(cpd, y=y)
    assert_allclose(cpd.weights, np.linalg.lstsq(y[:-1], y[1:] - [1, 2])[0].T)
    assert_allclose(cpd.covariance, np.eye(2), rtol=0)
    fit(cpd.unfreeze(), y=y)
    assert not np.allclose(cpd.bias, [1, 2])


def test_weights_tied_over_states_are_pooled(table):
    cpd = dk.VARGaussian(Y, [GROUP], noise="tied").tie("weights")
    fit(cpd, inputs=[GROUP], **table)
    design = np.column_stack([table["y"][:-1], np.eye(2)[table["group"][1:]]])
    solution = np.linalg.lstsq(design, table["y"][1:])[0]
    assert_allclose(cpd.weights, [solution[:2].T] * 2, atol=1e-4)
    assert_allclose(cpd.bias, solution[2:], atol=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_the_stability_projection(order):
    rng = np.random.default_rng(0)
    growing = 1.05 ** np.arange(100)[:, None] * [1, 2] + rng.normal(size=(100, 2))
    free, held = dk.VARGaussian(Y, order=order), dk.VARGaussian(Y, order=order, max_radius=0.98)
    assert fit(free, y=growing).diagnostics["y"]["spectral_radius"] == pytest.approx(1.05, abs=0.01)
    assert fit(held, y=growing).stop != "decreased"
    companion = np.vstack([held.weights, np.eye(2 * order)[:-2]])
    assert np.abs(np.linalg.eigvals(companion)).max() == pytest.approx(0.98)


def test_the_student_var_finds_the_maximum_likelihood():
    values = stats.t.rvs(3, 2, 0.5, size=500, random_state=0)
    cpd = dk.VARStudent(X, order=0)
    dk.DBN(cpd).compile().fit([{"x": values}], max_iter=400, tol=1e-11)
    tight = {"optimizer": lambda f, x, args, disp: optimize.fmin(f, x, args, 1e-8, 1e-10, disp=0)}
    found = [cpd.dof.item(), cpd.bias.item(), cpd.covariance.sqrt().item()]
    assert_allclose(found, stats.t.fit(values, **tight), rtol=1e-3)


def test_softmax_is_logistic_regression():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(500, 2))
    seen = (inputs @ rng.normal(size=(2, 3)) + rng.gumbel(size=(500, 3))).argmax(1)
    peer = LogisticRegression(C=1e9, tol=1e-10).fit(inputs, seen)
    cpd, data = dk.Softmax(SEEN, [Y], ridge=0), {"seen": seen, "y": inputs * [1e-3, 1e4] + 300}
    total = fit(cpd, inputs=[Y], **data).log_likelihood
    assert total == pytest.approx(peer.predict_log_proba(inputs)[range(500), seen].sum(), abs=1e-5)


@pytest.mark.parametrize("kind", [dk.VARGaussian, dk.VARStudent])
def test_the_blocked_densities_equal_log_prob(table, kind):
    cpd = randomise(kind(Y, [GROUP, X]), 0)
    cpd.covariance = covariances(np.random.default_rng(0), 2, size=2)
    y = np.where(np.arange(800).reshape(400, 2) == 799, np.nan, table["y"])
    blocked = dk.DBN(cpd, inputs=[GROUP, X]).compile().log_predictive([table | {"y": y}])[0]
    plain = cpd.log_prob(*map(torch.tensor, (y[1:], table["group"][1:], table["x"][1:], y[:-1])))
    assert_allclose(blocked[1:], plain.detach())


def test_tsqr_in_blocks_equals_one_qr():
    generator = torch.Generator().manual_seed(0)
    design = torch.randn(10_000, 5, dtype=torch.float64, generator=generator) + 1e6
    weights = torch.rand(10_000, dtype=torch.float64, generator=generator)
    expected = np.linalg.qr(design * weights.sqrt()[:, None], mode="r")
    assert_allclose(weighted_root(design, weights).abs(), np.abs(expected), rtol=1e-6, atol=1e-6)


def test_a_function_is_given_labels():
    gear, flaps = dk.Discrete("gear", ["up", "down"]), dk.Discrete("flaps", [0, 15, 30])
    ready = dk.Discrete("ready", ["no", "yes"], hidden=True)
    rule = dk.Deterministic(
        ready, [gear, flaps], lambda g, f: "yes" if g == "down" and f > 20 else "no"
    )
    model = dk.DBN(rule, inputs=[gear, flaps]).compile()
    path = model.viterbi([{"gear": ["down", "down", "up"], "flaps": [15, 30, 30]}])
    assert path.to_frame()["ready"].tolist() == ["no", "yes", "no"]


@pytest.mark.parametrize("hidden", [(), ("child",), ("first",), ("child", "second")])
def test_newtons_method_takes_softmax_to_where_the_gradient_vanishes(hidden):
    rng, x = np.random.default_rng(0), dk.Continuous("x", 2)
    first, second, child = (dk.Discrete(n, 3, n in hidden) for n in ("first", "second", "child"))
    cpds = [dk.Categorical(first), dk.Categorical(second), dk.Softmax(child, [second, x, first])]
    net = randomise(dk.DBN(*cpds, inputs=[x]), 0)
    data = net.compile().sample(1, 500, 0, inputs={"x": rng.normal(size=(500, 2))}).drop(*hidden)
    [found] = (
        TrainingSet(net.compile().engine, *check_data(net, data)).expect([cpds[2]])[1].values()
    )

    def objective():
        return cpds[2].expected_log_prob(found) + cpds[2].log_prior()

    with torch.no_grad():
        cpds[2].maximize(found)
    slopes = torch.autograd.grad(objective(), list(cpds[2].parameters()))
    assert max(slope.abs().max() for slope in slopes) < 1e-3
