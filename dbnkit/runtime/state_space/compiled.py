"""Kim's filter and smoother through generated loops: the fast twins of those in `kim.py`."""

from __future__ import annotations

import math
from collections.abc import Callable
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
from dbnkit.runtime.state_space.groups import Groups
from dbnkit.runtime.state_space.kalman import AGREEMENT, KNOWN, Affine
from dbnkit.runtime.state_space.kim import Mixtures
from dbnkit.runtime.state_space.system import Series, System


def run_filter(
    series: Series, system: System, found: Mixtures, maps: np.ndarray | None = None
) -> None:
    """Fill in `found`, for one regime, and any `maps` of the means."""
    given = *_filter_arrays(series, system, found), np.zeros(1), np.zeros(found.beliefs.shape[-1])
    _run(kalman_source.FILTER, series, system, 0, found.beliefs, lambda _: given + _optional(maps))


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

    _run(kernel.source, series, system, step.pattern.time, found.beliefs, given)


def run_smoother(
    series: Series,
    system: System,
    beliefs: Tensor,
    pairs: Tensor,
    joints: Tensor | None,
    noise: Tensor | None,
    maps: np.ndarray | None = None,
) -> None:
    """See `kim.run_smoother`. It also fills in any `maps` of the means."""
    given = _array(pairs), *_optional(joints), *_optional(noise), *_optional(maps)
    _run(kalman_source.SMOOTHER, series, system, 0, beliefs, lambda _: given)


def run_means(loop: str, series: Series, maps: np.ndarray, *arrays: Tensor) -> None:
    """Apply the first sequence's `maps` to all. The loop reads the first of the `arrays`."""
    text, work = _library(series, loop)
    given = maps, *map(_array, (series.inputs, *arrays))

    def run(part: slice) -> None:
        first, last = map(int, part.indices(series.copies)[:2])
        native.run(text, first, last, series.period, np.empty(work), *given, reorder=True)

    on_threads(run, series.lengths, series.copies * maps.size // 8)


def products(
    series: Series, groups: Groups, weights: Tensor, means: Tensor, origin: Tensor
) -> Tensor:
    """See `statistics.products`."""
    text, work = _library(series, kalman_source.PRODUCTS)
    grams, stride = origin.new_zeros(len(groups.edges) - 1, *origin.shape * 2), means.stride(0)
    flat = means.as_strided([(len(means) - 1) * stride + means.shape[1]], [1])  # without a copy
    cases = len(grams), groups.edges, groups.cases, series.copies, series.period * series.regimes
    arrays = map(_array, (weights, series.inputs, flat, series.values, origin, grams))
    native.run(text, *cases, stride, np.empty(work), *arrays, reorder=True)
    return grams + grams.tril(-1).mT


def source(space: StateSpace, program: Program) -> str:
    """The text of the loops of a steady program, for data without labels."""
    regimes = program.step.pattern.regimes
    sizes = _sizes(space, space.channels, regimes)
    loop = _switching_kernel(space, program).source if regimes > 1 else kalman_source.FILTER
    heading = gaussian_source.heading(space) + PREAMBLE
    return f"{heading}{library(sizes)[0]}{loop}\n\n{kalman_source.SMOOTHER}"


def _run(
    loop: str,
    series: Series,
    system: System,
    time: int,
    beliefs: Tensor,
    more: Callable[[slice], tuple],
) -> None:
    """Run the steps from `time` on, in the sequences for which there are `beliefs`. `more` gives
    the further arguments for a slice of those."""
    text, work = _library(series, loop)
    count = int(np.count_nonzero((series.lengths > time) & (series.starts < len(beliefs))))
    starts, stops = series.starts[:count] + time, (series.starts + series.lengths)[:count]
    indices = series.inputs, series.stage, series.state, series.offsets
    shared = *map(_array, indices), _laws(system.transitions), _array(beliefs)

    def run(part: slice) -> None:
        own = len(starts[part]), starts[part], stops[part], np.empty(work)
        native.run(text, *own, *shared, *more(part), reorder=True)

    on_threads(run, stops - starts, len(beliefs) * series.regimes**2 * 4 * series.space.size**3)


def _library(series: Series, loop: str) -> tuple[str, int]:
    """A loop with the functions that it calls, and how many numbers of `work` it needs."""
    blind = loop in (kalman_source.SMOOTHER, kalman_source.SMOOTH_MEANS)  # they read no y
    text, work = library(
        _sizes(series.space, 0 if blind else series.values.shape[1], series.regimes)
    )
    return text + loop, work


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


def _optional(values: Tensor | np.ndarray | None) -> tuple[np.ndarray, int]:
    """An array, and whether it is there."""
    return (np.empty(0), 0) if values is None else (_array(torch.as_tensor(values)), 1)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
