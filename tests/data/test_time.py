import numpy as np
import pandas as pd
import pytest

from dbnkit.data import read
from dbnkit.errors import DataError, TooLargeError

SECONDS = np.array([0, 1, 2, 3, 5, 6])
STAMPS = pd.Series(pd.Timestamp("2024-03-01 23:59:57") + pd.to_timedelta(SECONDS, unit="s"))
EPOCH = 1_709_337_597 + SECONDS
VALUES = SECONDS + 0.5

CLOCKS = {
    "seconds": {"t": SECONDS + 100},
    "named unit": {"Time (ms)": SECONDS * 1000},
    "unit in the singular": {"Time [millisecond]": SECONDS * 1000},
    "unit in mixed case": {"Time_mSec": SECONDS * 1000},
    "unit run on": {"TIMEUS": SECONDS * 10**6},
    "unit alone": {"micros": SECONDS * 10**6},
    "unit in two words": {"elapsed micro-seconds": SECONDS * 10**6},
    "unit in German": {"Zeit in Millisekunden": SECONDS * 1000},
    "changing zone": {
        "time": [f"Sun Nov 03 01:59:5{s} EDT 2024" for s in (7, 8, 9)]
        + [f"Sun Nov 03 01:00:0{s} EST 2024" for s in (0, 2, 3)]
    },
    "first clock unreadable": {"time": list("abcdef"), "device time": STAMPS},
    "date and a time named by its zone": {
        "Log date": STAMPS.dt.strftime("%m/%d/%Y"),
        "PST": STAMPS.dt.time,
    },
    "date unreadable": {"date": "day one", "time": STAMPS.dt.time},
    "loose name": {"sim_time": SECONDS},
    "epoch": {"timestamp": EPOCH},
    "epoch in ms": {"timestamp": EPOCH * 10**3},
    "epoch in ns": {"%time": EPOCH * 10**9},
    "spreadsheet days": {"time": 45352 + (86397 + SECONDS) / 86400},
    "hhmmss": {"utc_time": STAMPS.dt.strftime("%H%M%S")},
    "duration": {"elapsed": pd.to_timedelta(SECONDS + 86398, unit="s")},
    "unnamed dates": {"when": STAMPS},
    "changing offset": {
        "time": [f"2024-10-27T02:59:5{s}+02:00" for s in (7, 8, 9)]
        + [f"2024-10-27T02:00:0{s}+01:00" for s in (0, 2, 3)]
    },
    "date and time": {"Date": STAMPS.dt.strftime("%d/%m/%Y"), "Time": STAMPS.dt.time},
    "date and seconds": {"Date": STAMPS.dt.date, "Time": (86397 + SECONDS) % 86400},
    "minutes and seconds": {"time": [f"07:0{s}.0" for s in SECONDS]},
} | {
    spelling: {"time": STAMPS.dt.strftime(spelling)}
    for spelling in (
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,000",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M:%S",
        "%d %b %Y %H:%M:%S UTC",
        "%d-%b-%Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%H:%M:%S",
        "%H:%M:%S:250",
        "%Y-%m-%d %H:%M:%SZ.125",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%d %H:%M:%S CEST",
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Oslo]",
        "%a %b %d %Y %H:%M:%S GMT-0700 (Pacific Daylight Time)",
    )
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("as_text", [False, True])
def test_spellings_of_time(read_text, clock, as_text):
    frame = pd.DataFrame({**CLOCKS[clock], "x": VALUES})
    recordings = read_text(frame.to_csv(index=False)) if as_text else read(frame)
    assert recordings.names == ["x"]
    assert recordings.times[0].tolist() == list(range(7))
    np.testing.assert_array_equal(recordings[0]["x"], [0.5, 1.5, 2.5, 3.5, np.nan, 5.5, 6.5])


def test_dates_in_a_workbook(tmp_path):
    frame = pd.DataFrame({"date": STAMPS.dt.normalize(), "time": STAMPS.dt.time, "x": VALUES})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    assert read(tmp_path).times[0].tolist() == list(range(7))


def test_day_or_month_first_is_asked_when_it_matters(read_text):
    text = "date,x\n01/01/2024,.5\n02/01/2024,.7\n03/01/2024,.1\n"
    with pytest.raises(DataError, match=r"line 4.*option day_first"):
        read_text(text)
    assert read_text(text, day_first=True).times[0].tolist() == [0, 86400, 172800]
    assert read_text(text, day_first=False).times[0][1] > 27 * 86400


def test_two_numbers_with_a_colon_ask_for_their_unit(read_text):
    text = "time,x\n10:01,.5\n10:02,.7\n"
    with pytest.raises(DataError, match="option time_unit"):
        read_text(text)
    assert [read_text(text, time_unit=unit).times[0][1] for unit in ("s", "min")] == [1, 60]


@pytest.mark.parametrize("times", [["0", "1", "Total"], ["10:00:00", "10:00:01", "Total"]])
def test_a_word_among_times_is_named(read_text, times):
    with pytest.raises(DataError, match="'Total' in column 'time', line 4"):
        read_text("time,x\n" + "".join(f"{time},.5\n" for time in times))


@pytest.mark.parametrize("spelling", ["09:00:0{}Z.{:03}", "09:00:0{}:{}", "9:0:{},{:03}"])
def test_odd_fractions_of_a_second(spelling):
    times = [spelling.format(*divmod(millis, 1000)) for millis in range(0, 2000, 5)]
    recordings = read({"time": times, "x": np.arange(400) / 3})
    assert (recordings.options.rate, recordings.lengths) == (200, [400])


def test_a_few_words_among_times_cost_only_their_rows(read_text):
    rows = [f"10:00:{second:02},{second}.5" for second in range(30)]
    recordings = read_text("\n".join(["time,x", *rows, "Total,450.0\n"]))
    assert recordings[0]["x"].tolist() == [second + 0.5 for second in range(30)]


def test_a_temperature_called_t_is_no_clock():
    temperature = np.random.default_rng(0).normal(20, 1, 50).round(1)
    np.testing.assert_array_equal(read({"T": temperature})[0]["T"], temperature)


def test_the_clock_can_be_ignored():
    recordings = read({"time": SECONDS, "x": VALUES}, time=[])
    assert (recordings.names, recordings.lengths) == (["x"], [6])


@pytest.mark.parametrize("rate", [0.1, 1, 30])
def test_jitter_neither_drops_nor_doubles_a_step(rate):
    rng = np.random.default_rng(1)
    values = rng.normal(size=500)
    recordings = read({"time": (np.arange(500) + rng.uniform(-0.3, 0.3, 500)) / rate, "x": values})
    assert recordings.options.rate == rate
    np.testing.assert_array_equal(recordings[0]["x"], values)


def test_irregular_times_follow_the_signal():
    time = np.cumsum(np.random.default_rng(2).uniform(0.5, 1.5, 400))
    recordings = read({"time": time, "x": time - time[0]})
    assert np.abs(recordings[0]["x"] - recordings.times[0]).max() < 1.5


def test_downsampling_agrees_with_pandas():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        {"x": rng.normal(size=200), "s": rng.integers(3, size=200)},
        pd.date_range("2024-01-01", periods=200, freq="100ms"),
    )
    frame.loc[rng.random(200) < 0.3, "x"] = np.nan
    expected = frame.resample("1s").agg({"x": "mean", "s": "last"})
    (recording,) = read(frame, rate=1)
    np.testing.assert_allclose(recording["x"], expected.x)
    np.testing.assert_array_equal(recording["s"], expected.s)


def test_a_slow_channel_is_held_until_its_next_sample_is_due():
    step = np.arange(48)
    slow = np.where((step % 4 == 0) & (step != 20), step + 0.5, np.nan)
    (recording,) = read({"time": step, "a": step / 7, "b": step / 9, "slow": slow})
    np.testing.assert_array_equal(recording["slow"], slow[::4].repeat(4))


def test_a_channel_with_many_gaps_is_not_taken_for_a_slow_one():
    rng = np.random.default_rng(4)
    gappy = np.where(rng.random(400) < 0.6, np.nan, rng.normal(size=400))
    np.testing.assert_array_equal(read({"time": np.arange(400), "x": gappy})[0]["x"], gappy)


def test_files_at_different_rates_meet_on_one_grid():
    fleet = [{"time": np.arange(0, 8, 1 / rate), "x": np.full(8 * rate, 0.5)} for rate in (1, 4, 1)]
    recordings = read(fleet)
    assert recordings.lengths == [8, 8, 8]
    assert "1: Rows at 4 Hz were brought to 1 Hz." in recordings.notices


@pytest.mark.parametrize(("gap", "missing"), [(300, 300), (10**9, 600)])
def test_a_long_gap_is_never_bridged(gap, missing):
    time = np.r_[0:5, 5 + gap : 10 + gap]
    recordings = read({"time": time, "x": time + 0.5})
    values, times = recordings[0]["x"], recordings.times[0]
    assert np.isnan(values).sum() == missing
    np.testing.assert_array_equal(times[~np.isnan(values)], time)


def test_a_grid_too_fine_to_hold_is_refused():
    with pytest.raises(TooLargeError, match="option rate"):
        read({"time": SECONDS, "x": VALUES}, rate=1e9)


@pytest.mark.parametrize(
    ("name", "period", "low"),
    [("heading", 360, 0), ("psi", 360, -180), ("psi", 2 * np.pi, -np.pi)],
)
def test_angles_are_unwrapped_before_they_are_averaged(name, period, low):
    turning = low + period * (0.9 + np.arange(400) / 173)
    wrapped = (turning - low) % period + low
    (recording,) = read({"time": np.arange(400) / 4, name: wrapped}, rate=1)
    np.testing.assert_allclose(recording[name], turning.reshape(-1, 4).mean(axis=1))


def test_a_spike_is_no_wrap_unless_the_option_says_so():
    values = np.r_[np.linspace(0, 20, 30), 359.0, np.linspace(20, 0, 30)]
    assert read({"x": values})[0]["x"][30] == 359
    assert read({"x": values}, angles="X")[0]["x"][30] == -1


@pytest.mark.parametrize("frequency", ["MS", "QS", "YS"])
def test_calendar_periods_are_one_step_each(frequency):
    values = np.arange(200) / 3
    frame = pd.DataFrame({"x": values}, pd.date_range("1900", periods=200, freq=frequency))
    np.testing.assert_array_equal(read(frame)[0]["x"], values)


def test_a_coarse_clock_averages_its_rows():
    recordings = read({"time": np.arange(40) // 4, "x": np.arange(40) / 2})
    np.testing.assert_array_equal(recordings[0]["x"], np.arange(10) * 2 + 0.75)
