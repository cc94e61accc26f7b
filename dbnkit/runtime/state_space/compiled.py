"""Kim's filter and smoother through generated loops: the fast twins of those in `kim.py`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen import gaussian_source, kalman_source, native
from dbnkit.compiler.codegen.kalman_source import Sizes, library
from dbnkit.compiler.codegen.numba_source import PREAMBLE, Kernel
from dbnkit.compiler.gaussian import StateSpace, width
from dbnkit.compiler.program import Program
from dbnkit.cpds.parameters.semidefinite import ROUNDING
from dbnkit.network.factors import Table
from dbnkit.runtime.batch import Segment
from dbnkit.runtime.compiled import on_threads
from dbnkit.runtime.loop_arrays import to_rows
from dbnkit.runtime.state_space.kalman import AGREEMENT, KNOWN, Affine
from dbnkit.runtime.state_space.kim import Mixtures
from dbnkit.runtime.state_space.system import Series, System

_NOTHING = np.empty(0)


def run_filter(series: Series, system: System, found: Mixtures) -> None:
    """Fill in `found`, for one regime."""
    given = *_filter_arrays(series, system, found), np.zeros(1), np.zeros(found.beliefs.shape[-1])
    _run(kalman_source.FILTER, series, _laws(system.transitions), 0, found.beliefs, lambda _: given)


def run_switching_filter(
    series: Series,
    system: System,
    found: Mixtures,
    segment: Segment,
    tables: list[Tensor],
    alpha: Tensor,
) -> None:
    """Fill in the rows of a steady segment, from the `alpha` with which its sequences enter."""
    program, step, arrays = segment.program, segment.program.step, {}
    for table, values in zip(program.tables, tables, strict=True):
        arrays[table] = rows = to_rows(step, table.axes, values.detach())
        if not table.shared:  # the loop finds a step's row by its place in the data
            arrays[table] = np.empty((len(series.time), rows.shape[1]), rows.dtype)
            arrays[table][segment.layout.rows] = rows
    potentials: dict[Table, Any] = segment.chunks[0].potentials
    recurrent = []
    for table in _recurrent(series.space, program):
        cases, arrays[table] = arrays[table], np.empty(arrays[table].shape)
        recurrent += [arrays[table], cases, _array(system.logits[potentials[table].cpd])]
    innovations, kernel = _innovations(program), _switching_kernel(series.space, program)
    pairs = to_rows(step, innovations.axes, series.tensor(potentials[innovations].pairs[..., None]))
    alphas, marginal = (
        to_rows(step, step.incoming, alpha).copy(),
        np.empty_like(arrays[innovations]),
    )
    shared = _filter_arrays(series, system, found)
    last = pairs, marginal, arrays[innovations], *recurrent, marginal, *arrays.values()

    def given(sequences: slice) -> tuple:
        prior = np.full(series.regimes**2, -math.inf)
        return *shared, prior, np.empty(kernel.scratch), alphas[sequences], *last

    _run(kernel.source, series, _laws(system.transitions), step.pattern.time, found.beliefs, given)


def run_smoother(
    series: Series,
    system: System,
    beliefs: Tensor,
    pairs: Tensor,
    joints: Tensor | None,
    noise: Tensor | None,
) -> None:
    """See `kim.run_smoother`."""
    given: list = [_array(pairs)]
    for optional in (joints, noise):
        given += [_NOTHING, 0] if optional is None else [_array(optional), 1]
    _run(kalman_source.SMOOTHER, series, _laws(system.transitions), 0, beliefs, lambda _: given)


def filter_means(
    series: Series, F: Tensor, constant: Tensor, means: Tensor, evidence: Tensor
) -> None:
    """Fill in the last two, as `alike.py` describes."""
    given = [*map(_array, (series.values, constant, evidence))]
    _run(kalman_source.FILTER_MEANS, series, _array(F), 0, means, lambda _: given)


def smooth_means(series: Series, G: Tensor, means: Tensor, joints: Tensor) -> None:
    """Fill in the `joints` from the filtered `means`, likewise."""
    _run(kalman_source.SMOOTH_MEANS, series, _array(G), 0, means, lambda _: [_array(joints)])


def source(space: StateSpace, program: Program) -> str:
    """The text of the loops of a steady program, for data without labels."""
    regimes = program.step.pattern.regimes
    sizes = _sizes(space, space.channels, regimes)
    loop = _switching_kernel(space, program).source if regimes > 1 else kalman_source.FILTER
    heading = gaussian_source.heading(space) + PREAMBLE
    return f"{heading}{library(sizes)[0]}{loop}\n\n{kalman_source.SMOOTHER}"


def _run(
    loop: str, series: Series, matrices: np.ndarray, time: int, beliefs: Tensor, more: Any
) -> None:
    """Run the steps from `time` on. `more` gives the further arguments for a slice of sequences."""
    channels = 0 if loop is kalman_source.SMOOTHER else series.values.shape[1]
    text, work = library(_sizes(series.space, channels, series.regimes))
    count = int(np.count_nonzero(series.lengths > time))
    starts, stops = series.starts[:count] + time, (series.starts + series.lengths)[:count]
    indices = series.inputs, series.stage, series.state, series.offsets
    shared = *map(_array, indices), matrices, _array(beliefs)

    def run(part: slice) -> None:
        own = len(starts[part]), starts[part], stops[part], np.empty(work)
        native.run(text + loop, *own, *shared, *more(part), reorder=True)

    on_threads(run, stops - starts, len(series.time) * series.regimes**2 * 4 * series.space.size**3)


def _sizes(space: StateSpace, channels: int, regimes: int) -> Sizes:
    states = math.prod(ref.variable.size for ref in space.selectors)
    plain = all(c.noise in ("diagonal", "identity") or c.child.size == 1 for c in space.emissions)
    lengths = space.size, channels, 1 + width(space.inputs), regimes, states
    return Sizes(*lengths, plain or not channels, ROUNDING, AGREEMENT, KNOWN)


def _switching_kernel(space: StateSpace, program: Program) -> Kernel:
    tables = _recurrent(space, program)
    sizes = [(math.prod(program.step.shape(t.axes)), t.variable.size) for t in tables]
    return kalman_source.switching_filter(program, _innovations(program).axes, sizes)


def _innovations(program: Program) -> Table:
    return next(table for table in program.tables if table.role == "innovation")


def _recurrent(space: StateSpace, program: Program) -> list[Table]:
    children = {cpd.child for cpd in space.recurrent}
    return [table for table in program.tables if table.role == "p" and table.variable in children]


def _filter_arrays(series: Series, system: System, found: Mixtures) -> tuple[np.ndarray, ...]:
    outputs = _array(found.shares), _array(found.evidence)
    return _array(series.values), _laws(system.emissions), *outputs


def _laws(laws: Affine) -> np.ndarray:
    return _array(torch.cat([each.flatten(-2) for each in laws], -1))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
