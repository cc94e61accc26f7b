"""What real recorders and real faults do to the surprise score, on a simulated rig."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import dbnkit as dk
from dbnkit.anomaly import Detector

CHANNELS = [f"s{i}" for i in range(12)]


def rig(seed, steps=240):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        10 + lfilter([1], [1, -0.3], rng.normal(size=(steps, 12)), axis=0), columns=CHANNELS
    )
    return table.assign(valve=np.where(np.arange(steps) < rng.integers(60, 180), "shut", "open"))


@pytest.fixture(scope="module")
def detector():
    return Detector(phases=1).fit([rig(seed) for seed in range(60)])


def assessed(detector, table):
    """The assessment, once a monitor has given the same scores."""
    with warnings.catch_warnings(action="ignore", category=dk.DbnkitWarning):
        found, monitor = detector.assess(table), detector.stream()
        live = [monitor.update(row).score for row in table.to_dict("records")]
    np.testing.assert_allclose(live, found.steps[0], atol=1e-8)
    return found


def test_an_alarm_lasts_as_long_as_its_fault(detector):
    table = rig(100)
    table.loc[40:159, "s3"] += 4
    found = assessed(detector, table)
    alarm = found.steps[0] > found.threshold
    assert alarm[45:160].all() and not alarm[:40].any() and not alarm[192:].any()


def test_a_fault_that_is_thin_in_every_channel_is_found(detector):
    table = rig(101)
    table.loc[100:163, CHANNELS] = 10 + 1.35 * (table.loc[100:163, CHANNELS] - 10)
    [event, *_] = assessed(detector, table).events
    assert len(event.channels) > 1 and event.start < 130 < event.end


@pytest.mark.parametrize(
    "habit",
    [lambda x: 3 * (x / 3).round(), lambda x: x.to_numpy()[::8].repeat(8)],
    ids=["coarser", "slower"],
)
def test_a_channel_that_is_recorded_otherwise_is_named_and_raises_no_alarm(detector, habit):
    table = rig(102)
    table["s5"] = habit(table["s5"])
    found = assessed(detector, table)
    assert not found.flagged.any()
    [caveat] = found.caveats
    assert "'s5' came more coarsely rounded or less often" in caveat


def test_a_fill_value_holds_no_alarm_on_and_blames_no_other_channel(detector):
    table = rig(103)
    table.loc[100:, "s7"] = -9999
    found = assessed(detector, table)
    assert [(event.channels, event.start) for event in found.events] == [(("s7",), 100)]
    assert (found.steps[0][120:] < found.threshold).all()


def test_a_machine_that_stops_is_no_fill_value():
    detector = Detector(phases=1).fit([rig(seed)[CHANNELS[:2]] + 90 for seed in range(30)])
    table = rig(105)[CHANNELS[:2]] + 90
    table.loc[100:199, "s0"] = 0.0
    found = assessed(detector, table)
    assert (found.steps[0][100:200] > found.threshold).all()


def test_data_unlike_the_training_data_are_said_to_be(detector):
    table = rig(104)
    table[["s1", "s2"]] += 8
    with pytest.warns(dk.DbnkitWarning, match="unlike the training data: 's1', 's2' lay"):
        assert len(detector.assess(table).caveats) == 1
    assert not detector.assess(rig(104)).caveats


def test_a_small_fleet_warns_once_and_still_reports_a_state_that_it_never_saw():
    with pytest.warns(dk.DbnkitWarning, match="too small for a false-alarm rate of 1%.* 2 rec"):
        detector = Detector(phases=1).fit([rig(0), rig(1)])
    with warnings.catch_warnings(action="error"):
        assert "too small" in detector.assess(rig(2)).caveats[0]

    table = rig(2)
    table.loc[200:202, "valve"] = "tripped"
    event = assessed(detector, table).events[0]
    assert event.sentence == "From step 200 to 202, valve was tripped, which training never saw."
    assert detector.stream().update(table.loc[200].to_dict()).channels == ("valve",)
