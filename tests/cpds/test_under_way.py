"""A Countdown whose first run began before the recording did."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import softmax

import dbnkit as dk
from dbnkit.cpds.durations import LogNormal, NegativeBinomial, Poisson, Table
from dbnkit.cpds.runs.lengths import STEPS_FROM
from dbnkit.interop.tables import tabulate
from tests.cpds.test_duration_regression import assert_exact, semi_markov, simulated
from tests.cpds.test_durations import LAWS as FORMULAS
from tests.cpds.test_durations import LEFT, LENGTHS, runs_model
from tests.enumeration import Enumeration, law_of, prefix, remainder_of
from tests.networks import randomise
from tests.twins import EXACT

VALUES = FORMULAS | {Table: {"probs": [0.1, 0.0, 0.3, 0.2, 0.15, 0.25]}}
LAWS = pytest.mark.parametrize("kind", VALUES)
HIDDEN = pytest.mark.parametrize("hidden", [False, True])


def model_of(kind, counter=LEFT):
    return runs_model(kind(**VALUES[kind]), counter, under_way=True)


def first_law(cpd, state=(), covariates=()):
    return remainder_of(cpd, law_of(cpd, state, covariates)[1])


def assert_follows(lengths, at_least):
    """Within the Dvoretzky-Kiefer-Wolfowitz band that a true law leaves once in 10,000 times."""
    grid = np.unique(np.quantile(lengths, np.linspace(0, 1, 40)).astype(int))
    gaps = [(lengths >= k).mean() - at_least(k) for k in (*grid, grid[-1] + 1)]
    assert np.abs(gaps).max() < np.sqrt(np.log(2e4) / 2 / len(lengths))


def tails(logs):
    return np.logaddexp.accumulate(logs[::-1])[::-1]


COUNTS = np.arange(400_000)
HARD = [
    *((Poisson(r), lambda r=r: tails(stats.poisson.logpmf(COUNTS, r))) for r in (1e-6, 44, 19_000)),
    *(
        (
            NegativeBinomial(r, n),
            lambda r=r, n=n: tails(stats.nbinom.logpmf(COUNTS, n, n / (n + r))),
        )
        for r, n in [(0.01, 0.05), (44, 0.05), (44, 30), (1400, 0.6), (1400, 1e4)]
    ),
    *(
        (LogNormal(m, s), lambda m=m, s=s: stats.lognorm.logsf(COUNTS, s, scale=np.exp(m)))
        for m, s in [(-1, 0.3), (1, 0.4), (3, 0.1), (3.9, 0.02), (5, 0.001), (5, 0.03), (7, 0.1)]
    ),
]


@pytest.mark.parametrize(("law", "log_survival"), HARD)
def test_the_summed_tail_equals_a_plain_sum_even_where_it_underflows(law, log_survival):
    logs = dk.Countdown(LEFT, law).law.log_term(STEPS_FROM, LENGTHS * 0, LENGTHS)
    assert_allclose(logs.detach(), tails(log_survival())[LENGTHS - 1], rtol=1e-9, atol=1e-8)
    assert all(g.isfinite().all() for g in torch.autograd.grad(logs.sum(), list(law.parameters())))


def test_a_log_normal_has_its_mean_though_the_tail_is_too_long_to_add_up():
    law, one = dk.Countdown(LEFT, LogNormal(4, 2.5)).law, np.ones(1, int)
    lengths = np.arange(1, 10**6)
    exact = stats.lognorm(2.5, scale=np.exp(4))
    rounding = (lengths * np.diff(exact.cdf(np.arange(10**6)))).sum() + exact.sf(lengths[-1]) / 2
    beyond = exact.mean() * stats.norm.sf((np.log(lengths[-1]) - 4) / 2.5 - 2.5)
    assert law.log_term(STEPS_FROM, one * 0, one).exp().item() == pytest.approx(rounding + beyond)


@LAWS
@pytest.mark.parametrize("counter", [LEFT, dk.Counter("left", 3, hidden=True)])
@pytest.mark.parametrize(
    "mode", [[0], [0, 0, 0, 0], [0, 0, 0, 1, 0, 0], [-1, 0, -1, -1, 1, -1], [0, 0, -1, 0, 1, 0, -1]]
)
def test_batches_filters_and_streams_equal_enumeration(kind, counter, mode):
    assert_exact(model_of(kind, counter).net, {"mode": np.array(mode)})


@pytest.mark.parametrize("kind", FORMULAS)
@HIDDEN
def test_covariates_are_those_of_the_first_step(kind, hidden):
    net = randomise(semi_markov(kind, hidden, under_way=True), 0, spread=0.3)
    assert_exact(net, prefix(simulated(net, 1, 14)[0], 4 if hidden else 14))
    sample = net.compile().sample(4000, 1, seed=0, inputs={"x": [[0.5, -1.0]]})
    state, left = (torch.cat(sample[name]).numpy() for name in ("state", "left"))
    at_least = first_law(net["left"], (1,), [0.5, -1.0])[1]
    assert_follows(left[state == 1], lambda k: at_least(k) * (k <= 3 or not hidden))


def test_a_stream_does_not_take_one_step_of_a_long_gap_for_another():
    model, mode = model_of(Poisson), np.r_[0, 0, np.full(14, -1), 1, 1]
    stream = model.stream()
    gains = [stream.update({"mode": each}).log_predictive for each in mode]
    assert_allclose(gains, model.log_predictive([{"mode": mode}])[0], **EXACT)


@pytest.mark.parametrize("counter", [LEFT, dk.Counter("left", 6, hidden=True)])
def test_the_process_is_stationary(counter):
    """So a recording is as likely as all the ways in which it could have begun a step earlier."""
    model, mode = model_of(Table, counter), [0, 0, 0, 1, 1, 1, 0]
    earlier = model.log_likelihood([{"mode": [first, *mode]} for first in (0, 1)]).logsumexp(0)
    assert_allclose(model.log_likelihood([{"mode": mode}]).item(), earlier.item(), **EXACT)


@LAWS
@pytest.mark.parametrize("steps", [1, 30])
def test_samples_have_that_law_at_every_step(kind, steps):
    model = model_of(kind)
    left = torch.stack(model.sample(4000, steps, seed=0)["left"]).numpy()
    for step in {0, steps - 1}:
        assert_follows(left[:, step], first_law(model.net["left"])[1])


@pytest.mark.parametrize("mode", [[0, 0, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0]])
def test_a_forecast_knows_whether_the_first_run_is_still_going(mode):
    model = model_of(Poisson)
    found = model.forecast([{"mode": mode}], 4, n=20_000)["mode"][0]
    expected = Enumeration(model.net, {"mode": [*mode, -1, -1, -1, -1]}).smoothed("mode")[4:]
    assert_allclose(found, expected, atol=0.015)


@LAWS
def test_a_fit_finds_the_maximum_likelihood(kind):
    data = model_of(kind).sample(60, 12, seed=0).select("mode")
    runs = [np.diff(np.flatnonzero(np.r_[1, np.diff(mode), 1])) for mode in data["mode"]]

    def loss(free):
        cpd = dk.Countdown(LEFT, Table(softmax(free)) if kind is Table else kind(*np.exp(free)))
        first, later = first_law(cpd), law_of(cpd, ())
        terms = [(i > 0, i == len(each) - 1, k) for each in runs for i, k in enumerate(each)]
        cases = zip(*np.unique(terms, axis=0, return_counts=True), strict=True)
        return -sum(n * np.log((first, later)[i][cut](k)) for (i, cut, k), n in cases)

    start = np.zeros(6) if kind is Table else np.log(list(VALUES[kind].values()))
    best = optimize.minimize(loss, start, method="L-BFGS-B")
    model = runs_model(Table(longest=6) if kind is Table else kind(), prior=0, under_way=True)
    model.net["mode"].freeze()
    report = model.fit(data)
    assert report.converged
    assert report.log_likelihood == pytest.approx(-best.fun + 60 * np.log(0.5), abs=1e-4)


@LAWS
def test_a_hidden_counter_learns_what_an_observed_one_does(kind):
    data = model_of(Table).sample(30, 20, seed=0).select("mode")
    reports = [
        runs_model(Table(longest=6) if kind is Table else kind(), counter, under_way=True).fit(data)
        for counter in (LEFT, dk.Counter("left", 25, hidden=True))
    ]
    assert reports[1].converged
    assert reports[1].log_likelihood == pytest.approx(reports[0].log_likelihood, abs=0.01)


def test_runs_that_are_all_first_ones_are_enough_to_learn_from():
    first = torch.cat(runs_model(Poisson(20), under_way=True).sample(3000, 1, seed=0)["left"])
    model = runs_model(Poisson(), prior=0, under_way=True)
    model.fit([{"mode": [0] * length + [1]} for length in first.tolist()])
    assert model.net["left"].rate.item() == pytest.approx(20, abs=0.5)


@LAWS
@HIDDEN
def test_check(kind, hidden):
    state = dk.Discrete("state", 2, hidden=hidden)
    law = Table(longest=6) if kind is Table else kind()
    assert dk.check(dk.Countdown(dk.Counter("left", 4, hidden), law, [state], under_way=True))


@HIDDEN
def test_check_with_covariates(hidden):
    assert dk.check(semi_markov(LogNormal if hidden else NegativeBinomial, hidden, under_way=True))


def test_an_exported_table_starts_under_way():
    cpd = model_of(Poisson, dk.Counter("left", 4, hidden=True)).net["left"]
    exactly, at_least = first_law(cpd)
    assert_allclose(tabulate(cpd, 0).probs, [*map(exactly, (1, 2, 3)), at_least(4)], **EXACT)
    assert_allclose(tabulate(cpd, 1).probs[0, :3], law_of(cpd, ())[0](np.arange(1, 4)), **EXACT)


def test_the_mean_of_a_tables_lengths_past_the_limit_is_one_more_parameter():
    left = dk.Counter("left", 3, hidden=True)
    plain, begun = (runs_model(Table(longest=9), left, under_way=flag) for flag in (False, True))
    assert begun.free_parameters == plain.free_parameters + 1


def test_the_option_is_checked_shown_and_saved(tmp_path):
    with pytest.raises(dk.DeclarationError, match="`under_way` of 'left' must be True or False"):
        dk.Countdown(LEFT, Poisson(), under_way="no")
    model_of(Poisson).save(tmp_path / "model.dbn")
    loaded = dk.load(tmp_path / "model.dbn").net["left"]
    assert repr(loaded) == "Countdown(left[t], Poisson(), under_way=True)"
