"""Headers among other rows, long tables, LabVIEW files, and recordings in several files."""

import numpy as np
import pandas as pd
import pytest

from dbnkit.data import read
from dbnkit.errors import DataError, DbnkitWarning

WIDE = pd.DataFrame(
    {
        "time": np.arange(40.0),
        "level": np.random.default_rng(0).normal(size=40).round(2),
        "torque": np.random.default_rng(1).normal(size=40).round(2),
        "pump": ["idle"] * 15 + ["run"] * 25,
    }
)
LONG = WIDE.melt("time", var_name="TagName", value_name="Value")
BODY = WIDE.to_csv(index=False, header=False)


def check(recordings):
    (recording,) = recordings
    assert (recordings.sensors, recordings.switches) == (["level", "torque"], ["pump"])
    for name in recording:
        assert recording[name].tolist() == WIDE[name].tolist()


ABOVE = {
    "block of rows": "Offset,0,4,8\nKind,A,A,B\ntime,level,torque,pump\nBits,all,all,all\n",
    "many settings": "".join(f"setting_{n},{n}\n" for n in range(180)) + "time,level,torque,pump\n",
    "station": "TOA5,Mast,X,77,v2,a.cr,9,T\ntime,level,torque,pump\nTS,mm,N/m,\n,Smp,Avg,Smp\n",
    "many captions": "time,level,torque,pump\n" + "Kind,raw,raw,word\n" * 6,
}


@pytest.mark.parametrize("form", ABOVE)
def test_the_header_is_found_among_other_rows(read_text, form):
    check(read_text(ABOVE[form] + BODY))


def test_the_header_can_be_named(read_text):
    text = "when,ch1,ch2,ch3\ntime,level,torque,pump\n" + BODY
    assert read_text(text).sensors[:2] == ["ch1", "ch2"]
    check(read_text(text, header=2))
    check(read_text(text, sensors="level,torque"))
    assert read_text("1.5,a\n2.5,a\n", header=0).names == ["x_0", "x_1"]
    with pytest.raises(DataError, match="Line 99 is empty"):
        read_text(text, header=99)


def test_a_folder_of_dat_files_names_the_fault_of_each(tmp_path):
    WIDE.to_csv(tmp_path / "a.dat", index=False)
    (tmp_path / "b.dat").write_bytes(b'"TOB3","Mast"\r\n\0\1\2')
    with pytest.warns(DbnkitWarning, match="CardConvert"):
        check(read(tmp_path))


@pytest.mark.parametrize("order", ["time", "TagName"])
@pytest.mark.parametrize("csv", [{}, {"sep": ";"}])
def test_a_long_table_has_a_channel_for_each_tag(read_text, order, csv):
    text = LONG.sort_values(order, kind="stable").to_csv(index=False, **csv)
    recordings = read_text(text.replace(".", ",") if csv else text)
    check(recordings)
    check(read_text(text, options=recordings.options))
    check(read(WIDE, options=recordings.options))


def test_a_tag_may_change_its_case():
    check(read(LONG.assign(TagName=LONG.TagName.mask(LONG.time < 3, LONG.TagName.str.upper()))))


def test_tags_keep_their_units_and_lose_bad_readings():
    table = LONG.assign(Unit=LONG.TagName.map({"level": "m"}), Quality="Good")
    table.loc[3, "Quality"] = "Bad - not connected"
    recordings = read(table)
    assert recordings.units == {"level": "m"}
    assert np.flatnonzero(np.isnan(recordings[0]["level"])).tolist() == [3]


def test_tags_that_are_polled_in_turn_meet_at_their_own_rate():
    rng = np.random.default_rng(2)
    times = np.cumsum(rng.uniform(0.05, 0.15, 1000))
    recordings = read(
        {"seconds": times, "pid": list("abcde") * 200, "value": rng.normal(size=1000)}
    )
    assert recordings.options.rate == pytest.approx(2, rel=0.05)
    assert np.isnan([recordings[0][name] for name in "abcde"]).mean() < 0.01


def test_tags_that_report_at_irregular_times_are_held_between_reports():
    rng = np.random.default_rng(3)
    table = {"time": np.sort(rng.uniform(0, 400, 1200)), "tag": rng.choice(list("abc"), 1200)}
    recordings = read(table | {"value": rng.normal(size=1200)})
    assert recordings.options.rate == pytest.approx(1, rel=0.2)
    assert np.isnan([recordings[0][name] for name in "abc"]).mean() < 0.1


def test_a_state_that_is_written_only_when_it_changes_is_held():
    check(read(LONG[(LONG.TagName != "pump") | LONG.time.isin([0, 15])]))


def test_tags_can_be_named_or_turned_off():
    renamed = LONG.rename(columns={"TagName": "what", "Value": "how much"})
    check(read(renamed, tags="what,how much"))
    numbers = LONG[LONG.TagName != "pump"]
    assert read(numbers, id="TagName").ids == ["level", "torque"]
    assert read(pd.concat([LONG.assign(rig=n) for n in "ab"]), id="rig").ids == ["a", "b"]


def test_a_switch_beside_a_value_is_no_tag():
    recordings = read(
        WIDE[["time", "level", "pump"]].set_axis(["time", "value", "channel"], axis=1)
    )
    assert (recordings.sensors, recordings.switches) == (["value"], ["channel"])


def lvm(times, segments=1, delimiter="\t", mark="."):
    """Four samples to a segment, with no column of times, with one, or with one to a channel."""
    multi = times == "Multi"
    rows = [["LabVIEW Measurement", ""], ["Separator", "Tab" if delimiter == "\t" else "Comma"]]
    rows += [["Decimal_Separator", mark], ["X_Columns", times], ["***End_of_Header***"], [""]]
    for first in range(0, 4 * segments, 4):
        rows += [["Y_Unit_Label", "kN", *[""] * multi, "mm"], ["X0", first / 4, first / 4]]
        rows += [["Delta_X", 0.25, 0.25], ["***End_of_Header***"]]
        rows.append(["X_Value", "Load", *["X_Value"] * multi, "Travel", "Comment"])
        for step in range(first, first + 4):
            time = "" if times == "No" else step / 4
            rows.append([time, step + 1.125, *[time] * multi, step - 0.375, *["ok"] * (step == 0)])
    return "".join(delimiter.join(map(str, row)).replace(".", mark) + "\r\n" for row in rows)


@pytest.mark.parametrize("times", ["No", "One", "Multi"])
@pytest.mark.parametrize("style", [{}, {"delimiter": ","}, {"mark": ","}])
def test_labview_files(read_text, times, style):
    recordings = read_text(lvm(times, 2, **style), "rig.lvm")
    assert (recordings.options.rate, recordings.units) == (4, {"Load": "kN", "Travel": "mm"})
    assert recordings[0]["Load"].tolist() == [step + 1.125 for step in range(8)]
    assert recordings.names == ["Load", "Travel"]


def test_nested_json(read_text):
    line = '{{"t": {0}, "gps": {{"speed": {0}.5}}, "acc": [0.{0}, 1.{0}]}}\n'
    recordings = read_text("".join(map(line.format, range(5))), "a.jsonl")
    assert recordings.sensors == ["acc[0]", "acc[1]", "gps.speed"]
    assert recordings[0]["gps.speed"][-1] == 4.5


def write_parts(folder):
    folder.mkdir()
    for name in ("level", "torque", "pump"):
        part = WIDE[["time", name]].assign(time=WIDE.time + 1000)
        part.to_csv(folder / f"log_{name}.csv", index=False)
    return folder


def test_parts_of_one_recording_are_recognised_and_joined(tmp_path):
    folder = write_parts(tmp_path / "monday")
    (folder / "log_settings.csv").write_text("name,limit\ngain,.5\nbias,.2\n")
    with pytest.warns(DbnkitWarning, match="Skipped"):
        assert any("--join" in notice and "'time'" in notice for notice in read(folder).notices)
    recordings = read(folder, join=True)
    check(recordings)
    assert any("'log_settings' was left out. It has no clock" in n for n in recordings.notices)
    write_parts(tmp_path / "tuesday")
    assert read(tmp_path, options=recordings.options).ids == ["monday", "tuesday"]


def test_parts_meet_on_their_clocks_and_keep_their_columns_apart(tmp_path):
    WIDE[["time", "level"]].to_csv(tmp_path / "log_a.csv", index=False)
    late = WIDE[["time", "torque"]][10:].rename(columns={"torque": "level"})
    late.assign(time=late.time * 1000).rename(columns={"time": "time_ms"}).to_parquet(
        tmp_path / "log_b.parquet", index=False
    )
    (recording,) = read(tmp_path, join=True)
    np.testing.assert_array_equal(recording["a.level"], WIDE.level)
    np.testing.assert_array_equal(recording["b.level"], WIDE.torque.where(WIDE.time >= 10))


def test_files_that_follow_each_other_are_continued():
    check(read([WIDE[25:], WIDE[:25]], join=True))


def test_what_cannot_be_joined_says_why(tmp_path):
    apart = [WIDE[["time", "level"]], WIDE[["time", "torque"]].assign(time=WIDE.time + 99)]
    with pytest.raises(DataError, match="cover different times"):
        read(apart, join=True)
    with pytest.raises(DataError, match="Leave out the cache"):
        read(write_parts(tmp_path / "a"), join=True, cache=tmp_path / "cache")
