"""Random networks agree with enumeration, on every query."""

import copy
import inspect
import os
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, assume, given, settings
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from dbnkit.learning.em import learners
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network.checking import check_data
from dbnkit.runtime import batch, loop_arrays
from tests.enumeration import Enumeration, prefix
from tests.networks import cases, randomise, steps_of
from tests.twins import EXACT, cut_into

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")


def seeded(examples):
    return settings(
        max_examples=examples * int(os.environ.get("DBNKIT_THOROUGH", "1")),
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def random_networks(examples, **options):
    """Run a test on every back end. Compiled loops take seconds each, so they get fewer cases."""

    def decorate(test):
        def on_backend(any_backend, tmp_path):
            count = -(-examples // (10 if any_backend == "numba" else 2))
            folder = {"folder": tmp_path} if "folder" in inspect.signature(test).parameters else {}
            seeded(count)(given(case=cases(**options))(test))(**folder)

        return on_backend

    return decorate


def enumerate_all(net, data):
    oracles = [Enumeration(net, sequence) for sequence in data]
    assume(all(oracle.paths for oracle in oracles))
    return oracles


def assert_offline_queries_exact(model, data, oracles):
    expected = [oracle.log_likelihood for oracle in oracles]
    assert_allclose(model.log_likelihood(data).detach(), expected, **EXACT)
    smoothed, best = model.smooth(data), model.viterbi(data)
    for i, oracle in enumerate(oracles):
        for name in smoothed:
            assert_allclose(smoothed[name][i], oracle.smoothed(name), **EXACT)
        counters = [n for n in best if isinstance(model.net.variables[n], dk.Counter)]
        path = {name: (best[name][i] - (name in counters) * 1).tolist() for name in best}
        assert_allclose(best.log_prob[i], oracle.log_probs.max(), **EXACT)
        assert_allclose(oracle.log_prob_of(path), oracle.log_probs.max(), **EXACT)


@random_networks(75)
def test_likelihood_smoother_and_viterbi(case):
    net, data = case
    oracles = enumerate_all(net, data)
    assert_offline_queries_exact(net.compile(), data, oracles)
    assert_offline_queries_exact(net.compile(passes=()), data, oracles)


@random_networks(20)
def test_blocks_and_small_chunks(case):
    net, data = case
    with pytest.MonkeyPatch.context() as patch:
        model = net.compile()
        if model.backend == "torch":
            cut_into(patch, 2)
        patch.setattr(batch, "CHUNK_ROWS", 3)
        patch.setattr(loop_arrays, "SPARSE_SHARE", 1.0)
        assert_offline_queries_exact(model, data, enumerate_all(net, data))


@random_networks(20)
def test_a_seed_gives_the_same_draws_on_every_back_end(case):
    net, data = case
    model, reference = net.compile(), net.compile(backend="torch", passes=())
    assume(reference.log_likelihood(data).isfinite().all())
    inputs = {"u": np.arange(30) % 2, "x": np.sin(np.arange(30))}
    for draw in (
        lambda model: model.sample(2, 30, seed=1, inputs=inputs)[1],
        lambda model: {name: x[0] for name, x in model.sample_posterior(data, 5, seed=1).items()},
        lambda model: {
            n: x[0] for n, x in model.forecast(data, 9, n=3, inputs=inputs).samples.items()
        },
    ):
        found, expected = draw(model), draw(reference)
        for name in expected:
            assert_allclose(found[name], expected[name], **EXACT)


@random_networks(50, budget=1000)
def test_filter_and_stream(case):
    net, data = case
    enumerate_all(net, data)
    model = net.compile()
    filtered, terms = model.filter(data), model.log_predictive(data)
    for i, sequence in enumerate(data):
        stream = model.stream(lag=2)
        for time, step in enumerate(steps_of(sequence)):
            oracle, update = Enumeration(net, prefix(sequence, time + 1)), stream.update(step)
            assert_allclose(stream.log_likelihood, oracle.log_likelihood, **EXACT)
            assert_allclose(terms[i][: time + 1].sum(), oracle.log_likelihood, **EXACT)
            for name in filtered:
                assert_allclose(filtered[name][i][time], oracle.joint((name, time)), **EXACT)
            assert {variable.name for variable in net.hidden} <= set(update)
            for name in update:
                assert_allclose(update[name], oracle.joint((name, time)), **EXACT)
            assert (update.lagged is None) == (time < 2)
            for name in update.lagged or ():
                assert_allclose(update.lagged[name], oracle.joint((name, time - 2)), **EXACT)


@random_networks(20)
def test_a_stream_of_many_equals_the_filter(case):
    net, data = case
    enumerate_all(net, data)
    length = min(len(next(iter(sequence.values()))) for sequence in data)
    data = [prefix(sequence, length) for sequence in data]
    model, blank = net.compile(), np.full(length, -1)
    names = {name for sequence in data for name in sequence}
    stream = model.stream(n=len(data))
    for time in range(length):
        update = stream.update({n: np.array([s.get(n, blank)[time] for s in data]) for n in names})
    filtered = model.filter(data)
    assert_allclose(stream.log_likelihood, filtered.log_likelihood, **EXACT)
    for variable in net.hidden:
        assert_allclose(update[variable], [each[-1] for each in filtered[variable]], **EXACT)


@random_networks(30)
def test_joints(case):
    net, data = case
    oracles, smoothed = enumerate_all(net, data), net.compile().smooth(data)
    first, last = oracles[0].discrete[0], oracles[0].discrete[-1]
    for refs in ([last.prev, last], [last.lag(0), first.lag(2), first.prev]):
        refs = [ref if hasattr(ref, "variable") else ref.lag(0) for ref in refs]
        lag = max(ref.lag for ref in refs)
        for joint, oracle in zip(smoothed.joint(*refs), oracles, strict=True):
            assert len(joint) == max(oracle.length - lag, 0)
            for time, table in enumerate(joint, start=lag):
                places = [(variable.name, time - back) for variable, back in refs]
                assert_allclose(table, oracle.joint(*places), **EXACT)


@random_networks(20, budget=200)
def test_posterior_samples_follow_the_joint_posterior(case):
    net, data = case
    oracle, count = enumerate_all(net, data)[0], 1500
    draws = net.compile().sample_posterior(data[:1], count, seed=0)
    assume(len(draws))
    counters = [name for name in draws if isinstance(net.variables[name], dk.Counter)]
    paths = torch.cat([draws[name][0] - (name in counters) * 1 for name in draws], 1).tolist()
    seen = Counter(map(tuple, paths))
    for path, log_prob in zip(oracle.paths, oracle.log_probs, strict=True):
        hits = seen.pop(tuple(state for name in draws for state in path[name]), 0)
        chance = min(1, np.exp(log_prob - oracle.log_likelihood))
        assert stats.binomtest(hits, count, chance).pvalue > 1e-8
    assert not seen


@random_networks(30, budget=500)
def test_expected_statistics_are_the_gradient_of_the_enumerated_likelihood(case):
    net, data = case
    enumerate_all(net, data)
    model, parameters = net.compile(), list(net.parameters())
    assume(parameters)
    statistics = TrainingSet(model.engine, *check_data(net, data)).expect(learners(net))[1]
    bound = sum(cpd.expected_log_prob(found) for cpd, found in statistics.items())
    total = model.log_likelihood(data).sum()
    assume(total.requires_grad)
    counts, gradient = (
        torch.nn.utils.parameters_to_vector(
            [g.contiguous() for g in torch.autograd.grad(each, parameters, materialize_grads=True)]
        )
        for each in (bound, total)
    )
    assert_allclose(counts, gradient, rtol=1e-7, atol=1e-7)

    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    direction = torch.from_numpy(np.random.default_rng(0).normal(size=len(start)))
    ends = []
    for step in (1e-5, -1e-5):
        torch.nn.utils.vector_to_parameters(start + step * direction, parameters)
        ends.append(sum(Enumeration(net, sequence).log_likelihood for sequence in data))
    assert_allclose(gradient @ direction, (ends[0] - ends[1]) / 2e-5, rtol=1e-5, atol=1e-5)


@random_networks(20)
def test_em_never_lowers_its_objective_and_the_fit_can_be_saved(folder, case):
    net, data = case
    model, file = net.compile(), folder / "model.dbn"
    assume(model.log_likelihood(data).isfinite().all())
    report = model.fit(data, max_iter=3, tol=None, restarts=2)
    assert report.stop == "max_iter"
    assert np.isfinite(report.history).all()
    model.save(file)
    assert_allclose(
        dk.load(file).log_likelihood(data).detach().sum(), report.log_likelihood, 1e-6, 1e-6
    )


@random_networks(30)
def test_no_pass_changes_the_expected_statistics(case):
    net, data = case
    assume(learners(net) and net.compile().log_likelihood(data).isfinite().all())
    results = []
    for model in (net.compile(), net.compile(passes=())):
        total, statistics = TrainingSet(model.engine, *check_data(net, data)).expect(learners(net))
        moved = randomise(copy.deepcopy(net), 0, spread=0.1)
        twins = dict(zip(net.modules(), moved.modules(), strict=True))
        bound = sum(twins[cpd].expected_log_prob(found).item() for cpd, found in statistics.items())
        results.append((total, bound))
    assert_allclose(*results, **EXACT)
