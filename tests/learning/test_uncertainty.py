"""Standard errors against textbook formulas, and against autograd on a plain forward pass."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dbnkit as dk

pytestmark = pytest.mark.filterwarnings("error::dbnkit.DbnkitWarning")

S, C = dk.Discrete("s", 2, hidden=True), dk.Discrete("c", 3)
X, Y = dk.Continuous("x", 1), dk.Continuous("y", 1)


def fitted(data, *cpds, inputs=()):
    model = dk.DBN(*cpds, inputs=inputs).compile(backend="torch")
    model.fit(data, tol=1e-12, max_iter=500, restarts=1)
    return model


def statuses(model, data, variable, parameter):
    table = model.summary(data)
    return table.query("variable == @variable and parameter == @parameter").status.tolist()


def line(n=200):
    x, noise = np.random.default_rng(0).normal(size=(2, n))
    return x, 1 + 2 * x + noise


def least_squares_errors(x, y):
    """Of the intercept and the slope, with the likeliest variance."""
    dx, dy = x - x.mean(), y - y.mean()
    variance = np.mean((dy - dx * (dx @ dy) / (dx @ dx)) ** 2)
    return np.sqrt(variance * np.array([1 / len(x) + x.mean() ** 2 / (dx @ dx), 1 / (dx @ dx)]))


class Line(dk.CPD):
    def __init__(self, intercept, slope, scale):
        super().__init__(Y, [X])
        for name, value in {"intercept": intercept, "slope": slope, "scale": scale}.items():
            setattr(self, name, torch.nn.Parameter(torch.tensor(value, dtype=torch.float64)))

    def mean(self, x):
        return self.intercept + self.slope * x

    def log_prob(self, y, x):
        return torch.distributions.Normal(self.mean(x), self.scale).log_prob(y).sum(-1)


def test_a_normal_sample():
    y = np.random.default_rng(0).normal(size=(300, 2)) @ [[2, 1], [0, 1]]
    data = [{"y": y}]
    errors = fitted(data, dk.Gaussian(dk.Continuous("y", 2))).standard_errors(data)["y"]
    covariance = np.cov(y.T, bias=True)
    variances = np.diag(covariance)
    assert_allclose(errors["mean"] ** 2, variances / 300, 1e-5)
    expected = (covariance**2 + np.outer(variances, variances)) / 300
    assert_allclose(errors["covariance"] ** 2, expected, 1e-5)


def test_a_table_with_a_structural_zero_an_unseen_value_and_an_unseen_row():
    u, c = dk.Discrete("u", 3), dk.Discrete("c", 4)
    data = [{"u": [0] * 100 + [1] * 20, "c": [0] * 97 + [1] * 3 + [2] * 20}]
    model = fitted(data, dk.Categorical(c, [u], mask=[1, 1, 1, 0]), inputs=[u])
    table = model.summary(data)
    assert table.status.tolist() == [
        *("estimated", "estimated", "on a boundary", "fixed"),
        *("on a boundary", "on a boundary", "on a boundary", "fixed"),
        *("not determined", "not determined", "not determined", "fixed"),
    ]
    assert_allclose(table.standard_error[:4], [*[np.sqrt(0.97 * 0.03 / 100)] * 2, np.nan, 0], 1e-4)
    assert 0 < table.lower[1] < 0.03 < table.upper[1] < table.upper[0] < 1
    assert table.entry[6] == (1, 2)


def test_the_rest_of_a_row_shares_what_a_frozen_entry_leaves():
    data = [{"c": [0] * 10 + [1] * 39 + [2]}]
    table = dk.Categorical(C, probs=[0.5, 0.3, 0.2]).freeze("probs", where=[True, False, False])
    found = fitted(data, table).summary(data, level=0.999)
    assert_allclose(found.standard_error, [0, *[0.5 * np.sqrt(39 / 40**3)] * 2], 1e-4)
    assert found.upper[1] < 0.5


@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e-7, 0), (1e7, 0), (1, 1e5), (1e-4, 1)])
@pytest.mark.parametrize("own", [False, True])
def test_a_regression_in_any_units_and_at_any_level(unit, level, own):
    x, y = (unit * each + level for each in line())
    data = [{"x": x, "y": y}]
    model = fitted(data, cpd := dk.VARGaussian(Y, [X], order=0, ridge=0), inputs=[X])
    if own:
        cpd = Line(cpd.bias.item(), cpd.weights.item(), cpd.covariance.sqrt().item())
        model = dk.DBN(cpd, inputs=[X]).compile()
    errors = model.standard_errors(data)["y"]
    found = [
        errors[name].item() for name in (("intercept", "slope") if own else ("bias", "weights"))
    ]
    assert_allclose(found, least_squares_errors(x, y), 1e-3)


def test_a_hidden_chain_against_autograd():
    truth = dk.DBN(
        dk.Categorical(S, [S.prev], [[0.9, 0.1], [0.2, 0.8]], initial="stationary"),
        dk.Gaussian(Y, [S], [[0], [2.5]], [[1]], noise="tied"),
    )
    data = truth.compile(backend="torch").sample(4, 30, seed=0).drop("s")
    model = fitted(data, *truth)
    y = torch.stack([torch.as_tensor(each["y"]) for each in data], 1)

    def log_likelihood(theta):
        a, b, mean, variance = theta[0], theta[1], theta[2:4], theta[4]
        transitions = torch.stack([1 - a, a, b, 1 - b]).view(2, 2)
        predicted = torch.stack([b, a]) / (a + b)
        for density in torch.distributions.Normal(mean, variance.sqrt()).log_prob(y).exp():
            predicted = (predicted * density) @ transitions
        return predicted.sum(-1).log().sum()

    def flat(probs, mean, covariance):
        return torch.stack([probs[0, 1], probs[1, 0], *mean[:, 0], covariance[1, 0, 0]])

    theta = flat(truth["s"].probs, truth["y"].mean, truth["y"].covariance)
    expected = (-torch.autograd.functional.hessian(log_likelihood, theta)).inverse().diag().sqrt()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with torch.inference_mode():
        errors = model.float().standard_errors(data)
    assert_allclose(flat(**errors["s"], **errors["y"]), expected, 1e-4)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_parameter_that_two_cpds_share_draws_on_both():
    x, y = line()
    data, first = [{"x": x, "y": y}], dk.Gaussian(X, covariance=[[1]]).freeze("covariance")
    second = dk.Gaussian(Y, noise="identity").tie("mean", to=first)
    errors = fitted(data, first, second).standard_errors(data)
    assert_allclose([errors[name]["mean"].item() for name in "xy"], 400**-0.5, 1e-6)
    assert errors["x"]["covariance"] == errors["y"]["covariance"] == 0


def test_a_softmax_is_determined_once_it_has_a_reference_state():
    x, y = line()
    data = [{"x": x + 50, "c": (y > 1).astype(int)}]
    model = fitted(data, cpd := dk.Softmax(dk.Discrete("c", 2), [X]), inputs=[X])
    assert set(model.summary(data).status) == {"not determined"}
    errors = dk.DBN(cpd.freeze("weights", "bias", where=[1, 0]), inputs=[X]).compile()
    errors = errors.standard_errors(data)["c"]
    design, p = (
        np.c_[np.ones(200), x + 50],
        (cpd.bias + torch.tensor(x[:, None] + 50) * cpd.weights),
    )
    expected = np.diag(np.linalg.inv(design.T * p.softmax(-1).prod(-1).numpy() @ design)) ** 0.5
    assert_allclose([errors["bias"], errors["weights"][0]], np.c_[[0, 0], expected], 1e-4)


def test_repeated_regressors_are_not_determined_and_the_rest_is():
    x, y = line()
    data, twice = [{"x": np.c_[x, 3 * x], "y": y}], dk.Continuous("x", 2)
    model = fitted(data, dk.VARGaussian(Y, [twice], order=0), inputs=[twice])
    errors = model.standard_errors(data)["y"]
    assert errors["weights"].isnan().all()
    assert_allclose(errors["bias"], least_squares_errors(x, y)[0], 1e-4)


@pytest.mark.parametrize("off", [0, 1e-4, -1e-4])
def test_of_a_product_of_two_parameters_neither_is_determined(off):
    class Product(Line):
        def mean(self, x):
            return self.intercept + self.slope * self.factor * x

    x, y = line()
    slope, intercept = np.polyfit(x, y, 1)
    cpd = Product(intercept, slope / 3 + off, np.std(y - slope * x))
    cpd.factor, cpd.unused = (torch.nn.Parameter(torch.tensor(3.0)) for _ in range(2))
    errors = dk.DBN(cpd, inputs=[X]).compile().standard_errors([{"x": x, "y": y}])["y"]
    assert [name for name in errors if errors[name].isnan()] == ["slope", "factor", "unused"]
    assert_allclose(errors["intercept"], least_squares_errors(x, y)[0], 1e-3)


def test_a_variance_at_its_floor():
    u = dk.Discrete("u", 2)
    data = [{"u": [0] * 200 + [1] * 5, "y": [*line()[0], *[3] * 5]}]
    with pytest.warns(dk.DbnkitWarning, match="floor"):
        model = fitted(data, dk.Gaussian(Y, [u]), inputs=[u])
    assert statuses(model, data, "y", "covariance") == ["estimated", "on a boundary"]


def test_dynamics_at_their_largest_radius():
    data = [{"y": line()[0].cumsum()}]
    model = fitted(data, dk.VARGaussian(Y, max_radius=0.5))
    assert model.summary(data).status.tolist() == ["on a boundary", "estimated", "estimated"]


def runs(lengths, law):
    mode, left = dk.Discrete("mode", 2), dk.Counter("left")
    chain = dk.Categorical(mode, [mode.prev], self_transitions=False)
    data = [{"mode": np.repeat(np.arange(len(lengths) + 1) % 2, [*lengths, 1])}]
    return fitted(data, dk.Hold(chain, left), dk.Countdown(left, law)), data


def test_durations():
    lengths = 1 + np.random.default_rng(0).binomial(8, 0.5, 60)
    rate = lengths.mean() - 1
    model, data = runs(lengths, dk.durations.Poisson())
    assert_allclose(model.standard_errors(data)["left"]["rate"], np.sqrt(rate / 60), 1e-4)
    assert statuses(model, data, "mode", "probs") == ["fixed"] * 4
    assert statuses(model, data, "mode", "initial") == ["on a boundary"] * 2

    model, data = runs(lengths, dk.durations.NegativeBinomial())
    assert_allclose(model.standard_errors(data)["left"]["rate"], np.sqrt(rate / 60), 1e-4)
    assert statuses(model, data, "left", "concentration") == ["on a boundary"]

    model, data = runs(lengths, dk.durations.Geometric())
    stop = 1 / lengths.mean()
    assert_allclose(
        model.standard_errors(data)["left"]["stop"] ** 2, stop**2 * (1 - stop) / 60, 1e-4
    )

    model, data = runs(lengths, dk.durations.Table(longest=12))
    share = np.bincount(lengths - 1, minlength=12) / 60
    expected = np.where(share, share * (1 - share) / 60, np.nan)
    assert_allclose(model.standard_errors(data)["left"]["probs"] ** 2, expected, 1e-4)


def test_a_prior_moves_the_estimate_but_adds_no_information():
    data = [{"c": [0] * 30 + [1] * 20}]
    model = fitted(data, dk.Categorical(C, prior=10))
    p = np.array([40, 30, 10]) / 80
    assert_allclose(model.standard_errors(data)["c"]["probs"] ** 2, p * (1 - p) / 50, 1e-5)


def test_a_warning_away_from_an_optimum():
    y = line()[0]
    with pytest.warns(dk.DbnkitWarning, match="not at an optimum.*could rise"):
        dk.DBN(dk.Gaussian(Y, mean=[0.3])).compile().standard_errors([{"y": y}])
    y = y / 3 + np.repeat([-1, 1], 100)
    saddle = dk.Gaussian(Y, [S], [[y.mean()]] * 2, [[y.var() * 0.9]]).freeze("covariance")
    with pytest.warns(dk.DbnkitWarning, match="not at an optimum.*every side"):
        dk.DBN(dk.Categorical(S).freeze(), saddle).compile().summary([{"y": y}])


def test_nothing_to_estimate():
    table = dk.DBN(dk.Categorical(C).freeze()).compile().summary([{"c": [0, 1]}])
    assert set(table.status) == {"fixed"}
    assert table.lower.tolist() == table.estimate.tolist() == table.upper.tolist()


def test_refusals():
    with pytest.raises(dk.TooLargeError, match="free parameter"):
        dk.models.hmm(80, 1).compile().standard_errors([{"sensors": [0.0]}])
    model = dk.DBN(dk.Categorical(C, probs=[0.5, 0.5, 0])).compile()
    with pytest.raises(dk.DeclarationError, match="`level`"):
        model.summary([{"c": [0, 1]}], level=95)
    with pytest.raises(dk.DataError, match="impossible"):
        model.summary([{"c": [0, 2]}])


def test_a_second_derivative_raises_and_a_first_may_keep_its_graph():
    model, data = dk.models.hmm(2, 1).compile(backend="torch"), [{"sensors": line(20)[0]}]
    parameters = list(model.parameters())
    plain = torch.autograd.grad(model(data).sum(), parameters)
    kept = torch.autograd.grad(model(data).sum(), parameters, create_graph=True)
    assert all(torch.allclose(*pair) for pair in zip(plain, kept, strict=True))
    for slope, parameter in zip(kept, parameters, strict=True):
        with pytest.raises(RuntimeError, match="standard_errors"):
            torch.autograd.grad(slope.sum(), parameter, retain_graph=True)
