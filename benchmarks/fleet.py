"""The paper's job, on simulated flights: fit the SMS-VAR by 30 iterations of EM, then score.

    python -m benchmarks.fleet FOLDER [--flights N] [JOB ...]

The jobs are dynamax, memory, disk, command and dask, and surprise for the default detector. Each
runs in a process of its own, whose peak resident memory is sampled together with its children's.
FOLDER receives the flights, their cache and the scores: 11 GB at full size. The fit's temporary
caches take up to 16 GB more.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.timing import duration, hardware, per_iteration, print_row

SENSORS = [f"sensor_{index}" for index in range(31)]
SWITCHES = {"lever": 24, "selector": 28}  # 672 combinations, and a mode for any other
SHORTEST, LONGEST, RUNS = 600, 1500, 43  # which leaves about 30 runs to a flight
ITERATIONS, LIMIT, BLOCK = 30, 2 * 10**9, 250


def lengths(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(SHORTEST, LONGEST + 1, count)


def simulate(count: int) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    from benchmarks.workloads import flights

    steps, sizes = lengths(count), tuple(SWITCHES.values())
    for start in range(0, count, BLOCK):
        job, modes = flights(BLOCK, LONGEST, runs=RUNS, modes=np.prod(sizes), seed=start)
        for index, values, mode in zip(range(start, count), job.values, modes, strict=False):
            columns = (
                *values[: steps[index]].T.copy(),
                *np.unravel_index(mode[: steps[index]], sizes),
            )
            yield f"{index:07}", dict(zip([*SENSORS, *SWITCHES], columns, strict=True))


def write_files(folder: Path, count: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if len(list(folder.iterdir())) != count:
        for name, columns in simulate(count):
            table = pa.table(columns)
            pq.write_table(
                table, folder / f"{name}.parquet", compression=None, use_dictionary=False
            )


class Job:
    """One measurement. Each public method is a job, and notes the seconds of its stages."""

    def __init__(self, folder: Path, count: int) -> None:
        self.folder, self.count, self.seconds = folder, count, {}

    def dynamax(self) -> None:
        from benchmarks.contenders import Dynamax
        from benchmarks.workloads import flights

        each, _ = per_iteration({"": Dynamax(flights(200, 1000)[0]).em})[""]
        self.seconds["5 iterations, extrapolated"] = 5 * each * lengths(self.count).sum() / 200_000

    def memory(self) -> None:
        from dbnkit.data import Recordings

        ids, flights = zip(*simulate(self.count), strict=True)
        self._detect("memory", Recordings(flights, ids, switches=SWITCHES))

    def disk(self) -> None:
        self._detect("disk", self._read(), memory_limit=LIMIT)

    def command(self) -> None:
        """`dbnkit score`, with the model of the job "disk". It writes all the results."""
        from dbnkit.cli import commands

        folder = self.folder
        given = [folder / "disk.dbn", folder / "flights", "--out", folder / "out"]
        given += ["--cache", folder / "cache", "--memory-limit", f"{LIMIT / 1e9}GB"]
        with self._stage("dbnkit score"):
            commands.main(["score", *map(str, given)], standalone_mode=False)

    def surprise(self) -> None:
        """`dbnkit detect` with its defaults, from disk."""
        from dbnkit.cli import commands

        given = [self.folder / "flights", "--out", self.folder / "detected"]
        given += ["--sensors", ",".join(SENSORS), "--switches", ",".join(SWITCHES)]
        given += ["--cache", self.folder / "cache", "--memory-limit", f"{LIMIT / 1e9}GB"]
        with self._stage("dbnkit detect"):
            commands.main(["detect", *map(str, given)], standalone_mode=False)

    def dask(self) -> None:
        from distributed import Client, LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
            self._detect("dask", self._read(client), client, memory_limit=LIMIT)

    def _read(self, client=None):
        import dbnkit as dk

        roles = {"sensors": SENSORS, "switches": list(SWITCHES)}
        with self._stage("read"):
            cache = self.folder / "cache"
            return dk.read(self.folder / "flights", **roles, cache=cache, client=client)

    def _detect(self, name, recordings, client=None, **settings) -> None:
        from dbnkit.anomaly import Detector

        detector = Detector("kl", phases=5, max_iter=ITERATIONS, tol=None, **settings)
        with self._stage("fit"):
            detector.fit(recordings, client=client)
        assert len(detector.report_.history) == ITERATIONS
        with self._stage("score"):
            np.save(self.folder / f"{name}.npy", detector.assess(recordings, client=client).scores)
        detector.save(self.folder / f"{name}.dbn")

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = np.array([time.perf_counter(), cpu_seconds()])
        yield
        self.seconds[name] = list(np.array([time.perf_counter(), cpu_seconds()]) - start)
        print(f"{name}: {np.round(self.seconds[name], 1)} s of wall and CPU time", file=sys.stderr)


def family(process: psutil.Process) -> list[psutil.Process]:
    return [process, *process.children(recursive=True)]


def cpu_seconds() -> float:
    """Those of this process and its children, living or not."""
    return sum(sum(process.cpu_times()[:4]) for process in family(psutil.Process()))


def measure(name: str, folder: Path, count: int) -> None:
    """Run a job in a new process, and print its row."""
    line = [sys.executable, "-m", __spec__.name, folder, "--flights", str(count), "--inside", name]
    with psutil.Popen(line, stdout=subprocess.DEVNULL) as child:
        peak = 0
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(process.memory_info().rss for process in family(child)))
            time.sleep(0.2)
    if child.returncode:
        sys.exit(f"The job {name} failed.")
    stages = [
        f"{stage} {duration(s[0])} ({duration(s[1])} CPU)"
        if np.ndim(s)
        else f"{stage} {duration(s)}"
        for stage, s in json.loads((folder / f"{name}.json").read_text()).items()
    ]
    print_row([name, "; ".join(stages), f"{peak / 1e9:.2f} GB", agreement(folder, name)])


def agreement(folder: Path, name: str) -> str:
    """How a job's scores compare with those of the job "memory"."""
    paths = [folder / f"{each}.npy" for each in (name, "memory")]
    if name == "memory" or not all(path.exists() for path in paths):
        return ""
    found, expected = map(np.load, paths)
    moved = np.count_nonzero(found.argsort() != expected.argsort())
    return f"within {np.abs(found / expected - 1).max():.1e}; {moved} ranks differ"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=["dynamax", "memory", "disk", "command", "dask"])
    parser.add_argument("--flights", type=int, default=20_000)
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    given = parser.parse_intermixed_args()
    if given.inside:
        getattr(job := Job(given.folder, given.flights), given.inside)()
        (given.folder / f"{given.inside}.json").write_text(json.dumps(job.seconds))
        return
    write_files(given.folder / "flights", given.flights)
    print(f"{given.flights:,} flights, {lengths(given.flights).sum():,} steps, on {hardware()}\n")
    print_row(["Job", "Time", "Peak memory", "Scores, beside those in memory"], header=True)
    for name in given.jobs:
        measure(name, given.folder, given.flights)


if __name__ == "__main__":
    main()
