"""The simulator, judged from its recordings alone, as an analyst would judge real flights."""

import dataclasses
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from dbnkit.errors import DataError, TooLargeError
from dbnkit.flights.simulator import EVENTS, fleet, simulate

EACH, NORMAL = 4, 140
FEET_A_SECOND = 1.68781  # in a knot
GRAVITY = 32.174


@pytest.fixture(scope="module")
def simulated():
    return simulate(NORMAL + EACH * len(EVENTS), events=dict.fromkeys(EVENTS, EACH), seed=0)


@pytest.fixture(scope="module")
def flights(simulated):
    return dict(zip(simulated.recordings.ids, map(unpack, simulated.recordings), strict=True))


@pytest.fixture(scope="module")
def normal(simulated, flights):
    return [f for f, label in zip(flights.values(), simulated.labels, strict=True) if not label]


def unpack(recording):
    """A flight's channels as attributes, with its height and the seconds since its touchdown."""
    f = SimpleNamespace(**{name: column.astype(float) for name, column in recording.items()})
    f.height = f.ALT - f.ALT[-1]
    f.touchdown = f.ON_GROUND.argmax()
    f.clock = np.arange(len(f.ALT)) - f.touchdown
    f.airborne = f.clock < 0
    f.final = (f.height > 300) & (f.height < 1000)
    f.landed_at = f.CAS[f.touchdown]
    return f


def count(flags, seconds):
    """How many of the last `seconds` steps are flagged, at each step."""
    return np.convolve(flags, np.ones(seconds))[: len(flags)]


def change(channel):
    return np.diff(channel, prepend=channel[0])


def speed_lost(f):
    return np.median(f.CAS[f.final]) - f.CAS


# For each kind of event, the steps at which an exceedance rule would flag it.
RULES = {
    "go_around": lambda f: (f.IVV > 1200) & (f.height < 1500) & (f.N1_1 > 85) & (f.GEAR_DOWN == 0),
    "high_speed_in_approach": lambda f: count(f.final & (f.CAS > 135) & (f.PTCH < -4), 30) >= 25,
    "fast_approach": lambda f: (f.CAS > 222) & (f.LOCALIZER_MODE == 1) & (f.FLAP < 200),
    "high_rate_of_descent": lambda f: f.final & (f.IVV < -1350),
    "glideslope_deviation": lambda f: (f.height < 2000) & (f.GLS > 0.1) & (f.HEADING_MODE == 1),
    "low_path": lambda f: count(f.final & (f.GLS < -0.13), 20) == 20,
    "bank_cycling": lambda f: (
        (f.height < 1500) & (count(f.ROLL > 8, 24) > 2) & (count(f.ROLL < -8, 24) > 2)
    ),
    "flaps_retracted": lambda f: (change(f.FLAP) < -30) & (f.IVV < 0),
    "late_gear": lambda f: f.final & (f.GEAR_DOWN == 0),
    "low_speed_at_touchdown": lambda f: (f.clock == -5) & (count(speed_lost(f) > 8, 8) >= 6),
    "high_pitch_at_touchdown": lambda f: (abs(f.clock) <= 1) & (f.PTCH > 5.5),
    "bounced_landing": lambda f: (f.clock > 0) & (f.ON_GROUND == 0) & (f.VRTG[f.touchdown] > 1.6),
    "delayed_braking": lambda f: (f.clock == 12) & (f.WHEEL_BRAKES == 0) & (f.LONG > -0.13),
    "unusual_switching": lambda f: count(abs(change(f.AUTOPILOT)), 36) >= 5,
    "autothrottle_blip": lambda f: (change(f.AUTOTHROTTLE) > 0) & (f.N1_1 > 42),
    "flight_director_off": lambda f: count(f.FLIGHT_DIRECTOR == 0, 150) == 150,
}


def test_a_fleet_has_the_promised_shape(simulated):
    recordings = simulated.recordings
    assert len(recordings) == NORMAL + EACH * len(EVENTS)
    assert (len(recordings.sensors), len(recordings.switches)) == (31, 18)
    assert list(recordings.units) == recordings.sensors
    for recording in recordings:
        (shape,) = {column.shape for column in recording.values()}
        assert 600 <= shape[0] <= 1500
        assert all(np.isfinite(recording[name]).all() for name in recordings.sensors)
    for name in recordings.switches:
        assert set(np.unique(np.concatenate(recordings[name]))) == {0, 1}


def test_labels_match_the_events_and_ids_give_nothing_away(simulated):
    ids = simulated.recordings.ids
    assert ids == [f"simulated-{i:05d}" for i in range(len(ids))]
    assert Counter(event.kind for event in simulated.events) == dict.fromkeys(EVENTS, EACH)
    assert [ids[i] for i in np.flatnonzero(simulated.labels)] == [e.id for e in simulated.events]
    assert all(part.any() and not part.all() for part in np.array_split(simulated.labels, 4))
    with pytest.raises(dataclasses.FrozenInstanceError):
        simulated.events[0].start = 0


def test_every_flight_descends_from_10000_ft_and_lands_configured(flights):
    for f in flights.values():
        assert 9950 < f.ALT[0] < 10_005
        assert f.ON_GROUND[-20:].all()
        assert abs(f.RALT[f.touchdown]) < 5
        assert abs(f.LOC[f.touchdown]) < 0.03  # 18 m from the centre line
        assert f.GEAR_DOWN[f.touchdown - 10 :].all()
        assert f.FLAP[f.touchdown] > 3600
        assert f.GS[-1] < f.GS[f.touchdown] - 25


def test_altitude_is_the_integral_of_vertical_speed(flights):
    for f in flights.values():
        climbed = cumulative_trapezoid(f.IVV / 60, initial=0)
        assert np.abs(f.ALT - f.ALT[0] - climbed).max() < 30


def test_vertical_speed_answers_to_the_accelerometers(normal):
    for f in normal:
        pitch, roll = np.radians(f.PTCH), np.radians(f.ROLL)
        upward = (f.VRTG * np.cos(roll) - f.LATG * np.sin(roll)) * np.cos(pitch)
        felt = (upward + f.LONG * np.sin(pitch) - 1) * GRAVITY
        seen = np.gradient(f.IVV / 60)
        assert np.corrcoef(felt[f.airborne][:-1], seen[f.airborne][:-1])[0, 1] > 0.8


def test_pitch_is_angle_of_attack_plus_flight_path(normal):
    for f in normal:
        path = np.degrees(np.arcsin(f.IVV / 60 / (f.TAS * FEET_A_SECOND)))
        assert np.std((f.PTCH - f.AOAC - path)[f.airborne]) < 0.8


def test_airspeeds_ground_speed_and_wind_agree(normal):
    for f in normal:
        assert np.all(np.abs(f.GS - f.TAS) < f.WS + 10)
        assert 1.1 < f.TAS[0] / f.CAS[0] < 1.22
        assert 610 < f.TAS[0] / f.MACH[0] < 665  # the speed of sound, in knots


def test_normal_flights_are_stable_and_within_limits(normal):
    for f in normal:
        assert f.CAS.max() < 260
        assert f.CAS[f.FLAP > 200].max() < 220
        assert np.abs(f.ROLL).max() < 33
        assert 0.7 < f.VRTG.min() < f.VRTG.max() < 1.55
        assert f.LANDING_FLAPS[f.final].all()
        assert np.abs(f.GLS[f.final]).max() < 0.175  # two dots
        assert 100 < f.landed_at < 137


def test_normal_flights_differ(simulated, normal):
    assert np.ptp([len(f.ALT) for f in normal]) > 400
    assert np.ptp([f.height[f.GEAR_DOWN.argmax()] for f in normal]) > 1000
    assert np.ptp([f.height[f.AUTOPILOT.argmin()] for f in normal]) > 3000
    switches = simulated.recordings.switches
    codes = [sum(getattr(f, name) * 2**bit for bit, name in enumerate(switches)) for f in normal]
    assert 100 < len(np.unique(np.concatenate(codes))) < 700


@pytest.mark.parametrize("kind", EVENTS)
def test_an_event_shows_when_its_label_says(simulated, flights, kind):
    events = [event for event in simulated.events if event.kind == kind]
    assert len(events) == EACH
    for event in events:
        f = flights[event.id]
        flagged = RULES[kind](f)
        assert 0 < event.start < event.end <= len(flagged)
        assert flagged[event.start : event.end + 1].any()
        assert not flagged[: event.start].any()
        assert set(event.channels) <= set(simulated.recordings[0])


@pytest.mark.parametrize("kind", EVENTS)
def test_normal_flights_do_not_have_the_event(normal, kind):
    assert not any(RULES[kind](f).any() for f in normal)


def test_the_blip_pushes_the_aircraft_forward(simulated, flights):
    for event in (event for event in simulated.events if event.kind == "autothrottle_blip"):
        f = flights[event.id]
        assert 2 <= event.end - event.start <= 5
        assert not f.AUTOTHROTTLE[event.start : event.end].any()
        assert f.N1_1[event.end] > f.N1_1[event.start - 1] + 7
        assert f.FF_1[event.end] > f.FF_1[event.start - 1] + 50


@pytest.mark.slow
def test_the_seed_alone_decides_the_fleet():
    state = np.random.get_state()
    first, again, other = (simulate(1, seed=seed).recordings[0] for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    assert not np.array_equal(first["CAS"][:600], other["CAS"][:600])
    np.testing.assert_equal(np.random.get_state(), state)


def test_batches_and_second_attempts_keep_each_event_with_its_flight(monkeypatch):
    sizes = []

    def fly(kinds, rng):
        sizes.append(len(kinds))
        for kind in kinds:
            columns = {name: np.full(3, bool(kind)) for name in [*fleet.SENSORS, *fleet.SWITCHES]}
            yield fleet.Flight(columns, (1, 2) if kind else None) if rng.random() < 0.6 else None

    monkeypatch.setattr(fleet, "fly", fly)
    monkeypatch.setattr(fleet, "_BATCH", 8)
    result = simulate(30, events={"low_path": 9})
    assert max(sizes) == 8
    assert sum(sizes) > 30
    assert result.labels.sum() == 9
    assert [column[0] for column in result.recordings["GLS"]] == result.labels.tolist()


def test_torch_is_not_imported():
    code = "import sys, dbnkit.flights.simulator; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n": 0}, DataError, "n is 0. Give a whole number, 1 or more"),
        ({"n": 2.5}, DataError, "n is 2.5"),
        ({"n": 10**7}, TooLargeError, "smaller fleets"),
        ({"n": 5, "seed": -1}, DataError, "seed is -1"),
        ({"n": 5, "events": ["go_around"]}, DataError, "Map each kind to a number"),
        ({"n": 5, "events": {"go-around": 1}}, DataError, "Choose from go_around"),
        ({"n": 5, "events": {"go_around": 0.1}}, DataError, r"events\['go_around'\] is 0.1"),
        ({"n": 5, "events": {"go_around": 3, "low_path": 3}}, DataError, "6 events do not fit"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        simulate(**arguments)
