"""What the surprise score finds, and what it leaves alone, on simulated and real recordings."""

import copy

import numpy as np
import pytest
from scipy.signal import lfilter

import dbnkit as dk
from benchmarks import accuracy, labelled, synthetic
from dbnkit.anomaly import Detector, evaluation
from dbnkit.anomaly.surprise import recurrence, signals, training
from dbnkit.storage import archive

WORLD = synthetic.World(seed=50)


@pytest.fixture(scope="module")
def contaminated():
    return WORLD.draw("sensor", 1, normal=90, anomalous=10)


@pytest.fixture(scope="module")
def detector(contaminated):
    return Detector().fit(contaminated.sequences)


def walks(lengths, seed=0):
    """Sequences of two stationary sensors."""
    rng = np.random.default_rng(seed)
    return [{"sensors": lfilter([1], [1, -0.7], rng.normal(size=(n, 2)), axis=0)} for n in lengths]


def test_anomalies_in_the_training_fleet_rank_first(detector, contaminated):
    assert (
        evaluation.auc(contaminated.labels, -detector.score_samples(contaminated.sequences)) > 0.97
    )


@pytest.mark.parametrize(("kind", "least"), [("mode", 0.98), ("phase", 0.9), ("long", 0.9)])
def test_each_kind_is_found_in_fresh_flights(detector, kind, least):
    fresh = WORLD.draw(kind, 2, normal=60, anomalous=20)
    assert evaluation.auc(fresh.labels, -detector.score_samples(fresh.sequences)) > least


def test_a_threshold_means_a_false_alarm_rate(detector):
    fresh = WORLD.draw("mode", 3, normal=400, anomalous=0).sequences
    found = detector.assess(fresh)
    assert found.flagged.mean() <= 0.03
    lax = copy.copy(detector).set_params(false_alarm_rate=0.2).assess(fresh[:1]).threshold
    assert 0.1 < (found.scores > lax).mean() < 0.3


def test_missing_readings_raise_no_alarms(detector):
    fresh = accuracy._with_gaps(WORLD.draw("mode", 4, 60, 0).sequences, 0.03, seed=0)
    for flight in fresh:
        flight["sensors"][50:120, 1] = flight["sensors"][150:160] = np.nan
    assert detector.assess(fresh).flagged.sum() <= 2


def test_the_past_does_not_depend_on_the_future(detector):
    first, other = WORLD.draw("mode", 5, 2, 0).sequences
    spliced = {name: np.concatenate([first[name][:90], other[name]]) for name in first}
    whole, changed = detector.assess([first, spliced]).steps
    np.testing.assert_allclose(changed[:90], whole[:90], atol=1e-9)


def test_scores_do_not_depend_on_how_the_work_is_divided(detector, contaminated, monkeypatch):
    whole = detector.score_samples(contaminated.sequences[-5:])
    monkeypatch.setattr(recurrence, "SLICE", 37)
    monkeypatch.setattr(signals, "GROUP_VALUES", 5000)
    np.testing.assert_allclose(
        detector.score_samples(contaminated.sequences[-5:]), whole, atol=1e-9
    )


def test_a_longer_sequence_is_not_more_anomalous():
    detector = Detector(phases=1).fit(walks([300] * 60))
    scores = -detector.score_samples(walks([150] * 60 + [2400] * 60, seed=1))
    assert 0.35 < evaluation.auc(np.arange(120) >= 60, scores) < 0.65


def test_a_sample_calibrates_a_large_fleet(monkeypatch):
    monkeypatch.setattr(training, "SAMPLE_VALUES", 6 * 100 * 60)
    detector = Detector(phases=1, false_alarm_rate=0.2).fit(walks([100] * 300))
    assert 0.1 < detector.assess(walks([100] * 200, seed=1)).flagged.mean() < 0.35


def test_one_long_recording_is_its_own_fleet():
    [recording] = walks([6000])
    recording["sensors"][4000:4100, 1] += 5
    top = Detector(phases=1).fit([recording]).assess([recording]).events[0]
    assert top.channels[0] == "sensor_1"
    assert abs(top.start - 4000) < 10 and abs(top.end - 4100) < 10


def test_constant_quantised_and_held_channels():
    fleet = [
        {"flat": np.full(300, 7.0), "coarse": (y[:, 0] / 2).round(), "held": y[::4, 1].repeat(4)}
        for y in (each["sensors"] for each in walks([300] * 30))
    ]
    fleet = dk.data.Recordings(fleet)
    with pytest.warns(dk.DbnkitWarning, match="flat"):
        detector = Detector(phases=2, max_iter=10).fit(fleet[:20])
    fleet[29]["flat"][100:103] = 7.5
    found = detector.assess(fleet[20:])
    assert found.flagged[-1] and found.flagged.sum() <= 2
    assert (found.events[0].channels[0], found.events[0].start) == ("flat", 100)


def test_a_saved_detector_scores_the_same(detector, contaminated, tmp_path):
    detector.save(tmp_path / "model.dbn")
    flights = contaminated.sequences[-4:]
    before, after = detector.assess(flights), Detector.load(tmp_path / "model.dbn").assess(flights)
    np.testing.assert_array_equal(after.scores, before.scores)
    assert after.events == before.events
    assert isinstance(dk.load(tmp_path / "model.dbn"), dk.Model)


@pytest.mark.parametrize(
    ("field", "value"),
    [("units", np.ones(3)), ("windows", [1, 4, 16, 10**12]), ("scale", [0] * 4), ("kind", "level")],
)
def test_a_damaged_calibration_is_refused(detector, tmp_path, field, value):
    detector.save(path := tmp_path / "model.dbn")
    document = archive.read(path)
    document["attachments"]["detector"]["method"]["signals"][0][field] = value
    archive.write(path, document)
    with pytest.raises(dk.ModelFileError, match="corrupt"):
        Detector.load(path)


@pytest.mark.parametrize("rate", [0, 1.0, 5, "1%", np.nan])
def test_a_rate_must_be_a_probability(rate):
    with pytest.raises(dk.DeclarationError, match="between 0 and 1"):
        Detector(false_alarm_rate=rate).fit(walks([50]))


@pytest.mark.slow
def test_real_faults_score_well_above_the_papers_var(real_data):
    cases = list(labelled.alfa(real_data / "alfa"))
    rows = {row["score"]: row for row in accuracy.compare(cases, papers=("var",))}
    assert rows["surprise"]["AUC"] > rows["var"]["AUC"] + 0.1


@pytest.mark.slow
def test_no_top_event_of_the_nasa_flights_is_a_dropout(real_data):
    events = list(accuracy.dashlink(real_data / "dashlink"))
    assert len(events) >= 5
    assert not any(event["dropout"] for event in events)
