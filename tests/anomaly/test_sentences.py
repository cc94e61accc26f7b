"""Events say how far out a value was, against spreads that the simulated data are known to have."""

import numpy as np
import pytest

from dbnkit.anomaly import Detector, Event
from dbnkit.data import Recordings

NOISE = 0.5


def pumps(count, seed):
    rng = np.random.default_rng(seed)
    return [
        {"flow": 50 + rng.normal(size=300), "supply": 24 + NOISE * rng.normal(size=300)}
        for _ in range(count)
    ]


@pytest.fixture(scope="module")
def events():
    detector = Detector(phases=1).fit(Recordings(pumps(60, 0)))
    spike, shift, erratic, steady, _ = faulty = pumps(5, 1)
    spike["supply"][150] = 24 + 10 * NOISE
    shift["supply"][200:264] -= 1.5 * NOISE
    erratic["supply"][200:264] = 24 + 3 * (erratic["supply"][200:264] - 24)
    steady["supply"][200:] = 24.0
    times = [3600 + np.arange(300) / 2] * 5
    ids = ["spike", "shift", "erratic", "steady", "sound"]
    found = detector.assess(Recordings(faulty, ids, units={"supply": "V"}, times=times))
    return {event.id: event for event in reversed(found.events)}


def test_a_spike_is_measured_against_the_noise_of_one_reading(events):
    event = events["spike"]
    assert event.gaps[0] == pytest.approx(10 * NOISE, rel=0.05)
    assert event.spreads[0] == pytest.approx(NOISE, rel=0.2)
    assert event.sentence.startswith("At 1:01:15 into the recording (step 150), supply ")


def test_a_shift_is_measured_against_the_noise_of_a_mean(events):
    event = events["shift"]
    assert event.kind in ("level", "drift") and event.units[0] == "V"
    assert event.gaps[0] == pytest.approx(1.5 * NOISE, rel=0.25)
    assert event.spreads[0] == pytest.approx(NOISE / np.sqrt(event.end - event.start), rel=0.3)
    assert " V below the " in event.sentence and "for a stretch this long" in event.sentence


@pytest.mark.parametrize(
    ("name", "kind", "factor"), [("erratic", "noise", 3), ("steady", "steady", 0)]
)
def test_a_change_of_noise_gives_both_sizes(events, name, kind, factor):
    event = events[name]
    assert event.kind == kind
    assert event.spreads[0] == pytest.approx(NOISE, rel=0.2)
    assert event.gaps[0] / event.spreads[0] == pytest.approx(factor, abs=0.6)


def test_close_values_are_told_apart_by_their_gap():
    values = ("GLS",), (0.573,), (0.5749,), (0.0019,), (0.0002,), ("dots",), (61.0, 75.5)
    assert Event("a", 61, 91, 70, 9.0, "drift", *values).sentence == (
        "From 1:01 to 1:15.50 into the recording (steps 61 to 90), GLS averaged 0.573 dots: "
        "0.0019 dots below the predicted 0.5749 dots. That is 9.5 times the usual 0.0002 dots for "
        "a stretch this long."
    )
