"""Sequences that torch cuts into blocks give the answers of whole ones."""

import itertools

import numpy as np
import pytest
import torch
from dbnkit.models import hmm
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from dbnkit.runtime import batch
from tests.fake_cuda import fake_cuda
from tests.twins import ALL, assert_same_answers, cut_into, simulated, steady_trellis


@pytest.mark.parametrize("name", ALL)
def test_the_scan_of_sequences_with_uneven_numbers_of_blocks(name, monkeypatch):
    monkeypatch.setattr(batch, "CHUNK_ROWS", 150)
    net, data = simulated(ALL[name], [41, 300, 1, 9, 3, 131])
    assert len(steady_trellis(net.compile(backend="torch"), data).scan.levels) > 4
    assert_same_answers(net, data, backend="torch")


@pytest.mark.parametrize("name", ALL)
def test_sequences_with_short_last_blocks(name, monkeypatch):
    cut_into(monkeypatch, 12)
    monkeypatch.setattr(batch, "CHUNK_ROWS", 40)
    assert_same_answers(*simulated(ALL[name], [28, 61, 1, 9, 34, 14]))


def test_a_state_that_falls_far_behind_comes_back(monkeypatch):
    cut_into(monkeypatch, 50)
    state, seen = dk.Discrete("state", 2, hidden=True), dk.Continuous("seen", 1)
    stays = dk.Categorical(state, [state.prev], np.eye(2), [0.5, 0.5])
    model = dk.DBN(stays, dk.Gaussian(seen, [state], [0.0, 10.0])).compile()
    data = [{"seen": np.repeat([0.0, 10.0], [200, 201])}]
    expected = np.log(0.5) + stats.norm.logpdf(data[0]["seen"], 10).sum()
    assert model.log_likelihood(data).item() == pytest.approx(expected, rel=1e-12)
    assert_allclose(model.smooth(data)["state"][0][:, 0], np.exp(-50), rtol=1e-9)
    assert model.viterbi(data)["state"][0].all()


def test_float32_keeps_its_digits_at_the_edges(monkeypatch):
    cut_into(monkeypatch, 40)
    net = hmm(3, 1)
    net["state"].initial = [0.5, 0.5, 0]
    net["state"].probs = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]
    net["sensors"].mean = [-20.0, 20.0, 0.0]
    data = [{"sensors": 0.02 * np.random.default_rng(0).normal(size=600)}]
    single = net.compile(dtype=torch.float32).smooth(data)
    assert_allclose(single["state"][0], net.compile(passes=()).smooth(data)["state"][0], atol=1e-3)


def test_the_edges_are_found_on_a_fake_gpu(monkeypatch):
    cut_into(monkeypatch, 2)
    net, data = hmm(2, 1), [{"sensors": np.zeros(6)}]
    with fake_cuda():
        model = net.compile(device="cuda")
        assert model.smooth(data)["state"][0].is_cuda
        assert model.viterbi(data)["state"][0].is_cuda


def test_viterbi_draws_no_random_numbers(monkeypatch):
    cut_into(monkeypatch, 10)
    net, data = simulated(lambda: hmm(2, 2), [50])
    before = torch.get_rng_state()
    net.compile().viterbi(data)
    assert torch.equal(torch.get_rng_state(), before)


def test_tied_best_paths_are_not_mixed_at_the_edges(monkeypatch):
    cut_into(monkeypatch, 75)
    net = hmm(2, 1)
    net["state"].probs, net["sensors"].mean = [[0, 1], [1, 0]], [0.0, 0.0]
    best = net.compile().viterbi([{"sensors": np.zeros(1000)}])
    assert all(a != b for a, b in itertools.pairwise(best["state"][0].tolist()))
    assert best.log_prob.item() == pytest.approx(np.log(0.5) + 1000 * stats.norm.logpdf(0))


def test_an_impossible_sequence_spoils_no_other(monkeypatch):
    cut_into(monkeypatch, 32)
    state, seen = dk.Discrete("state", 2, hidden=True), dk.Discrete("seen", 2)
    stays = dk.Categorical(state, [state.prev], np.eye(2), [0.25, 0.75])
    model = dk.DBN(stays, dk.Categorical(seen, [state], np.eye(2))).compile()
    data = [{"seen": np.zeros(200)}, {"seen": np.arange(300) > 170}, {"seen": np.ones(100)}]
    for totals in (model.viterbi(data).log_prob, model.smooth(data).log_likelihood):
        assert_allclose(totals.exp(), [0.25, 0, 0.75])
