import math

import numpy as np
import pytest
from dbnkit.models import hmm, sms_var, var
from numpy.testing import assert_allclose

import dbnkit as dk
from tests.networks import observed


@pytest.fixture(scope="module")
def truth():
    net = hmm(3, 1)
    net["state"].probs, net["sensors"].mean = 0.85 * np.eye(3) + 0.05, [0, 4, 8]
    return net


def test_free_parameters():
    assert hmm(3, 2).compile().free_parameters == 2 + 6 + 6 + 9
    assert hmm(3, 2, "diagonal").compile().free_parameters == 2 + 6 + 6 + 6
    assert hmm(3, 2, "tied").compile().free_parameters == 2 + 6 + 6 + 3
    net = sms_var(4, 3, 2)
    assert net.compile().free_parameters == (3 + 8) + 4 + (8 + 24) + 12
    net["phase"].freeze()
    assert net.compile().free_parameters == (3 + 8) + 4 + 12


def test_the_criteria(truth):
    model = truth.compile()
    data = observed(truth, model.sample(2, [30, 20], seed=0))
    deviance = -2 * model.log_likelihood(data).sum().item()
    assert model.aic(data) == pytest.approx(deviance + 2 * 14)
    assert model.bic(data) == pytest.approx(deviance + 14 * math.log(50))


def test_the_table_picks_the_true_number_of_states(truth):
    data = observed(truth, truth.compile().sample(20, 60, seed=0))
    variants = {states: hmm(states, 1) for states in (1, 2, 3, 6)}
    table = dk.compare(variants, data[:10], data[10:], max_iter=30)
    assert table.index[0] == table["bic"].idxmin() == 3
    assert table["held_out"][3] == pytest.approx(table["model"][3](data[10:]).sum().item())
    assert not variants[3]["sensors"].mean.any()


def test_models_of_different_variables_are_not_compared():
    with pytest.raises(dk.DataError, match="model different variables"):
        dk.compare({"all": sms_var(3, 2, 1), "sensors": var(1)}, [{"mode": [0], "sensors": [1]}])


def test_align_undoes_a_relabelling(truth):
    other = hmm(3, 1)
    other["state"].probs, other["sensors"].mean = truth["state"].probs, [8, 0, 4]
    data = observed(truth, truth.compile().sample(3, 60, seed=0))
    order = dk.align(truth.compile(), other.compile(), data, "state")
    assert_allclose(other["sensors"].mean[order], truth["sensors"].mean)
