"""When the machine fails a read, no file gets the blame and nothing is left running."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pytest

import dbnkit as dk
from dbnkit.data import cache, fleet
from dbnkit.processes import map_in_processes

EXHAUSTED = [
    MemoryError(),
    pa.ArrowMemoryError("malloc of size 1024 failed"),
    OSError(errno.ENOMEM, "Cannot allocate memory"),
    OSError("Couldn't deserialize thrift: std::bad_alloc"),
]


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    for name, steps in {"big": 50, "small": 20}.items():
        np.save(tmp_path / "logs" / name, np.random.default_rng(0).normal(size=(steps, 2)))
    return tmp_path / "logs"


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("error", EXHAUSTED, ids=repr)
def test_a_file_that_memory_cannot_hold_stops_the_read(logs, tmp_path, monkeypatch, error, cached):
    def load(*arguments, load=np.load, **options):
        if len(array := load(*arguments, **options)) == 50:
            raise error
        return array

    monkeypatch.setattr(np, "load", load)
    with pytest.raises(MemoryError, match=r"while reading .*big\.npy"):
        dk.read(logs, cache=tmp_path / "cache" if cached else None)


def test_the_cache_does_not_remember_a_lack_of_memory(logs, tmp_path, monkeypatch):
    def conform(*_):
        raise dk.DataError("The column cannot be read.") from MemoryError()

    with monkeypatch.context() as patch:
        patch.setattr(cache, "conform", conform)
        with pytest.raises(MemoryError, match=r"big\.npy"):
            dk.read(logs, cache=tmp_path / "cache")
    assert dk.read(logs, cache=tmp_path / "cache").lengths == [50, 20]


def test_a_bad_file_is_still_skipped_by_a_caller_who_recovers_from_a_lack_of_memory(logs):
    (logs / "out of memory.npy").write_bytes(b"no array")
    try:
        raise MemoryError
    except MemoryError:
        with pytest.warns(dk.DbnkitWarning, match="Skipped 1 of 3"):
            dk.read(logs)


def test_a_cache_that_is_removed_in_mid_read_is_not_made_again(logs, tmp_path, monkeypatch):
    def remove_cache(*arguments, resolve=fleet.resolve):
        (tmp_path / "cache").rmdir()
        return resolve(*arguments)

    monkeypatch.setattr(fleet, "resolve", remove_cache)
    with pytest.raises(dk.DataError, match="removed while in use"):
        dk.read(logs, cache=tmp_path / "cache")
    assert not (tmp_path / "cache").exists()


@pytest.mark.slow
def test_a_killed_process_is_reported():
    with pytest.raises(dk.DbnkitError, match=r"One of the 2 processes .* was killed"):
        list(map_in_processes(2, os._exit, [1, 1]))


def assert_all_end(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 20
    while (left := list(filter(alive, processes))) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in left:
        process.kill()
    assert not left


@pytest.mark.slow
def test_no_process_outlives_a_killed_caller():
    script = (
        "import time; from dbnkit.processes import map_in_processes\n"
        "for _ in map_in_processes(2, time.sleep, [0, 600, 600]): print(flush=True)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with psutil.Popen(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], **pipes
    ) as job:
        job.stdout.readline()
        children = job.children(recursive=True)
        job.kill()
    assert len(children) >= 2
    assert_all_end(children)
