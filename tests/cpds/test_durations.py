import mpmath
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dbnkit as dk
from dbnkit.cpds.durations import Geometric, LogNormal, NegativeBinomial, Poisson, Table
from tests.enumeration import law_of

MODE, LEFT = dk.Discrete("mode", 2), dk.Counter("left")
LENGTHS = np.array([1, 2, 3, 10, 44, 45, 120, 300, 1000, 1500, 20_000])


def survival(law):
    law = dk.Countdown(LEFT, law).law
    logs = law.log_survival(np.zeros_like(LENGTHS), LENGTHS)
    assert all(g.isfinite().all() for g in torch.autograd.grad(logs.sum(), list(law.parameters())))
    return logs.detach()


@pytest.mark.parametrize("rate", [1e-6, 0.5, 44, 900, 19_000])
def test_the_poisson_tail_is_exact_where_it_underflows(rate):
    with mpmath.workdps(40):
        tails = [mpmath.gammainc(k - 1, 0, rate, regularized=True) for k in LENGTHS[1:].tolist()]
        expected = [0, *(float(mpmath.log(tail)) for tail in tails)]
    assert_allclose(survival(Poisson(rate)), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("rate", [0.01, 44, 1400])
@pytest.mark.parametrize("shape", [0.05, 0.6, 30, 1e4])
def test_the_negative_binomial_tail(rate, shape):
    logs = stats.nbinom.logpmf(np.arange(2_000_000), shape, shape / (shape + rate))
    expected = np.logaddexp.accumulate(logs[::-1])[::-1][LENGTHS - 1]
    assert_allclose(survival(NegativeBinomial(rate, shape)), expected, rtol=1e-9, atol=1e-9)


def test_the_log_normal_tail():
    expected = stats.lognorm.logsf(LENGTHS - 1, 0.1, scale=np.exp(3))
    assert_allclose(survival(LogNormal(3, 0.1)), expected, rtol=1e-12, atol=1e-15)


def runs_model(law, counter=LEFT, **options):
    changes = dk.Categorical(MODE, [MODE.prev], self_transitions=False)
    return dk.DBN(dk.Hold(changes, counter), dk.Countdown(counter, law, **options)).compile()


LAWS = {
    Poisson: {"rate": 7.0},
    NegativeBinomial: {"rate": 7.0, "concentration": 1.5},
    LogNormal: {"mu": 1.8, "sigma": 0.7},
    Geometric: {"stop": 0.15},
}


@pytest.mark.parametrize("kind", LAWS)
def test_the_m_step_maximises_the_censored_likelihood(kind):
    data = runs_model(kind(**LAWS[kind])).sample(40, 25, seed=0).select("mode")
    runs = [np.diff(np.flatnonzero(np.r_[1, np.diff(mode), 1])) for mode in data["mode"]]
    ended, cut = np.concatenate([each[:-1] for each in runs]), np.array([each[-1] for each in runs])

    def loss(values):
        exactly, at_least = law_of(dk.Countdown(LEFT, kind(*np.abs(values))), ())
        return -np.log(exactly(ended)).sum() - np.log(at_least(cut)).sum()

    best = optimize.minimize(loss, list(LAWS[kind].values()), method="Nelder-Mead", tol=1e-6)
    model = runs_model(kind(), prior=0)
    model.fit(data)
    assert_allclose([getattr(model.net["left"], name) for name in LAWS[kind]], best.x, rtol=1e-4)


def test_a_table_is_the_kaplan_meier_estimate():
    model = runs_model(Table(longest=3), prior=0)
    # Runs of 1, 2, 2 and 3 end. One is cut off after 2 steps, and one after 1.
    model.fit([{"mode": [0, 1, 1, 0, 0, 1, 1]}, {"mode": [0, 0, 0, 1]}])
    assert_allclose(model.net["left"].probs, [1 / 5, 4 / 5 * 2 / 3, 4 / 5 * 1 / 3])


@pytest.mark.parametrize("kind", [*LAWS, Table])
def test_a_hidden_counter_learns_what_an_observed_one_does(kind):
    """With the modes in view, the only hidden thing is how long the last run would have been."""
    data = runs_model(NegativeBinomial(3, 4)).sample(30, 30, seed=0).select("mode")
    seen = runs_model(kind(longest=30) if kind is Table else kind())
    hidden = runs_model(kind(), dk.Counter("left", 30, hidden=True))
    totals = [model.fit(data, tol=1e-8).log_likelihood for model in (seen, hidden)]
    assert totals[1] == pytest.approx(totals[0], abs=1e-3)


@pytest.mark.parametrize("kind", LAWS)
def test_samples_follow_the_law(kind):
    cpd = dk.Countdown(LEFT, kind(**LAWS[kind]))
    lengths = torch.stack(dk.DBN(cpd).compile().sample(5000, 1, seed=0)["left"]).flatten().numpy()
    exactly, at_least = law_of(cpd, ())
    expected = 5000 * np.r_[at_least(1) - at_least(4), exactly(np.arange(4, 14)), at_least(14)]
    assert stats.chisquare(np.bincount(lengths.clip(3, 14))[3:], expected).pvalue > 1e-4


@pytest.mark.parametrize("law", [Poisson(44), NegativeBinomial(44, 0.6), NegativeBinomial(9, 1e5)])
def test_the_tail_is_the_same_without_a_gradient(law):
    expected = survival(law)
    with torch.no_grad():
        assert_allclose(law.log_survival(LENGTHS * 0, LENGTHS), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shape", [0.3, 999, 1001, 1e6])
def test_the_negative_binomial_keeps_its_digits_near_the_poisson(shape):
    law = dk.Countdown(LEFT, NegativeBinomial(7, shape)).law
    with mpmath.workdps(40):
        r, counts = mpmath.mpf(shape), (LENGTHS - 1).tolist()
        odds = [
            mpmath.binomial(k + r - 1, k) * (r / (r + 7)) ** r * (7 / (r + 7)) ** k for k in counts
        ]
        expected = [float(mpmath.log(each)) for each in odds]
    assert_allclose(law.log_prob(LENGTHS * 0, LENGTHS).detach(), expected, rtol=1e-11)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_negative_binomial_that_runs_off_towards_the_poisson_converges(hidden):
    """Runs of 7 to 11 steps vary less than any negative binomial's."""
    lengths = np.random.default_rng(0).integers(7, 12, 60)
    mode = np.repeat(np.arange(60) % 2, lengths)
    reports = []
    for law in (Poisson(), NegativeBinomial()):
        model = runs_model(law, dk.Counter("left", 30, hidden=hidden))
        reports.append(model.fit([{"mode": mode}]))
    assert reports[1].converged
    assert len(reports[1].history) < 10
    assert model.net["left"].concentration.item() == pytest.approx(1e6)
    assert reports[1].log_likelihood == pytest.approx(reports[0].log_likelihood, abs=1e-3)


def test_a_run_far_longer_than_the_sample_has_its_true_length():
    left = dk.DBN(dk.Countdown(LEFT, Poisson(5000))).compile().sample(400, 3, seed=0)["left"]
    assert (torch.stack(left).diff() == -1).all()
    assert stats.kstest(torch.stack(left)[:, 0], stats.norm(5001, 5000**0.5).cdf).pvalue > 1e-3
