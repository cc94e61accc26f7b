"""Hidden regimes: where Kim's filter is exact, how near it comes elsewhere, and its twins."""

import copy
import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import dbnkit as dk
from benchmarks import switching, switching_rivals
from dbnkit.runtime import compiled
from tests.conftest import use_backend
from tests.joint_normal import JointNormal
from tests.networks import observed, randomise, steps_of

S, X, Y = dk.Discrete("s", 2, hidden=True), dk.Continuous("x", 2, True), dk.Continuous("y", 3)
LEFT, RUN = dk.Counter("left", 3, hidden=True), dk.Counter("run")
MODE, GROUP = dk.Discrete("mode", 2), dk.Discrete("group", 2, hidden=True, static=True)
SAME = dk.Discrete("same", 2, hidden=True)


def chains(name):
    """The discrete CPDs of a network, and the parents of its dynamics."""
    chain, law = dk.Categorical(S, [S.prev]), dk.durations.Poisson
    changes = dk.Categorical(MODE, [MODE.prev], self_transitions=False)
    recurrent = dk.Softmax(S, [S.prev, X.prev, Y.prev])
    return {
        "markov": ([chain], [S]),
        "lagged": ([chain], [S.prev, S]),
        "countdown": ([dk.Hold(chain, LEFT), dk.Countdown(LEFT, law(), [S])], [S]),
        "runs": ([dk.Hold(changes, RUN), dk.Countdown(RUN, law()), dk.Hold(chain, RUN)], [S]),
        "two": ([chain, dk.Categorical(MODE, [MODE.prev, S])], [S, MODE]),
        "function": ([chain, dk.Deterministic(SAME, [S.prev, S], np.eye(2, dtype=int))], [SAME]),
        "recurrent": ([recurrent], [S]),
        "recurrent_held": ([dk.Hold(recurrent, LEFT), dk.Countdown(LEFT, law())], [S]),
        "mixture": ([dk.Categorical(GROUP)], [GROUP]),
    }[name]


def case(name, lengths=(9, 1, 4), order=1):
    cpds, parents = chains(name)
    emission = dk.LinearGaussian(Y, [X, parents[-1]])
    net = randomise(dk.DBN(*cpds, dk.VARGaussian(X, parents, order), emission), 1)
    data = observed(net, net.compile(backend="torch").sample(len(lengths), lengths, seed=2))
    data[0]["y"][1, 0] = np.nan
    if "mode" in data[0] and lengths[0] > 5:
        data[0]["mode"][4] = -1
    return net, data


PLAIN = ["markov", "lagged", "countdown", "runs", "two", "function"]
MORE = ["lagged", "runs", "function", "countdown", "recurrent", "mixture"]
EVERY = ["two", "recurrent_held", *(pytest.param(name, marks=pytest.mark.slow) for name in MORE)]


@pytest.mark.parametrize("name", PLAIN)
def test_a_state_without_memory_is_an_emission_of_the_discrete_network(name):
    """Nothing is then lost by collapsing, whatever the discrete structure."""
    net, data = case(name, order=0)
    x, y = net["x"], net["y"]
    weights = y.weights.expand(*x.parent_shape, -1, -1)
    mean = y.bias + (weights @ x.bias[..., None])[..., 0]
    emission = dk.Gaussian(Y, x.given, mean, y.covariance + weights @ x.covariance @ weights.mT)
    plain = dk.DBN(*(cpd for cpd in net if cpd not in (x, y)), emission).compile(backend="torch")
    for sequence in data if x.order else ():
        sequence["y"][0] = np.nan  # which the plain network conditions on
    found, expected = net.compile(backend="torch").smooth(data), plain.smooth(data)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-10)
    assert_allclose(torch.cat(found["s"]), torch.cat(expected["s"]), atol=1e-10)


def test_a_mixture_of_linear_models_is_exact():
    net, data = case("mixture")
    model, joints = net.compile(), [JointNormal(net, data[0] | {"group": k}) for k in (0, 1)]
    logs = np.log(net["group"].probs.numpy()) + [joint.log_likelihood() for joint in joints]
    found, means = model.smooth(data), [joint.belief("x", range(9))[0] for joint in joints]
    assert model.plan.approximations == ()
    assert_allclose(found.log_likelihood[0], logsumexp(logs))
    assert_allclose(found["group"][0], softmax(logs))
    assert_allclose(found["x"][0].flatten(), softmax(logs) @ means)


def test_the_filter_is_kims_and_the_smoother_is_near_enumeration():
    truth, values = switching.simulate(seed=0, noise=1.0, sequences=10, steps=6)
    exact, kims = switching_rivals.enumeration(truth, values), switching_rivals.kim(truth, values)
    ours = switching.in_dbnkit(truth, values)
    assert_allclose(ours.objective, kims.objective, atol=1e-10)
    assert abs(ours.regimes - exact.regimes).mean() < abs(kims.regimes - exact.regimes).mean()
    assert abs(ours.states - exact.states).mean() < abs(kims.states - exact.states).mean()

    net, paths = switching.network(truth), np.array(list(itertools.product((0, 1), repeat=6)))
    logs = [JointNormal(net, {"y": values[0], "s": path}).log_likelihood() for path in paths]
    logs += np.log(truth.transitions[paths[:, :-1], paths[:, 1:]]).sum(1) - np.log(2)
    assert exact.objective[0] == pytest.approx(logsumexp(logs))


@pytest.mark.parametrize("name", EVERY)
def test_the_loops_and_the_stream_agree_with_torch(name, few_loops):
    net, data = case(name)
    model, plain = net.compile(), net.compile(backend="torch", passes=())
    if few_loops == "torch":
        stream = model.stream(lag=8)
        last = [stream.update(step) for step in steps_of(data[0])][-1]
        smoothed, filtered = plain.smooth(data[:1]), plain.filter(data[:1])
        assert_allclose(stream.log_likelihood, smoothed.log_likelihood[0])
        assert_allclose(last.covariance("x"), filtered.covariance("x")[0][-1])
        assert_allclose(last.lagged["x"], smoothed["x"][0][0])
        return
    found, expected = model.smooth(data), plain.smooth(data)
    assert_allclose(found.log_likelihood, expected.log_likelihood)
    assert_allclose(torch.cat(found.covariance("x")), torch.cat(expected.covariance("x")))
    for variable in found:
        assert_allclose(found[variable][0], expected[variable][0], atol=1e-10)


def test_threads_share_out_the_sequences(monkeypatch):
    use_backend("interpreted", monkeypatch)
    net, data = case("markov", lengths=(5, 1, 4, 3))
    expected = torch.cat(net.compile().smooth(data)["x"])
    monkeypatch.setattr(compiled, "THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(torch.cat(net.compile().smooth(data)["x"]), expected)


@pytest.mark.parametrize("name", ["countdown", "recurrent"])
def test_the_gradient_is_that_of_kims_likelihood(name):
    net, data = case(name, lengths=(5, 2))
    model, generator = net.compile(backend="torch"), torch.Generator().manual_seed(0)
    slopes = torch.autograd.grad(model(data).sum(), [*net.parameters()], materialize_grads=True)
    direction, ends = [torch.randn(s.shape, generator=generator).double() for s in slopes], []
    for step in (1e-6, -2e-6):
        for parameter, change in zip(net.parameters(), direction, strict=True):
            parameter.data += step * change
        ends.append(model(data).sum().item())
    along = sum((slope * change).sum() for slope, change in zip(slopes, direction, strict=True))
    assert along.item() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)


def test_a_softmax_of_a_labelled_state_is_an_ordinary_one():
    net = case("recurrent")[0]
    shown, sample = dk.Continuous("x", 2), net.compile().sample(1, 12, seed=0)[0]
    chain = net["s"]
    same = dk.DBN(
        dk.Softmax(S, [S.prev, shown.prev, Y.prev], chain.weights, chain.bias, chain.initial),
        dk.VARGaussian(shown, [S], 1, net["x"].weights, net["x"].bias, net["x"].covariance),
        dk.LinearGaussian(Y, [shown, S], net["y"].weights, net["y"].bias, net["y"].covariance),
    )
    data = [{"x": sample["x"], "y": sample["y"]}]
    found, expected = (each.compile(backend="torch").smooth(data)["s"][0] for each in (net, same))
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_the_plan_and_the_report_say_what_is_approximate():
    net, data = case("markov")
    model = net.compile(backend="torch")
    assert "Kim's filter" in repr(model.plan)
    report = copy.deepcopy(model).fit(data, max_iter=2)
    assert report.approximations == model.plan.approximations
    assert "not a bound" in repr(report)
    labelled = [each | {"s": np.arange(len(each["y"])) % 2} for each in data]
    assert model.fit(labelled, max_iter=1).approximations == ()
    assert len(case("recurrent")[0].compile().plan.approximations) == 2
    assert "Gaussian" not in repr(dk.models.hmm(2, 1).compile().plan)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_compiled_loops_fit_as_torch_does():
    net, data = case("recurrent_held", lengths=(40, 1, 25))
    models = [copy.deepcopy(net).compile(backend=backend) for backend in ("torch", "numba")]
    assert_allclose(*(model.fit(data, 3, tol=None).history for model in models), rtol=1e-9)
