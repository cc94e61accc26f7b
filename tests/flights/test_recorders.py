"""Recorder formats and windows, on flights whose events are known to the second."""

import csv
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

from dbnkit.data import read
from dbnkit.errors import DataError, DbnkitWarning

SECONDS = 400
# Take-off at 20 s, down through 10,000 ft at 110 s and again at 160 s, a go-around at 250 s,
# touchdown at 350 s.
PROFILE = {0: 500, 20: 500, 80: 13000, 110: 10000, 125: 9000, 150: 11000, 160: 10000}
PROFILE |= {250: 700, 280: 3000, 350: 500, SECONDS: 500}


def dashlink(profile=PROFILE, touchdown=350):
    """Each channel's samples and rate."""
    second = np.arange(SECONDS)
    altitude = np.interp(np.arange(0, SECONDS, 0.25), list(profile), list(profile.values()))
    load = np.ones(8 * SECONDS)
    load[8 * 200 + 3] = load[8 * 210 : 8 * 211] = -3.375
    brake = np.full(SECONDS, 120.0)
    brake[180], brake[300:305] = 60, [90, 64, 60, 60, 90]
    airborne = (second >= 20) & (second < touchdown) | (second == touchdown + 1)
    return {
        "ALT": (altitude.astype(np.uint16), 4),
        "VRTG": (load, 8),
        "ABRK": (brake, 1),
        "TH": ((2.0 * np.arange(0, SECONDS, 0.25) + 180) % 360 - 180, 4),
        "SAT": (np.arange(0.5, SECONDS, 4), 0.25),
        "LGDN": ((second < 300).astype(np.uint8), 1),
        "WOW": (airborne.astype(np.uint8), 1),
    }


def mat(channels):
    stream = io.BytesIO()
    structs = {
        name: {"data": data[:, None], "Rate": rate, "Units": "", "Description": name}
        for name, (data, rate) in channels.items()
    }
    scipy.io.savemat(stream, structs, do_compression=True)
    return stream.getvalue()


def frame(channels):
    columns = {
        name: pd.Series(data, np.arange(len(data)) / rate, dtype=float)
        for name, (data, rate) in channels.items()
    }
    columns["WOW"] = columns["WOW"].map({0: "GROUND", 1: "AIR"})
    return pd.DataFrame(columns).rename_axis("time").reset_index()


@pytest.fixture
def fleet(tmp_path):
    (tmp_path / "a.mat").write_bytes(mat(dashlink()))
    frame(dashlink()).to_parquet(tmp_path / "b.parquet")
    frame(dashlink()).to_csv(tmp_path / "c.csv", index=False)
    with zipfile.ZipFile(tmp_path / "Tail_1_1.zip", "w") as archive:
        archive.writestr("d.mat", mat(dashlink()))
    return tmp_path


def test_dashlink_files_need_no_options(fleet):
    recordings = read(fleet)
    assert sorted(recordings.ids) == ["a", "b", "c", "d"]
    assert (recordings.sensors, recordings.switches) == (["ALT", "VRTG", "ABRK"], ["LGDN"])
    altitude = dashlink()["ALT"][0].reshape(-1, 4).mean(axis=1)
    for flight, times in zip(recordings, recordings.times, strict=True):
        assert times.tolist() == list(range(160, 350))
        np.testing.assert_array_equal(flight["ALT"], altitude[160:350])
        np.testing.assert_array_equal(flight["VRTG"], np.where(times == 210, np.nan, 1))
        np.testing.assert_array_equal(flight["LGDN"], times < 300)
        assert times[np.isnan(flight["ABRK"])].tolist() == [180]


def test_other_dashlink_channels_are_unwrapped_and_held(fleet):
    for flight in read(fleet, sensors=["TH", "SAT"]):
        np.testing.assert_allclose(flight["TH"], 2 * np.arange(160, 350) + 0.75 - 360)
        np.testing.assert_array_equal(flight["SAT"], np.arange(160, 350) // 4 * 4 + 0.5)


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [({"window": "whole"}, 0, 399), ({"window": "flight"}, 20, 349), ({"height": 2000}, 308, 349)],
)
def test_the_window_can_be_set(options, first, last):
    assert read(frame(dashlink()), **options).times[0][[0, -1]].tolist() == [first, last]


def test_a_spike_in_the_altitude_does_not_cut_the_approach():
    channels = dashlink()
    channels["ALT"][0][4 * 320 : 4 * 321] = 65535
    assert read(frame(channels)).times[0][0] == 160


def test_a_low_flight_starts_where_it_leaves_its_cruise():
    recordings = read(frame(dashlink({20: 500, 100: 5500, 250: 5500, 350: 500})))
    assert recordings.times[0][0] == 254
    assert "stays below 10,000" in recordings.notices[-1]


@pytest.mark.parametrize(("touchdown", "reason"), [(999, "no landing"), (0, "never takes off")])
def test_a_flight_without_a_landing_is_skipped(fleet, touchdown, reason):
    (fleet / "e.mat").write_bytes(mat(dashlink(touchdown=touchdown)))
    with pytest.warns(DbnkitWarning, match=reason):
        recordings = read(fleet)
    assert (len(recordings), recordings.skipped[0].id) == (4, "e")


def test_an_approach_in_any_table_needs_its_altitude():
    table = {"h": np.interp(np.arange(SECONDS), list(PROFILE), list(PROFILE.values()))}
    with pytest.raises(DataError, match="option altitude"):
        read(table, height=10_000)
    assert read(table, height=10_000, altitude="h").times[0][[0, -1]].tolist() == [161, 349]


def g1000():
    """A log that lifts off after 40 s and touches down at 200 s, over a change of time zone."""
    second = np.arange(240)
    altitude = np.interp(second, [40, 100, 140, 200], [300, 1500, 1500, 300])
    speed = np.interp(second, [20, 40, 200, 220], [0, 70, 70, 0])
    lines = [
        '#airframe_info, log_version="1.03", airframe_name="Trainer", mode=NORMAL, ',
        "#yyy-mm-dd, hh:mm:ss,   hh:mm,  ft msl,     kt,   deg,   bool,  enum",
        "  Lcl Date, Lcl Time, UTCOfst,  AltMSL,    IAS,   HDG, AfcsOn, RollM",
        "          ,         ,        ,        ,       ,      ,       ,  NONE",
    ]
    for s in second:
        zone = int(s >= 120)
        lines.append(
            f"2022-04-05, {12 + zone}:{s // 60:02}:{s % 60:02},  +0{zone}:00, {altitude[s]:7.1f},"
            f" {speed[s]:6.2f}, {(300 + s) % 360:5.1f},      {zone},  {'HDG' if zone else 'NONE'}"
        )
    return "\n".join([*lines, "2022-04-05, 13:04:00,  +01:00,   3"])


def resaved(text, delimiter):
    """As a spreadsheet writes it: trimmed, rectangular, with local dates and decimal marks."""
    stream = io.StringIO()
    for row in csv.reader(text.splitlines(), skipinitialspace=True):
        cells = [cell.replace("2022-04-05", "4/5/2022").replace("+0", "") for cell in row]
        cells = [cell.replace(".", "," if delimiter == ";" else ".") for cell in cells]
        csv.writer(stream, delimiter=delimiter).writerow(cells + [""] * (8 - len(cells)))
    return stream.getvalue()


@pytest.mark.parametrize("text", [g1000(), resaved(g1000(), ","), resaved(g1000(), ";")], ids="abc")
def test_g1000_logs_need_no_options(tmp_path, text):
    (tmp_path / "log.csv").write_bytes(text.encode())
    recordings = read(tmp_path)
    assert recordings.names == ["AltMSL", "IAS", "HDG", "AfcsOn", "RollM"]
    assert recordings.times[0].tolist() == list(range(41, 200))
    np.testing.assert_array_equal(recordings[0]["HDG"], np.arange(341, 500))
    assert recordings[0]["RollM"].tolist() == ["none"] * 79 + ["hdg"] * 80
    assert read(tmp_path, height=900).times[0][[0, -1]].tolist() == [171, 199]


def test_alfa_keeps_its_label_out_and_its_heading_error_small():
    table = {"%time": [0, 0.05, 0.1], "field.data": [0, 0, 1], "delta_yaw": [1.5, 358.5, -357.5]}
    table |= {"field.aspd_error": [0.5] * 3, "field.xtrack_error": [0.5] * 3}
    recordings = read(table)
    assert recordings.options.exclude == ("field.data",)
    assert recordings[0]["delta_yaw"].tolist() == [1.5, -1.5, 2.5]


def test_an_airspeed_below_the_recorders_range_is_missing(real_data):
    speeds = np.concatenate(read(real_data / "dashlink")["TAS"])
    assert np.nanmin(speeds) > 100
    assert np.isnan(speeds).sum() == 2
