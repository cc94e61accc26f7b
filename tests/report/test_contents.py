"""What goes into the report, without a browser."""

import base64
import json
import re

import numpy as np
import pytest

from dbnkit.anomaly import Detector
from dbnkit.cli import main
from dbnkit.data import Encoder, Recordings
from dbnkit.errors import DataError, DbnkitError, TooLargeError
from dbnkit.report import packing, write_report
from dbnkit.report.peers import Peers


def contents(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def unpacked(curve):
    levels = np.frombuffer(base64.b64decode(curve["levels"]), "<u2")
    return np.where(levels == 65535, np.nan, curve["low"] + levels * curve["unit"])


def test_the_report_carries_the_detectors_warnings(fleet, tmp_path):
    with pytest.warns(UserWarning, match="too small"):
        detector = Detector(phases=1, max_iter=1, views={}).fit(fleet[:4])
    write_report(tmp_path / "report.html", detector, fleet[:4], top=0)
    [caveat] = contents(tmp_path / "report.html")["caveats"]
    assert "extrapolated from 4 recordings" in caveat


def test_a_thinned_curve_keeps_its_spikes_and_gaps():
    values = np.zeros(100_000)
    values[[12_345, 77_777]], values[50_000:51_000] = (9, -4), np.nan
    thinned = unpacked(packing.curve(values, 1000))
    assert len(thinned) == 1000
    assert np.nanargmax(thinned) == pytest.approx(123, abs=1)
    assert (np.nanmin(thinned), np.nanmax(thinned)) == pytest.approx((-4, 9))
    assert np.flatnonzero(np.isnan(thinned)).tolist() == list(range(500, 510))


def test_thinned_runs_keep_a_brief_state():
    states = np.array(["up", "up", "down"] * 3000, dtype=object)
    states[4321] = "stuck"
    runs = packing.runs(states, 100)
    assert len(runs["starts"]) <= 100
    assert runs["labels"] == ["down", "stuck", "up"]
    assert runs["starts"][runs["codes"].index(1)] == pytest.approx(4321, abs=180)


def test_a_clock_keeps_its_jumps():
    times = np.r_[np.arange(50) / 4, 900 + np.arange(30) / 4]
    clock = packing.clock(times, 10)
    np.testing.assert_allclose(np.interp(np.arange(80), clock["steps"], clock["seconds"]), times)


def test_the_band_is_that_of_the_other_flights_at_the_same_distance_from_the_end(fleet):
    steps = np.arange(10, fleet.lengths[7])
    others = [flight["speed"][-len(steps) :] for i, flight in enumerate(fleet) if i != 7]
    expected = np.quantile(others, [0.05, 0.5, 0.95], axis=0, method="nearest")
    np.testing.assert_array_equal(Peers(fleet, Encoder.fit(fleet)).band(7, steps)[:, 1], expected)


@pytest.mark.parametrize(
    ("shape", "alignment"),
    [(np.arange, "aligned at the start"), (lambda n: np.linspace(0, 1, n), "stretched")],
)
def test_the_alignment_follows_the_data(shape, alignment):
    fleet = Recordings([{"level": shape(n)} for n in range(50, 100, 5)])
    assert alignment in Peers(fleet, Encoder.fit(fleet)).description


def test_the_phases_are_the_model_s_viterbi_path(fleet, tmp_path):
    detector = Detector("kl", phases=2, max_iter=3).fit(fleet)
    write_report(tmp_path / "report.html", detector, fleet, top=3)
    paths = detector.model_.viterbi(detector.encoder_.transform(fleet))["phase"]
    cards = contents(tmp_path / "report.html")["cards"]
    assert [card["id"] for card in cards] == detector.assess(fleet).ranking().id[:3].tolist()
    for card in cards:
        (runs,) = card["hidden"]
        states = np.array(runs["labels"], dtype=int)[runs["codes"]]
        drawn = states.repeat(np.diff(runs["starts"], append=card["length"]))
        np.testing.assert_array_equal(drawn, paths[fleet.ids.index(card["id"])])


def test_bad_arguments_are_refused_and_nothing_is_written(fleet, tmp_path):
    detector, path = Detector("var").fit(fleet), tmp_path / "report.html"
    with pytest.raises(DataError, match="other recordings"):
        write_report(path, detector, fleet[1:], detector.assess(fleet))
    with pytest.raises(TooLargeError, match="`top`"):
        write_report(path, detector, fleet, top=201)
    with pytest.raises(DbnkitError, match="not fitted"):
        write_report(path, Detector(), fleet)
    assert list(tmp_path.iterdir()) == []


def test_detect_and_score_write_the_same_report(fleet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fleet[:8].to_frame().drop(columns="step").to_csv("fleet.csv", index=False)
    for command in (
        "detect fleet.csv --id id --switches gear,mode --score var --out first",
        "score first/model.dbn fleet.csv --out second",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command.split())
    first, second = (contents(tmp_path / out / "report.html") for out in ("first", "second"))
    assert first["cards"][0]["id"] == "flight 7"
    assert first["cards"] == second["cards"]
