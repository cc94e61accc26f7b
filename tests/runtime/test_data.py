"""Ragged, incomplete and wrong data."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from dbnkit.models import ar_hmm, hmm, smm
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from tests.enumeration import Enumeration
from tests.networks import known_sms_var, observed, randomise, steps_of


@pytest.mark.parametrize("memory_limit", [2**32, 60_000], ids=["one batch", "several"])
@pytest.mark.parametrize(
    "declare", [known_sms_var, lambda: randomise(ar_hmm(3, 2, order=3), 0, spread=0.15)]
)
def test_each_sequence_of_a_ragged_batch_equals_its_own_result(declare, memory_limit):
    net = declare()
    model = net.compile(memory_limit=memory_limit)
    data = observed(net, model.sample(5, [2, 500, 1, 3, 70], seed=0))
    name = net.hidden[0].name
    for query in (model.filter, model.smooth, model.predict, model.viterbi):
        for together, sequence in zip(query(data)[name], data, strict=True):
            assert_allclose(together, query([sequence])[name][0], atol=1e-10)
    alone = [model.log_likelihood([sequence]).item() for sequence in data]
    assert_allclose(model.log_likelihood(data).detach(), alone, atol=1e-10)


def test_a_sequence_shorter_than_the_lag_is_conditioned_on():
    model = ar_hmm(2, 1, order=3).compile()
    assert model.log_likelihood([{"sensors": [5.0, 6.0]}]).item() == pytest.approx(0, abs=1e-15)


def test_a_missing_channel_is_marginalised_and_then_filled_from_the_past():
    weights, noise = np.array([[0.5, 0.2], [-0.3, 0.8]]), np.array([[2.0, 1.2], [1.2, 1.0]])
    model = dk.DBN(
        dk.VARGaussian(dk.Continuous("y", 2), weights=weights, covariance=noise)
    ).compile()
    steps = model.log_predictive([{"y": [[1, 2], [3, np.nan], [0, 9]]}])[0]
    assert steps[1] == pytest.approx(stats.norm.logpdf(3, weights[0] @ [1, 2], math.sqrt(2)))
    assert steps[2] == pytest.approx(
        stats.multivariate_normal.logpdf([0, 9], weights @ [3, 2], noise)
    )


def test_em_with_missing_channels_finds_the_factored_estimate():
    """With one channel always present, the estimate has a closed form (Anderson, 1957)."""
    values = np.random.default_rng(0).multivariate_normal([1, 5], [[1, 0.8], [0.8, 2]], 300)
    full = values[values[:, 0] < 1.5]
    values[values[:, 0] >= 1.5, 1] = np.nan
    cpd = dk.Gaussian(dk.Continuous("y", 2))
    dk.DBN(cpd).compile().fit([{"y": values}], max_iter=150, tol=None)
    slope, intercept = np.polyfit(*full.T, 1)
    mean, variance = values[:, 0].mean(), values[:, 0].var()
    noise = np.var(full[:, 1] - slope * full[:, 0])
    assert_allclose(cpd.mean, [mean, intercept + slope * mean], rtol=1e-7)
    assert_allclose(cpd.covariance[1], [slope * variance, noise + slope**2 * variance], rtol=1e-7)


def test_a_missing_mode_is_summed_over():
    net = known_sms_var()
    model = net.compile()
    [sequence] = observed(net, model.sample(1, 90, seed=0))
    switch = int(np.flatnonzero(np.diff(sequence["mode"]))[1])
    completions = []
    for pair in np.ndindex(4, 4):
        completions.append({**sequence, "mode": sequence["mode"].copy()})
        completions[-1]["mode"][switch : switch + 2] = pair
    scores = model.log_likelihood(completions).detach()
    sequence["mode"][switch : switch + 2] = -1
    assert model.log_likelihood([sequence]).item() == pytest.approx(scores.logsumexp(0).item())
    assert_allclose(
        model.smooth([sequence])["mode"][0][switch], scores.softmax(0).view(4, 4).sum(1), atol=1e-9
    )
    stream = model.stream()
    updates = [stream.update(step) for step in steps_of(sequence)]
    assert stream.log_likelihood.item() == pytest.approx(scores.logsumexp(0).item())
    assert "mode" in updates[switch]
    assert "mode" not in updates[-1]


def test_every_spelling_of_a_value_and_of_a_gap():
    sky = dk.Discrete("sky", ["sun", "rain"])
    net = dk.DBN(dk.Categorical(sky, [sky.prev], [[0.9, 0.1], [0.4, 0.6]], [0.3, 0.7]))
    spellings = [
        ["sun", None, "rain"],
        ["sun", math.nan, "rain"],
        pd.Series(["sun", pd.NA, "rain"], dtype="string"),
        [0, -1, 1],
        torch.tensor([0, math.nan, 1]),
        np.ma.array([0, 0, 1], mask=[0, 1, 0]),
        np.array([[0], [-1], [1]], np.int8),
    ]
    scores = net.compile().log_likelihood([{"sky": values} for values in spellings])
    assert_allclose(scores.detach().exp(), 0.3 * (0.9 * 0.1 + 0.1 * 0.6))


def test_numeric_labels_are_values_and_not_positions():
    flaps = dk.Discrete("flaps", [15, 1, 0])
    model = dk.DBN(dk.Categorical(flaps, probs=[0.7, 0.2, 0.1])).compile()
    assert_allclose(model.log_predictive([{"flaps": [0, 1, 15]}])[0].exp(), [0.1, 0.2, 0.7])
    assert set(model.sample(1, 200, seed=0)[0]["flaps"].tolist()) == {0, 1, 15}


def test_channels_can_come_as_columns():
    model = randomise(hmm(2, ["a", "b"]), 0).compile()
    forms = [
        {"sensors": [[1, 3], [2, 4]]},
        {"b": [3, 4], "a": [1, 2]},
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}),
    ]
    assert len(set(model.log_likelihood(forms).tolist())) == 1


GOOD = {"mode": [0, 0, 1], "sensors": np.zeros((3, 4))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mode": [0, 4, 1]}, "'mode' is 4 at step 1 of sequence 1, but its states are 0 to 3"),
        ({"mode": [0, 1, -2]}, "'mode' is -2 at step 2 of sequence 1"),
        ({"mode": [0, 0.5, 1]}, "'mode' is 0.5 at step 1 of sequence 1"),
        ({"mode": [0, math.inf, 1]}, "'mode' is inf at step 1 of sequence 1"),
        ({"mode": [0, 1, "up"]}, "'mode' is 'up' at step 2 of sequence 1"),
        ({"phase": [0, 3, -1]}, "'phase' is 3 at step 1 of sequence 1"),
        ({"mode": [0, 1]}, "sequence 1 differ in length.*'mode': 2"),
        ({"sensors": np.zeros((4, 3))}, r"'sensors' has shape \[4, 3\] in sequence 1"),
        (
            {"sensors": [[0] * 4, [0] * 4, [0, 0, -math.inf, 0]]},
            "channel 2 at step 2 of sequence 1",
        ),
        ({"sensors": [[0] * 4, [0, "x", 0, 0], [0] * 4]}, "'x' in channel 1 at step 1"),
        ({"sensors": [[0] * 4, [0] * 3, [0] * 4]}, "rows of 'sensors' differ in length"),
        ({"sensors": None}, "'sensors' is not in sequence 1"),
        ({"mode": [], "sensors": np.zeros((0, 4))}, "no steps in sequence 1"),
        ({"duration": [3, 1, 5]}, "'duration' does not count down at step 1 of sequence 1"),
    ],
)
def test_an_error_names_the_variable_the_sequence_and_the_step(change, message):
    with pytest.raises(dk.DataError, match=message):
        known_sms_var().compile().smooth([GOOD, GOOD | change])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GOOD, "in a list"),
        ([], "no sequences"),
        (np.zeros((2, 3)), "must be a list"),
        ([[1]], "is a list"),
    ],
)
def test_data_of_the_wrong_kind(data, message):
    with pytest.raises(dk.DataError, match=message):
        known_sms_var().compile().fit(data)


@pytest.mark.parametrize("law", ["Poisson", "NegativeBinomial", "LogNormal", "Geometric"])
def test_what_training_never_saw_has_a_finite_score(law):
    mode, duration = dk.Discrete("mode", 4), dk.Counter("duration")
    plain = dk.DBN(
        dk.Hold(dk.Categorical(mode, [mode.prev], self_transitions=False), duration),
        dk.Countdown(duration, getattr(dk.durations, law)(), [mode]),
    )
    for model in (plain.compile(), smm(4).compile()):
        model.fit([{"mode": [0, 1, 0, 1, 2, 2, 2]}])
        unseen = [{"mode": [3, 3, 0, 0, 0, 0, 2, 1, 3]}, {"mode": [1] * 5000}]
        assert model.log_likelihood(unseen).isfinite().all()


def test_nothing_before_a_step_depends_on_what_follows():
    net = known_sms_var()
    duration, phase = net.variable("duration"), net.variable("phase")
    # The length of a run now tells of the hidden phase, so looking ahead would show.
    telling = dk.Countdown(duration, dk.durations.Poisson([2, 9, 20]), [phase])
    net = dk.DBN(net["mode"], telling, net["phase"], net["sensors"])
    model = net.compile()
    first, other = observed(net, model.sample(2, 60, seed=0))
    second = {name: np.concatenate([first[name][:31], other[name][31:]]) for name in first}
    second["mode"][31:] = (first["mode"][31] + 1) % 4
    for query in (
        lambda data: model.filter(data)["phase"],
        lambda data: dk.anomaly.phase_kl(model, data),
        model.log_predictive,
    ):
        one, two = query([first, second])
        assert_allclose(one[:31], two[:31], atol=1e-12)
        assert not torch.allclose(one[31:], two[31:])


def test_a_given_counter_allows_a_run_to_follow_one_of_the_same_mode():
    mode, duration = dk.Discrete("mode", 2), dk.Counter("duration")
    net = dk.DBN(
        dk.Hold(dk.Categorical(mode, probs=[0.3, 0.7]), duration),
        dk.Countdown(duration, dk.durations.Table([0.2, 0.5, 0.3])),
    )
    sequence = {"mode": [1, 1, 1, 1], "duration": [2, 1, 3, 2]}
    expected = math.log(0.7 * 0.5 * 0.7 * 0.8)
    assert net.compile().log_likelihood([sequence]).item() == pytest.approx(expected)
    stream = net.compile().stream()
    assert sum(stream.update(s).log_predictive for s in steps_of(sequence)) == pytest.approx(
        expected
    )


def test_a_label_is_evidence_in_every_query():
    net = randomise(hmm(2, 1), 0)
    model = net.compile()
    sequence = {"sensors": np.array([[0.1], [0.5], [-0.2]]), "state": np.array([-1, 1, -1])}
    assert_allclose(
        model.smooth([sequence])["state"][0], Enumeration(net, sequence).smoothed("state")
    )
    assert model.filter([sequence])["state"][0][1].tolist() == [0, 1]
    assert model.viterbi([sequence])["state"][0][1] == 1
    assert model.sample_posterior([sequence], 50, seed=0)["state"][0][:, 1].all()
