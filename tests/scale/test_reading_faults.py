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
from pyarrow import parquet

import dbnkit as dk
from dbnkit.data import fleet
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


@pytest.mark.parametrize("sensors", [None, ["a"]], ids=["while surveying", "while converting"])
def test_the_cache_does_not_remember_a_lack_of_memory(tmp_path, monkeypatch, sensors):
    """A Parquet file is unpacked a column at a time, long after it was opened."""

    def exhausted(*_, **__):
        raise pa.ArrowMemoryError("malloc of size 1024 failed")

    parquet.write_table(pa.table({"a": np.sqrt(np.arange(50))}), file := tmp_path / "big.parquet")
    options = dk.read(file).options if sensors else None
    with monkeypatch.context() as patch:
        patch.setattr(parquet.ParquetFile, "read", exhausted)
        with pytest.raises(MemoryError, match="while reading"):
            dk.read(file, options=options, cache=tmp_path / "cache")
    found = dk.read(file, options=options, cache=tmp_path / "cache")
    assert (found.sensors, found.lengths) == (["a"], [50])


def test_a_bad_file_is_still_skipped_by_a_caller_who_recovers_from_a_lack_of_memory(logs):
    (logs / "out of memory.npy").write_bytes(b"no array")
    try:
        raise MemoryError
    except MemoryError:
        with pytest.warns(dk.DbnkitWarning, match="Skipped 1 of 3"):
            dk.read(logs)


def test_a_cache_that_is_removed_in_mid_read_is_not_made_again(logs, tmp_path, monkeypatch):
    def remove_cache(*arguments, write=fleet.write_entry):
        (tmp_path / "cache").rmdir()
        write(*arguments)

    monkeypatch.setattr(fleet, "write_entry", remove_cache)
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
