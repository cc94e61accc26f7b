"""Timing on a machine that has other things to do, and tables of the results."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

Timed = Callable[[], object]

# A BLAS's idle threads spin for a while after a call, and would take a core from the next timing.
SETTLE = 0.25


def seconds(function: Timed) -> float:
    time.sleep(SETTLE)
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_times(functions: Mapping, repeats: int = 5, patience: float = 6.0) -> dict:
    """The least time of each function, over rounds in which they take turns.

    A function that has used `patience` seconds sits out the later rounds.
    """
    times: dict = {name: [] for name in functions}
    for _ in range(repeats):
        for name, function in functions.items():
            if sum(times[name]) < patience:
                times[name].append(seconds(function))
    return {name: min(found) for name, found in times.items()}


def per_iteration(fits: Mapping[str, Callable[[int], Timed]]) -> dict:
    """For each `name: em`, what an iteration adds to a fit, and what the rest of it takes.

    `em(k)` gives a fit of k iterations. Fits of 1 and of 1 + n are timed, with n so large that
    the difference stands well clear of the noise.
    """
    more = {name: _enough_iterations(em) for name, em in fits.items()}
    times = best_times({(name, k): em(k) for name, em in fits.items() for k in (1, 1 + more[name])})
    each = {name: (times[name, 1 + n] - times[name, 1]) / n for name, n in more.items()}
    return {name: (each[name], times[name, 1] - each[name]) for name in fits}


def _enough_iterations(em: Callable[[int], Timed]) -> int:
    """So many more that they take as long as a fit of one, and at least 0.2 s."""
    em(1)()  # which compiles
    one, count = seconds(em(1)), 2
    while (added := seconds(em(1 + count)) - one) < max(one, 0.2) and added < 2:
        count *= 3
    return count


def chosen(description: str, names: Iterable[str], kind: str) -> list[str]:
    """Those of the `names` that the command line asks for, or else all."""
    parser, names = argparse.ArgumentParser(description=description.splitlines()[0]), list(names)
    parser.add_argument("names", nargs="*", metavar=kind.upper(), help=", ".join(names))
    given = parser.parse_args().names
    if unknown := set(given) - set(names):
        parser.error(f"there is no {kind} {min(unknown)}")
    return given or names


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {(names or [platform.machine()])[0]}"


def print_row(cells: Iterable[object], header: bool = False) -> None:
    cells = list(map(str, cells))
    print(f"| {' | '.join(cells)} |", flush=True)
    if header:
        print("|" + "---|" * len(cells))


def duration(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"
