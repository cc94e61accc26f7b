"""Events and live scores of a simulated pump, through the command line and from Python."""

import json
import queue
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter

import dbnkit as dk
from dbnkit.anomaly import Detector, Event
from dbnkit.cli import commands

STEPS = 120


def pump(seed):
    """The valve opens for a while, and the fan starts late."""
    rng, time = np.random.default_rng(seed), np.arange(STEPS)
    noise = lfilter([1], [1, -0.5], rng.normal(size=(2, STEPS)))
    opens, shuts, starts = rng.integers([10, 45, 90], [20, 55, 100])
    return pd.DataFrame(
        {
            "time": time,
            "pressure": 3000 + 20 * noise[0],
            "flow": 1.5 + 0.01 * noise[1],
            "valve": np.where((opens <= time) & (time < shuts), "open", "shut"),
            "fan": (time >= starts).astype(int),
            "heater": 0,
        }
    )


def faults():
    names = ["spike", "drift", "noise", "steady", "heater", "stuck", "gaps"]
    runs = {name: pump(100 + seed) for seed, name in enumerate(names)}
    runs["spike"].loc[70, "pressure"] = 3300
    runs["drift"].loc[60:89, "flow"] += 0.05
    runs["noise"].loc[60:99, "flow"] += 0.03 * np.random.default_rng(0).normal(size=40)
    runs["steady"].loc[40:, "pressure"] = 3000
    runs["heater"].loc[70:73, "heater"] = 1
    runs["stuck"].loc[30:, ["valve", "fan"]] = ["open", 0]
    runs["gaps"].loc[[0, 5, 6, 40], "flow"] = runs["gaps"].loc[41, "valve"] = np.nan
    runs["gaps"] = runs["gaps"].drop(index=range(60, 66))
    return runs


def run(*arguments, rows=None):
    return CliRunner().invoke(commands, list(map(str, arguments)), input=rows)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pump")
    for part, runs in ("normal", {seed: pump(seed) for seed in range(40)}), ("new", faults()):
        (folder / part).mkdir()
        for name, table in runs.items():
            table.to_csv(folder / part / f"{name}.csv", index=False)
    roles = "--sensors", "pressure,flow", "--switches", "valve,fan,heater", "--phases", 1
    assert run("fit", folder / "normal", "--out", folder / "model.dbn", *roles).exit_code == 0
    assert run("score", folder / "model.dbn", folder / "new", "--out", folder).exit_code == 0
    return folder


def top_event(folder, name):
    events = pd.read_csv(folder / "events.csv", dtype={"observed": str, "expected": str})
    return events[events["id"] == name].iloc[0]


def monitored(folder, rows):
    result = run("monitor", folder / "model.dbn", rows=rows)
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize(
    ("name", "kinds", "channel", "start", "end", "slack"),
    [
        ("spike", {"spike"}, "pressure", 70, 71, 1),
        ("drift", {"drift", "level"}, "flow", 60, 90, 3),
        ("noise", {"noise"}, "flow", 60, 100, 10),
        ("steady", {"steady"}, "pressure", 40, STEPS, 10),
        ("heater", {"switch"}, "heater", 70, 74, 1),
    ],
)
def test_an_event_says_what_happened_and_when(folder, name, kinds, channel, start, end, slack):
    event = top_event(folder, name)
    assert event["kind"] in kinds and event["channel"] == channel
    assert abs(event["start"] - start) <= slack and abs(event["end"] - end) <= slack
    assert event["start"] <= event["peak"] < event["end"]


def test_values_are_in_the_recorders_units_and_states(folder):
    spike, heater, stuck = (top_event(folder, name) for name in ("spike", "heater", "stuck"))
    assert float(spike["observed"]) == pytest.approx(3300)
    assert float(spike["expected"]) == pytest.approx(3000, abs=50)
    assert (heater["observed"], heater["expected"]) == ("1", "0")
    assert tuple(stuck[["kind", "channel", "observed", "expected"]]) == (
        "overdue",
        "valve",
        "open",
        "shut",
    )


def test_exactly_the_flagged_recordings_have_events(folder):
    ranking = pd.read_csv(folder / "ranking.csv")
    flagged = set(ranking["id"][ranking["flagged"]])
    assert flagged == set(pd.read_csv(folder / "events.csv")["id"]) == set(faults()) - {"gaps"}


def test_a_sentence_shows_enough_digits_to_tell_its_values_apart():
    event = Event("a", 5, 6, 5, 9.0, "spike", ("ALT", "IVV"), (30000.27, 1.0), (30000.01, 2.0))
    assert event.sentence == (
        "At step 5, ALT read 30,000.3: 0.26 above the predicted 30,000. Also involved: IVV."
    )


@pytest.mark.parametrize("name", ["heater", "gaps"])
def test_the_monitor_gives_the_scores_of_the_whole_recording(folder, name):
    answers = pd.DataFrame(monitored(folder, (folder / "new" / f"{name}.csv").read_text()))
    offline = pd.read_parquet(folder / "steps.parquet").query("id == @name")["score"].to_numpy()
    assert list(answers["step"]) == list(faults()[name]["time"])
    np.testing.assert_allclose(answers["score"], offline[answers["step"]], atol=1e-8)
    first = [(row.step, row.channels) for row in answers[answers["alarm"]].itertuples()][:1]
    assert first == ([(70, ["heater"])] if name == "heater" else [])


def test_a_malformed_row_gets_an_error_and_the_stream_goes_on(folder):
    lines = (folder / "new" / "spike.csv").read_bytes().splitlines()[:9]
    bad = [b"3,1", b"3,high,1.5,shut,0,0", b"\xff\xfe\x00", b'3,"3000']
    sound = monitored(folder, b"\n".join(lines))
    answers = monitored(folder, b"\n".join([*lines[:4], *bad, *lines[4:]]))
    assert [answer["line"] for answer in answers if "error" in answer] == [5, 6, 7, 8]
    assert "pressure" in answers[4]["error"]
    assert [a["score"] for a in answers if "error" not in a] == [a["score"] for a in sound]


def test_a_header_without_the_models_channels_is_an_error(folder):
    result = run("monitor", folder / "model.dbn", rows="time,pressure\n0,3000\n")
    assert result.exit_code == 1 and "'flow'" in result.output


@pytest.mark.slow
def test_each_answer_comes_before_the_next_row_is_sent(folder):
    header, row = (folder / "new" / "spike.csv").read_text().splitlines(keepends=True)[:2]
    command, answers = (
        [sys.executable, "-m", "dbnkit", "monitor", folder / "model.dbn"],
        queue.Queue(),
    )
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as live:
        threading.Thread(target=lambda: answers.put(live.stdout.readline())).start()
        live.stdin.write(header + row)
        live.stdin.flush()
        try:
            assert json.loads(answers.get(timeout=60))["step"] == 0
        finally:
            live.stdin.close()


def test_only_the_surprise_score_is_live():
    detector = Detector("var").fit([{"sensors": pump(0)[["pressure", "flow"]].to_numpy()}])
    with pytest.raises(dk.DeclarationError, match="default score"):
        detector.stream()


def cycle(seed, skipped=0):
    """The valve changes every 25 steps or so, and the flow follows it."""
    rng = np.random.default_rng(seed)
    valve = np.repeat(np.arange(12) % 2, rng.integers(24, 27, 12))[skipped:][:200]
    noise = rng.normal(size=(2, 200))
    return pd.DataFrame(
        {"volts": 230 + 3 * noise[0], "flow": 20 + 5 * valve + noise[1], "valve": valve}
    )


@pytest.fixture(scope="module")
def cycling():
    return Detector(phases=3).fit([cycle(seed) for seed in range(12)])


def assert_monitor_agrees(detector, frame):
    live = detector.stream()
    scores = [live.update(row).score for row in frame.to_dict("records")]
    np.testing.assert_allclose(scores, detector.assess(frame).steps[0], atol=1e-8)


def test_a_recording_may_begin_in_the_middle_of_a_run(cycling):
    cut, interrupted = cycle(50, skipped=22), cycle(50)
    interrupted.loc[53:74, ["valve", "flow"]] += [1, 5]
    assert cycling.assess([cut, interrupted]).flagged.tolist() == [False, True]
    assert_monitor_agrees(cycling, cut)


def test_a_fill_value_is_one_event_and_sways_no_later_step(cycling):
    filled, missing = cycle(51), cycle(51)
    filled.loc[105, "volts"], missing.loc[105, "volts"] = -9999, np.nan
    [event] = cycling.assess(filled).events
    assert (event.channels[0], event.start, event.end) == ("volts", 105, 106)
    assert not cycling.assess(missing).events
    assert_monitor_agrees(cycling, filled)
