"""Standard errors against statsmodels', on the examples that ship with it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_hess3

import dbnkit as dk

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::dbnkit.DbnkitWarning")]


@pytest.fixture
def regressions(pytestconfig):
    pytestconfig.addinivalue_line("markers", "smoke: used by statsmodels' own tests")
    return pytest.importorskip("statsmodels.tsa.regime_switching.tests.test_markov_regression")


@pytest.fixture
def autoregressions(regressions):
    return pytest.importorskip("statsmodels.tsa.regime_switching.tests.test_markov_autoregression")


def agree(ours, theirs):
    ours = np.concatenate([np.ravel(each) for each in ours])
    print(f"largest relative difference: {np.nanmax(abs(ours / theirs - 1)):.1e}")
    assert_allclose(ours, theirs, rtol=1e-3)


def published(case):
    case.setup_class()
    return case.model, case.true["params"]


def switching_regression(reference, params):
    """The same model in dbnkit, with its data."""
    states, inputs = reference.k_regimes, reference.exog[:, 1:]
    coefficients = np.array([params[reference.parameters[k, "exog"]] for k in range(states)])
    variance = params[reference.parameters["variance"]]
    regime = dk.Discrete("regime", states, hidden=True)
    x = [dk.Continuous("x", inputs.shape[1])] if inputs.size else []
    probs = reference.regime_transition_matrix(params)[..., 0].T.clip(1e-12)
    net = dk.DBN(
        dk.Categorical(regime, [regime.prev], probs, initial="stationary"),
        dk.VARGaussian(
            dk.Continuous("y", 1),
            [regime, *x],
            order=0,
            weights=coefficients[:, None, 1:],
            bias=coefficients[:, :1],
            covariance=variance.reshape(-1, 1, 1),
            noise="full" if reference.switching_variance else "tied",
        ),
        inputs=x,
    )
    return net.compile(backend="torch"), [{"y": reference.endog, **({"x": inputs} if x else {})}]


def in_statsmodels_order(errors, reference):
    y = errors["y"]
    variances = y["covariance"][: None if reference.switching_variance else 1]
    return errors["regime"]["probs"].T[:-1], y["bias"], y["weights"][:, 0].T, variances


@pytest.mark.parametrize(
    "case", ["FedFundsConst", "FedFundsConstL1", "FedFundsConstL1Exog", "AreturnsConstL1Variance"]
)
def test_two_regimes(case, regressions):
    reference, params = published(getattr(regressions, f"Test{case}"))
    model, data = switching_regression(reference, params)
    errors = model.standard_errors(data)
    agree(in_statsmodels_order(errors, reference), reference.smooth(params, cov_type="approx").bse)


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization")
def test_three_regimes(regressions):
    reference, _ = published(regressions.TestFedFundsConstL1Exog3)
    result = reference.fit(search_reps=20, rng=np.random.RandomState(1234), maxiter=1000)
    assert result.llf == pytest.approx(-182.27188, abs=1e-3)
    model, data = switching_regression(reference, result.params)
    errors = model.standard_errors(data)
    assert errors["regime"]["probs"].isnan().nonzero().tolist() == [[1, 2]]
    # That probability is 0. statsmodels lets it move both ways, and gets negative variances.
    # Holding it means that its parameters 1 and 4, the rest of the row, move against each other.
    held = np.delete(np.eye(19) - np.outer(np.eye(19)[4], np.eye(19)[1]), 4, axis=1)
    hessian = approx_hess3(
        np.zeros(18), lambda x: reference.loglike(result.params + held @ x), 1e-4
    )
    covariance = held @ np.linalg.inv(-hessian) @ held.T
    agree(in_statsmodels_order(errors, reference), np.sqrt(covariance.diagonal()))


def switching_mean(cpd, params):
    """Set Hamilton's CPD from the means, the variance and the four coefficients."""
    with torch.no_grad():
        cpd.mean.copy_(torch.tensor(params[:2, None]))
        cpd.log_deviation.fill_(np.log(params[2]) / 2)
        cpd.coefficients.copy_(torch.tensor(params[3:, None]))


def test_hamilton(autoregressions):
    reference, params = published(autoregressions.TestHamiltonAR4)
    model = dk.models.hamilton().compile(backend="torch")
    model.net["state"].probs = np.c_[params[:2], 1 - params[:2]]
    switching_mean(model.net["sensors"], params[2:])
    errors = model.standard_errors([{"sensors": autoregressions.rgnp}])
    own = errors["sensors"]
    assert own["mean"][0, 0] == pytest.approx(0.2645, abs=5e-5)
    variance = 2 * params[4] * own["log_deviation"]
    ours = errors["state"]["probs"][:, 0], own["mean"], variance, own["coefficients"]
    agree(ours, reference.smooth(params, cov_type="approx").bse)


@pytest.mark.parametrize(("unit", "level"), [(1e-8, 0), (1e8, 0), (1, 1e7)])
def test_hamilton_in_other_units(unit, level, autoregressions):
    params = published(autoregressions.TestHamiltonAR4)[1]
    model = dk.models.hamilton().compile(backend="torch")
    model.net["state"].probs = np.c_[params[:2], 1 - params[:2]]
    converted = np.r_[params[2:4] * unit + level, params[4] * unit**2, params[5:]]
    switching_mean(model.net["sensors"], converted)
    errors = model.standard_errors([{"sensors": np.array(autoregressions.rgnp) * unit + level}])
    assert errors["sensors"]["mean"][0, 0] / unit == pytest.approx(0.2645, abs=5e-5)


def test_filardos_time_varying_transitions(autoregressions):
    reference, params = published(autoregressions.TestFilardo)
    table = pd.read_csv(Path(autoregressions.current_path, "results", "mar_filardo.csv"))
    state, leading = dk.Discrete("state", 2, hidden=True), dk.Continuous("leading", 1)
    bias, weights = (np.c_[part, [0, 0]] for part in (params[:2], params[2:4]))
    chain = dk.Softmax(state, [state.prev, leading], weights, bias, initial="stationary")
    chain.freeze("weights", "bias", where=[False, True])
    sensors = type(dk.models.hamilton()["sensors"])(dk.Continuous("sensors", 1), state, 4)
    model = dk.DBN(chain, sensors, inputs=[leading]).compile(backend="torch")
    switching_mean(sensors, params[4:])
    data = [{"sensors": table["dlip"].values[1:], "leading": table["dmdlleading"].values[:-1]}]
    assert model.log_likelihood(data).item() == pytest.approx(reference.loglike(params), abs=1e-6)
    errors = model.standard_errors(data)
    chain, own = errors["state"], errors["sensors"]
    variance = 2 * params[6] * own["log_deviation"]
    ours = chain["bias"][:, 0], chain["weights"][..., 0], own["mean"], variance, own["coefficients"]
    agree(ours, reference.smooth(params, cov_type="approx").bse)
