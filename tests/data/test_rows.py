import numpy as np
import pytest

from dbnkit.data import ReadOptions, RowReader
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
