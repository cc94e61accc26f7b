"""The surprise score on every kind of network, against the model's likelihood and its stream."""

import numpy as np
import pytest
from scipy import stats

import dbnkit as dk
from dbnkit.anomaly import Detector
from dbnkit.anomaly.networks import declare
from dbnkit.anomaly.surprise import terms
from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.roles import measured
from dbnkit.network.checking import check_data

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.errors.DbnkitWarning")


def random_data(net, lengths, gaps=0.0):
    rng, data = np.random.default_rng(0), []
    for steps in lengths:
        data.append({})
        for name, variable in net.variables.items():
            if variable.hidden or isinstance(variable, dk.Counter):
                continue
            lost = rng.random((steps, variable.size)) < gaps * (variable not in net.inputs)
            if isinstance(variable, dk.Continuous):
                data[-1][name] = np.where(lost, np.nan, rng.normal(size=lost.shape))
            else:
                states = rng.integers(variable.size, size=steps).repeat(4)[:steps]
                data[-1][name] = np.where(lost[:, 0], -1, states)
    return data


def discrete_hmm():
    state, symbol = dk.Discrete("state", 2, hidden=True), dk.Discrete("symbol", 3)
    return dk.DBN(dk.Categorical(state, [state.prev]), dk.Categorical(symbol, [state]))


def network(name):
    if name == "discrete_hmm":
        return discrete_hmm()
    return (
        dk.models.hamilton() if name == "hamilton" else declare(getattr(dk.models, name), 3, 2, 2)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "sms_var",
        "smm",
        "var",
        "hsmm",
        "coupled_hmm",
        "input_output_hmm",
        "hamilton",
        "discrete_hmm",
    ],
)
def test_any_network_is_scored_explained_and_streamed(name):
    net = network(name)
    data = random_data(net, [30, 1, 2, 14], gaps=0.05)
    detector = Detector(model=net, max_iter=1, false_alarm_rate=1 - 1e-9).fit(data)
    model, found = detector.model_, detector.assess(data)

    jitter = {variable: np.ones(variable.size) for variable in measured(model.net)}
    predicted = dict(terms.predict(model.engine, check_data(model.net, data)[0], jitter))
    for position, whole in enumerate(model.log_predictive(data)):
        total = sum(each.surprisal for each in predicted[position].values())
        np.testing.assert_allclose(total, -whole.numpy(), atol=1e-8)

    monitor = detector.stream()
    live = [monitor.update({k: v[t] for k, v in data[3].items()}).score for t in range(14)]
    np.testing.assert_allclose(live, found.steps[3], atol=1e-7)
    assert np.isfinite(found.scores).all()
    assert {event.id for event in found.events} == set(np.array(found.ids)[found.flagged])
    assert all(event.sentence.endswith(".") for event in found.events)


def test_terms_of_a_hidden_markov_model_match_a_filter_written_by_hand():
    moves, means, spreads = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([-1.0, 2]), [1.0, 0.5]
    state, y = dk.Discrete("state", 2, hidden=True), dk.Continuous("y", 1)
    model = dk.DBN(
        dk.Categorical(state, [state.prev], probs=moves, initial=[0.5, 0.5]),
        dk.Gaussian(y, [state], mean=means[:, None], covariance=np.square(spreads)[:, None, None]),
    ).compile()
    values = np.random.default_rng(0).normal(size=12)
    [(_, found)] = terms.predict(model.engine, [{y: values[:, None]}], {})

    belief = np.array([0.5, 0.5])
    for step, value in enumerate(values):
        density, mean = stats.norm.pdf(value, means, spreads), belief @ means
        deviation = np.sqrt(belief @ (np.square(spreads) + (means - mean) ** 2))
        expected = -np.log(belief @ density), np.log(density / (belief @ density)), mean, deviation
        for field, truth in zip(found[y], expected, strict=True):
            np.testing.assert_allclose(field[step], truth, atol=1e-10)
        belief = belief * density / (belief @ density) @ moves


def test_the_gaussian_conditions_on_the_channels_that_are_present():
    rng, y = np.random.default_rng(0), dk.Continuous("y", 4)
    gaussian = ConditionalGaussian.fit(
        [{y: rng.normal(size=(200, 4)) @ rng.normal(size=(4, 4))}], y, None
    )
    covariance = np.linalg.inv(gaussian.precision) * np.outer(gaussian.scale, gaussian.scale)
    row, centre = np.array([1.0, np.nan, -2.0, np.nan]), gaussian.centre[0]
    expected = centre[0] + covariance[0, 2] / covariance[2, 2] * (row[2] - centre[2])
    assert gaussian.expect(row[None], np.array([0]))[0][0, 0] == pytest.approx(expected)


def test_a_step_that_the_model_rules_out_ranks_first_and_is_found():
    light = dk.Discrete("light", ["red", "green", "amber"])
    cycle = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]]
    net = dk.DBN(dk.Categorical(light, [light.prev], probs=cycle))
    normal = list(net.compile().sample(40, 50, seed=0))
    backwards = {"light": ["green"] * 20 + ["red"] * 5}
    found = Detector(model=net).fit(normal).assess([*normal, backwards])
    top = found.events[0]
    assert np.isfinite(found.scores).all()
    assert (top.id, top.start, top.observed, top.expected) == ("40", 20, ("red",), ("green",))
