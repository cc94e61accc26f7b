"""Clocks without a unit, several clocks, clocks that start again, and those of saved models."""

import warnings

import numpy as np
import pandas as pd
import pytest

from dbnkit.data import ReadOptions, read
from dbnkit.errors import DbnkitWarning

STEPS = np.arange(120)
X = np.random.default_rng(0).normal(size=120)
WHOLE_SECONDS = pd.Timestamp("2023-07-01 12:00") + pd.to_timedelta(STEPS // 5, unit="s")


@pytest.mark.parametrize(("spacing", "unit", "rate"), [(20, "ms", 50), (2500, "us", 400)])
@pytest.mark.parametrize("start", [0, 1_200_000_000])
def test_an_implausible_rate_in_a_guessed_unit_warns(spacing, unit, rate, start):
    table = {"timestamp": start * (unit == "us") + spacing * STEPS, "x": X}
    with pytest.warns(DbnkitWarning, match=f"--time-unit.*{unit} for {rate} Hz"):
        read(table)
    with warnings.catch_warnings(action="error"):
        assert read(table, time_unit=unit).options.rate == rate


@pytest.mark.parametrize("times", [STEPS / 4, STEPS * 600, 1_700_000_000 + STEPS * 20])
def test_a_plausible_rate_does_not_warn(times):
    with warnings.catch_warnings(action="error"):
        assert read({"time": times, "x": X}).options.rate == pytest.approx(1 / np.diff(times)[0])


@pytest.mark.parametrize(
    "fine",
    [{"time_since_boot_ms": STEPS * 200}, {"time": STEPS * 200}, {"uptime": 7e6 + STEPS * 2e5}],
)
def test_the_finest_clock_is_taken_and_another_shows_its_unit(fine):
    recordings = read({"datetime": WHOLE_SECONDS, **fine, "x": X})
    assert (recordings.options.rate, recordings.names) == (5, ["x"])
    np.testing.assert_array_equal(recordings[0]["x"], X)


@pytest.mark.parametrize("time", ["Time", "EST"])
def test_a_clock_in_three_columns(time):
    parts = {"Date (local)": WHOLE_SECONDS.strftime("%Y-%m-%d"), time: WHOLE_SECONDS.strftime("%X")}
    recordings = read({**parts, "ms": STEPS % 5 * 200, "x": X})
    assert (recordings.options.rate, recordings.names, recordings.lengths) == (5, ["x"], [120])


def test_a_lap_time_is_not_the_clock():
    recordings = read({"datetime": WHOLE_SECONDS, "lap time": STEPS % 40 / 5, "x": X})
    assert (recordings.lengths, recordings.names) == ([24], ["x"])


@pytest.mark.parametrize("first", [0, 500])
def test_a_clock_that_starts_again_splits_the_recording(read_text, first):
    times = np.r_[first + STEPS[:70], STEPS[:50]] / 2
    recordings = read_text(pd.DataFrame({"time": times, "x": X}).to_csv(index=False))
    assert recordings.ids == ["flight (part 1)", "flight (part 2)"]
    np.testing.assert_allclose(recordings[1]["x"], X[70:])


def test_a_session_clock_splits_though_a_coarser_one_runs_on():
    wall = WHOLE_SECONDS + pd.to_timedelta(STEPS // 60, unit="h")
    assert read({"gps time": wall, "session time": STEPS % 60 / 5, "x": X}).lengths == [60, 60]


def test_without_a_clock_a_second_header_splits_the_recording(read_text):
    assert read_text("x,y\n.5,.2\n.7,.1\n.3,.4\nx,y\n.1,.1\n.9,.8\n").lengths == [3, 2]


@pytest.mark.parametrize(
    "rows",
    [np.r_[60:120, 0:60], np.r_[0:80, 50:120], np.r_[1:50, 0, 50:120], STEPS[::-1]],
    ids=["blocks swapped", "exports overlap", "one row astray", "newest first"],
)
def test_rows_out_of_order_are_no_restart(rows):
    (recording,) = read({"time": STEPS[rows], "x": X[rows]})
    np.testing.assert_array_equal(recording["x"], X)


def test_a_wandering_clock_gives_each_row_a_step_and_keeps_its_times():
    times = STEPS + 3 * np.sin(STEPS / 20)
    recordings = read({"time": times, "x": X}, rate=1)
    np.testing.assert_array_equal(recordings[0]["x"], X)
    np.testing.assert_allclose(recordings.times[0], times)


def test_a_thinned_file_is_not_filled_with_held_values():
    options = read({"time": STEPS, "x": X}).options
    (recording,) = read({"time": STEPS[::4], "x": X[::4]}, options=options)
    np.testing.assert_array_equal(recording["x"], np.where(STEPS % 4, np.nan, X)[:117])


def test_rows_are_held_if_a_higher_rate_is_asked_for():
    table = {"time": STEPS, "x": X}
    recordings = read(table, rate=2)
    np.testing.assert_array_equal(recordings[0]["x"], X.repeat(2)[:-1])
    np.testing.assert_array_equal(
        read(table, options=recordings.options)[0]["x"], recordings[0]["x"]
    )


def saved_by_the_first_release(**settled):
    names = "id time time_unit day_first height altitude decimal encoding sheet"
    empty = {name: [] for name in ("switches", "exclude", "angles", "radians", "missing")}
    plain = {"sensors": ["x"], "max_gap": 600, "window": "whole", "recorder": "table"}
    return ReadOptions.from_dict(dict.fromkeys(names.split()) | empty | plain | settled)


@pytest.mark.parametrize(
    ("clock", "rate"),
    [
        ({"time (microsecond)": STEPS * 500}, 0.002),
        ({"time_ms": STEPS * 500}, 2),
        ({"ms": STEPS * 9}, None),
    ],
)
def test_an_earlier_model_keeps_its_steps(clock, rate):
    options = ReadOptions.from_dict(saved_by_the_first_release(rate=rate).to_dict())
    np.testing.assert_array_equal(read({**clock, "x": X}, options=options)[0]["x"], X)


def test_an_earlier_model_of_a_long_table_keeps_its_columns():
    table = {"time": STEPS // 2, "tag": ["a", "b"] * 60, "value": X}
    options = saved_by_the_first_release(sensors=["value"], id="tag", rate=1)
    assert read(table, options=options).ids == ["a", "b"]
