import numpy as np
import pandas as pd
import pytest
import scipy.io

from dbnkit.data import RowReader, read
from dbnkit.errors import DbnkitWarning


@pytest.fixture(scope="module")
def dashlink(real_data):
    return read(real_data / "dashlink", strict=True)


def test_dashlink_approaches(dashlink):
    assert (len(dashlink), len(dashlink.sensors), len(dashlink.switches)) == (5, 31, 6)
    for flight in dashlink:
        assert 9_950 < flight["ALT"][0] < 10_000
        assert flight["RALT"][-1] < 10
        assert np.nanmin(flight["VRTG"]) > 0.5
        for surface in ("ELEV_1", "AIL_1", "RUDD", "PTRM"):
            assert np.nanmax(np.abs(np.diff(flight[surface]))) < 20
        assert np.isnan([flight[name] for name in dashlink.sensors]).mean() < 0.005


def test_the_mat_file_against_scipy(dashlink, real_data):
    raw = scipy.io.loadmat(real_data / "dashlink" / "666200402020631.mat", simplify_cells=True)
    position = dashlink.ids.index("666200402020631")
    assert dashlink.times[position][[0, -1]].tolist() == [5513, 6109]
    for name in ("ALT", "IVV", "CAS", "FF_1", "VMODE"):
        expected = raw[name]["data"].reshape(-1, raw[name]["Rate"]).mean(axis=1)[5513:6110]
        np.testing.assert_allclose(dashlink[position][name], expected)


def test_g1000_flights(real_data):
    with pytest.warns(DbnkitWarning, match="ground_only.*never takes off"):
        recordings = read(real_data / "g1000")
    assert recordings.ids == ["flight_a", "flight_b"]
    assert recordings.switches == ["AfcsOn", "RollM", "PitchM"]
    for flight in recordings:
        assert flight["IAS"].min() > 60
        assert np.abs(np.diff(flight["HDG"])).max() < 20


def test_a_g1000_log_row_by_row(real_data):
    path = real_data / "g1000" / "ground_only.csv"
    recordings = read(path, window="whole")
    reader = RowReader(recordings.options)
    rows = list(filter(None, map(reader.read, path.read_text().splitlines()[:-1])))
    for name in recordings.names:
        np.testing.assert_array_equal([row[name] for row in rows[-50:]], recordings[0][name][-50:])


def test_alfa_rows_are_steps(real_data):
    recordings = read(real_data / "alfa", strict=True)
    assert (len(recordings), len(recordings.sensors), recordings.switches) == (15, 25, [])
    assert recordings.options.rate == 20
    raw = pd.read_csv(real_data / "alfa" / f"{recordings.ids[0]}.csv")
    np.testing.assert_allclose(recordings[0]["field.orientation.x"], raw["field.orientation.x"])


def test_each_spacecraft_channel_has_one_sensor_and_no_label(real_data):
    for train in (real_data / "spacecraft").glob("*_train.parquet"):
        options = read(train).options
        assert options.sensors == ("value",)
        test = train.with_name(train.name.replace("train", "test"))
        assert read(test).names == read(test, options=options).names
