"""Forecasts, streams and the shapes of results."""

import gc
import pickle

import numpy as np
import pytest
import torch
from dbnkit.models import hmm, input_output_hmm, smm, var
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from tests.enumeration import Enumeration
from tests.networks import known_sms_var, observed, randomise, steps_of


@pytest.mark.parametrize("length", [1, 7, 300])
def test_an_hmm_forecast_is_the_filter_times_powers_of_the_transitions(length):
    net = randomise(hmm(3, 2), 0, spread=1)
    model = net.compile()
    data = observed(net, model.sample(2, [length, 20], seed=0))
    forecast, last = model.forecast(data, 4, n=20_000), model.filter(data)["state"][0][-1]
    expected = torch.stack([last @ net["state"].probs.matrix_power(h) for h in range(1, 5)])
    assert_allclose(forecast["state"][0], expected, atol=1e-12)
    shares = torch.nn.functional.one_hot(forecast.samples["state"][0]).double().mean(0)
    assert_allclose(shares, expected, atol=0.015)
    assert_allclose(forecast["sensors"][0], expected @ net["sensors"].mean, atol=0.2)


def test_an_autoregression_has_its_textbook_intervals():
    net = var(1)
    net["sensors"].weights = [[0.8]]
    forecast = net.compile().forecast([{"sensors": [0, 5]}], 3, n=40_000)
    mean, deviation = 5 * 0.8 ** np.arange(1, 4), np.sqrt(np.cumsum(0.64 ** np.arange(3)))
    expected = stats.norm.interval(0.8, mean, deviation)
    assert_allclose(forecast.interval("sensors", 0.8)[0][..., 0], expected, atol=0.04)
    assert_allclose(forecast["sensors"][0][:, 0], mean, atol=0.03)


@pytest.mark.parametrize("modes", [[0, 1, 1, 1], [0, 1, -1, 1], [1, -1]])
def test_a_forecast_knows_how_long_the_run_has_lasted(modes):
    net = smm(3)
    net["duration"].rate = [1, 3, 2]
    forecast = net.compile().forecast([{"mode": modes}], 3, n=20_000)
    expected = Enumeration(net, {"mode": [*modes, -1, -1, -1]}).smoothed("mode")[-3:]
    assert_allclose(forecast["mode"][0], expected, atol=0.015)


def test_future_inputs_are_required_and_used():
    net = input_output_hmm(2, 2, 1)
    net["state"].probs = np.eye(2)[None].repeat(2, axis=0)
    model, data = net.compile(), [{"mode": [0], "sensors": [0.0]}]
    with pytest.raises(dk.DataError, match="The input 'mode' is needed at each of the 3 steps"):
        model.forecast(data, 3)
    forecast = model.forecast(data, 3, n=5, inputs={"mode": [1, 0, 1]})
    assert forecast["state"][0][:, 1].tolist() == [1, 0, 1]
    assert forecast.samples["state"][0].tolist() == [[1, 0, 1]] * 5


def test_a_bad_step_leaves_the_stream_as_it_was():
    net = known_sms_var()
    model = net.compile()
    [sequence] = observed(net, model.sample(1, 30, seed=0))
    stream = model.stream()
    for time, step in enumerate(steps_of(sequence)):
        for bad in ({**step, "mode": 9}, {**step, "sensors": [1, 2]}, {"mode": 0}):
            with pytest.raises(dk.DataError, match=f"step {time} of the stream"):
                stream.update(bad)
        update = stream.update(step)
    assert update["phase"].shape == (3,)
    assert_allclose(stream.log_likelihood, model.log_likelihood([sequence]).item())


def test_a_stream_holds_no_more_after_many_steps():
    net = known_sms_var()
    [sequence] = observed(net, net.compile().sample(1, 400, seed=0))
    stream, counts = net.compile().stream(lag=3), []
    for time, step in enumerate(steps_of(sequence)):
        stream.update(step)
        if time in (99, 399):
            gc.collect()
            counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[1] < counts[0] + 10


def test_results_keep_the_parameters_that_they_were_made_with():
    net = randomise(hmm(2, 1), 0)
    model, data = net.compile(), [{"sensors": [0.1, 0.7, -0.4]}]
    smoothed, stream, total = model.smooth(data), model.stream(), model.log_likelihood(data).item()
    randomise(net, 1)
    assert_allclose(smoothed.joint("state")[0], smoothed["state"][0])
    assert sum(stream.update(s).log_predictive for s in steps_of(data[0])) == pytest.approx(total)


def test_results_as_tables():
    sky = dk.Discrete("sky", ["sun", "rain"], hidden=True)
    net = randomise(
        dk.DBN(dk.Categorical(sky, [sky.prev]), dk.Gaussian(dk.Continuous("y", 1), [sky])), 0
    )
    smoothed = net.compile().smooth(dk.Sequences([{"y": [1, 2]}, {"y": [3]}], ids=["b", "a"]))
    table = smoothed.to_frame()
    assert list(table.columns) == ["id", "step", "sky=sun", "sky=rain"]
    assert table[["id", "step"]].to_numpy().tolist() == [["b", 0], ["b", 1], ["a", 0]]
    assert_allclose(table["sky=rain"], torch.cat(smoothed[sky])[:, 1])
    with pytest.raises(KeyError, match="no result for 'y'"):
        smoothed["y"]


def test_a_seed_settles_a_sample():
    model = known_sms_var().compile()
    first, again, other = (model.sample(2, [5, 9], seed=seed) for seed in (0, 0, 1))
    assert first.lengths == [5, 9]
    assert torch.equal(first[1]["sensors"], again[1]["sensors"])
    assert not torch.equal(first[1]["sensors"], other[1]["sensors"])


def test_beliefs_outlive_the_callers_arrays_and_can_be_pickled():
    values = np.linspace(-1, 1, 5)[:, None]
    smoothed = randomise(hmm(2, 1), 0).compile().smooth([{"sensors": values}])
    values[:] = 3
    assert_allclose(
        pickle.loads(pickle.dumps(smoothed)).log["state"][0].exp(), smoothed["state"][0]
    )


def test_torchs_own_casts_do_no_harm():
    model, values = hmm(2, 1).compile(), torch.tensor([0.5, 1.0])
    expected = model([{"sensors": values}]).item()
    assert model.float()([{"sensors": values.bfloat16()}]).item() == pytest.approx(expected)
