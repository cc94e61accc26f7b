import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import special, stats

import dbnkit as dk
from tests.enumeration import Enumeration, prefix
from tests.networks import cases, covariances, known_sms_var, observed, rows

STATE = dk.Discrete("state", 2, hidden=True)
Y = dk.Continuous("y", 2)
CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])


def switching(*emissions):
    return dk.DBN(dk.Categorical(STATE, [STATE.prev], CHAIN, [0.6, 0.4]), *emissions)


class Counts(dk.CPD):
    def __init__(self, child, state):
        super().__init__(child, [state])
        self.rate = torch.nn.Parameter(torch.tensor([[0.5, 3.0], [4.0, 1.0]]))

    def log_prob(self, value, state):
        return torch.distributions.Poisson(self.rate[state]).log_prob(value).sum(-1)

    def sample(self, state):
        return torch.poisson(self.rate[state])


class ExactCounts(Counts):
    def log_cdf(self, value, state):
        return torch.special.gammaincc(value.floor() + 1, self.rate[state]).log()


def assert_white(traces):
    z = torch.cat(traces).reshape(sum(map(len, traces)), -1).numpy()
    for channel in z.T:
        assert stats.kstest(channel, "norm", nan_policy="omit").pvalue > 1e-3
        for lag in (1, 2):
            products = channel[lag:] * channel[:-lag]
            assert abs(np.nanmean(products)) < 4 / np.sqrt(np.isfinite(products).sum())


@pytest.mark.parametrize("dof", [None, [3.0, 8.0]])
def test_a_switching_var_agrees_with_a_filter_by_hand(dof, any_backend):
    rng = np.random.default_rng(0)
    weights, bias = rng.normal(size=(2, 2, 2)) / 3, rng.normal(size=(2, 2))
    noise = covariances(rng, 2, size=2)
    family, tails = (dk.VARStudent, {"dof": dof}) if dof else (dk.VARGaussian, {})
    net = switching(family(Y, [STATE], 1, weights, bias, noise, **tails))
    data = observed(net, net.compile(backend="torch").sample(3, [7, 1, 12], seed=0))
    data[0]["y"][-1, 0] = np.nan
    for sequence, found in zip(data, net.compile().residuals(data)["y"], strict=True):
        expected, belief = [[np.nan] * 2], np.array([0.6, 0.4])
        for before, now in itertools.pairwise(sequence["y"]):
            belief, means = belief @ CHAIN, bias + weights @ before
            z = (now - means) / np.sqrt(noise.diagonal(axis1=1, axis2=2))
            below = stats.t.cdf(z, np.c_[dof]) if dof else stats.norm.cdf(z)
            expected.append(stats.norm.ppf(belief @ below))
            for k in range(2):
                law = stats.multivariate_t if dof else stats.multivariate_normal
                belief[k] *= law.pdf(
                    np.nan_to_num(now), means[k], noise[k], *(dof or [])[k : k + 1]
                )
            belief /= belief.sum()
        assert_allclose(found, expected, atol=1e-8)


def test_the_far_tails_are_exact():
    y = dk.Continuous("y", 1)
    values = np.array([-1e4, -50, 0, 9, 50, 1e4])

    def residuals(*cpds):
        return dk.DBN(*cpds).compile().residuals([{"y": values}])["y"][0][:, 0].numpy()

    alike = dk.Categorical(STATE, [STATE.prev]), dk.Gaussian(y, [STATE])
    assert_allclose(residuals(*alike), values, rtol=1e-9, atol=1e-12)
    for dof in (1.0, 400.0):  # the second underflows, and there its tail is f(y) y / dof
        far = stats.t.logsf(abs(values), dof)
        far[np.isinf(far)] = stats.t.logpdf(1e4, dof) + np.log(1e4 / dof)
        found = residuals(dk.VARStudent(y, order=0, dof=dof))
        assert_allclose(special.log_ndtr(-abs(found)), far, rtol=1e-8)
        assert (np.sign(found) == np.sign(values)).all()


def test_a_faint_state_can_decide_a_tail(any_backend):
    y = dk.Continuous("y", 1)
    stays = dk.Categorical(STATE, [STATE.prev], np.eye(2), [0.5, 0.5])
    net = dk.DBN(stays, dk.Gaussian(y, [STATE], [[0], [50]]))
    found = net.compile().residuals([{"y": [0, 100]}])["y"][0][1].item()
    assert special.log_ndtr(-found) == pytest.approx(-(50**2) / 2 + special.log_ndtr(-50))


@pytest.mark.parametrize("gaps", [False, True])
def test_a_held_variable_lies_within_its_jump(gaps):
    net = known_sms_var()
    mode = np.array([0, 0, -1 if gaps else 1, 1, 3])
    sequence = {"mode": mode, "sensors": np.full((5, 4), np.nan)}
    model = dk.DBN(net["mode"], net["duration"]).compile()
    chances = stats.norm.cdf(torch.stack(model.residuals([sequence] * 400)["mode"]))
    assert np.isnan(chances[:, mode == -1]).all()
    for t in np.flatnonzero(mode != -1):
        ahead = prefix({"mode": np.where(np.arange(5) == t, -1, mode)}, t + 1)
        edges = np.cumsum([0, *Enumeration(model.net, ahead).joint(("mode", t))])
        low, high = edges[mode[t] : mode[t] + 2]
        places = (chances[:, t] - low) / (high - low)
        assert 0 <= places.min() < 0.03 and 0.97 < places.max() <= 1


def test_observed_ancestors_are_conditioned_on():
    """So a gap elsewhere, which makes `u` latent, changes nothing."""
    rng, u = np.random.default_rng(1), dk.Discrete("u", 2)
    emission, means = rows(rng, 2, 2), rng.normal(size=(2, 2, 2))
    net = switching(dk.Categorical(u, [STATE], emission), dk.Gaussian(Y, [STATE, u], means))
    y = rng.normal(size=(2, 2))
    found = net.compile().residuals([{"u": [1, later], "y": y} for later in (0, -1)])["y"]
    belief = [0.6, 0.4] * emission[:, 1]
    expected = stats.norm.ppf(belief @ stats.norm.cdf(y[0] - means[:, 1]) / belief.sum())
    assert_allclose([each[0] for each in found], [expected] * 2)


def hamilton():
    net = dk.models.hamilton(order=2)
    net["state"].probs = CHAIN
    with torch.no_grad():
        for parameter in net["sensors"].parameters():
            parameter += torch.linspace(-0.4, 0.5, parameter.numel()).view_as(parameter)
    return net


@pytest.mark.parametrize(
    "declare",
    [
        known_sms_var,
        lambda: switching(ExactCounts(Y, STATE), dk.Categorical(dk.Discrete("u", 2), STATE, CHAIN)),
        pytest.param(lambda: switching(Counts(Y, STATE)), marks=pytest.mark.slow),
        pytest.param(hamilton, marks=pytest.mark.slow),
    ],
)
def test_they_are_white_noise_under_the_true_model(declare):
    model = declare().compile(backend="torch")
    data = observed(model.net, model.sample(40, 60, seed=0))
    for traces in model.residuals(data).values():
        assert_white(traces)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(cases())
def test_random_networks_have_a_residual_for_each_value_that_they_score(case):
    net, data = case
    model = net.compile(backend="torch")
    possible = model.log_likelihood(data).isfinite()
    for name, traces in model.residuals(data).items():
        for sequence, z in itertools.compress(zip(data, traces, strict=True), possible):
            absent = np.isnan(sequence[name]) if z.ndim > 1 else sequence[name] == -1
            absent[: net[name].order * (z.ndim > 1)] = True
            assert np.array_equal(~z.isfinite(), absent)


def test_simulation_agrees_with_a_distribution_function():
    exact, simulated = (switching(kind(Y, STATE)).compile() for kind in (ExactCounts, Counts))
    data = observed(exact.net, exact.sample(1, 70, seed=0))
    state = torch.get_rng_state()
    first, again, other = (simulated.residuals(data, seed)["y"][0] for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert_allclose(stats.norm.cdf(first), stats.norm.cdf(exact.residuals(data)["y"][0]), atol=0.04)


def test_a_distribution_function_must_be_in_logs():
    class Plain(ExactCounts):
        def log_cdf(self, value, state):
            return super().log_cdf(value, state).exp()

    with pytest.raises(dk.DeclarationError, match="must return logs"):
        switching(Plain(Y, STATE)).compile().residuals([{"y": [[1, 2]]}])


def test_a_frame_has_a_column_for_each_channel():
    model = known_sms_var().compile(dtype=torch.float32)
    found = model.residuals(observed(model.net, model.sample(2, 5, seed=0)))
    assert found["mode"][0].dtype == torch.float32
    assert list(found.to_frame())[:4] == ["id", "step", "mode", "sensors=0"]
