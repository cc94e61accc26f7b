"""The filter on a whole batch, and the tables that it hands to the discrete variables."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.filtered import FromFilter, Innovations, Recurrence
from dbnkit.cpds.potentials import Potential
from dbnkit.runtime.batch import Batch, Packed, Segment, Values, cast
from dbnkit.runtime.state_space import alike, compiled, kim
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kim import Mixtures, unpack
from dbnkit.runtime.state_space.regimes import EmittedChain
from dbnkit.runtime.state_space.system import Series, System, present_laws

Tables = list[list[Tensor]]  # for each segment, what stands for each table of its program


def run(batch: Batch, series: Series, values: Values) -> Filtered:
    """Filter under the present parameters, and add the tables that come of it to the `values`."""
    system = System.of(series, present_laws(series.space))
    if series.copies > 1 and not series.space.singular:
        filtered = alike.run_filter(series, system)
    else:
        tables = discrete_tables(batch, series, values)
        found = mixtures(series, system, batch.segments, tables, series.compiled)
        filtered = Filtered(series, system, *found)
    add_tables(batch, filtered, values)
    return filtered


def add_tables(batch: Batch, filtered: Filtered, values: Values) -> None:
    for potential in batch.potentials():
        if isinstance(potential, FromFilter):
            values[potential] = cast(potential.read(filtered), values.dtype)


def discrete_tables(batch: Batch, series: Series, values: Values) -> Tables:
    """All that Kim's filter needs of the discrete variables. With one regime, it needs nothing."""

    def table(potential: Potential) -> Tensor:
        if isinstance(potential, Innovations):  # which the filter will fill in
            return series.inputs.new_zeros(*potential.pairs.shape, potential.rows.count)
        if isinstance(potential, Recurrence):  # with -1 where it is not scored
            return potential.rows.to_rows(batch.tensor(potential.cases) + 1) - 1
        return cast(values[potential], torch.float64)

    return [
        [
            table(segment.shared[key])
            if key.shared
            else torch.cat([table(chunk.potentials[key]) for chunk in segment.chunks], -1)
            for key in segment.program.tables
        ]
        for segment in batch.segments
        if series.regimes > 1
    ]


def mixtures(
    series: Series, system: System, segments: list[Segment], tables: Tables, in_loops: bool
) -> Mixtures:
    """The filter itself, one segment after another. Only the last is worth compiling."""
    found = Mixtures.empty(series, len(series.time))
    if not tables:
        if in_loops:
            compiled.run_filter(series, system, found)
        else:
            _in_torch(series, system, found, Packed.of(series.starts, series.lengths), None)
    alpha = series.inputs.new_zeros(len(series.lengths))
    for time, (segment, given) in enumerate(zip(segments, tables, strict=False)):
        count = len(segment.sequences)  # the longest come first
        starts, steady = series.starts[:count] + time, len(segment.layout.rows) > count
        lengths = series.lengths[:count] - time if steady else np.ones_like(starts)
        if steady and in_loops:
            compiled.run_switching_filter(series, system, found, segment, given, alpha[..., :count])
        else:
            layout = Packed.of(starts, lengths)
            chain = _chain(series, system, segment, given, layout, alpha)
            _in_torch(series, system, found, layout, chain)
            alpha = chain.alpha
    return found


def _in_torch(
    series: Series, system: System, found: Mixtures, layout: Packed, chain: EmittedChain | None
) -> None:
    rows = series.tensor(layout.rows)
    slices = rows.split(layout.sizes)
    before = found.beliefs[slices[0] - 1]
    before = before if series.time[layout.rows[0]] else torch.zeros_like(before)
    parts = kim.run_filter(series, system, slices, unpack(before), chain)
    for whole, part in zip(found, parts, strict=True):
        whole[rows] = part


def _chain(
    series: Series,
    system: System,
    segment: Segment,
    given: list[Tensor],
    layout: Packed,
    alpha: Tensor,
) -> EmittedChain:
    place = np.empty_like(series.time)
    place[segment.layout.rows] = np.arange(len(layout.rows))
    order = series.tensor(place[layout.rows])
    pairs = list(zip(segment.program.tables, given, strict=True))
    varying = (table[..., order].split(layout.sizes, -1) for key, table in pairs if not key.shared)
    shared = [table for key, table in pairs if key.shared]
    return EmittedChain(series, system, segment, shared, zip(*varying, strict=True), alpha)
