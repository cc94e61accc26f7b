"""The tuned program of each back end agrees with the plain one in torch."""

import numpy as np
import pytest
import torch
from dbnkit.models import hmm, hsmm
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.runtime import batch
from tests.twins import ALL, EXACT, assert_same_answers, gradient, simulated


@pytest.mark.parametrize("name", ALL)
def test_chunks_in_which_sequences_end(name, any_backend, monkeypatch):
    monkeypatch.setattr(batch, "CHUNK_ROWS", 50)
    net, data = simulated(ALL[name], [41, 60, 1, 9, 3, 25])
    assert_same_answers(net, data)


@pytest.mark.parametrize(("passes", "steps"), [(None, 100_000), ((), 3000)])
@pytest.mark.parametrize("query", [dk.Model.filter, dk.Model.smooth])
def test_float32_keeps_its_digits_beside_a_better_state_that_is_out_of_reach(
    query, passes, steps, backend
):
    net = hmm(3, 1)
    net["state"].initial = [0.5, 0.5, 0]
    net["state"].probs = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]
    net["sensors"].mean = [-5.0, 5.0, 0.0]
    data = [{"sensors": 0.1 * np.random.default_rng(0).normal(size=steps)}]
    single = query(net.compile(dtype=torch.float32, passes=passes), data)
    assert_allclose(single["state"][0], query(net.compile(), data)["state"][0], atol=1e-4)


def test_an_impossible_sequence_leaves_the_gradient_of_the_others_alone(any_backend):
    state, seen = dk.Discrete("state", 2, hidden=True), dk.Discrete("seen", 3)
    moves = dk.Categorical(state, [state.prev], [[0.8, 0.2], [0.3, 0.7]])
    model = dk.DBN(moves, dk.Categorical(seen, [state], [[0.9, 0.1, 0], [0.4, 0.6, 0]])).compile()
    good, bad = {"seen": np.arange(50) % 2}, {"seen": 2 * (np.arange(60) == 20)}
    ones = torch.ones(2, dtype=torch.float64)
    assert_allclose(gradient(model, [good, bad], ones), gradient(model, [good], ones[:1]), **EXACT)


def test_backtracking_never_writes_out_a_counters_transitions():
    assert hsmm(3, 2, limit=1000).compile().steady.backtrack.largest[0] == 3 * 1000
