"""When the machine fails a command, it says so in one line, and leaves earlier results whole."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import zipfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from click.testing import CliRunner
from pyarrow import parquet

from dbnkit.anomaly import Detector
from dbnkit.atomic import replacing
from dbnkit.cli import commands, output
from tests.cli.test_commands import contents, run
from tests.scale.test_reading_faults import assert_all_end

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and locks on folders")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")


def write_logs(folder, count):
    folder.mkdir()
    for index, values in enumerate(np.random.default_rng(0).normal(size=(count, 40, 2))):
        table = pd.DataFrame(values, columns=["Δp", "高度"])
        table.to_csv(folder / f"{index}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return write_logs(tmp_path_factory.mktemp("faults") / "logs", 3)


@pytest.fixture(scope="module")
def earlier(logs):
    """The results of an earlier run, on one of the files."""
    run("detect", logs / "0.csv", "--out", logs.with_name("earlier"), "--score", "var")
    return logs.with_name("earlier")


@pytest.fixture
def out(earlier, tmp_path):
    return shutil.copytree(earlier, tmp_path / "out")


def detect(logs, out, *arguments, status=1):
    """The last line of a quick run."""
    said = run("detect", logs, "--out", out, "--score", "var", *arguments, status=status)
    return said.rstrip("\n").rpartition("\n")[2]


def lock(monkeypatch, file):
    """Windows refuses to rename or replace a file that Excel has open."""

    def replace(source, destination, replace=os.replace):
        if file in (Path(source), Path(destination)):
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        replace(source, destination)

    monkeypatch.setattr(os, "replace", replace)


@linux
@pytest.mark.parametrize("name", [*output.RESULTS, "fit", "dbncache"])
def test_a_full_disk_names_its_file(logs, out, earlier, tmp_path, monkeypatch, name):
    def diverted(open_):
        def open_draft(path, *arguments, **options):
            draft = str(path).endswith(".partial")
            if draft and (
                name in Path(path).name or (name == "dbncache" and "cache" in path.parts)
            ):
                Path(path).symlink_to("/dev/full")
            return open_(path, *arguments, **options)

        return open_draft

    for owner, opener in [(Path, "open"), (zipfile, "ZipFile"), (parquet, "ParquetWriter")]:
        monkeypatch.setattr(owner, opener, diverted(getattr(owner, opener)))
    said = detect(logs, out, "--checkpoint", tmp_path / "fit", "--cache", tmp_path / "cache")
    place, _, cause = said.removeprefix("Error: ").partition(": ")
    assert place.startswith(str(tmp_path)) and place.endswith(name)
    assert "No space left" in cause
    assert contents(out) == contents(earlier)
    assert not list(tmp_path.rglob("*.partial"))


def test_a_locked_file_is_named_before_any_work_is_done(logs, out, monkeypatch):
    lock(monkeypatch, out / "events.csv")
    said = run("detect", logs, "--out", out, status=1)
    assert said.startswith(f"Error: {out / 'events.csv'}: Access is denied") and "Excel" in said


def test_a_file_that_is_locked_during_the_run_keeps_all_old_results(
    logs, out, earlier, monkeypatch
):
    def save(*arguments, save=Detector.save):
        save(*arguments)
        lock(monkeypatch, out / "events.csv")

    monkeypatch.setattr(Detector, "save", save)
    assert detect(logs, out).startswith(f"Error: {out / 'events.csv'}: Access is denied")
    assert contents(out) == contents(earlier)


def write_all(folder, text):
    with replacing(*(folder / name for name in "abc")) as drafts:
        for draft in drafts:
            draft.write_bytes(text)


@pytest.mark.parametrize("fatal", [1, 2, 3, 4, 5, None])
def test_old_and_new_files_are_never_there_together(tmp_path, monkeypatch, fatal):
    """So a kill mixes nothing, whenever it comes, and after Ctrl-C the old files are back."""
    before, seen = {"a": b"old", "c": b"old"}, []
    for name, text in before.items():
        (tmp_path / name).write_bytes(text)

    def replace(*paths, replace=os.replace):
        replace(*paths)
        seen.append({text for name, text in contents(tmp_path).items() if name in "abc"})
        if len(seen) == fatal:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(KeyboardInterrupt) if fatal else nullcontext():
        write_all(tmp_path, b"new")
    assert max(map(len, seen)) == 1
    assert contents(tmp_path) == (before if fatal else dict.fromkeys("abc", b"new"))


@posix
def test_two_runs_that_end_together_take_turns(tmp_path, monkeypatch):
    second = threading.Thread(target=write_all, args=(tmp_path, b"second"))

    def replace(*paths, replace=os.replace):
        replace(*paths)
        if second.ident is None:
            second.start()
            second.join(0.2)

    monkeypatch.setattr(os, "replace", replace)
    write_all(tmp_path, b"first")
    second.join()
    assert contents(tmp_path) == dict.fromkeys("abc", b"second")


def test_scoring_points_out_another_model_beside_its_results(logs, out, tmp_path):
    assert "not by" not in run("score", out / "model.dbn", logs, "--out", out)
    run("fit", logs, "--out", tmp_path / "other.dbn", "--score", "var")
    assert f"not by {out / 'model.dbn'}" in run("score", tmp_path / "other.dbn", logs, "--out", out)


@pytest.mark.parametrize("allocate", [np.empty, torch.empty], ids=["numpy", "torch"])
def test_a_lack_of_memory_is_one_line(logs, out, monkeypatch, allocate):
    monkeypatch.setattr(Detector, "fit", lambda *_, **__: allocate(2**57))
    assert detect(logs, out).startswith("Error: Out of memory. Set a --memory-limit")


def test_a_bug_keeps_its_traceback(logs, out, monkeypatch):
    monkeypatch.setattr(Detector, "fit", lambda *_, **__: torch.empty(-1))
    with pytest.raises(RuntimeError, match="negative dimension"):
        detect(logs, out)


@pytest.mark.parametrize("command", ["detect", "inspect"])
def test_output_in_a_code_page_escapes_what_that_lacks(logs, out, command):
    options = ["--out", str(out), "--score", "var"] * (command == "detect")
    result = CliRunner(charset="cp1252").invoke(commands, [command, str(logs), *options])
    assert result.exit_code == 0
    assert r"\u0394p" in result.stdout and r"\u9ad8\u5ea6" in result.stdout


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_removes_the_drafts_and_the_cache(logs, out, earlier, tmp_path, monkeypatch, name):
    number = getattr(signal, name)

    def save(*_):
        assert list((tmp_path / "temporary").rglob("*.dbncache"))
        assert callable(signal.getsignal(number))
        signal.raise_signal(number)

    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(Detector, "save", save)
    inherited = signal.signal(number, signal.SIG_DFL)
    try:
        detect(logs, out, "--memory-limit", "2GB", status=128 + number)
    finally:
        assert signal.signal(number, inherited) == signal.SIG_DFL
    assert not list((tmp_path / "temporary").glob("dbnkit*"))
    assert contents(out) == contents(earlier)


@posix
@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() == 1, reason="one core reads in one process")
@pytest.mark.parametrize("send", ["SIGTERM to it", "SIGTERM to its group", "SIGINT to its group"])
def test_a_parallel_read_that_is_stopped_leaves_nothing(tmp_path, send):
    logs, temporary = write_logs(tmp_path / "logs", 600), tmp_path / "temporary"
    temporary.mkdir()
    with psutil.Popen(
        [
            sys.executable,
            "-m",
            "dbnkit",
            "fit",
            logs,
            "--out",
            tmp_path / "m",
            "--memory-limit",
            "2GB",
        ],
        env=os.environ | {"TMPDIR": str(temporary)},
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        while job.poll() is None and len(list(temporary.rglob("*.dbncache"))) < 80:
            time.sleep(0.01)
        children = job.children(recursive=True)
        (os.killpg if "group" in send else os.kill)(job.pid, getattr(signal, send.split()[0]))
        said = job.communicate(timeout=60)[1]
    assert len(children) >= 2
    assert_all_end(children)
    assert job.returncode == (1 if "SIGINT" in send else 128 + signal.SIGTERM)
    assert said.strip() in (b"", b"Aborted!")
    assert not list(temporary.iterdir())


@posix
@pytest.mark.slow
def test_a_kill_leaves_the_earlier_results_whole(logs, out, earlier):
    script = (
        "import os, dbnkit.anomaly, dbnkit.cli\n"
        "dbnkit.anomaly.Detector.save = lambda *_: os.kill(os.getpid(), 9)\n"
        "dbnkit.cli.main()"
    )
    command = [sys.executable, "-c", script, "detect", logs, "--out", out, "--score", "var"]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert {name: data for name, data in contents(out).items() if name[0] != "."} == contents(
        earlier
    )


@linux
@pytest.mark.slow
def test_a_full_disk_under_redirected_output_is_named(logs):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "dbnkit", "inspect", logs]
        buffered = os.environ | {"PYTHONUNBUFFERED": ""}
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, env=buffered)
    assert (done.returncode, done.stderr) == (
        1,
        "Error: Standard output: No space left on device\n",
    )
