import numpy as np
import pandas as pd
import pytest

from dbnkit.anomaly.monitor import Status
from dbnkit.cli.monitor import _answers
from dbnkit.data import ReadOptions, RowReader, read
from dbnkit.errors import DataError

OPTIONS = ReadOptions(sensors=["hdg", "x"], switches=["ap"], angles=["hdg"], rate=1, max_gap=10)


def started(options=OPTIONS, header="time,HDG,x,ap"):
    reader = RowReader(options)
    assert reader.read(header + "\n") is None
    return reader


def test_rows_are_spelled_and_unwrapped_as_in_files():
    reader = started(OPTIONS.updated(missing=[-999]), "\ufeff# time;HDG;x;ap")
    lines = ["s;deg;ft;", "0;358;1,5;ON", "", "1;;1.200;", "# mark", "2;2;-999;Alt Hold"]
    np.testing.assert_equal(
        list(filter(None, map(reader.read, lines))),
        [
            {"hdg": 358, "x": 1.5, "ap": 1},
            {"hdg": np.nan, "x": 1200, "ap": None},
            {"hdg": 362, "x": np.nan, "ap": "alt hold"},
        ],
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,170", "2 cells"),
        ("1,170,1,1,1", "5 cells"),
        ("1,170,high,1", "'x' holds 'high'"),
        ('1,170,"1,200",1', "option decimal"),
        ("soon,170,1,1", "'soon'"),
    ],
)
def test_a_malformed_row_leaves_no_trace(line, message):
    reader = started()
    reader.read("0,359,1,1")
    with pytest.raises(DataError, match=f"Line 3: .*{message}"):
        reader.read(line)
    assert reader.read("2,340,2,0") == {"hdg": 340, "x": 2, "ap": 0}
    assert reader.steps == 2


def test_a_header_without_a_channel_names_it():
    reader = RowReader(OPTIONS)
    with pytest.raises(DataError, match="lacks the channel 'x'"):
        reader.read("time,hdg,ap")
    assert reader.columns is None


def test_steps_tell_repeats_and_gaps():
    reader, steps = started(), []
    for time in ("23:59:58", "23:59:59", "23:59:59", "00:00:02", "01:00:00"):
        reader.read(f"{time},1,1,1")
        steps.append(reader.steps)
    assert steps == [1, 1, 0, 3, 11]


def test_a_recorders_dropouts_are_missing():
    options = ReadOptions(sensors=["VRTG", "ABRK"], switches=[], recorder="dashlink")
    reader = started(options, "VRTG,ABRK")
    rows = [reader.read(line) for line in ("1,120", "-3.375,60", "1,66", "1,60", "1,60")]
    np.testing.assert_equal([row["VRTG"] for row in rows], [1, np.nan, 1, 1, 1])
    np.testing.assert_equal([row["ABRK"] for row in rows], [120, np.nan, 66, 60, 60])


def live(text, options):
    """Each row's step and its value of x."""
    reader, step, found = RowReader(options), -1, []
    for line in text.splitlines():
        if row := reader.read(line):
            step += reader.steps
            found.append((step, row["x"]))
    return found


TICKS = np.arange(150)
CLOCKS = {
    "drifts": TICKS * 1.06,
    "wanders": TICKS + 2 * np.sin(TICKS / 15),
    "jitters": TICKS + np.random.default_rng(0).uniform(-0.35, 0.35, 150),
    "stumbles": np.cumsum(np.random.default_rng(1).choice([1, 0.1, 4.4], 150, p=[0.8, 0.1, 0.1])),
    "is slow": TICKS * 3.0,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_rows_fall_in_the_steps_of_their_file(read_text, clock):
    options = read({"time": TICKS, "x": TICKS / 7}).options
    text = pd.DataFrame({"time": CLOCKS[clock], "x": TICKS + 0.5}).to_csv(index=False)
    by_step = pd.DataFrame(live(text, options)).groupby(0)[1].mean()
    whole = read_text(text, options=options)[0]["x"]
    np.testing.assert_array_equal(by_step.reindex(range(len(whole))), whole)
    assert by_step.index[-1] == len(whole) - 1


def test_rows_follow_the_clock_and_unit_that_the_files_showed(read_text):
    stamps = pd.Timestamp("2023-07-01") + pd.to_timedelta(TICKS // 4, unit="s")
    text = pd.DataFrame({"datetime": stamps, "uptime": TICKS * 250, "x": TICKS / 8}).to_csv()
    assert live(text, read_text(text).options) == [(tick, tick / 8) for tick in TICKS]


def test_titles_units_and_a_second_header_are_passed_over(read_text):
    heading = "Mast 4,v2.1,2023\nsec,x,y\nTS,volts,deg C\n,Avg,Max\n"
    text = heading + "0,.5,.1\n1,.7,.3\n" + heading.split("\n", 1)[1] + "2,.2,.4\n"
    options = ReadOptions(sensors=["x", "y"], switches=[], rate=1)
    assert live(text, options) == [(0, 0.5), (1, 0.7), (2, 0.2)]
    assert read_text(text, options=options)[0]["x"].tolist() == [0.5, 0.7, 0.2]


def test_a_clock_that_starts_again_is_told():
    reader, told = started(), []
    for time in (50, 51, 50, 52, 0, 1):
        reader.read(f"{time},1,1,1")
        told.append((reader.steps, reader.restarted))
    assert told == [(1, False), (1, False), (0, False), (1, False), (1, True), (1, False)]


def test_the_command_counts_gaps_and_starts_afresh_with_the_clock():
    class StepCounter:
        step = -1

        def update(self, row):
            self.step += 1
            return Status(self.step, 0.0, False, ())

    lines = ["Rig 7", "time,hdg,x,ap", *(f"{time},1,1,1" for time in ("", 50, 53, 53, 0, 1))]
    answers = _answers(lines, RowReader(OPTIONS.updated(clock="time")), StepCounter)
    assert [answer.get("step", "error") for answer in answers] == ["error", 0, 3, 3, 0, 1]
