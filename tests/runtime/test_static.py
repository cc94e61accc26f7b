"""Variables with one value for a whole sequence."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from dbnkit.anomaly import Detector
from tests.enumeration import Enumeration
from tests.networks import observed, randomise
from tests.twins import EXACT

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")

kind = dk.Discrete("kind", 2, hidden=True, static=True)
site = dk.Discrete("site", 3, static=True)
age, size = dk.Continuous("age", 1, static=True), dk.Continuous("size", 2, static=True)
state, y = dk.Discrete("state", 2, hidden=True), dk.Continuous("y", 1)


def mixture():
    """Static variables of every kind: an input, a hidden one, and its observed children."""
    return dk.DBN(
        dk.Softmax(kind, [age]),
        dk.Categorical(site, [kind]),
        dk.Gaussian(size, [kind, site]),
        dk.Softmax(state, [state.prev, kind, size]),
        dk.VARGaussian(y, [state, site, age]),
        inputs=[age],
    )


def semi_markov():
    """It is collapsed to runs, and the law of an observed counter has a hidden parent."""
    mode, left = dk.Discrete("mode", 2), dk.Counter("left")
    return dk.DBN(
        dk.Categorical(kind),
        dk.Categorical(site, [kind]),
        dk.Hold(dk.Categorical(mode, [mode.prev], self_transitions=False), left),
        dk.Countdown(left, dk.durations.Poisson([1.0, 2.0]), [kind]),
        dk.Hold(dk.Categorical(state, [kind, mode]), left),
        dk.Gaussian(y, [state, kind]),
    )


NETWORKS = pytest.mark.parametrize("declare", [mixture, semi_markov])


def example(declare):
    """The second sequence lacks a static value, and the third has a label."""
    net = randomise(declare(), 0)
    inputs = [{"age": value} for value in (0.3, -1.0, 2.0)]
    data = observed(net, net.compile().sample(3, [4, 3, 1], seed=3, inputs=inputs))
    data[1]["site"], data[2]["kind"] = -1, 1
    return net, data


def upto(net, sequence, steps):
    return {n: x if net.variables[n].static else x[:steps] for n, x in sequence.items()}


@NETWORKS
@pytest.mark.parametrize("any_backend", ["torch", "interpreted"], indirect=True)
def test_offline_queries_equal_enumeration(declare, any_backend):
    net, data = example(declare)
    for model in (net.compile(), net.compile(passes=(), backend="torch")):
        smoothed, filtered, best = model.smooth(data), model.filter(data), model.viterbi(data)
        for i, oracle in enumerate(Enumeration(net, sequence) for sequence in data):
            assert_allclose(smoothed.log_likelihood[i], oracle.log_likelihood, **EXACT)
            assert_allclose(smoothed["state"][i], oracle.smoothed("state"), **EXACT)
            for name in ("kind", "site"):
                assert smoothed[name][i].ndim == filtered[name][i].ndim == 1
                assert_allclose(smoothed[name][i], oracle.joint((name, 0)), **EXACT)
                assert_allclose(filtered[name][i], oracle.joint((name, 0)), **EXACT)
            path = {name: best[name][i].expand(oracle.length).tolist() for name in best}
            assert best["kind"][i].shape == ()
            assert_allclose(oracle.log_prob_of(path), oracle.log_probs.max(), **EXACT)
            assert_allclose(best.log_prob[i], oracle.log_probs.max(), **EXACT)
    assert ("collapse" in net.compile().plan.passes) == (declare is semi_markov)


@NETWORKS
def test_a_stream_needs_static_values_only_once(declare):
    net, data = example(declare)
    for sequence in data:
        stream = net.compile().stream()
        for time in range(len(sequence["y"])):
            step = {n: x[time] for n, x in sequence.items() if not net.variables[n].static}
            update = stream.update(step if time % 2 else sequence | step)
            oracle = Enumeration(net, upto(net, sequence, time + 1))
            assert_allclose(stream.log_likelihood, oracle.log_likelihood, **EXACT)
            assert_allclose(update["kind"], oracle.joint(("kind", 0)), **EXACT)
    with pytest.raises(dk.DataError, match="'kind' is static, but has a new value in step 1"):
        stream.update(step | {"kind": 0})


@pytest.mark.slow
@NETWORKS
def test_it_is_coherent(declare):
    assert dk.check(declare())


def test_a_stream_of_many():
    net, data = example(mixture)
    model, data = net.compile(), [upto(net, sequence, 3) for sequence in data[:2]]
    stream = model.stream(n=2)
    for time in range(3):
        step = {name: np.array([each[name] for each in data]) for name in data[0]}
        update = stream.update(step | {"y": step["y"][:, time]})
    assert_allclose(update["site"], torch.stack(model.filter(data)["site"]), **EXACT)


@pytest.mark.slow
def test_compiled_loops_agree_with_torch_on_every_kind_of_covariate():
    gap, left = dk.Continuous("gap", 1), dk.Counter("left", 3, hidden=True)
    net = dk.DBN(
        dk.Softmax(kind, [age]),
        dk.Hold(dk.RateMatrix(state, [state.prev, kind, gap]), left),
        dk.Countdown(left, dk.durations.Poisson(), [state, age, gap]),
        dk.GLM(y, [state, kind, age, y.prev], "bernoulli"),
        inputs=[age, gap],
    )
    inputs, results = {"age": 0.5, "gap": np.linspace(0.1, 2, 20)}, []
    for backend in ("torch", "numba"):
        model = randomise(net, 0, spread=0.5 * (backend == "torch")).compile(backend=backend)
        smoothed = model.smooth(observed(net, model.sample(2, [20, 7], seed=0, inputs=inputs)))
        results.append(torch.cat([smoothed.log_likelihood, *smoothed["kind"]]))
    assert_allclose(*results, **EXACT)


def test_joints_draws_and_frames():
    net, data = example(mixture)
    model, oracle = net.compile(), Enumeration(net, data[1])
    smoothed = model.smooth(data)
    assert_allclose(smoothed.joint(kind, site)[1], oracle.joint(("kind", 0), ("site", 0)), **EXACT)
    assert_allclose(smoothed.joint(kind, state)[1][2], oracle.joint(("kind", 0), ("state", 2)))
    assert_allclose(smoothed.log["kind"][1].exp(), smoothed["kind"][1])
    assert_allclose(smoothed.to_frame()["kind=1"][4:7], [smoothed["kind"][1][1]] * 3)
    assert model.viterbi(data).to_frame()["kind"].tolist()[-1] == 1
    draws = model.sample_posterior(data[1:2], 400, seed=0)["kind"][0]
    assert draws.shape == (400,)
    assert stats.binomtest(int(draws.sum()), 400, oracle.joint(("kind", 0))[1]).pvalue > 1e-4


def test_soft_evidence_counts_once():
    net, data = example(semi_markov)
    model, sequence = net.compile(), data[0]
    each = model.log_likelihood([sequence | {"kind": 0}, sequence | {"kind": 1}]).exp()
    found = model.log_likelihood([sequence | {"kind": dk.Soft([0.2, 0.7])}]).exp()
    assert found.item() == pytest.approx((0.2 * each[0] + 0.7 * each[1]).item())


@NETWORKS
def test_a_forecast_keeps_static_values(declare):
    net, data = example(declare)
    found = net.compile().forecast(data, 2, n=3000)
    assert found.samples["kind"][1].shape == (3000,)
    assert (found.samples["site"][0] == int(data[0]["site"])).all()
    blank = {"y": np.full((2, 1), np.nan), "mode": [-1, -1]}
    longer = {n: np.concatenate([x, blank[n]]) if n in blank else x for n, x in data[1].items()}
    oracle = Enumeration(net, longer)
    tolerance = 1e-9 if declare is mixture else 0.03
    assert_allclose(found["kind"][1], oracle.joint(("kind", 0)), atol=tolerance)
    assert_allclose(found["state"][1], oracle.smoothed("state")[-2:], atol=tolerance)
    drawn = found.samples["state"][1][:, 1].double().mean()
    assert drawn == pytest.approx(oracle.smoothed("state")[-1, 1], abs=0.03)


def test_each_sequence_counts_once_in_estimates_errors_and_residuals():
    rng = np.random.default_rng(0)
    ages = rng.normal(50, 10, 30)
    data = [{"age": each, "y": rng.normal(size=1 + i)} for i, each in enumerate(ages)]
    model = dk.DBN(dk.Gaussian(age), dk.Gaussian(y)).compile()
    model.fit(data)
    assert model.net["age"].mean.item() == pytest.approx(ages.mean())
    error = model.standard_errors(data)["age"]["mean"].item()
    assert error == pytest.approx(ages.std() / 30**0.5, rel=1e-4)
    assert_allclose(torch.cat(model.residuals(data)["age"]), stats.zscore(ages))


def test_residuals_of_the_true_model_are_normal():
    model = randomise(mixture(), 0).compile()
    data = model.sample(300, 3, seed=0, inputs={"age": 0.5}).drop("kind", "state")
    found = model.residuals(data)
    assert (found["site"][0].shape, found["size"][0].shape) == ((), (2,))
    for z in (torch.stack(found["site"]), torch.stack(found["size"])[:, 0]):
        assert stats.kstest(z, "norm").pvalue > 1e-3


def test_a_value_may_be_repeated_as_in_a_long_table():
    model = randomise(mixture(), 0).compile()
    data = model.sample(2, [3, 2], seed=0, inputs={"age": 0.5}).drop("kind", "state")
    assert (data.lengths, data[0]["site"].shape, data[0]["size"].shape) == ([3, 2], (), (2,))
    frame = data.to_frame()
    frame.loc[0, "size_1"] = np.nan
    columns = {"age": "age_0", "site": "site", "size": ["size_0", "size_1"], "y": "y_0"}
    table = dk.Sequences.from_frame(pd.DataFrame(frame), columns, id="id")
    assert torch.equal(model.log_likelihood(table), model.log_likelihood(data))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": [0, 0, 1, 1]}, "'site' is static, but its values differ within sequence 0"),
        ({"size": [1.0, 2.0, 3.0]}, r"It is static, so it must be \[2\]"),
        ({"size": 1.0}, r"It is static, so it must be \[2\]"),
        ({"site": 3}, "its states are 0 to 2"),
    ],
)
def test_wrong_data(change, message):
    net, data = example(mixture)
    with pytest.raises(dk.DataError, match=message):
        net.compile().smooth([data[0] | change])


@pytest.mark.parametrize(
    ("cpds", "message"),
    [
        (
            lambda: [dk.Categorical(state), dk.Categorical(kind, [state])],
            "cannot depend on 'state'",
        ),
        (lambda: [dk.Categorical(kind, [kind.prev])], "earlier value of 'kind', which is static"),
        (lambda: [dk.VARGaussian(size)], "earlier value of 'size', which is static"),
    ],
)
def test_wrong_declarations(cpds, message):
    with pytest.raises(dk.DeclarationError, match=message):
        dk.DBN(*cpds())


@pytest.mark.slow
@pytest.mark.parametrize("score", ["surprise", "ll"])
def test_a_detector_finds_a_fault(score, tmp_path):
    truth = randomise(mixture(), 0, spread=0.3)
    inputs = [{"age": value} for value in np.linspace(-1, 1, 30)]
    data = observed(truth, truth.compile().sample(30, 60, seed=0, inputs=inputs))
    detector = Detector(score, mixture(), max_iter=5, restarts=1).fit(data)
    data[7]["y"][30:36:2] += 15
    detector.save(tmp_path / "detector.dbn")
    found = Detector.load(tmp_path / "detector.dbn").assess(data)
    assert np.isfinite(found.scores).all()
    assert found.scores.argmax() == 7
    if score == "surprise":
        monitor = detector.stream()
        live = [monitor.update(data[7] | {"y": row}).score for row in data[7]["y"]]
        assert_allclose(live, found.steps[7], atol=1e-6)


@pytest.mark.slow
def test_dask_gives_the_same_fit():
    from distributed import Client

    truth = randomise(mixture(), 0)
    data = observed(truth, truth.compile().sample(8, 20, seed=0, inputs={"age": 0.5}))
    options = {"max_iter": 3, "tol": None, "restarts": 1}
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        shared = mixture().compile().fit(data, client=client, **options)
    assert_allclose(shared.history, mixture().compile().fit(data, **options).history, rtol=1e-7)
