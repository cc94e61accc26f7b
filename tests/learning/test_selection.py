import inspect
import math

import numpy as np
import pytest
from dbnkit.models import ar_hmm, hmm, sms_var, var
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.learning.selection import FIT_OPTIONS
from tests.networks import observed


@pytest.fixture(scope="module")
def truth():
    net = hmm(3, 1)
    net["state"].probs, net["sensors"].mean = 0.85 * np.eye(3) + 0.05, [0, 4, 8]
    return net


def test_free_parameters():
    assert hmm(3, 2).compile().free_parameters == 2 + 6 + 6 + 9
    assert hmm(3, 2, "diagonal").compile().free_parameters == 2 + 6 + 6 + 6
    assert hmm(3, 2, "tied").compile().free_parameters == 2 + 6 + 6 + 3
    net = sms_var(4, 3, 2)
    assert net.compile().free_parameters == (3 + 8) + 4 + (8 + 24) + 12
    net["phase"].freeze()
    assert net.compile().free_parameters == (3 + 8) + 4 + 12


def test_the_criteria(truth):
    model = truth.compile()
    data = observed(truth, model.sample(2, [30, 20], seed=0))
    deviance = -2 * model.log_likelihood(data).sum().item()
    assert model.aic(data) == pytest.approx(deviance + 2 * 14)
    assert model.bic(data) == pytest.approx(deviance + 14 * math.log(50))


def test_the_table_picks_the_true_number_of_states(truth):
    data = observed(truth, truth.compile().sample(20, 60, seed=0))
    variants = {states: hmm(states, 1) for states in (1, 2, 3, 6)}
    table = dk.compare(variants, data[:10], data[10:], max_iter=30)
    assert table.index[0] == table["bic"].idxmin() == 3
    assert table["held_out"][3] == pytest.approx(table["model"][3](data[10:]).sum().item())
    assert not variants[3]["sensors"].mean.any()


def test_models_of_different_variables_are_not_compared():
    with pytest.raises(dk.DataError, match="model different variables"):
        dk.compare({"all": sms_var(3, 2, 1), "sensors": var(1)}, [{"mode": [0], "sensors": [1]}])


def test_align_undoes_a_relabelling(truth):
    other = hmm(3, 1)
    other["state"].probs, other["sensors"].mean = truth["state"].probs, [8, 0, 4]
    data = observed(truth, truth.compile().sample(3, 60, seed=0))
    order = dk.align(truth.compile(), other.compile(), data, "state")
    assert_allclose(other["sensors"].mean[order], truth["sensors"].mean)


@pytest.fixture(scope="module")
def noise():
    """White noise in units so large that each step left unscored would gain 8 nats."""
    return [{"sensors": each} for each in 1000 * np.random.default_rng(0).normal(size=(10, 30))]


def autoregression(order, driven=False):
    readings = dk.Continuous("sensors", 1)
    return dk.DBN(dk.VARGaussian(readings, [readings.lag(4)] * driven, order))


def test_a_search_finds_the_true_structure(truth, capsys):
    data = observed(truth, truth.compile().sample(10, 60, seed=0))
    choices = {"states": range(2, 5), "order": [0, 1]}
    table = dk.search(
        ar_hmm, iter(data), **choices, sensors=1, max_iter=9, restarts=1, progress=True
    )
    assert list(table.columns[:3]) == ["states", "order", "parameters"]
    assert table.index[0] == tuple(table.iloc[0][["states", "order"]]) == (3, 0)
    assert table["bic"].is_monotonic_increasing and len(table) == 6
    assert max(len(report.history) for report in table["report"]) == 9
    assert "Search" in capsys.readouterr().err


def test_all_variants_are_scored_on_the_same_steps(noise):
    fitted, held_out = [*noise[:7], {"sensors": [1.0, 2.0]}], noise[7:]
    table = dk.search(autoregression, fitted, held_out, order=[0, 2], driven=[False, True])
    assert table["bic"].idxmin() == (0, False) and table["held_out"].is_monotonic_decreasing
    for row in table.itertuples():
        total, held = (
            sum(steps[4:].sum().item() for steps in row.model.log_predictive(data))
            for data in (fitted, held_out)
        )
        assert row.bic == pytest.approx(row.parameters * math.log(7 * 26) - 2 * total)
        assert row.held_out_per_step == pytest.approx(held / (3 * 26))
    assert dk.compare({k: autoregression(k) for k in (3, 0)}, noise).index[0] == 0


def test_variants_of_one_order_have_their_own_criteria(noise):
    [row] = dk.search(autoregression, noise, order=[2]).itertuples()
    assert row.bic == pytest.approx(row.model.bic(noise))


def test_a_variant_that_fails_is_reported(noise):
    labelled = [{**each, "state": np.arange(30) % 2} for each in noise]
    with pytest.warns(dk.DbnkitWarning, match="Left out states=[01]") as caught:
        table = dk.search(hmm, labelled, states=[0, 1, 2], sensors=1, max_iter=2, restarts=1)
    assert len(caught) == 2 and list(table.index) == [2, 0, 1]
    assert list(table["stop"][1:]) == ["failed"] * 2 and table["error"].isna()[2]
    assert "its states are 0 to 0" in table["error"][1]
    with pytest.raises(dk.DataError, match=r"Every variant failed.*states=1.*its states are"):
        dk.search(hmm, labelled, states=[0, 1], sensors=1)


def test_each_fit_of_a_search_has_its_own_checkpoint(noise, tmp_path):
    options = {"sensors": 1, "max_iter": 2, "restarts": 1, "checkpoint": tmp_path / "fit"}
    first, again = (dk.search(hmm, noise, states=[1, 2], **options) for _ in range(2))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.0", "fit.1"]
    assert_allclose(first["bic"], again["bic"])
    with pytest.raises(dk.ModelFileError, match="another fit"):
        dk.search(hmm, noise[1:], states=[1, 2], **options)


def test_a_search_knows_every_option_of_fit():
    options = inspect.signature(dk.Model.fit).parameters.keys() - {"self", "data", "progress"}
    assert options <= FIT_OPTIONS


@pytest.mark.parametrize(
    ("declare", "choices", "message"),
    [
        (hmm(2, 1), {}, "takes a function"),
        (hmm, {"state": [1, 2], "sensors": 1}, "do not suit a function of"),
        (hmm, {"states": [], "sensors": 1}, "no values to try"),
        (lambda model: model, {"model": [1]}, "Rename that choice"),
        (lambda states: None, {"states": [1]}, "must be a DBN or a Model"),
        (lambda states: 1 / 0, {"states": [1]}, "ZeroDivisionError"),
    ],
)
def test_mistakes_in_a_search(noise, declare, choices, message):
    with pytest.raises(dk.DeclarationError, match=message):
        dk.search(declare, noise, **choices)


def test_a_warning_names_its_variant():
    with pytest.warns(dk.DbnkitWarning, match="do not vary.*states=2"):
        dk.search(dk.models.hmm, [{"sensors": np.ones(9)}], states=[2], sensors=1)
