"""Which back end runs a job's loop over time, and how torch cuts long sequences.

Both choices come from estimates of cost, which depend on the network and on the lengths of the
data alone. They never depend on a clock or on what is in the cache, so a result can be repeated
to its last bit.
"""

from __future__ import annotations

import bisect
import math
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch

from dbnkit.compiler.gaussian import StateSpace
from dbnkit.compiler.program import Program
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import NO_ROWS
from dbnkit.runtime.batch import Route

Backend = Literal["auto", "torch", "numba"]

# A stream that has taken this many steps of one kind is expected to go on.
STREAM_STEPS = 8

# Rough times on a CPU, in seconds.
CALL = 8e-6  # a call of torch on a small tensor
ENTRY = 2e-9  # an entry of a large one
MATMUL = 5e-11  # a multiply-add in a matrix product
COMPILED = 2e-10  # a multiply-add in a generated loop
COMPILED_LOGS = 6e-9  # the same on logs
DRAW = 6e-5  # one draw of one variable in torch
KALMAN = 4e-4  # the calls of one Kalman step in torch


class Job(NamedTuple):
    """What is to be done with a batch.

    Attributes:
        worth: The seconds that compiling must save on a forward pass. It takes seconds itself, or
            a fraction of one from the cache. The more passes a job has, the less each must save.
        logs: Whether beliefs are wanted as logs.
        maxima, draws: Whether it seeks the best path, or draws paths.
    """

    worth: float
    logs: bool = False
    maxima: bool = False
    draws: bool = False


FILTER, LOGS, SMOOTH, FIT = Job(0.1), Job(0.1, logs=True), Job(0.04), Job(0.02)
# A search that has taken so many iterations is expected to take many more.
LONG_FIT, LONG_FIT_TURNS = Job(0.004), 20
VITERBI, DRAWS = Job(0.05, maxima=True), Job(0.05, draws=True)
STREAM, SIMULATION = Job(0.0, logs=True), Job(0.5)


def check_backend(backend: str, device: torch.device) -> Backend:
    for known in get_args(Backend):
        if backend == known and (backend != "numba" or device.type == "cpu"):
            return known
    if backend == "numba":
        raise DeclarationError(f"The numba back end runs on a CPU, not on {device}. Use 'auto'.")
    raise DeclarationError(f"`backend` must be one of {get_args(Backend)}, not {backend!r}.")


def choose_route(
    backend: Backend, device: torch.device, program: Program, lengths: np.ndarray, job: Job
) -> Route:
    """The best way to run sequences of so many rows through a steady `program`."""
    if not program.incoming:
        return Route()
    if backend == "numba":
        return Route(compiled=True)
    longest, rows, function = int(lengths.max()), int(lengths.sum()), program.forward
    in_matrices, calls = function.in_matrices, 4 + function.calls
    states = math.prod(program.incoming)
    # torch has a fast matrix product only for sums, and only for tables without zeros.
    fill = _fill(program) if in_matrices > 1000 and device.type == "cpu" else 1.0
    per_product = MATMUL if fill == 1 and not job.maxima else ENTRY / (1 + job.maxima)
    per_row = (function.operations - in_matrices + 6 * states) * ENTRY + in_matrices * per_product
    route, seconds = Route(), longest * calls * CALL + rows * per_row

    if "scan" in program.passes and not job.draws:
        # This length balances the turns of the loop against the products of transfer matrices.
        block = max(8, math.isqrt(rows * (states**3 + 200) // 20_000))
        turns = (block + 10 * math.log2(longest)) * calls * CALL
        scanned = turns + rows * per_row * (1 + states / 2) + rows / block * states**3 * ENTRY
        if scanned < seconds:
            route, seconds = Route(block=block), scanned

    if backend == "torch" or device.type != "cpu":
        return route
    logs = job.logs or ("scale" not in program.passes and not job.maxima)
    operations = function.operations - in_matrices * (1 - fill if fill < 0.2 else 0)
    saved = seconds - rows * operations * (COMPILED_LOGS if logs else COMPILED)
    effort = max(1, len(function.ops) / 16) ** 2  # a long step takes longer to compile
    return Route(compiled=True) if saved > job.worth * effort else route


def compiles_kalman(
    backend: Backend,
    device: torch.device,
    space: StateSpace,
    pattern: Pattern,
    lengths: np.ndarray,
    job: Job,
) -> bool:
    """Whether the Kalman filter's loops are to be compiled. Large matrices are left to torch."""
    if backend != "auto" or device.type != "cpu":
        return backend == "numba"
    regimes = math.prod(ref.variable.size for ref in pattern.axes(*space.selectors))
    steps, work = lengths.sum() * regimes**2, space.size**2 * (2 * space.size + 4 * space.channels)
    in_torch = lengths.max() * KALMAN * min(regimes, 2) + steps * (CALL / 2 + 2 * work * MATMUL)
    return bool(in_torch - steps * work * COMPILED > 4 * job.worth)  # these loops are long


def compiles_simulation(backend: Backend, device: torch.device, draws: int) -> bool:
    """Whether a loop of so many draws, one after another, is to be compiled."""
    worth = backend == "auto" and device.type == "cpu" and draws * DRAW > SIMULATION.worth
    return worth or (backend == "numba" and draws > 0)


def describe(
    backend: Backend, device: torch.device, program: Program, space: StateSpace | None = None
) -> dict[str, str]:
    """Which back end runs each kind of job, and why. With a state `space`, that is its filter's."""
    if not (program.incoming or space):
        return {"every job": "torch: no step depends on another, so there is no loop over time"}
    if backend != "auto":
        return {"every job": f"{backend}, as asked"}
    if device.type != "cpu":
        return {"every job": "torch: numba runs only on a CPU"}

    def compiles(job: Job, length: int) -> bool:
        if space:
            return compiles_kalman(
                backend, device, space, program.step.pattern, np.array([length]), job
            )
        return choose_route(backend, device, program, np.array([length]), job).compiled

    def threshold(job: Job) -> str:
        lengths = [step * 10**power for power in range(1, 8) for step in (1, 2, 5)]
        first = bisect.bisect_left(lengths, True, key=lambda length: compiles(job, length))
        if first == len(lengths):
            return "torch, which is the faster here"
        return (
            f"numba from about {lengths[first]:,} {'runs' if program.suffix else 'steps'} in one "
            "sequence; below that torch, as compiling would not pay"
        )

    jobs = {"fit": FIT, "smooth": SMOOTH, "viterbi": VITERBI, "filter": FILTER}
    live = choose_route(backend, device, program, np.ones(1, np.int64), STREAM).compiled
    stream = f"numba after {STREAM_STEPS} steps" if live else "torch, which is the faster here"
    stream = "torch" if space else stream
    return {name: threshold(job) for name, job in jobs.items()} | {"stream": stream}


@torch.no_grad()
def _fill(program: Program) -> float:
    """The share of the entries of the shared tables that are not zero."""
    shared = [t.bind(NO_ROWS).evaluate() for t in program.tables if t.shared and t.real]
    entries = sum(table.numel() for table in shared)
    return sum(int((table > -math.inf).sum()) for table in shared) / entries if entries else 1.0
