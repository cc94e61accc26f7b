"""Generalised linear models, against SciPy, statsmodels and enumeration."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import dbnkit as dk
from tests.enumeration import Enumeration
from tests.networks import observed, randomise
from tests.twins import EXACT

FAMILIES = pytest.mark.parametrize(
    "family", ["poisson", "negative_binomial", "bernoulli", "gamma", "von_mises"]
)
state, group = dk.Discrete("state", 2, hidden=True), dk.Discrete("group", 2)
x, y = dk.Continuous("x", 2), dk.Continuous("y", 2)


def switching(family):
    chain = dk.Categorical(state, [state.prev])
    return dk.DBN(chain, dk.GLM(y, [x, state, group.prev], family), inputs=[x, group])


def plain(family, **options):
    return dk.DBN(dk.GLM(y, [group, x], family, **options), inputs=[x, group])


def simulated(net, steps):
    rng = np.random.default_rng(0)
    inputs = {"x": rng.normal(size=(steps, 2)), "group": rng.integers(2, size=steps)}
    return observed(net, net.compile().sample(1, steps, seed=0, inputs=inputs))[0]


@FAMILIES
def test_inference_equals_enumeration(family):
    net = randomise(switching(family), 0)
    data = simulated(net, 5)
    data["y"][2, 0] = data["x"][3, 1] = np.nan
    found, oracle = net.compile().smooth([data]), Enumeration(net, data)
    assert_allclose(found.log_likelihood, oracle.log_likelihood, **EXACT)
    assert_allclose(found["state"][0], oracle.smoothed("state"), **EXACT)


@pytest.mark.slow
@FAMILIES
def test_it_is_coherent(family):
    assert dk.check(dk.GLM(y, [x, state] * (family != "gamma"), family))


@FAMILIES
def test_samples_have_normal_residuals_and_leave_global_state_alone(family):
    net, before = randomise(switching(family), 1), torch.get_rng_state()
    data = simulated(net, 200)
    assert torch.equal(torch.get_rng_state(), before)
    assert np.array_equal(simulated(net, 200)["y"], data["y"])
    z = net.compile(backend="torch").residuals([data])["y"][0]
    assert stats.kstest(z[1:].flatten(), "norm").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli", "gamma"])
def test_estimates_and_errors_equal_statsmodels(family):
    import statsmodels.api as sm

    data, model = simulated(randomise(plain(family), 0), 600), plain(family, ridge=0).compile()
    model.fit([data])
    cpd, errors = model.net["y"], model.standard_errors([data])["y"]
    chosen = (data["group"] == 1) & (data["y"][:, 0] > 0 if family == "gamma" else True)
    given = data["y"][chosen, 0], sm.add_constant(data["x"][chosen])
    if family == "negative_binomial":
        expected = sm.NegativeBinomial(*given).fit(method="newton", disp=False)
        assert 1 / cpd.concentration[1, 0] == pytest.approx(expected.params[3], rel=1e-4)
    elif family == "gamma":
        law = sm.families.Gamma(sm.families.links.Log())
        scale = 1 / cpd.concentration[1, 0].item()
        expected = sm.GLM(*given, law).fit(method="newton", scale=scale)
        assert cpd.zero[1, 0] == pytest.approx(1 - chosen.sum() / data["group"].sum())
    else:
        law = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
        expected = sm.GLM(*given, law).fit()
    assert_allclose([cpd.bias[1, 0], *cpd.weights[1, 0]], expected.params[:3], atol=1e-5)
    assert_allclose([errors["bias"][1, 0], *errors["weights"][1, 0]], expected.bse[:3], rtol=1e-3)


def test_angles_across_the_cut_equal_scipy():
    angles = stats.vonmises.rvs(8, 3.1, size=(300, 2), random_state=0)
    model = dk.DBN(dk.GLM(y, [], "von_mises")).compile()
    model.fit([{"y": angles}])
    kappa, mean, _ = stats.vonmises.fit(angles[:, 0], fscale=1)
    assert model.net["y"].concentration[0] == pytest.approx(kappa, rel=1e-5)
    assert (model.net["y"].bias[0] - mean).cos() == pytest.approx(1, abs=1e-10)


def test_a_regression_of_angles_may_start_on_the_far_side():
    angle, rng = dk.Continuous("angle", 1), np.random.default_rng(0)
    for bias in np.linspace(2.8, 3.5, 8):
        inputs, cpd = rng.normal(size=(300, 2)), dk.GLM(angle, [x], "von_mises")
        angles = rng.vonmises(bias + inputs @ [-0.8, -0.3], 4)
        dk.DBN(cpd, inputs=[x]).compile().fit([{"x": inputs, "angle": angles}])
        assert_allclose(cpd.weights, [[-0.8, -0.3]], atol=0.15)


@pytest.mark.parametrize("family", ["gamma", "von_mises"])
def test_a_fit_depends_on_no_level_or_unit(family):
    data, found = simulated(randomise(plain(family), 0), 300), []
    for level, unit in ((0, 1), (30_000, 0.01), (0, 1e6)):
        model = plain(family).compile()
        model.net["y"].tie("weights")
        amounts = data["y"] * (unit if family == "gamma" else 1)
        model.fit([data | {"x": level + unit * data["x"], "y": amounts}])
        found.append(model.net["y"].weights * unit)
    assert_allclose(found[1:], found[:1] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("constrain", "count"),
    [
        (lambda cpd: cpd, 16),
        (lambda cpd: cpd.tie("bias", "concentration"), 12),
        (lambda cpd: cpd.tie("weights").freeze("bias", where=[[True], [False]]), 10),
        (lambda cpd: cpd.freeze("weights", where=[True, False]).freeze("concentration"), 8),
    ],
)
def test_a_constrained_fit_is_a_stationary_point(constrain, count):
    data = simulated(randomise(plain("negative_binomial"), 0), 400)
    data["x"] += 2
    model = plain("negative_binomial", ridge=0).compile()
    constrain(model.net["y"])
    model.fit([data])
    assert model.free_parameters == count
    free = [each for each in model.parameters() if each.requires_grad]
    slopes = torch.autograd.grad(model.log_likelihood([data]).sum(), free)
    assert max(slope.abs().max() for slope in slopes) < 1e-3


def test_two_glms_can_share_weights(tmp_path):
    first, second = dk.GLM(y, [x], "poisson"), dk.GLM(dk.Continuous("z", 2), [x], "bernoulli")
    model = dk.DBN(first, second.tie("weights", to=first), inputs=[x]).compile()
    first.weights = truth = [[0.5, 0], [0, -0.5]]
    data = [simulated(model.net, 1000)]
    first.weights = np.zeros((2, 2))
    model.fit(data)
    model.save(tmp_path / "model.dbn")
    assert_allclose(dk.load(tmp_path / "model.dbn").net["z"].weights, truth, atol=0.1)
    assert model.free_parameters == 8


def test_extremes_give_a_finite_fit():
    """Counts that are all 0 or too regular, and flags that can be told apart perfectly."""
    data = simulated(plain("poisson"), 60)
    for family, values in (
        ("negative_binomial", np.tile([0, 3], (60, 1))),
        ("gamma", np.tile([0, 3], (60, 1))),
        ("bernoulli", data["x"] > 0),
    ):
        report = plain(family).compile().fit([data | {"y": values}])
        assert report.converged
        assert np.isfinite(report.log_likelihood)


def test_a_value_outside_the_family_is_impossible():
    for family, value, options in (("poisson", 0.5, {}), ("gamma", 0, {"zero": 0})):
        model = plain(family, **options).compile()
        data = simulated(model.net, 5)
        data["y"][3, 1] = value
        assert model.log_likelihood([data]) == -np.inf
        with pytest.raises(dk.DataError, match=r"Step 3 of sequence 0 .* the value of 'y'"):
            model.fit([data])
    assert model.free_parameters == 16


def test_wrong_declarations():
    with pytest.raises(dk.DeclarationError, match=r"must be one of .*'poisson'.* not 'normal'"):
        dk.GLM(y, [x], "normal")
    with pytest.raises(dk.DeclarationError, match="use Softmax"):
        dk.GLM(group, [x], "bernoulli")
    with pytest.raises(dk.DeclarationError, match="`zero` of 'y' has no use"):
        dk.GLM(y, [x], "poisson", zero=0.1)
