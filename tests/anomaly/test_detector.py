import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_outlier_detector
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import dbnkit as dk
from dbnkit.anomaly import Detector
from tests.networks import known_sms_var, observed


@pytest.fixture(scope="module")
def flights():
    net = known_sms_var()
    data = observed(net, net.compile().sample(15, 100, seed=0))
    data[4]["sensors"][50, 0] += 30
    return data


def test_scikit_learns_habits(flights):
    detector = clone(Detector("kl", phases=3, max_iter=5)).set_params(score="ll")
    assert repr(detector) == "Detector(score='ll', phases=3, max_iter=5)"
    with pytest.raises(dk.DbnkitError, match="not fitted"):
        detector.score_samples(flights)
    scores = detector.fit(flights).score_samples(flights)
    assert scores.argmin() == 4
    assert_allclose(detector.assess(flights).scores, -scores)


def test_a_pipeline_ends_in_a_detector(flights):
    def sensors_alone(data):
        return np.array([flight["sensors"] for flight in data])

    detector = Detector(phases=1, max_iter=2)
    pipeline = make_pipeline(FunctionTransformer(sensors_alone), detector)
    assert is_outlier_detector(pipeline)
    with pytest.raises(ValueError, match="not fitted"):
        pipeline.predict(flights)
    labels = pipeline.fit_predict(flights)
    found = detector.assess(sensors_alone(flights))
    assert found.flagged[4] and not found.flagged.all()
    assert labels.tolist() == np.where(found.flagged, -1, 1).tolist()
    assert_allclose(pipeline.decision_function(flights), found.threshold - found.scores)


def test_a_search_finds_the_score_that_sees_the_anomaly(flights):
    labels, folds = np.where(np.arange(15) == 4, -1, 1), [(np.arange(8, 15), np.arange(8))]
    same_modes = [{**flight, "mode": flights[0]["mode"]} for flight in flights]
    grid = {"score": ["smm", "ll"], "phases": np.array([2])}
    search = GridSearchCV(
        Detector(max_iter=2), grid, scoring="roc_auc", cv=folds, error_score="raise"
    ).fit(same_modes, labels)
    assert search.cv_results_["mean_test_score"].tolist() == [0.5, 1]
    assert pickle.loads(pickle.dumps(search)).score_samples(same_modes).argmin() == 4
    with pytest.raises(dk.DeclarationError, match="no threshold"):
        search.predict(flights)


def test_recordings_are_cross_validated(flights):
    def typical(detector, held_out):
        return np.median(detector.score_samples(held_out))

    recordings = dk.read(np.array([flight["sensors"] for flight in flights[:6]]))
    found = cross_val_score(Detector("var"), recordings, scoring=typical, cv=2, error_score="raise")
    assert found[1] == pytest.approx(typical(Detector("var").fit(recordings[:3]), recordings[3:]))


def test_units_do_not_matter(flights):
    rescaled = [{**f, "sensors": f["sensors"] * [1e6, 1, 0.01, 1] + 30_000} for f in flights]
    scores = [Detector("var").fit(data).score_samples(data) for data in (flights, rescaled)]
    assert_allclose(*scores, rtol=1e-6)


def test_an_unseen_mode_has_a_finite_score(flights):
    odd = [{**flights[0], "mode": np.where(np.arange(100) % 30 == 7, 99, flights[0]["mode"])}]
    detector = Detector("smm").fit(flights)
    assert -np.inf < detector.score_samples(odd)[0] < detector.score_samples(flights).min()


def test_a_declared_network_takes_its_own_variables(flights, tmp_path):
    net = known_sms_var()
    detector = Detector("kl", net, max_iter=2).fit(flights)
    expected = dk.anomaly.variance(dk.anomaly.phase_kl(detector.model_, flights))
    assert_allclose(detector.assess(flights).scores, expected)
    assert_allclose(net["sensors"].weights, known_sms_var()["sensors"].weights)

    # Saving the model again keeps the detector that came with it.
    detector.save(tmp_path / "one.dbn")
    dk.load(tmp_path / "one.dbn").save(tmp_path / "two.dbn")
    assert_allclose(Detector.load(tmp_path / "two.dbn").assess(flights).scores, expected)


@pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
def test_automatic_phases_are_those_that_the_model_and_the_data_allow(flights):
    options = {"phases": "auto", "max_iter": 2, "restarts": 1}
    short = [{name: values[:40] for name, values in flights[0].items()}]
    detector = Detector("kl", **options).fit(short)
    assert sorted(detector.search_["phases"]) == [2, 3, 4]
    assert detector.model_.net.variable("phase").size == detector.search_["bic"].idxmin()
    assert Detector("var", **options).fit(flights).search_ is None
