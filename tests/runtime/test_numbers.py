"""Inputs on which shifted exponentials, floors and raw second moments go wrong."""

import math
import os

import numpy as np
import pytest
import torch
from dbnkit.models import ar_hmm, hmm
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk

# Streaming takes one Python call a step, so the whole million is left to thorough runs.
STREAMED = 1_000_000 if os.environ.get("DBNKIT_THOROUGH") else 5_000
pytestmark = pytest.mark.usefixtures("backend")
ALL_OR_NO_PASSES = pytest.mark.parametrize("passes", [None, ()], ids=["tuned", "plain"])


class Given(dk.CPD):
    """Its data are the log-likelihoods of the states."""

    def __init__(self, child, state):
        super().__init__(child, [state])
        self.offset = torch.nn.Parameter(torch.zeros(state.states))

    def log_prob(self, value, state):
        chosen = torch.nn.functional.one_hot(state, value.shape[-1])
        return (value * chosen).sum(-1) + self.offset[state]


def chain(initial, probs, **options):
    state = dk.Discrete("state", len(initial), hidden=True)
    scores = dk.Continuous("scores", len(initial))
    net = dk.DBN(dk.Categorical(state, [state.prev], probs, initial), Given(scores, state))
    return net.compile(**options)


def two_regimes(length=400, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.arange(length) // 50 % 2
    return truth, rng.normal(size=(length, 2)) + 5.0 * truth[:, None] * [1, -1]


def agreement(found, truth):
    same = np.mean(np.asarray(found) == np.asarray(truth))
    return max(same, 1 - same)


@ALL_OR_NO_PASSES
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_state_that_falls_far_behind_can_come_back(passes, dtype):
    model = chain([0.5, 0.5], np.eye(2), passes=passes, dtype=dtype)
    data = [{"scores": [[0, -1000], [-2000, 0]]}]
    assert model.log_likelihood(data).item() == pytest.approx(-1000 - math.log(2))
    assert model.viterbi(data)["state"][0].tolist() == [1, 1]
    assert_allclose(model.smooth(data).log["state"][0], [[-1000, 0], [-1000, 0]])
    assert_allclose(model.filter(data).log["state"][0], [[0, -1000], [-1000, 0]])


@pytest.mark.parametrize("leak", [1e-100, 1e-200, 1e-300])
@pytest.mark.parametrize("behind", [200, 500, 720, 1000])
def test_a_tiny_transition_is_exact(leak, behind):
    model = chain([0.5, 0.5], [[1, leak], [leak, 1]])
    total = model.log_likelihood([{"scores": [[0, -behind], [-3000, 0]]}]).item()
    assert total == pytest.approx(np.logaddexp(-behind, math.log(leak)) - math.log(2), rel=1e-12)


def test_the_scan_keeps_a_state_that_falls_far_behind():
    scores = np.repeat([[0, -1000], [-2000, 0]], 500, axis=0)
    model = chain([0.5, 0.5], np.eye(2))
    assert model.log_likelihood([{"scores": scores}]).item() == pytest.approx(
        -500_000 - math.log(2)
    )
    assert model.viterbi([{"scores": scores}])["state"][0].all()


@ALL_OR_NO_PASSES
def test_no_floor_lifts_an_impossible_state(passes):
    model = chain([1, 0], np.full((2, 2), 0.5), passes=passes)
    assert model.log_likelihood([{"scores": [[-50, 0]]}]).item() == -50
    assert model.filter([{"scores": [[-50, 0]]}]).log["state"][0].tolist() == [[0, -math.inf]]


@ALL_OR_NO_PASSES
def test_the_gradient_through_an_unreachable_state_is_zero(passes):
    model = chain([1, 0], np.eye(2), passes=passes)
    model.log_likelihood([{"scores": [[-1, 0], [-2, 0], [-3, 0]]}]).sum().backward()
    assert model.net["scores"].offset.grad.tolist() == [3, 0]
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_impossible_data_cost_their_own_sequence_alone():
    state, seen = dk.Discrete("state", 2, hidden=True), dk.Discrete("seen", 2)
    net = dk.DBN(
        dk.Categorical(state, [state.prev], np.eye(2), [0.25, 0.75]),
        dk.Categorical(seen, [state], np.eye(2)),
    )
    model = net.compile()
    data = dk.Sequences([{"seen": [1, 1]}, {"seen": [0, 0, 0, 1, 1]}], ids=["fine", "odd"])
    scores = model.log_likelihood(data)
    assert scores.tolist() == [pytest.approx(math.log(0.75)), -math.inf]
    assert model.viterbi(data).log_prob[1] == -math.inf
    assert_allclose(model.smooth(data)["state"][0], [[0, 1], [0, 1]])
    scores[0].backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())

    with pytest.raises(dk.DataError, match="Step 3 of sequence odd is impossible"):
        model.fit(data)
    assert_allclose(net["state"].initial, [0.25, 0.75])


@pytest.mark.slow
def test_a_million_steps():
    probs, mean = np.array([[0.99, 0.01], [0.02, 0.98]]), np.array([0.0, 2.0])
    net = hmm(2, 1)
    net["state"].probs, net["sensors"].mean = probs, mean
    values = np.random.default_rng(0).normal(1, 1.5, 1_000_000)
    model = net.compile()

    # The scaled forward recursion, one step at a time.
    expected, belief = [], (0.5, 0.5)
    for first, second in stats.norm.pdf(values[:, None], mean).tolist():
        first, second = belief[0] * first, belief[1] * second
        expected.append(math.log(first + second))
        share = first / (first + second)
        belief = (0.99 * share + 0.02 * (1 - share), 0.01 * share + 0.98 * (1 - share))
    total = model.log_likelihood([{"sensors": values}]).item()
    assert total == pytest.approx(math.fsum(expected), rel=1e-12)
    beliefs = model.filter([{"sensors": values}])["state"][0]
    assert beliefs[-1, 0] == pytest.approx(share, abs=1e-10)

    stream = model.stream()
    for value in values[:STREAMED]:
        update = stream.update({"sensors": value})
    assert stream.log_likelihood.item() == pytest.approx(math.fsum(expected[:STREAMED]), rel=1e-12)
    assert_allclose(update["state"], beliefs[STREAMED - 1], atol=1e-10)


@ALL_OR_NO_PASSES
@pytest.mark.parametrize("declare", [hmm, ar_hmm, dk.models.recurrent_ar_hmm])
@pytest.mark.parametrize(("shift", "scale"), [(30_000, 0.01), (0, 1e6), (0, 1e-9)])
def test_a_channels_units_do_not_change_the_fit(declare, shift, scale, passes):
    truth, values = two_regimes()
    fits = []
    for readings in (values, values * [scale, 1] + [shift, 0]):
        model = declare(2, 2).compile(passes=passes)
        data = [{"sensors": part} for part in np.split(readings, 5)]
        report = model.fit(data, max_iter=15, tol=None, restarts=2)
        fits.append((torch.cat(model.viterbi(data)["state"]), report.log_likelihood))
    assert agreement(fits[0][0], fits[1][0]) == 1
    assert agreement(fits[0][0], truth) > 0.95
    jacobian = (len(values) - len(data) * model.net["sensors"].order) * math.log(scale)
    assert fits[1][1] + jacobian == pytest.approx(fits[0][1], abs=1e-3)


def test_second_moments_give_way_to_rows_for_a_narrow_state():
    truth, values = two_regimes()
    data = [{"sensors": 0.01 * (values - 5.0 * truth[:, None] * [1, -1]) + 300 * truth[:, None]}]
    reports = [hmm(2, 2).compile(passes=p).fit(data, max_iter=8, tol=None) for p in (None, ())]
    assert_allclose(reports[0].history, reports[1].history, rtol=1e-11)


@ALL_OR_NO_PASSES
@pytest.mark.parametrize("declare", [hmm, ar_hmm])
@pytest.mark.parametrize(
    ("spare", "named"),
    [(lambda y: np.full(len(y), 7.3), "'spare'"), (lambda y: y[:, 0], "'a', 'spare'")],
    ids=["constant", "duplicate"],
)
def test_a_channel_without_information_is_named(declare, spare, named, passes):
    truth, values = two_regimes()
    data = [{"sensors": np.column_stack([values, spare(values)])}]
    model = declare(2, ["a", "b", "spare"]).compile(passes=passes)
    with pytest.warns(dk.DbnkitWarning, match=named):
        report = model.fit(data, restarts=2)
    assert report.stop == "converged"
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    assert agreement(model.viterbi(data)["state"][0], truth) > 0.95


@ALL_OR_NO_PASSES
@pytest.mark.parametrize("noise", ["full", "diagonal", "tied", "identity"])
def test_a_state_with_fewer_steps_than_regressors(noise, passes):
    mode, sensors = dk.Discrete("mode", 2), dk.Continuous("sensors", list("abcdef"))
    model = dk.DBN(dk.VARGaussian(sensors, [mode], noise=noise), inputs=[mode]).compile(
        passes=passes
    )
    data = [
        {"mode": np.arange(100) // 97, "sensors": np.random.default_rng(0).normal(size=(100, 6))}
    ]
    with pytest.warns(dk.DbnkitWarning, match="'sensors'.*'a'"):
        report = model.fit(data)
    assert math.isfinite(report.log_likelihood)
    assert model.net["sensors"].weights.abs().max() < 100


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("leak", [1e-2, 1e-7, 1e-20, 1e-64, 1e-66])
@pytest.mark.parametrize("length", [40, 600], ids=["loop", "scan"])
def test_plain_probabilities_survive_evidence_that_forces_every_rare_move(dtype, leak, length):
    scores = np.where(np.arange(length)[:, None] % 2 == [0, 1], 0.0, -2000.0)
    results = []
    for passes in (None, ()):
        model = chain([0.5, 0.5], [[1 - leak, leak], [leak, 1 - leak]], passes=passes, dtype=dtype)
        total = model.log_likelihood([{"scores": scores}])
        total.backward()
        results.append(torch.cat([each.grad.flatten() for each in model.parameters()]))
        assert total.item() == pytest.approx(
            math.log(0.5) + (length - 1) * math.log(leak), rel=1e-6
        )
    assert_allclose(*results, rtol=1e-4 if dtype == torch.float32 else 1e-11, atol=1e-6)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (30_000, 0.01)])
def test_many_states_are_smoothed_and_decoded_as_the_plain_program_does(shift, scale):
    rng, net = np.random.default_rng(0), hmm(20, 2)
    net["sensors"].mean = shift + scale * 3 * rng.normal(size=(20, 2))
    net["sensors"].covariance = scale**2 * np.eye(2)
    data = [{"sensors": shift + scale * 3 * rng.normal(size=(1500, 2))}]
    data[0]["sensors"][::7, 0] = np.nan
    fast, plain = net.compile(), net.compile(passes=())
    assert_allclose(fast.smooth(data)["state"][0], plain.smooth(data)["state"][0], atol=1e-8)
    assert torch.equal(fast.viterbi(data)["state"][0], plain.viterbi(data)["state"][0])


def test_the_logs_of_a_smoother_are_exact_where_its_probabilities_underflow():
    smoothed = chain([0.5, 0.5], np.full((2, 2), 0.5)).smooth([{"scores": [[0, -5000]] * 3}])
    assert_allclose(smoothed["state"][0], [[1, 0]] * 3)
    assert_allclose(smoothed.log["state"][0], [[0, -5000]] * 3, atol=1e-12)
