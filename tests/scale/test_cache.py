import os
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dbnkit.models import ar_hmm
from numpy.testing import assert_allclose, assert_array_equal

import dbnkit as dk
from dbnkit.anomaly import Detector
from dbnkit.data import cache, sources
from tests.cli.test_commands import QUICK, run
from tests.scale.fleets import assert_same_results, write_logs

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")


@pytest.fixture
def logs(tmp_path):
    return write_logs(tmp_path / "logs", 6)


@pytest.fixture
def opened(monkeypatch):
    """The ids of the sources that this process parses."""
    ids, open_ = [], sources.Source.open
    monkeypatch.setattr(sources.Source, "open", lambda s, o: ids.append(s.id) or open_(s, o))
    return ids


def assert_same_recordings(found, expected):
    for name in ("ids", "lengths", "names", "options", "units", "skipped", "notices"):
        assert getattr(found, name) == getattr(expected, name)
    for position, recording in enumerate(expected):
        assert_array_equal(found.times[position], expected.times[position])
        for name, values in recording.items():
            assert_array_equal(found[position][name], values, strict=True)


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_cache_gives_what_plain_reading_does(logs, tmp_path, monkeypatch, jobs):
    monkeypatch.setattr(cache, "SOURCES_PER_TASK", 4)
    table = pd.read_csv(logs / "r00.csv")
    table.assign(gear=1).to_csv(logs / "numbers.csv", index=False)
    table.drop(columns="a").to_csv(logs / "lacking.csv", index=False)
    shutil.make_archive(tmp_path / "more", "zip", write_logs(tmp_path / "zipped", 3))
    (logs / "broken.parquet").write_bytes(b"PAR1 and no more")
    paths = [logs, tmp_path / "more.zip"]
    expected = dk.read(paths)
    assert len(expected.skipped) == 2
    for _ in range(2):
        found = dk.read(paths, cache=tmp_path / "cache", jobs=jobs)
        assert_same_recordings(found, expected)
    assert_same_recordings(found[[5, 2]].drop("b"), expected[[5, 2]].drop("b"))
    with pytest.raises(dk.DataError, match="lacks the channel 'a'"):
        dk.read(
            [logs / "r01.csv", logs / "lacking.csv"],
            options=expected.options,
            strict=True,
            cache=tmp_path / "cache",
        )


def test_only_changed_files_and_damaged_entries_are_parsed_again(logs, tmp_path, opened):
    first = dk.read(logs, cache=tmp_path / "cache")
    opened.clear()
    dk.read(logs, cache=tmp_path / "cache")
    assert opened == []
    os.truncate(first._sequences.keys[4].file, 900)
    with pytest.raises(dk.DataError, match="Read the recordings again"):
        first[4]
    dk.read(logs, cache=tmp_path / "cache")
    assert opened == ["r04"]
    pd.read_csv(logs / "r02.csv").head(50).to_csv(logs / "r02.csv", index=False)
    entries = set((tmp_path / "cache").rglob("*.dbncache"))
    assert dk.read(logs, cache=tmp_path / "cache").lengths[2] == 50
    added = set((tmp_path / "cache").rglob("*.dbncache")) - entries
    assert len(added) == 3  # the file's entry under two names, and the survey's


DAMAGES = {
    "zeroed": lambda content: content[:1000].ljust(len(content), b"\0"),
    "one bit": lambda content: content[:-5] + bytes([content[-5] ^ 1]) + content[-4:],
    "header": lambda content: content.replace(b'"steps": 60', b'"steps": 59'),
    "options": lambda content: content.replace(b'["a", "b"', b'["b", "a"'),
    "empty": lambda content: b"",
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_rebuilt(logs, tmp_path, damage):
    def entries():
        return {entry: entry.read_bytes() for entry in (tmp_path / "cache").rglob("*.dbncache")}

    dk.read(logs, cache=tmp_path / "cache")
    sound = entries()
    for entry, content in sound.items():
        entry.write_bytes(DAMAGES[damage](content))
    assert entries() != sound
    for options in (None, dk.read(logs).options):
        found = dk.read(logs, options=options, cache=tmp_path / "cache")
        assert_same_recordings(found, dk.read(logs, options=options))
    assert sound.items() <= entries().items()


def test_reading_again_as_a_model_would_parses_no_more_than_a_survey(logs, tmp_path, monkeypatch):
    options = dk.read(logs, cache=tmp_path / "cache").options
    expected = dk.read(logs, options=options)
    monkeypatch.setattr(cache, "_fill", lambda *_: pytest.fail("A file was parsed again."))
    assert_same_recordings(dk.read(logs, options=options, cache=tmp_path / "cache"), expected)


def test_a_cache_works_without_links(logs, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    options = dk.read(logs, cache=tmp_path / "cache").options
    found = dk.read(logs, options=options, cache=tmp_path / "cache")
    assert_same_recordings(found, dk.read(logs, options=options))


def test_a_model_queries_recordings_on_disk(logs, tmp_path):
    model = ar_hmm(2, ["a", "b"]).compile(memory_limit=2_000_000)
    on_disk, in_memory = dk.read(logs, cache=tmp_path / "cache"), dk.read(logs)
    model.fit(on_disk, max_iter=2)
    assert_allclose(model.viterbi(on_disk).log_prob, model.viterbi(in_memory).log_prob)
    assert_allclose(model.smooth(on_disk)["state"][5], model.smooth(in_memory)["state"][5])


def test_the_fleet_is_never_held_whole(tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "logs").mkdir()
    for index in range(60):
        np.save(tmp_path / "logs" / f"{index}.npy", rng.normal(size=(1000, 20)))
    fleet = dk.read(tmp_path / "logs", cache=tmp_path / "cache", jobs=1)
    detector = Detector("var", max_iter=1, memory_limit=20_000_000).fit(fleet[:2])
    tracemalloc.start()
    try:
        detector.assess(fleet)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60 * 1000 * 20 * 8 / 2


@pytest.mark.parametrize("score", ["surprise", "kl", "mkad"])
def test_a_memory_limit_changes_no_ranking(tmp_path, score):
    job = ("detect", write_logs(tmp_path / "logs", 8), "--score", score, *QUICK)
    run(*job, "--out", tmp_path / "plain")
    run(
        *job,
        "--out",
        tmp_path / "limited",
        "--memory-limit",
        "5MB",
        "--checkpoint",
        tmp_path / "fit",
    )
    assert_same_results(tmp_path / "limited", tmp_path / "plain")
    assert (tmp_path / "fit").exists() == (score != "mkad")


def test_bad_arguments_are_named(logs, tmp_path):
    for data, given, cure in [
        (np.zeros((9, 2)), {"cache": tmp_path / "cache"}, "Leave it out"),
        (logs, {"cache": logs / "r00.csv"}, "path of a folder"),
        (logs, {"cache": tmp_path / "cache", "jobs": 0}, "1 or more"),
        (logs, {"jobs": 2}, "Give a cache folder"),
    ]:
        with pytest.raises(dk.DataError, match=cure):
            dk.read(data, **given)
    assert "2GB" in run("detect", logs, "--out", tmp_path, "--memory-limit", "2", status=2)
