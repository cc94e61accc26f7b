"""The report as a browser shows it."""

import dataclasses
import re

import numpy as np
import pytest

import dbnkit as dk
from dbnkit.anomaly import Assessment, Detector
from dbnkit.anomaly.events import Event
from dbnkit.anomaly.methods import METHODS
from dbnkit.data import Recordings
from dbnkit.report import write_report

IDS = "#ranking td:nth-child(2)"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dbnkit.errors.DbnkitWarning")]


def fitted(score, data, **settings):
    return Detector(score, max_iter=3, progress=False, **settings).fit(data)


@pytest.fixture(scope="module")
def detector(fleet):
    return fitted("ll", fleet, phases=2)


@pytest.fixture
def show(browser, tmp_path):
    def write_and_open(*arguments, top=2, **settings):
        write_report(tmp_path / "report.html", *arguments, top=top, **settings)
        browser.open(tmp_path / "report.html")
        assert not browser.value("/NaN|undefined/.test(document.querySelector('#fleet').innerHTML)")
        return browser

    return write_and_open


def lanes(page):
    return page.texts("#rank-1 .lane title")


def test_the_top_flight_has_every_lane_and_says_what_happened(show, detector, fleet):
    page = show(detector, fleet)
    assert page.texts("#rank-1 h3") == ["1. flight 7"]
    assert lanes(page) == ["score", "phase (Viterbi)", "gear", "mode", "height", "speed"]
    peak, band, switch = page.texts("#rank-1 .findings li div")
    assert peak.startswith(("The score peaks at step 30, where gear", "The score peaks at step 40"))
    assert re.match(r"From step 30 to (39|40), speed lay above the band: 175 kt", band)
    assert switch.startswith("From step 30 to 39, gear was 1")
    assert switch.endswith("(1:15.0 to 1:19.5)")
    assert "aligned at the end" in page.value("document.body.innerText")
    counts = [int(title.split()[0]) for title in page.texts("#distribution .bar title")]
    assert sum(counts) == len(fleet)


def test_the_ranking_sorts_turns_and_finds(show, detector, fleet):
    ranked = detector.assess(fleet).ranking().id.tolist()
    page = show(detector, fleet)
    assert page.texts(IDS) == ranked[:10]
    page.click("#ranking .row > button:last-child")
    assert page.texts(IDS) == ranked[10:20]
    page.click("th:nth-child(2) button")
    assert page.texts(IDS) == fleet.ids[:10]
    page.click("th:nth-child(3) button")
    page.click("th:nth-child(3) button")
    assert page.texts(IDS) == ranked[::-1][:10]
    page.click("#ranking input")
    page.call("Input.insertText", text="FLIGHT 7")
    assert page.texts(IDS) == ["flight 7"]
    page.click(f"{IDS} a")
    assert page.value("location.hash") == "#rank-1"


def test_a_chart_reads_out_zooms_and_changes_its_sensors(show, detector, fleet):
    page, length = show(detector, fleet), fleet.lengths[7]

    def point(action, across):
        page.mouse(action, "#rank-1 .frame", across)
        return page.texts("#rank-1 .readout")

    *_, gear, mode, height, speed, step = point("mouseMoved", 35.5 / length)
    assert (gear, mode, speed, step) == ("1", "cruise", "175", "step 35")
    assert float(height) == pytest.approx(fleet[7]["height"][35], abs=0.1)

    point("mousePressed", 20.5 / length)
    point("mouseReleased", 50.5 / length)
    assert [point("mouseMoved", end)[-1] for end in (0.01, 0.99)] == ["step 20", "step 50"]
    page.click("#rank-1 .findings li:nth-child(3) button")
    assert point("mouseMoved", 0.995)[-1] == "step 69"
    page.click("#rank-1 .push")
    assert point("mouseMoved", 0.995)[-1] == f"step {length - 1}"

    page.click("#rank-1 .close")
    assert lanes(page)[-2:] == ["mode", "speed"]
    page.value(
        "var picker = document.querySelector('#rank-1 select'); picker.selectedIndex = 1;"
        "picker.dispatchEvent(new Event('change'))"
    )
    assert lanes(page)[-2:] == ["speed", "height"]
    assert page.problems == []


def test_events_get_their_sentences_and_flagged_flights_their_mark(show, detector, fleet):
    found = detector.assess(fleet)
    events = [
        Event("flight 7", 30, 40, 31, 9.0, "drift", ("speed", "gear"), (175.0, 1), (140.0, 0)),
        Event("flight 7", 2, 3, 2, 5.0, "spike", ("height",), (1234.5,), (840.0,)),
    ]
    threshold = np.sort(found.scores)[-2]
    page = show(detector, fleet, dataclasses.replace(found, events=events, threshold=threshold))
    first, second = page.texts("#rank-1 .findings li > div")
    assert first.startswith(events[0].sentence)
    assert first.endswith("gear 1, expected 0")
    assert second.startswith(events[1].sentence)
    assert page.texts(".badge") == ["flagged", "below the threshold"]
    assert page.texts("tr.flagged td:last-child") == ["speed, gear"]


def test_switches_that_play_no_part_are_folded_away(show, fleet):
    spare = {f"spare {k}": 5 * k + 50 for k in range(5)} | {"near": 42}
    flights = [
        {
            **flight,
            **{name: 1.0 * (np.arange(len(flight["gear"])) >= at) for name, at in spare.items()},
        }
        for flight in fleet
    ]
    busy = Recordings(flights, fleet.ids, switches=[*fleet.switches, *spare])
    detector = fitted("var", busy)
    events = [Event("flight 7", 30, 40, 31, 9.0, "switch", ("gear",), (1,), (0,))]
    page = show(detector, busy, dataclasses.replace(detector.assess(busy), events=events))
    assert page.texts("#rank-1 .lane.switch title") == ["gear", "near"]
    assert page.texts("#rank-1 .unfold") == ["Show 6 more switches"]
    page.click("#rank-1 .unfold")
    assert page.texts("#rank-1 .lane.switch title") == busy.switches


def test_the_ranking_fits_its_box_and_rounds_evenly(show, detector, fleet):
    long = Recordings(fleet, [id_ * 12 for id_ in fleet.ids], switches=fleet.switches)
    scores = np.r_[123.456, 12.3, 5.0, -1.5, np.linspace(-3, -2, len(fleet) - 4)]
    page = show(detector, long, dataclasses.replace(detector.assess(long), scores=scores))
    assert page.texts("tbody td:nth-child(3)")[:4] == ["123.46", "12.30", "5.00", "-1.50"]
    box = "document.querySelector('#fleet .scroll')"
    assert page.value(f"{box}.scrollWidth <= {box}.clientWidth")


@pytest.mark.parametrize("score", METHODS)
def test_every_score_has_a_report(show, fleet, score):
    page = show(fitted(score, fleet), fleet)
    assert len(page.texts(".card svg.chart")) == 2
    assert ("score" in lanes(page)) == (score != "mkad")
    assert {"gear", "height"} <= set(lanes(page))
    assert page.texts("#rank-1 .findings li")


@pytest.mark.parametrize("channels", [("height", "speed"), ("gear", "mode")])
@pytest.mark.parametrize("score", ["ll", "mkad"])
def test_sensors_alone_and_switches_alone(show, fleet, score, channels):
    data = fleet.select(*channels)
    assert tuple(lanes(show(fitted(score, data), data))[-2:]) == channels


@pytest.mark.parametrize("steps", [1, 80])
def test_a_fleet_of_one_is_drawn_against_the_training_data(show, detector, fleet, steps):
    flight = {name: values[:steps] for name, values in fleet[7].items()}
    page = show(detector, Recordings([flight], switches=fleet.switches))
    assert "the training data's mean" in page.value("document.body.innerText")
    assert page.texts("#rank-1 .sensor text")[-1] == f"fleet {detector.encoder_.centre[1]:.4g}"


def test_gaps_and_infinite_scores(show, detector, fleet):
    flights = [{name: values.copy() for name, values in flight.items()} for flight in fleet]
    flights[0]["speed"][:], flights[0]["height"][20:30] = np.nan, np.nan
    flights[0]["gear"][:5], flights[0]["mode"][40:50] = np.nan, None
    data = Recordings(flights, switches=fleet.switches)
    found = detector.assess(data)
    found.scores[0] = found.steps[0][50] = np.inf
    page = show(detector, data, found)
    assert page.texts("#ranking td:nth-child(3)")[0] == "∞"
    assert "no readings" in page.texts("#rank-1 .sensor text")
    assert (
        page.value("document.querySelector('#rank-1 .curve.sensor').getAttribute('d')").count("M")
        == 2
    )


def test_a_network_s_own_variables(show):
    regime = dk.Discrete("regime", ["calm", "wild"], hidden=True)
    wind, alarm = dk.Continuous("wind", ["north", "east"]), dk.Discrete("alarm", 2)
    net = dk.DBN(
        dk.Categorical(regime, [regime.prev]),
        dk.Gaussian(wind, [regime]),
        dk.Categorical(alarm, [regime]),
    )
    rng = np.random.default_rng(0)
    data = [{"wind": rng.normal(size=(40, 2)), "alarm": rng.integers(-1, 2, 40)} for _ in range(5)]
    page = show(fitted("kl", data, model=net), data)
    assert lanes(page) == ["score", "regime (Viterbi)", "alarm", "north", "east"]
    assert page.texts("#rank-1 .hidden .readout")[0] in ("calm", "wild")


def test_ids_names_and_labels_stay_text(show, fleet):
    markup = "</script><!--<script><img src=x>&amp;\"'`${1}$data\\\u2028\udce9"
    flights = [
        {f"<b>{markup}": flight["speed"], "__proto__": np.where(flight["gear"], "<i>x</i>", "up")}
        for flight in fleet
    ]
    data = Recordings(
        flights,
        [f"{markup}{number}" for number in range(len(flights))],
        switches=["__proto__"],
        units={f"<b>{markup}": "<u>kt"},
        notices=[markup],
    )
    # pandas holds text as UTF-8, which has no place for the undecodable byte of a file name.
    data.ids = [id_.replace("\udce9", "") for id_ in data.ids]
    page = show(fitted("ll", data, phases=2), data, title=markup)
    assert page.texts("h1") == [markup]
    assert page.texts(IDS)[0] == data.ids[7]
    assert lanes(page)[-2:] == ["__proto__", f"<b>{markup}"]
    assert {"<i>x</i>", "<u>kt"} <= set(page.texts("#rank-1 text"))
    assert markup in page.texts("details li")
    assert page.texts("img, i, u, .card b") == []
    assert len(page.texts("script")) == 2


def test_twenty_thousand_long_flights_take_under_ten_megabytes(show, tmp_path):
    rng, steps, n = np.random.default_rng(0), 3000, 20_000
    flight = {f"sensor {k}": rng.normal(size=steps) for k in range(40)}
    flight |= {f"switch {k}": (np.arange(steps) + k) // 7 % 2 for k in range(30)}
    times, ids = np.arange(float(steps)), [f"{'archive/' * 6}{k}" for k in range(n)]
    roles = {"switches": [name for name in flight if "switch" in name]}
    data = Recordings([flight] * n, ids, times=[times] * n, **roles)
    found = Assessment(ids, rng.lognormal(size=n), [rng.random(steps)] * n, [times] * n)
    page = show(fitted("var", data[:1]), data, found, top=20)
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
    assert len(page.texts(".card")) == 20
    assert page.texts("#ranking .row span") == ["1 to 10 of 20,000"]
