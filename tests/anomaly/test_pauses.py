"""Gaps in time and wild readings, which must not pass for anything else."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dbnkit as dk
from dbnkit.anomaly import Detector
from tests.anomaly.test_events_monitor import pump


@cache
def fleet(pause):
    frames = {f"p{seed}": pump(seed) for seed in range(12)}
    frames["p0"]["time"] += pause * (frames["p0"]["time"] > 30)
    frames["p3"].loc[70, "pressure"] += 300
    return dk.read(frames)


@cache
def fitted(score, pause):
    return Detector(score, phases=2, max_iter=3).fit(fleet(pause))


@pytest.fixture
def detector():
    return fitted("surprise", 0)


@pytest.mark.parametrize("score", ["surprise", "ll", "smm", "var"])
def test_a_pause_is_neither_a_long_run_nor_an_anomaly(score):
    detectors = [fitted(score, pause) for pause in (0, 600)]
    whole, broken = (d.assess(fleet(pause)) for d, pause in zip(detectors, (0, 600), strict=True))
    assert len(broken.steps[0]) == 720
    if score != "smm":
        assert broken.scores.argmax() == 3
        assert broken.scores[3] == pytest.approx(whole.scores[3], rel=0.3)
    if score != "var":
        assert_allclose(*(each.model_.net["duration"].rate[:2] for each in detectors), rtol=0.25)
    assert not broken.flagged[0]


def test_the_monitor_agrees_across_a_pause(detector):
    recordings = fleet(40)[:1]
    monitor, columns = detector.stream(), recordings[0]
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    live = [monitor.update(row) for row in rows]
    assert [status.step for status in live] == list(range(160))
    assert_allclose(
        [status.score for status in live], detector.assess(recordings).steps[0], atol=1e-8
    )


def test_a_wild_reading_is_reported_as_it_was_read(detector):
    frame = pump(20)
    frame.loc[60, "flow"] = -9999
    event = detector.assess({"wild": frame}).events[0]
    assert (event.start, event.channels[0]) == (60, "flow")
    assert event.observed[0] == pytest.approx(-9999)


@pytest.mark.parametrize("size", [12, 10_000])
def test_a_wild_reading_is_reported_and_not_its_echo(size):
    """A wild reading spoils the next prediction. In a smooth signal, that error is the larger."""

    def smooth(sensors):
        return dk.DBN(dk.VARGaussian(dk.Continuous("sensors", sensors), order=2))

    noise = np.random.default_rng(0).normal(size=(21, 200, 1))
    *normal, wild = lfilter([1], [1, -1.7, 0.75], noise, axis=1)
    wild[60] += size
    detector = Detector(model=smooth).fit(normal)
    [errors] = dk.anomaly.prediction_error(
        detector.model_, detector.encoder_.transform(dk.read(wild))
    )
    assert errors.argmax() == 61

    [event] = detector.assess([wild]).events
    assert (event.kind, event.start) == ("spike", 60)
    assert event.observed[0] == pytest.approx(wild[60, 0])


@pytest.mark.parametrize("fill", [3.4028235e38, 1e300])
def test_a_fill_value_is_a_missing_one(detector, fill):
    frames = {"filled": pump(20), "missing": pump(20)}
    frames["filled"].loc[60, "flow"], frames["missing"].loc[60, "flow"] = fill, np.nan
    assert_allclose(*detector.assess(frames).steps)
