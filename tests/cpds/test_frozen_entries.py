"""Single entries stay where they were frozen, and the rest reach the constrained optimum."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dbnkit as dk

S, C = dk.Discrete("s", 2, hidden=True), dk.Discrete("c", 3)
X, Y, Z = dk.Continuous("x", 1), dk.Continuous("y", 2), dk.Continuous("z", 1)


class Own(dk.CPD):
    def __init__(self):
        super().__init__(Z, [S, X])
        self.level = torch.nn.Parameter(torch.tensor([[-1.0], [1.0]]))
        self.layer = torch.nn.Linear(1, 2, bias=False)
        torch.nn.init.constant_(self.layer.weight, 0.5)

    def mean(self, s, x):
        return self.level[s] + self.layer(x)[..., :1] + self.layer(x.tanh())[..., 1:]

    def log_prob(self, z, s, x):
        return -(z - self.mean(s, x)).square().sum(-1) / 2

    def sample(self, s, x):
        return self.mean(s, x) + torch.randn_like(x)


def network():
    covariance = [np.eye(2), [[2, 1], [1, 2]]]
    return dk.DBN(
        dk.Categorical(S, [S.prev], [[0.8, 0.2], [0.3, 0.7]]).freeze("probs", where=[[1], [0]]),
        dk.Categorical(C, [S], [[0.2, 0.7, 0.1], [0.5, 0.1, 0.4]]).freeze("probs", where=[1, 0, 0]),
        dk.VARGaussian(Y, [S], 1, [np.eye(2) / 3] * 2, [[0, 1], [3, 2]], covariance)
        .freeze("weights", where=1 - np.eye(2))
        .freeze("bias", where=np.eye(2))
        .freeze("covariance", where=[[[0]], [[1]]]),
        Own().freeze("level", "layer.weight", where=[[1], [0]]),
        inputs=[X],
    )


def frozen(net):
    y, z = net["y"], net["z"]
    parts = net["s"].probs[0], net["c"].probs[:, 0], y.weights[:, 0, 1], y.bias.diag()
    parts += y.covariance[1], z.level[0], z.layer.weight[0]
    return torch.cat([part.detach().flatten().double() for part in parts]).tolist()


@pytest.fixture(scope="module")
def data():
    inputs = [{"x": x} for x in np.random.default_rng(0).normal(size=(20, 15, 1))]
    return network().compile(backend="torch").sample(20, 15, seed=0, inputs=inputs).drop("s")


def descend(model, data):
    optimiser = torch.optim.AdamW(model.parameters(), 0.05, weight_decay=0.5)
    for _ in range(2):
        optimiser.zero_grad()
        (-model(data).sum()).backward()
        optimiser.step()


@pytest.mark.parametrize("restarts", [2, None])
def test_em_climbs_and_leaves_them(restarts, data):
    model = network().compile(backend="torch")
    report = model.fit(data, max_iter=4, tol=None, restarts=restarts)
    assert report.stop == "max_iter"
    assert frozen(model.net) == frozen(network())
    assert_allclose(model.net["c"].probs.sum(-1), 1, 1e-14)


@pytest.mark.slow
def test_em_ends_where_the_gradient_vanishes(data):
    model = network().compile(backend="torch")
    assert model.fit(data, tol=1e-13, max_iter=1000, restarts=1).stop == "converged"
    model(data).sum().backward()
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-3


@pytest.mark.parametrize(
    "way",
    ["file", *(pytest.param(w, marks=pytest.mark.slow) for w in ("itself", "copy", "pickle"))],
)
def test_they_survive_copies_and_an_optimiser_with_weight_decay(way, data, tmp_path):
    model = network().compile(backend="torch")
    descend(model, data)
    before = model(data).detach()
    if way == "file":
        model.save(tmp_path / "model.dbn")
        model = dk.load(tmp_path / "model.dbn", classes=[Own], backend="torch")
    elif way != "itself":
        model = copy.deepcopy(model) if way == "copy" else pickle.loads(pickle.dumps(model))
    assert torch.equal(model(data), before)
    descend(model, data)
    assert frozen(model.net) == frozen(network())
    assert model.net["z"].level.grad[0] == 0 != model.net["z"].level.grad[1]
    assert model.free_parameters == 2 + 2 + (4 + 2 + 3) + 2


@pytest.mark.slow
def test_a_checkpoint_keeps_them_and_notices_a_change(data, tmp_path):
    def fit(net):
        net.compile(backend="torch").fit(data, 1, restarts=1, checkpoint=tmp_path / "fit")
        return net

    first, resumed = fit(network()), fit(network())
    assert frozen(resumed) == frozen(network())
    assert torch.equal(first["c"].probs, resumed["c"].probs)
    other = network()
    other["c"].unfreeze("probs", where=[[1], [0]])
    with pytest.raises(dk.ModelFileError, match="frozen or tied"):
        fit(other)


@pytest.mark.slow
def test_on_dask(data):
    distributed = pytest.importorskip("distributed")
    here, there = (network().compile(backend="torch") for _ in range(2))
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        report = there.fit(data, 3, restarts=1, client=client)
    assert_allclose(report.history, here.fit(data, 3, restarts=1).history, 1e-8)
    assert frozen(there.net) == frozen(network())


@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e-5, 0), (1, 1e4)])
def test_seemingly_unrelated_regressions(unit, level):
    """With correlated noise, least squares on each channel alone is not the optimum."""
    rng, x = np.random.default_rng(0), dk.Continuous("x", 2)
    inputs = rng.normal(size=(100, 2))
    y = inputs * [1, -1] + rng.normal(size=(100, 2)) @ [[1, 0.9], [0, 0.3]]
    cpd = dk.VARGaussian(Y, [x], order=0, ridge=0).freeze("weights", where=1 - np.eye(2))
    dk.DBN(cpd, inputs=[x]).compile().fit([{"x": inputs * unit + level, "y": y * unit + level}])
    best = minimize(lambda w: np.linalg.slogdet(np.cov((y - inputs * w).T))[1], [0, 0], tol=1e-9)
    assert_allclose(cpd.weights, np.diag(best.x), 1e-5)


@pytest.mark.slow
def test_a_softmax_with_a_reference_state_is_a_logistic_regression():
    from statsmodels.api import MNLogit

    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    c = np.digitize(x + rng.logistic(size=200), [-1, 1])
    cpd = dk.Softmax(C, [X], ridge=0).freeze("weights", "bias", where=[1, 0, 0])
    model, data = dk.DBN(cpd, inputs=[X]).compile(), [{"x": 1e3 * x + 1e4, "c": c}]
    model.fit(data)
    reference = MNLogit(c, np.c_[np.ones(200), data[0]["x"]]).fit(disp=False)
    assert_allclose(np.vstack([cpd.bias, cpd.weights]), np.c_[[0, 0], reference.params], 1e-4)
    errors = model.standard_errors(data)["c"]
    assert_allclose(np.vstack([errors["bias"], errors["weights"]])[:, 1:], reference.bse, 1e-4)


def test_the_other_weights_keep_the_dynamics_stable():
    cpd = dk.VARGaussian(Z, order=2, weights=[0.5, 0], max_radius=0.8)
    model = dk.DBN(cpd.freeze("weights", where=[1, 0])).compile()
    model.fit([{"z": np.random.default_rng(0).normal(size=200).cumsum()}])
    assert_allclose(cpd.weights, [[0.5, 0.8**2 - 0.5 * 0.8]], 1e-9)


def test_a_duration_law_through_its_countdown():
    mode, left = dk.Discrete("mode", 2), dk.Counter("left")
    countdown = dk.Countdown(left, dk.durations.Poisson(7), [mode]).freeze("rate", where=[1, 0])
    chain = dk.Hold(dk.Categorical(mode, [mode.prev], self_transitions=False), left)
    dk.DBN(chain, countdown).compile().fit([{"mode": [0, 1, 1, 1, 0, 0, 1, 1, 1, 1, 1, 0]}])
    assert_allclose(countdown.rate, [7, 3], 1e-5)


def test_freezing_adds_up_and_a_user_may_still_assign():
    cpd = dk.Categorical(C, probs=[0.2, 0.3, 0.5]).freeze("probs", where=[1, 0, 0])
    table = cpd.constrained("probs")
    table.assign(torch.tensor([0.6, 0.3, 0.1]))
    assert_allclose(cpd.probs, [0.2, 0.6, 0.2])
    table.assign(torch.tensor([1.0, 0, 0]))
    assert_allclose(cpd.probs, [0.2, 0.6, 0.2])
    cpd.probs = [0.5, 0.4, 0.1]
    table.assign(torch.ones(3) / 3)
    assert_allclose(cpd.probs, [0.5, 0.25, 0.25])
    assert cpd.freeze("probs", where=[0, 1, 0]) and table.free == 0
    assert cpd.freeze().unfreeze("probs", where=[1, 1, 0]) and table.free == 1
    assert cpd.unfreeze("probs") and table.free == 2
    assert_allclose(cpd.probs, [0.5, 0.25, 0.25])
    assert list(cpd.state_dict()) == list(dk.Categorical(C).state_dict())


def test_refusals():
    class Solved(Own):
        def maximize(self, statistics):
            pass

    gaussian = dk.Gaussian(Y, [S])
    for message, mistake in {
        "Name the parameter": lambda: gaussian.freeze(where=True),
        "does not broadcast": lambda: gaussian.freeze("mean", where=[True] * 3),
        "booleans": lambda: gaussian.freeze("mean", where=[0, 2]),
        "whole matrix": lambda: gaussian.freeze("covariance", where=np.eye(2)),
        "is tied": lambda: gaussian.tie("covariance").freeze("covariance", where=[[[1]], [[0]]]),
        "some states only": lambda: gaussian.freeze("mean", where=np.eye(2)).tie("mean"),
        "`maximize`": lambda: Solved().freeze("level", where=[[1], [0]]),
    }.items():
        with pytest.raises(dk.DeclarationError, match=message):
            mistake()
