import json

import numpy as np
import pandas as pd
import pytest

from dbnkit.data import ReadOptions, describe, read
from dbnkit.errors import DataError


def flight(seed, steps=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "n": np.arange(steps),
            "time": np.arange(steps) / 2,
            "date": "2024-03-01",
            "registration": f"N{seed}",
            "pilot_id": 4,
            "x_10": rng.normal(size=steps),
            "x_2": rng.integers(1000, size=steps),
            "heading": (350 + np.arange(steps)) % 360,
            "vmode": rng.choice([0, 4, 11], steps),
            "flap": rng.choice(["Up", "Landing"], steps),
            "remark": [f"note {step} of {seed}" for step in range(steps)],
            "spare": np.nan,
            "is_anomaly": rng.integers(2, size=steps),
        }
    )


@pytest.fixture(scope="module")
def fleet():
    return read([flight(seed) for seed in range(3)])


def test_roles_are_inferred_and_everything_left_out_is_explained(fleet):
    assert fleet.sensors == ["heading", "x_2", "x_10"]
    assert fleet.switches == ["flap", "vmode"]
    assert "Time is read from 'date', 'time'." in fleet.notices
    assert {notice for notice in fleet.notices if notice.startswith("Left out")} == {
        "Left out 'n': an index.",
        "Left out 'pilot_id', 'registration': an id.",
        "Left out 'remark': free text.",
        "Left out 'spare': empty.",
        "Left out 'is_anomaly': a label, which would give the answer away.",
    }


def test_given_roles_win():
    recordings = read(flight(0), sensors="VMODE, x_10", switches=["is_anomaly"])
    assert recordings.names == ["VMODE", "x_10", "is_anomaly"]
    assert read(flight(0), sensors=["x_2"], switches=[]).names == ["x_2"]
    assert "x_2" not in read(flight(0), exclude=["X_2"]).names


def test_excluding_a_misspelt_column_is_noticed():
    assert "There is no column 'x_3' to exclude." in read(flight(0), exclude="x_3").notices


def test_a_stuck_sensor_beside_commands_is_still_the_sensor():
    recordings = read({"level": np.full(40, -1.0), "command": np.arange(40) % 2})
    assert (recordings.sensors, recordings.switches) == (["level"], ["command"])


def test_a_switch_has_one_type_in_all_recordings():
    recordings = read([{"s": ["on", "off"]}, {"s": ["armed", "1"]}])
    assert [states.tolist() for states in recordings["s"]] == [[1, 0], ["armed", 1]]
    assert {states.dtype for states in recordings["s"]} == {np.dtype(object)}


def test_saved_options_read_new_files_in_the_same_way(fleet):
    saved = ReadOptions.from_dict(json.loads(json.dumps(fleet.options.to_dict())))
    assert saved == fleet.options
    other = flight(9).assign(x_2=1, time=np.arange(60) / 4, new=0.5).rename(columns=str.upper)
    recordings = read(other, options=saved)
    assert (recordings.options, recordings.names) == (saved, fleet.names)
    np.testing.assert_array_equal(recordings[0]["heading"], 350.5 + np.arange(0, 60, 2))


@pytest.mark.parametrize("table", ["", "[fit]\nphases = 3\n[read]\n"])
def test_options_from_toml(tmp_path, table):
    path = tmp_path / "fleet.toml"
    path.write_text(table + 'sensors = ["x_2", "x_10"]\nrate = 1\nmax-gap = 5\n')
    recordings = read(flight(0), options=path, switches=["x_2"])
    assert (recordings.sensors, recordings.switches) == (["x_10"], ["x_2"])
    assert (recordings.lengths, recordings.options.max_gap) == ([30], 5)


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("sensor = ['a']", "Did you mean 'sensors'"),
        ("rate = -1", "rate must be a positive"),
        ("rate = 'fast'", "rate must be a positive"),
        ("window = 'landing'", "one of 'whole'"),
        ("window = 'whole'\nheight = 500", "height needs"),
        ("sensors = [1]", "list of names"),
        ("sensors = ['a']\nswitches = ['a']", "'a' is named twice"),
        ("encoding = 'klingon'", "name of an encoding"),
        ("rate = ", "not TOML"),
    ],
)
def test_bad_options_name_the_file_and_the_fault(tmp_path, toml, message):
    (tmp_path / "bad.toml").write_text(toml)
    with pytest.raises(DataError, match=f"bad.toml.*{message}"):
        ReadOptions.from_toml(tmp_path / "bad.toml")


def test_describe():
    frame = flight(0, 20)[["time", "flap"]].assign(**{"x\x1b[2J": [np.nan, *np.arange(19) / 2]})
    lines = [line.split() for line in describe(read(frame)).splitlines()]
    assert ["Rate", "2", "Hz"] in lines
    assert ["Window", "the", "whole", "recording"] in lines
    assert ["x\\x1b[2J", "sensor", "5.0%", "0", "to", "9"] in lines
    assert ["flap", "switch", "0.0%", "landing,", "up"] in lines


STEPS = np.arange(80)
NOISE = np.random.default_rng(0).normal(size=80)
COARSE = 30 - STEPS // 25


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("Tank (L)", COARSE, "sensor"),
        ("coolant [°C]", COARSE, "sensor"),
        ("battery_percent", COARSE, "sensor"),
        ("OilTemp", COARSE, "sensor"),
        ("Injection time (ms)", NOISE + 9, "sensor"),
        ("particle count", np.abs(NOISE * 99).round(), "sensor"),
        ("temperature anomaly", NOISE, "sensor"),
        ("angle of attack", NOISE, "sensor"),
        ("Gear (enum)", COARSE, "switch"),
        ("relay[2]", STEPS // 40, "switch"),
        ("error_count", STEPS // 30, "switch"),
        ("Engine run time (s)", np.minimum(STEPS, 50) + 0.5, "a timer"),
        ("Hobbs", 812.3 + STEPS // 50 / 10, "a timer"),
        ("time remaining", 900 - STEPS // 3, "a timer"),
        ("gyro_timestamp", NOISE, "a time"),
        ("serviced", np.where(STEPS < 99, "03/04/2023", ""), "a time"),
        ("Month", 3 + STEPS // 50, "a time"),
        ("RecNum", 7000 + STEPS, "a counter"),
        ("packetCounter", (STEPS * 3) % 64, "a counter"),
        ("n2", 500 + 8 * STEPS, "it rises steadily"),
        ("message", np.where(STEPS == 9, "Low battery", ""), "free text"),
        (
            "tip",
            np.where(STEPS % 9, "Wind is strong, so fly low", "Home point has been set"),
            "free text",
        ),
        ("changepoint", STEPS == 30, "a label"),
        ("Normal/Attack", np.where(STEPS < 30, "Normal", "Attack"), "a label"),
        ("activity_label", STEPS // 30, "a label"),
        (
            "radio",
            [f"{n:.2f}" + " RX" * (n > 0.5) for n in NOISE.tolist()],
            "it mixes numbers and words",
        ),
    ],
)
def test_the_role_of_a_column(name, values, role):
    recordings = read({"time": STEPS, "x": NOISE, name: values})
    if role in ("sensor", "switch"):
        assert name in (recordings.sensors if role == "sensor" else recordings.switches)
    else:
        assert recordings.names == ["x"]
        assert any(notice.startswith(f"Left out {name!r}: {role}") for notice in recordings.notices)


def test_a_unit_in_the_row_of_units_makes_a_sensor(read_text):
    rows = "".join(f"{x},{level}\n" for x, level in zip(NOISE, COARSE, strict=True))
    assert read_text(f"x,tank\nV,gal\n{rows}").switches == []


@pytest.mark.parametrize("name", ["WndDr", "WD_10m", "winddir", "Dir80m", "Wind Direction (deg)"])
def test_a_wind_direction_wraps(name):
    veering = 350 + 15 * NOISE
    np.testing.assert_allclose(read({name: veering % 360})[0][name], veering)
    assert read({f"{name} std": np.abs(NOISE) * 20}).options.angles == ()


def test_a_few_odd_cells_are_missing_with_a_notice():
    recordings = read({"x": np.where(STEPS % 40 == 7, "Comm Fail", NOISE.astype(str))})
    np.testing.assert_array_equal(recordings[0]["x"], np.where(STEPS % 40 == 7, np.nan, NOISE))
    assert any("'Comm Fail' in row 8" in n and "2 in all" in n for n in recordings.notices)


def test_a_name_that_two_columns_have_is_left_out_unless_it_is_asked_for(read_text):
    text = "x,y,y\n.5,.1,.2\n.7,.3,.4\n"
    assert read_text(text).names == ["x"]
    with pytest.raises(DataError, match="2 columns are named 'y'"):
        read_text(text, sensors="x,y")


def test_a_fill_value_is_pointed_out():
    notices = read({"x": np.where(STEPS == 5, -999, NOISE)}).notices
    assert any("reads -999" in notice and "option missing" in notice for notice in notices)


def test_a_word_in_one_sequence_does_not_trouble_the_others():
    cells = np.where(STEPS == 70, "ERR", NOISE.astype(str))
    assert read({"run": STEPS // 20, "x": cells}, id="run").lengths == [20] * 4
