"""What can be declared with hidden continuous variables, and what the compiler makes of it."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import dbnkit as dk
from tests.networks import randomise

X, Y = dk.Continuous("x", 2, hidden=True), dk.Continuous("y", 2)
S, LEFT = dk.Discrete("s", 2, hidden=True), dk.Counter("left", 5, hidden=True)


class Own(dk.CPD):
    def log_prob(self, value, x):
        return -(value - x).abs().sum(-1)


def around(*cpds):
    return dk.DBN(dk.VARGaussian(X), *cpds)


def stationary(weights):
    return dk.VARGaussian(X, weights=weights, initial_covariance="stationary")


def diffuse(variance, weights=((1, 1), (0, 1))):
    dynamics = dk.VARGaussian(X, weights=weights, initial_covariance=variance)
    model = dk.DBN(dynamics, dk.LinearGaussian(Y, [X], np.eye(2))).compile()
    return model.smooth([{"y": [[1, np.nan], [2, 0], [4, 1]]}])["x"][0]


def forget_to_hide():
    shown = dk.Continuous("x", 2)
    dk.DBN(dk.VARGaussian(shown), dk.LinearGaussian(Y, [shown])).compile().smooth([{"y": [[0, 0]]}])


KALMAN = "'x', which is hidden and continuous. A Kalman filter"
REFUSED = [
    (KALMAN, lambda: around(dk.VARStudent(Y, [X]))),
    (KALMAN, lambda: around(Own(Y, [X]))),
    (KALMAN, lambda: around(dk.GLM(Y, [X], "poisson"))),
    (KALMAN, lambda: around(dk.Softmax(S, [X]))),
    (KALMAN, lambda: around(dk.Countdown(LEFT, dk.durations.Poisson(), [X]))),
    (KALMAN, lambda: dk.DBN(dk.VARStudent(X))),
    ("input must be an observed", lambda: dk.DBN(dk.LinearGaussian(Y, [X]), inputs=[X])),
    ("have no use for 'y'", lambda: dk.VARGaussian(Y, initial_mean=[0, 0])),
    ("`initial_mean` of 'x' has shape", lambda: dk.VARGaussian(X, initial_mean=[0, 0, 0])),
    ("semidefinite", lambda: dk.VARGaussian(X, covariance=[[0, 1], [1, 1]])),
    ("`initial_covariance` of 'x' must", lambda: dk.VARGaussian(X, initial_covariance=-np.eye(2))),
    ("positive definite", lambda: dk.VARGaussian(Y, covariance=np.zeros((2, 2)))),
    ("must be an array", lambda: dk.VARGaussian(X, [Y], initial_covariance="stationary")),
    ("no stationary law", lambda: dk.DBN(stationary(np.eye(2))).compile().sample(1, 2)),
    ("sets of matrices", lambda: dk.models.lds(200, 1).compile(memory_limit=10**6)),
    ("`initial_covariance` of 'x' is about 1e16 times", lambda: diffuse(2e16)),
    (r"it must be \[2, 2\]\.$", lambda: dk.VARGaussian(X, weights=[1, 1])),
    ("or declare it hidden", forget_to_hide),
    ("has no covariance", lambda: smoothed().covariance("y")),
    ("over discrete states", lambda: smoothed().joint("x")),
]


def smoothed():
    return around(dk.LinearGaussian(Y, [X])).compile().smooth([{"y": np.ones((3, 2))}])


@pytest.mark.parametrize(("message", "mistake"), REFUSED)
def test_a_mistake_is_named(message, mistake):
    with pytest.raises(dk.DbnkitError, match=message):
        mistake()


def test_the_gaussian_interface_is_what_later_steps_need():
    factor = dk.Continuous("class", 1, hidden=True)
    model = dk.DBN(
        dk.Categorical(S, [S.prev]),
        dk.VARGaussian(X, [S], order=2),
        dk.Gaussian(factor),
        dk.LinearGaussian(Y, [X, factor]),
    ).compile()
    assert model.plan.gaussian_interface == ("x[t-1]", "x[t]")
    assert model.plan.interface == ("x[t-1]", "s[t]", "x[t]")
    assert any({"s[t-1]", "x[t-2]", "x[t]", "class[t]"} <= each for each in model.junction_tree)
    assert "z_x = bias @ one + weights @ torch.cat([z_x_prev, z_x_lag2], 1)" in model.source
    for source in (model.source, model.numba_source):
        assert "{x[t], x[t-1]}" in source
        exec(source, {})


def test_a_stationary_start_has_the_stationary_covariance():
    net = randomise(dk.DBN(dk.VARGaussian(X, order=2, initial_covariance="stationary")), 0, 0.25)
    x = net["x"]
    companion, noise = np.vstack([x.weights, np.eye(2, 4)]), np.pad(x.covariance, (0, 2))
    found = net.compile().filter([{"x": np.full((4, 2), np.nan)}])
    mean = np.linalg.solve(np.eye(2) - companion[:2, :2] - companion[:2, 2:], x.bias)
    assert_allclose(found["x"][0], [mean] * 4)
    assert_allclose(
        found.covariance("x")[0], [solve_discrete_lyapunov(companion, noise)[:2, :2]] * 4
    )


@pytest.mark.parametrize(
    ("covariance", "noise", "free"),
    [([[2, 0], [0, 0]], "full", 1), ([0, 2], "diagonal", 1), ([[1, 2], [2, 4]], "full", 0)],
)
def test_zeros_of_noise_are_kept_by_gradients_and_files(covariance, noise, free, tmp_path):
    dynamics = dk.VARGaussian(X, [], 1, np.eye(2) / 2, covariance=covariance, noise=noise)
    dynamics.freeze().unfreeze("covariance")
    model = dk.DBN(dynamics, dk.LinearGaussian(Y, [X], np.eye(2)).freeze()).compile()
    before, data = dynamics.covariance, [{"y": np.arange(8.0).reshape(4, 2)}]
    assert model.free_parameters == free
    model(data).sum().backward()
    (raw := dynamics.constrained("covariance").raw).data.add_(raw.grad, alpha=0.01)
    assert (dynamics.covariance != before).sum() == free
    model.save(tmp_path / "model.dbn")
    assert dk.load(tmp_path / "model.dbn")(data) == model(data)


def test_a_diffuse_start_warns_only_where_it_costs_digits(few_loops):
    with pytest.warns(dk.DbnkitWarning, match="rounding spoils"):
        assert_allclose(diffuse(4e12), diffuse(1e8), atol=1e-2)
    with warnings.catch_warnings(action="error"):
        assert_allclose(diffuse(1e20, np.eye(2)), diffuse(1e10, np.eye(2)), atol=1e-8)


def test_one_number_is_the_variance_of_every_channel():
    dynamics = dk.VARGaussian(X, [S], covariance=0.5, initial_covariance=1e6)
    assert_allclose(dynamics.covariance, [0.5 * np.eye(2)] * 2)
    assert_allclose(dynamics.initial_covariance, 1e6 * np.eye(2))


@pytest.mark.slow
def test_a_trend_with_a_diffuse_start_passes_the_check():
    trend = dk.VARGaussian(X, weights=[[1, 1], [0, 1]], covariance=0.1, initial_covariance=1e10)
    assert "EM never lowers its objective" in dk.check(dk.DBN(trend, dk.LinearGaussian(Y, [X])))
    assert trend.initial_covariance[0, 0] == pytest.approx(1e10)


def test_a_value_that_zero_noise_rules_out_is_impossible(few_loops):
    fixed = dk.VARGaussian(X, [], 1, np.eye(2), covariance=np.zeros((2, 2)))
    model = dk.DBN(
        fixed, dk.LinearGaussian(Y, [X], np.eye(2), covariance=np.zeros((2, 2)))
    ).compile()
    found = model.smooth([{"y": [[1, 0], [1, 0]]}, {"y": [[1, 0], [1, 2]]}])
    assert found.log_likelihood.tolist() == [pytest.approx(-0.5 - np.log(2 * np.pi)), -np.inf]
    assert found["x"][1].isnan().all()
    with pytest.raises(dk.DataError, match="Step 1 of sequence 0 is impossible"):
        model.forecast([{"y": [[1, 0], [1, 2]]}], 2)


def test_a_discrete_network_runs_none_of_the_kalman_code():
    model, files = dk.models.ar_hmm(2, 1).compile(), set()
    data = [{"sensors": np.random.default_rng(0).normal(size=30)}]
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        model.fit(data, 1, restarts=1), model.smooth(data)
    finally:
        sys.setprofile(None)
    words = "state_space/", "kalman", "filtered.py", "semidefinite", "compiler/gaussian"
    assert not [
        f
        for f in files
        if any(word in f.rpartition("dbnkit")[2] for word in words) and "/dbnkit/" in f
    ]
