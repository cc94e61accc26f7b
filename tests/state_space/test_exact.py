"""With no hidden regime, or with every regime labelled, all queries equal the joint normal."""

import copy
import os

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import kalman
from dbnkit.network.checking import check_data
from dbnkit.runtime import backends
from tests.conftest import use_backend
from tests.joint_normal import JointNormal, random_network
from tests.networks import steps_of

# Seed 8 has a regime that acts only from the second step on.
THOROUGH = int(os.environ.get("DBNKIT_THOROUGH", "0"))
SEEDS = sorted({0, 1, 8, *range(5 * THOROUGH)})
CASES = [(seed, (None, "observed", "hidden")[seed % 3]) for seed in SEEDS]
RANDOM = pytest.mark.parametrize(("seed", "switched"), CASES)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def of_path(sequence):
    """log p(the chain's states), all of whose tables are even."""
    return -np.log(2) * len(sequence.get("s", ()))


@RANDOM
def test_beliefs_and_likelihoods(seed, switched, few_loops):
    net, data = random_network(np.random.default_rng(seed), switched)
    model = net.compile()
    results = {kind: getattr(model, kind)(data) for kind in ("predict", "filter", "smooth")}
    steps, totals = model.log_predictive(data), model.log_likelihood(data).detach()
    for i, sequence in enumerate(data):
        joint = JointNormal(net, sequence)
        close(totals[i], joint.log_likelihood() + of_path(sequence))
        heads = [joint.log_likelihood(t) for t in range(joint.steps + 1)]
        close(steps[i], np.diff(heads) - np.log(2) * bool(switched))
        for variable in net.hidden_continuous:
            times = [joint.steps - 1] if variable.static else range(joint.steps)
            for kind, ahead in (("predict", 0), ("filter", 1), ("smooth", np.inf)):
                if kind == "predict" and switched == "hidden":
                    continue  # a step's own label is not known beforehand
                beliefs = [joint.belief(variable.name, t, t + ahead) for t in times]
                found = results[kind][variable][i], results[kind].covariance(variable)[i]
                for ours, theirs in zip(found, zip(*beliefs, strict=True), strict=True):
                    close(ours, theirs[0] if variable.static else np.stack(theirs))


@RANDOM
def test_a_stream_filters_and_smooths_at_its_lag(seed, switched):
    net, data = random_network(np.random.default_rng(seed), switched)
    joint, stream = JointNormal(net, data[1]), net.compile(backend="torch").stream(lag=2)
    for t, update in enumerate(map(stream.update, steps_of(data[1]))):
        for name in (variable.name for variable in net.hidden_continuous):
            for found, step in [(update, t), (update.lagged, t - 2)][: 1 + (t > 1)]:
                mean, covariance = joint.belief(name, step, t + 1)
                close(found[name], mean)
                close(found.covariance(name), covariance)
    close(stream.log_likelihood, joint.log_likelihood() + of_path(data[1]))


@RANDOM
def test_the_gradient_is_that_of_the_joint_normal(seed, switched):
    net, data = random_network(np.random.default_rng(seed), switched)
    weights, generator = torch.tensor([1.0, -2.0, 0.5, 1.5]), torch.Generator().manual_seed(0)
    parameters = [p for cpd in net if cpd.hidden_continuous for p in cpd.parameters()]
    total = net.compile(backend="torch").log_likelihood(data) @ weights.double()
    slopes = torch.autograd.grad(total, parameters, materialize_grads=True)
    direction = [
        torch.randn(p.shape, generator=generator) * (s != 0)
        for p, s in zip(parameters, slopes, strict=True)
    ]
    ends = []
    for step in (1e-5, -2e-5):
        for parameter, change in zip(parameters, direction, strict=True):
            parameter.data += step * change.double()
        ends.append(weights.numpy() @ [JointNormal(net, each).log_likelihood() for each in data])
    along = sum((slope * change).sum() for slope, change in zip(slopes, direction, strict=True))
    assert along.item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5, abs=1e-5)


@RANDOM
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_fitting_never_lowers_the_objective(seed, switched):
    net, data = random_network(np.random.default_rng(seed), switched)
    if net["y"].singular:
        net["y"].freeze()  # which leaves the rest to EM
    model = net.compile(backend="torch")
    before = model.log_likelihood(data).sum().item()
    report = model.fit(data * 2, max_iter=3, tol=None)
    assert (report.method, report.approximations) == ("EM", ())
    assert report.stop == "max_iter"
    assert report.log_likelihood > 2 * before


@pytest.mark.parametrize(
    ("seed", "switched"), [(1, "observed"), *CASES[3 :: 2 if THOROUGH else 99]]
)
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_sequences_that_are_alike_share_their_covariances(seed, switched, monkeypatch):
    use_backend("interpreted", monkeypatch)
    net, data = random_network(np.random.default_rng(seed), switched and "observed")
    first = {name: values for name, values in data[1].items() if name != "x0"}
    data = [first | {name: k * first[name] + k for name in "uyz"} for k in (1, -2, 3, 0, 5)]
    if net["y"].singular:
        net["y"].freeze()  # or BFGS would magnify the twins' rounding
    fast, plain = copy.deepcopy(net).compile(), net.compile(backend="torch", passes=())
    [batch] = fast.engine.batches(check_data(net, data)[0], backends.FIT)
    assert batch.series.copies == 5
    for kind in ("predict", "filter", "smooth"):
        found, expected = (getattr(model, kind)(data) for model in (fast, plain))
        close(found.log_likelihood, expected.log_likelihood)
        found.covariance("x0")[0].zero_(), found["x0"][3].zero_()  # which must reach no other
        close(found["x0"][4], expected["x0"][4])
        close(found.covariance("x0")[4], expected.covariance("x0")[4])
    draws = (model.sample_posterior(data, seed=0)["x0"][4] for model in (fast, plain))
    assert_allclose(*draws, atol=1e-5)  # the root of a rounding error, where noise is singular
    close(*(model.forecast(data, 1, n=2, inputs=first)["x0"][4] for model in (fast, plain)))
    close(
        *(model.fit(data, 2, tol=None, weights=[1, 2, 3, 1, 1]).history for model in (fast, plain))
    )


@pytest.mark.slow
def test_many_alike_sequences_of_a_plain_model_in_compiled_loops():
    """More than a tile of them, at a high level, and with no table but the filter's."""
    job = kalman.simulate(70, 40)
    job.values[:, 5], job.values[:, 9:14, ::3] = np.nan, np.nan
    data, net = [{"sensors": 1e6 + each} for each in job.values], job.network()
    net["sensors"].bias = np.full(8, 1e6)
    fast, plain = copy.deepcopy(net).compile(backend="numba"), net.compile(backend="torch")
    close(*(torch.stack(model.smooth(data)["state"]) for model in (fast, plain)))
    close(*(model.fit(data, 3, tol=None).history for model in (fast, plain)))


@pytest.mark.parametrize(("seed", "switched"), CASES[: 1 + 3 * THOROUGH])
def test_paths_draws_and_residuals(seed, switched, few_loops):
    net, data = random_network(np.random.default_rng(seed), switched)
    data[0].pop("x0", None)
    model, joint, steps = net.compile(), JointNormal(net, data[0]), range(3)
    mean, covariance = joint.belief("x0", steps)
    best = model.viterbi(data[:1])
    close(best["x0"][0].flatten(), mean)
    complete = data[0] | {name: best[name][0].numpy() for name in best}
    if not net["y"].singular:
        close(best.log_prob[0], JointNormal(net, complete).log_likelihood() + of_path(complete))

    residuals = model.residuals(data[:1])["z"][0]
    for t in steps[net["z"].order :]:
        expected, spread = joint.belief("z", t, t)
        close(residuals[t], (data[0]["z"][t] - expected) / np.sqrt(spread[0]))

    draws = net.compile(backend="torch").sample_posterior(data[:1], 1000, seed=0)["x0"][0]
    close(
        model.sample_posterior(data[:1], 2, 1)["x0"][0],
        net.compile(backend="torch").sample_posterior(data[:1], 2, 1)["x0"][0],
    )
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-9
    white = (draws.flatten(1).numpy() - mean) @ axes[:, kept] / np.sqrt(variances[kept])
    assert_allclose(white.T @ white / 1000, np.eye(kept.sum()), atol=0.16)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4
