"""Every gallery model is coherent, and recovers the parameters of data simulated from it."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dbnkit as dk
from tests.networks import dynamics, gallery_inputs, gallery_model, observed, rows

# The data alone cannot tell these variables' states apart, so a few steps are labelled.
LABELLED = {
    "hierarchical_hmm": ["task", "state"],
    "hidden_sms_var": ["regime"],
    "gmm_hmm": ["component"],
    "hmm_mixture": ["state"],
    "additive_factorial_hmm": ["chain_0", "chain_1"],
}
# A hidden state has no basis of its own to recover. `benchmarks/optima.py` fits these.
STATE_SPACE = ("lds", "slds", "recurrent_slds", "latent_sms_var")
SLOW_TO_CHECK = ("additive_factorial_hmm", "glm_hmm", *STATE_SPACE)
TOLERANCES = {"probs": 0.13, "rate": 0.9, "concentration": 2.0, "bias": 0.35, "weights": 0.2}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW_TO_CHECK)) for n in dk.models.__all__],
)
def test_it_is_coherent(name):
    assert len(dk.check(gallery_model(name))) == 9


def simulated_truth(name):
    """The model with distinct, persistent states."""
    net, rng = gallery_model(name, limit=24, regimes=2), np.random.default_rng(1)
    for cpd in net:
        inner = getattr(cpd, "cpd", cpd)
        shape, size = inner.parent_shape, getattr(cpd.child, "channels", None)
        if isinstance(inner, dk.Categorical):
            probs = (rows(rng, *inner.probs.shape) + 0.3) * (inner.probs.numpy() > 0)
            if cpd.until is None and cpd.child.prev in cpd.given:
                probs = probs + 4 * inner._repeats("").numpy()
            if cpd.child.name == "finished":
                probs = probs + np.array([3, 0])
            inner.probs = probs / probs.sum(-1, keepdims=True)
        elif isinstance(inner, dk.Countdown):
            inner.rate = np.linspace(4, 9, shape[0])
        elif isinstance(inner, dk.Softmax):
            inner.bias, inner.weights = 2 * np.eye(2), rng.normal(size=(2, 2, 2)) / 3
        elif isinstance(inner, dk.Gaussian):
            corners = np.arange(np.prod(shape))[:, None] // [1, 2][:size] % 2
            inner.mean = 5.0 * corners.reshape(*shape, size)
        elif isinstance(inner, dk.VARGaussian):
            weights = np.zeros(inner.weights.shape)
            signs = (-1) ** np.arange(int(np.prod(shape))).reshape(*shape, 1, 1)
            weights[..., :size] = 0.6 * signs * np.eye(size) + dynamics(rng, 1, size, 0.25)[0]
            inner.weights = weights
        elif isinstance(inner, dk.GLM):
            inner.bias, inner.weights = [[0, 2], [2, 0]], [[0.5, -0.5], [0, 1]]
        elif name == "additive_factorial_hmm":
            inner.effects.data = torch.tensor([[1.0, -1.0], [5.0, 0.0], [0.0, 5.0]])
        else:
            inner.mean.data = torch.tensor([[0.0, 1.0], [3.0, -2.0]])
            inner.coefficients.data = torch.tensor([[0.4, -0.3], [-0.2, 0.2]])
    return net


def parameters_of(net, matching):
    """Plain values by variable and name, with the hidden states put in the order of the truth."""
    found = {}
    for cpd in net:
        inner = getattr(cpd, "cpd", cpd)
        axes = [v.name for v, _ in inner.given if not isinstance(v, dk.Continuous)]
        values = {
            n: getattr(inner, n) for n in (*TOLERANCES, "mean", "covariance") if hasattr(inner, n)
        }
        if hasattr(inner, "log_deviation"):
            axes, shared = (
                axes[:1],
                inner.effects if hasattr(inner, "effects") else inner.coefficients,
            )
            found[cpd.child.name, "shared"] = torch.cat([shared, inner.log_deviation[None]])
        for name, value in values.items():
            if isinstance(inner, dk.Softmax):
                value = value - value.mean(-1, keepdim=True)
            last = [(-1, cpd.child.name)] * isinstance(cpd.child, dk.Discrete)
            for dim, axis in (*enumerate(axes), *last):
                value = value.index_select(dim, matching[axis]) if axis in matching else value
            found[cpd.child.name, name] = value
    return {key: value.detach() for key, value in found.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in dk.models.__all__ if n not in STATE_SPACE])
def test_it_recovers_its_own_parameters(name):
    truth = simulated_truth(name)
    inputs = gallery_inputs(100) | {"mode": np.random.default_rng(0).integers(3, size=100)}
    samples = truth.compile().sample(100, 100, seed=0, inputs=inputs)
    data = observed(truth, samples)
    for variable, (sequence, sample) in itertools.product(
        LABELLED.get(name, ()), zip(data, samples, strict=True)
    ):
        sequence[variable] = np.where(np.arange(100) % 10 == 3, sample[variable], -1)

    model = gallery_model(name, limit=24, regimes=2).compile()
    report = model.fit(data, max_iter=60, tol=1e-5, restarts=2)
    assert report.log_likelihood > truth.compile().log_likelihood(data).sum() - 3

    expected, errors = parameters_of(truth, {}), []
    states = [variable for variable in truth.hidden if isinstance(variable, dk.Discrete)]
    for orders in itertools.product(*(itertools.permutations(range(v.size)) for v in states)):
        matching = {v.name: torch.tensor(order) for v, order in zip(states, orders, strict=True)}
        candidates = [parameters_of(model.net, matching)]
        if name == "factorial_hmm":  # the chains themselves may trade places
            swap = {"chain_0": "chain_1", "chain_1": "chain_0"}
            candidates.append(
                {
                    (swap.get(v, v), n): x if v in swap else x.transpose(0, 1)
                    for (v, n), x in candidates[0].items()
                }
            )
        errors += [
            {
                k: float((x - expected[k]).abs().max()) / TOLERANCES.get(k[1], 0.15)
                for k, x in found.items()
            }
            for found in candidates
        ]
    best = min(errors, key=lambda error: max(error.values()))
    assert max(best.values()) < 1, best


@pytest.mark.slow
@pytest.mark.parametrize(("states", "published"), [(2, -341.8787), (3, -328.5275)])
def test_a_poisson_glm_reaches_the_published_fits_of_earthquakes(real_data, states, published):
    counts = np.loadtxt(real_data / "classics/earthquakes.txt")
    state = dk.Discrete("state", states, hidden=True)
    emission = dk.GLM(dk.Continuous("quakes", 1), [state], "poisson")
    report = (
        dk.DBN(dk.Categorical(state, [state.prev]), emission).compile().fit([{"quakes": counts}])
    )
    assert report.log_likelihood == pytest.approx(published, abs=1e-4)


HAMILTON = -181.26339


def test_hamiltons_published_parameters_give_his_likelihood_and_probabilities(real_data):
    growth, filtered, smoothed = (
        np.loadtxt(real_data / "classics" / f"hamilton_{name}.txt")
        for name in ("rgnp", "ar4_filtered", "ar4_smoothed")
    )
    model = dk.models.hamilton().compile()
    model.net["state"].probs = [[0.754673, 0.245327], [0.095915, 0.904085]]
    published = {
        "mean": [-0.358811, 1.163516],
        "coefficients": [0.013486, -0.057521, -0.246983, -0.212923],
        "log_deviation": [np.log(0.591368) / 2],
    }
    for name, values in published.items():
        getattr(model.net["sensors"], name).data.view(-1)[:] = torch.tensor(values)
    data = [{"sensors": growth}]
    assert model.log_likelihood(data).item() == pytest.approx(HAMILTON, abs=1e-5)
    assert_allclose(model.filter(data)["state"][0][4:, 1], filtered, atol=1e-5)
    assert_allclose(model.smooth(data)["state"][0][4:, 1], smoothed, atol=1e-5)


@pytest.mark.slow
def test_hamiltons_likelihood_is_reached_from_the_default_start(real_data):
    model = dk.models.hamilton().compile()
    report = model.fit([{"sensors": np.loadtxt(real_data / "classics/hamilton_rgnp.txt")}])
    assert report.log_likelihood == pytest.approx(HAMILTON, abs=2e-4)
    means = model.net["sensors"].mean.detach().flatten().sort().values
    assert_allclose(means, [-0.358811, 1.163516], atol=5e-3)
