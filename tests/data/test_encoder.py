import json

import numpy as np
import pandas as pd
import pytest

from dbnkit.data import Encoder, Recordings
from dbnkit.errors import DataError, DbnkitWarning, TooLargeError


def fleet(seed, count=6):
    rng = np.random.default_rng(seed)

    def gappy(values, blank):
        return np.where(rng.random(len(values)) < 0.2, blank, values)

    return Recordings(
        (
            {
                "alt": gappy(rng.normal(30_000, 0.01, n), np.nan),
                "speed": gappy(rng.normal(n, 5, n), np.nan),
                "gear": gappy(rng.integers(2, size=n), np.nan),
                "mode": gappy(rng.choice(["hdg", "nav", f"only{seed}"], n), None),
            }
            for n in rng.integers(5, 40, count)
        ),
        switches=["gear", "mode"],
    )


def test_sensors_are_standardised_over_the_whole_fleet():
    recordings = fleet(0)
    pooled = recordings.to_frame()[["alt", "speed"]].to_numpy()
    encoded = np.concatenate(Encoder.fit(recordings).transform(recordings)["sensors"])
    expected = (pooled - np.nanmean(pooled, axis=0)) / np.nanstd(pooled, axis=0)
    np.testing.assert_allclose(encoded, expected, atol=1e-7)


def test_modes_are_the_forward_filled_combinations():
    encoder, recordings = Encoder.fit(fleet(0)), fleet(1)
    unseen = 0
    for recording, encoded in zip(recordings, encoder.transform(recordings), strict=True):
        start = dict(zip(encoder.switches, encoder.initial, strict=True))
        filled = pd.DataFrame(recording)[encoder.switches].ffill().fillna(start)
        assert encoded["mode"].dtype == np.int64
        for states, mode in zip(filled.itertuples(index=False), encoded["mode"], strict=True):
            if states.mode == "only1":
                unseen += 1
                assert mode == encoder.modes - 1 == len(encoder.combinations)
            else:
                assert encoder.combinations[mode] == tuple(states)
    assert unseen


def test_rows_one_by_one_equal_the_batch_after_a_trip_through_json():
    encoder, recordings = Encoder.fit(fleet(0)), fleet(1)
    loaded = Encoder.from_dict(json.loads(json.dumps(encoder.to_dict(), allow_nan=False)))
    for recording, encoded in zip(recordings, encoder.transform(recordings), strict=True):
        stream = loaded.stream()
        steps = [stream.update(row) for row in pd.DataFrame(recording).to_dict("records")]
        np.testing.assert_array_equal([step["sensors"] for step in steps], encoded["sensors"])
        assert [step["mode"] for step in steps] == encoded["mode"].tolist()


def test_the_order_of_recordings_does_not_change_the_modes():
    assert Encoder.fit(fleet(0)).combinations == Encoder.fit(fleet(0)[::-1]).combinations


def test_every_spelling_of_a_state_is_one_mode():
    spellings = [[0, 1], [0.0, 1.0], [False, True], ["OFF", " on"], ["false", "1.0"]]
    recordings = Recordings([{"s": np.array(each)} for each in spellings], switches=["s"])
    encoder = Encoder.fit(recordings)
    assert encoder.combinations == [(0,), (1,)]
    assert [modes.tolist() for modes in encoder.transform(recordings)["mode"]] == [[0, 1]] * 5


def test_a_constant_sensor_is_not_blown_up():
    recordings = Recordings([{"a": np.full(n, 0.999)} for n in (2880, 7)])
    encoder = Encoder.fit(recordings)
    assert encoder.scale.tolist() == [1.0]
    assert encoder.transform(recordings).names == ["sensors"]


def test_faults_name_the_channel():
    with pytest.raises(DataError, match="'speed'"):
        Encoder.fit(fleet(0)).transform(fleet(1).drop("speed"))
    with pytest.raises(DataError, match="'dead' has no values"):
        Encoder.fit(Recordings([{"dead": np.full(3, np.nan)}]))
    with pytest.raises(DataError, match="'word'"):
        Encoder.fit(Recordings([{"word": np.array(["up", "down"])}]))
    with pytest.raises(TooLargeError, match="'busy'"):
        Encoder.fit(Recordings([{"busy": np.arange(10_001)}], switches=["busy"]))


@pytest.mark.parametrize(
    "damage",
    [{"scale": [1.0]}, {"scale": [0.0, 1.0]}, {"centre": "x"}, {"combinations": [[1]]}, {"z": 1}],
)
def test_a_damaged_encoder_is_refused(damage):
    with pytest.raises(DataError, match="damaged"):
        Encoder.from_dict(Encoder.fit(fleet(0)).to_dict() | damage)


def test_a_state_that_training_never_saw_is_named_with_its_steps():
    def recording(states):
        return Recordings([{"door": np.array(states, dtype=object)}], ["a"], switches=["door"])

    encoder = Encoder.fit(recording(["open", "shut"]))
    with pytest.warns(DbnkitWarning, match="a: 'door' was 'jam' in steps 1 to 3, which training"):
        encoder.transform(recording(["open", "jam", None, "jam", "shut"]))
