"""The paper's scores against enumeration and their formulas."""

import numpy as np
import pytest
import torch
from dbnkit.models import hmm, smm, var
from hypothesis import assume, given
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import rel_entr

import dbnkit as dk
from tests.enumeration import Enumeration, prefix
from tests.networks import cases, known_sms_var, observed, randomise
from tests.test_random_networks import EXACT, enumerate_all, seeded


def enumerated_prediction(net, sequence, name, time):
    """The belief at `time` with that step blanked, given whether an observed run just ended."""
    blanked = {key: values.copy() for key, values in prefix(sequence, time + 1).items()}
    for key, values in blanked.items():
        if net.variables[key] not in net.inputs:
            values[time] = np.nan if values.ndim == 2 else -1
    oracle = Enumeration(net, blanked)
    belief = np.zeros(net.variables[name].size)
    counters = [v for v in net.variables.values() if isinstance(v, dk.Counter) and not v.hidden]
    for path, log_prob in zip(oracle.paths, oracle.log_probs, strict=True):
        if all(
            oracle._ran_out(c, path, time) == oracle._ran_out(c, sequence, time) for c in counters
        ):
            belief[path[name][time]] += np.exp(log_prob - oracle.log_likelihood)
    return belief / belief.sum()


def assert_kl_exact(net, sequence, name):
    model = net.compile()
    steps = range(len(next(iter(sequence.values()))))
    before = np.array([enumerated_prediction(net, sequence, name, t) for t in steps])
    after = np.array([Enumeration(net, prefix(sequence, t + 1)).joint((name, t)) for t in steps])
    assert_allclose(model.predict([sequence])[name][0], before, **EXACT)
    found = [
        dk.anomaly.phase_kl(model, [sequence], name, reverse=flip)[0] for flip in (False, True)
    ]
    assert_allclose(found[0], rel_entr(before, after).sum(1), **EXACT)
    assert_allclose(found[1], rel_entr(after, before).sum(1), **EXACT)


def test_the_kl_of_the_sms_var_sums_over_the_next_mode():
    sensors = np.random.default_rng(0).normal(size=(7, 4))
    assert_kl_exact(
        known_sms_var(), {"mode": np.array([2, 2, 0, 3, 3, 3, 1]), "sensors": sensors}, "phase"
    )


@pytest.mark.slow
@seeded(25)
@given(cases(budget=300))
def test_the_kl_of_any_hidden_variable_of_any_network(case):
    net, data = case
    assume(net.hidden)
    # The oracle would let a mode that an observed counter holds follow itself.
    assume("seen_left" not in net.variables)
    enumerate_all(net, data[:1])
    assert_kl_exact(net, data[0], net.hidden[-1].name)


def test_the_smm_score_puts_a_runs_whole_term_on_its_first_step():
    net = smm(3)
    net["duration"].rate = [2, 3, 4]
    steps = dk.anomaly.step_log_likelihood(net.compile(), [{"mode": [0, 0, 2, 2, 2, 1, 1]}])[0]
    chances = [
        stats.poisson.pmf(1, 2) / 3,
        1,
        stats.poisson.pmf(2, 4) / 2,
        1,
        1,
        stats.poisson.sf(0, 3) / 2,
        1,
    ]
    assert_allclose(steps, np.log(chances), atol=1e-12)


def test_the_ll_score_is_the_smm_score_plus_the_sensors_predictive_density():
    net = known_sms_var()
    model = net.compile()
    [sequence] = observed(net, model.sample(1, 60, seed=0))
    switches = dk.anomaly.step_log_likelihood(
        dk.DBN(net["mode"], net["duration"]).compile(), [sequence]
    )
    y, mode, beliefs = sequence["sensors"], sequence["mode"], model.filter([sequence])["phase"][0]
    for t, found in enumerate(dk.anomaly.step_log_likelihood(model, [sequence])[0][1:], start=1):
        moves = net["phase"].probs[:, mode[t]] if mode[t] != mode[t - 1] else torch.eye(3).double()
        densities = stats.norm.pdf(y[t] - net["sensors"].weights.numpy() @ y[t - 1]).prod(1)
        assert found - switches[0][t] == pytest.approx(
            np.log((beliefs[t - 1] @ moves).numpy() @ densities)
        )


def test_the_var_score_is_the_variance_of_the_residual_norms():
    net, y = randomise(var(3), 0), np.random.default_rng(0).normal(size=(20, 3))
    steps = dk.anomaly.prediction_error(net.compile(), [{"sensors": y}, {"sensors": y[:1]}])
    norms = np.linalg.norm(y[1:] - y[:-1] @ net["sensors"].weights.numpy().T, axis=1)
    assert_allclose(steps[0], [0, *norms])
    assert_allclose(dk.anomaly.variance(steps), [norms.var(), 0])


def test_the_prediction_error_averages_over_hidden_states():
    net, y = randomise(hmm(3, 2), 0), np.random.default_rng(0).normal(size=(4, 2))
    beliefs = np.array([enumerated_prediction(net, {"sensors": y}, "state", t) for t in range(4)])
    expected = np.linalg.norm(y - beliefs @ net["sensors"].mean.numpy(), axis=1)
    assert_allclose(dk.anomaly.prediction_error(net.compile(), [{"sensors": y}])[0], expected)


def test_the_kl_of_an_observed_variable_is_refused():
    with pytest.raises(dk.DeclarationError, match=r"'mode' is observed.*\['phase'\]"):
        dk.anomaly.phase_kl(known_sms_var().compile(), [], "mode")
