import gc
import random
import subprocess
import sys
import weakref

import numpy as np
import pytest
import torch
from dbnkit.models import ar_hmm, hmm, sms_var
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.learning import em, training_set
from tests.enumeration import Enumeration
from tests.networks import known_sms_var, observed, rows
from tests.runtime.test_numbers import agreement, two_regimes


def discrete_hmm(states, symbols, **options):
    state, seen = dk.Discrete("state", states, hidden=True), dk.Discrete("seen", symbols)
    return dk.DBN(
        dk.Categorical(state, [state.prev], **options), dk.Categorical(seen, [state], prior=0)
    )


def test_one_iteration_is_baum_welch():
    rng = np.random.default_rng(0)
    net = discrete_hmm(2, 3, probs=rows(rng, 2, 2), initial=rows(rng, 2), prior=0)
    net["seen"].probs = rows(rng, 2, 3)
    seen = np.array([0, 2, 2, 1, 0, 1, 2])
    oracle = Enumeration(net, {"seen": seen})
    moves = sum(oracle.joint(("state", t - 1), ("state", t)) for t in range(1, 7))
    beliefs = oracle.smoothed("state")
    emitted = beliefs.T @ np.eye(3)[seen]

    net.compile().fit([{"seen": seen}], max_iter=1)
    assert_allclose(net["state"].initial, beliefs[0])
    assert_allclose(net["state"].probs, moves / moves.sum(1, keepdims=True))
    assert_allclose(net["seen"].probs, emitted / emitted.sum(1, keepdims=True))


@pytest.mark.parametrize("passes", [None, ["collapse"], ()])
def test_the_var_step_is_least_squares_weighted_by_the_posterior(passes):
    net = known_sms_var()
    model = net.compile(passes=passes)
    data = observed(net, model.sample(6, 150, seed=0))
    weights = np.concatenate([each[1:] for each in model.smooth(data)["phase"]])
    before = np.concatenate([each["sensors"][:-1] for each in data])
    after = np.concatenate([each["sensors"][1:] for each in data])
    model.fit(data, max_iter=1)
    for phase, root in enumerate(np.sqrt(weights.T)[..., None]):
        expected = np.linalg.lstsq(before * root, after * root)[0].T
        assert_allclose(net["sensors"].weights[phase], expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_known_sms_var_is_recovered(seed):
    truth = known_sms_var(seed)
    data = observed(truth, truth.compile().sample(150, 200, seed=seed))
    model = sms_var(4, 3, 4).compile()
    report = model.fit(data)

    assert report.converged
    assert (np.diff(report.history) > -1e-8).all()
    order, net = dk.align(truth.compile(), model, data, "phase"), model.net
    assert_allclose(net["sensors"].weights[order], truth["sensors"].weights, atol=0.06)
    assert_allclose(net["duration"].rate, truth["duration"].rate, rtol=0.06)
    assert_allclose(net["mode"].probs, truth["mode"].probs, atol=0.09)
    error = net["phase"].probs[order][..., order] - truth["phase"].probs
    assert error.abs().mean() < 0.05


def test_collapsing_changes_no_iteration():
    truth = known_sms_var()
    data = observed(truth, truth.compile().sample(8, 120, seed=0))
    data[0]["sensors"][5:40:3, 1] = np.nan
    models = [sms_var(4, 3, 4).compile(**o) for o in ({}, {"collapse": False}, {"passes": ()})]
    assert ["collapse" in model.plan.passes for model in models] == [True, False, False]
    for model in models:
        model.net["sensors"].weights = truth["sensors"].weights / 2
    histories = [model.fit(data, max_iter=6, tol=None).history for model in models]
    assert_allclose(histories[0], histories[1], rtol=1e-11)
    assert_allclose(histories[0], histories[2], rtol=1e-11)


def test_fully_observed_cpds_are_estimated_once(monkeypatch):
    truth, calls = known_sms_var(), []
    data = observed(truth, truth.compile().sample(5, 100, seed=0))
    maximize = dk.Countdown.maximize
    monkeypatch.setattr(dk.Countdown, "maximize", lambda *a: calls.append(maximize(*a)))
    sms_var(4, 3, 4).compile().fit(data, max_iter=5, tol=None, restarts=2)
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
@pytest.mark.parametrize("prior", [0, 1e-6])
def test_more_states_than_values(prior):
    values = np.arange(60) // 10 % 2
    for net, data in (
        (discrete_hmm(3, 2, prior=prior), [{"seen": values}]),
        (hmm(3, 1), [{"sensors": values}]),
    ):
        assert net.compile().fit(data, restarts=3).stop != "decreased"
        assert all(parameter.isfinite().all() for parameter in net.parameters())
        assert_allclose(net["state"].probs.sum(-1), 1)


@pytest.mark.parametrize(("prior", "last_row"), [(0, [0.3, 0.7]), (1.0, [0.5, 0.5])])
def test_a_state_reached_only_at_the_last_step_keeps_its_row_or_the_prior(prior, last_row):
    seen = dk.Discrete("seen", 2)
    cpd = dk.Categorical(seen, [seen.prev], [[0.5, 0.5], [0.3, 0.7]], prior=prior)
    dk.DBN(cpd).compile().fit([{"seen": [0, 0, 0, 1]}])
    assert_allclose(
        cpd.probs, [[(2 + prior) / (3 + 2 * prior), (1 + prior) / (3 + 2 * prior)], last_row]
    )


def test_the_report_says_why_it_stopped():
    data = [{"sensors": two_regimes()[1]}]
    model = hmm(2, 2).compile()
    assert model.fit(data).stop == "converged"
    once = model.fit(data, max_iter=1)
    assert (once.stop, len(once.history)) == ("max_iter", 1)
    every = model.fit(data, max_iter=7, tol=None)
    assert (every.stop, len(every.history)) == ("max_iter", 7)
    assert every.log_likelihood == pytest.approx(model.log_likelihood(data).item())
    assert "max_iter" in repr(every)


def test_a_falling_objective_is_reported_and_undone():
    class Wayward(dk.Gaussian):
        def maximize(self, statistics):
            self.mean = self.mean + 1

    state = dk.Discrete("state", 2, hidden=True)
    net = dk.DBN(dk.Categorical(state), Wayward(dk.Continuous("y", 1), [state], [0.0, 0.5]))
    report = net.compile().fit([{"y": np.linspace(-1, 1, 20)}])
    assert (report.stop, report.converged) == ("decreased", False)
    assert_allclose(net["y"].mean, [[0], [0.5]])


@pytest.mark.parametrize("seed", range(5))
def test_the_default_start_finds_regimes_of_level_dynamics_spread_and_symbols(seed):
    rng = np.random.default_rng(seed)
    truth = np.arange(1200) // 100 % 2
    noise, swinging = rng.normal(size=1200), np.zeros(1200)
    for t in range(1, 1200):
        swinging[t] = (0.9 - 1.8 * truth[t]) * swinging[t - 1] + noise[t]
    for net, sequence in (
        (hmm(2, 1), {"sensors": noise + 4 * truth}),
        (hmm(2, 1), {"sensors": noise * (1 + 5 * truth)}),
        (ar_hmm(2, 1), {"sensors": swinging}),
        (discrete_hmm(2, 4), {"seen": rng.integers(2, size=1200) + 2 * truth}),
    ):
        model = net.compile()
        model.fit([sequence], seed=seed)
        assert agreement(model.viterbi([sequence])["state"][0], truth) > 0.95


def test_labels_decide_which_state_is_which():
    truth, values = two_regimes()
    for flip in (0, 1):
        labels = np.where(np.arange(400) % 70 == 5, truth ^ flip, -1)
        model = hmm(2, 2).compile()
        model.fit([{"sensors": values, "state": labels}])
        assert (model.viterbi([{"sensors": values}])["state"][0].numpy() == truth ^ flip).all()


def test_restarts_keep_the_best_start():
    data = [{"sensors": two_regimes()[1]}]
    net = hmm(2, 2)
    net["sensors"].mean = [[2.5, -2.5], [500, 500]]
    report = net.compile().fit(data, restarts=3)
    assert len(report.starts) == 3
    assert report.history[-1] == max(report.starts) > report.starts[0] + 100


def test_given_values_are_where_learning_starts():
    net = hmm(2, 2)
    net["sensors"].mean, net["state"].probs = [[1, 2], [3, 4]], np.full((2, 2), 0.5)
    net.compile().fit([{"sensors": two_regimes()[1]}], max_iter=0)
    assert_allclose(net["sensors"].mean, [[1, 2], [3, 4]])
    assert_allclose(net["state"].probs, 0.5)


def test_global_random_state_is_untouched():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    data, before = [{"sensors": two_regimes()[1]}], states()
    model = hmm(2, 2).compile()
    model.fit(data, restarts=2, seed=None)
    model.sample(2, 5), model.sample_posterior(data, 2), model.forecast(data, 2)
    assert states() == before


SCRIPT = """
import hashlib, sys, dbnkit as dk
for net in (dk.models.coupled_hmm(2, 3, chains=3), dk.models.sms_var(4, 3, 2)):
    model = net.compile()
    data = model.sample(5, 60, seed=1).drop(*(v.name for v in net.hidden))
    report = model.fit(data, max_iter=4, restarts=2, seed=3)
    print(hashlib.sha256(model.source.encode()).hexdigest(), report.history, model.plan)
model.save(sys.argv[1])
"""


@pytest.mark.slow
def test_one_seed_gives_one_fit_in_every_process(tmp_path, monkeypatch):
    outputs = []
    for seed in ("1", "2"):
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        command = [sys.executable, "-c", SCRIPT, str(tmp_path / seed)]
        outputs.append(subprocess.run(command, capture_output=True, check=True).stdout)
    assert outputs[0] == outputs[1]
    assert (tmp_path / "1").read_bytes() == (tmp_path / "2").read_bytes()

    # The file, written by another process, scores as a fit made here does.
    here = sms_var(4, 3, 2).compile()
    data = here.sample(5, 60, seed=1).drop("phase")
    here.fit(data, max_iter=4, restarts=2, seed=3)
    loaded = dk.load(tmp_path / "1")
    assert_allclose(loaded.log_likelihood(data).detach(), here.log_likelihood(data).detach())
    assert torch.equal(*(torch.cat(model.viterbi(data)["phase"]) for model in (loaded, here)))


def test_memory_stays_flat_over_fifty_iterations(monkeypatch):
    inferences, tensors, maximize, collect = [], [], em.m_step, training_set.e_step

    def counting(*arguments):
        assert not any(inference() for inference in inferences), "an inference outlived its E-step"
        if len(inferences) in (5, 50):
            tensors.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
        maximize(*arguments)

    def noting(inference, *arguments):
        inferences.append(weakref.ref(inference))
        collect(inference, *arguments)

    monkeypatch.setattr(em, "m_step", counting)
    monkeypatch.setattr(training_set, "e_step", noting)
    hmm(3, 2).compile().fit([{"sensors": two_regimes()[1]}], 50, tol=None, restarts=1)
    assert tensors[1] <= tensors[0]


def test_the_progress_bar(capsys):
    data = [{"sensors": two_regimes()[1]}]
    hmm(2, 2).compile().fit(data)
    assert not capsys.readouterr().err
    hmm(2, 2).compile().fit(data, progress=True)
    assert "EM" in capsys.readouterr().err


@pytest.mark.parametrize("option", [{"max_iter": -1}, {"restarts": 0}, {"tol": -1}, {"seed": 0.5}])
def test_bad_options_are_named(option):
    with pytest.raises(dk.DeclarationError, match=next(iter(option))):
        hmm(2, 2).compile().fit([{"sensors": two_regimes()[1]}], **option)


def test_values_whose_squares_underflow_are_named():
    with pytest.raises(dk.DataError, match="'sensors' are too small or too large"):
        hmm(2, 1).compile().fit([{"sensors": 1e-200 * np.arange(9)}])
