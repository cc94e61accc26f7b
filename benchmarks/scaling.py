"""How dbnkit's own cost grows with the job, on simulated data. It needs no peer.

python -m benchmarks.scaling [ragged growth gaps stream help]
"""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import dbnkit as dk
from benchmarks import workloads
from benchmarks.contenders import Dbnkit
from benchmarks.timing import (
    best_times,
    chosen,
    duration,
    hardware,
    per_iteration,
    print_row,
    seconds,
)


def compare(title: str, first: float, second: float, unit=duration) -> None:
    print_row([title, unit(first), unit(second), f"{second / first:.3g}x"])


def iterations(**fits: Dbnkit) -> list[float]:
    times = per_iteration({name: fit.em for name, fit in fits.items()})
    return [each for each, _ in times.values()]


def sms_var(n: int, steps: int, missing: float = 0.0) -> Dbnkit:
    job, modes = workloads.flights(n, steps, runs=steps * 3 // 100)
    job.values[..., :3][np.random.default_rng(0).random((n, steps, 3)) < missing] = np.nan
    net = dk.models.sms_var(32, 5, 31)
    net["sensors"].weights = job.weights
    return Dbnkit(net, [{"mode": m, "sensors": y} for m, y in zip(modes, job.values, strict=True)])


def ragged() -> None:
    """Padding the second batch would make it 97 times as large."""
    job = workloads.hmm(1, 200_000, 8, 8)
    even = np.split(job.values[0], 1000)
    uneven = [job.values[0, :20_000], *np.array_split(job.values[0, 20_000:], 969)]
    fits = (Dbnkit(job.network(), [{"sensors": y} for y in each]) for each in (even, uneven))
    times = iterations(**dict(zip(("even", "uneven"), fits, strict=True)))
    compare("HMM EM iteration on 200,000 steps: even lengths, then one of 20,000", *times)


def _grown(what: str, factor: int) -> tuple[float, float]:
    """The time of a short fit, and how far it raises the process's peak memory, in MB."""

    def job(scale: float) -> Dbnkit:
        if what == "limit":
            net = dk.models.hsmm(5, 2, limit=int(50 * scale))
            return Dbnkit(net, workloads.hmm(50, 300, 5, 2).data)
        sizes = (int(100 * scale), 1000) if what == "flights" else (100, int(1000 * scale))
        return sms_var(*sizes)

    job(0.1).em(1)()
    if what == "limit":  # each limit has loops of its own, to be compiled beforehand
        job(factor).em(1)()
    fit = job(factor).em(3)
    Path("/proc/self/clear_refs").write_text("5")  # Linux forgets this process's peak so far
    before = _peak_megabytes()
    return seconds(fit), _peak_megabytes() - before


def _peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def growth() -> None:
    """It needs Linux, to read the memory."""
    titles = {
        "flights": "SMS-VAR, 100 then 1,000 flights",
        "length": "SMS-VAR, 1,000 then 10,000 steps",
        "limit": "HSMM, a limit of 50 then 500",
    }
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for what, title in titles.items():
            times, memory = zip(*pool.map(_grown, [what] * 2, (1, 10)), strict=True)
            compare(f"{title}: three iterations with set-up", *times)
            compare(f"{title}: memory", *memory, unit="{:,.0f} MB".format)


def gaps() -> None:
    times = iterations(whole=sms_var(200, 1000), gappy=sms_var(200, 1000, missing=0.03))
    compare("SMS-VAR EM iteration: complete, then 3% of three sensors missing", *times)


def stream() -> None:
    fit, threads = sms_var(1000, 100), torch.get_num_threads()
    values = {name: np.stack([each[name] for each in fit.data], 1) for name in fit.data[0]}

    def follow(n: int) -> float:
        live = fit.model.stream(n=n)
        rows = [{name: column[t, :n] for name, column in values.items()} for t in range(100)]
        return best_times({n: lambda: [live.update(row) for row in rows]})[n] / len(rows)

    torch.set_num_threads(1)
    compare(
        "SMS-VAR stream on one core: a step of 1 aircraft, then of 1,000", follow(1), follow(1000)
    )
    torch.set_num_threads(threads)


def help_() -> None:
    commands = {"torch": ["-c", "import torch"], "help": ["-m", "dbnkit", "--help"]}
    times = best_times(
        {k: lambda c=c: subprocess.check_output([sys.executable, *c]) for k, c in commands.items()},
        2,
    )
    compare("`import torch`, then `dbnkit --help`", *times.values())


PARTS = {part.__name__.strip("_"): part for part in (ragged, growth, gaps, stream, help_)}


def main() -> None:
    parts = chosen(__doc__, PARTS, "part")
    print(f"{hardware()}; {torch.get_num_threads()} threads")
    print_row(["Measure", "First", "Second", "Ratio"], header=True)
    for name in parts:
        PARTS[name]()


if __name__ == "__main__":
    main()
