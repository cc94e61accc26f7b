"""Beliefs about a step before its data are seen."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dbnkit.network.factors import Axes, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Variable
from dbnkit.runtime.batch import cast
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.semirings import normalised


def predicted(engine: Engine, inference: Inference, refs: Axes) -> Tensor:
    """`[steps, *refs]`: the log-probability of latent `refs`, given the steps before."""
    parts = [
        predict_rows(
            engine, each.segment.program.step.pattern, chunk.rows, each.before(chunk), refs
        )
        for each, chunk in inference.chunks()
    ]
    return inference.batch.by_step(parts)


def predict_rows(
    engine: Engine, pattern: Pattern, rows: Rows, before: Tensor, refs: Axes
) -> Tensor:
    """`[*refs, rows]`, from the rows' incoming messages."""
    semiring = engine.sum
    result = semiring.ones(*map(pattern.size, refs), rows.count) + torch.nan
    if any(ref.lag > pattern.time for ref in refs):
        return result
    for case, chosen in _cases(engine, pattern, rows, refs):
        part, index = (
            replace(rows, steps=rows.steps[chosen], count=len(chosen)),
            rows.tensor(chosen),
        )
        joint = partial_step(engine, case, part, before.index_select(-1, index), refs)
        result.index_copy_(-1, index, normalised(joint))
    return result


def partial_step(
    engine: Engine,
    pattern: Pattern,
    rows: Rows,
    before: Tensor,
    refs: Axes,
    known: tuple[Variable, ...] | None = None,
) -> Tensor:
    """`[*refs, rows]`: log p(`refs`, the step's `known` values | the steps before), times the mass
    of `before`. If `known` is None, the factors that have no latent axis are left out."""
    semiring, targets = engine.sum, tuple(ref.variable for ref in refs if not ref.lag)
    program = engine.prediction(pattern, targets, known or ())

    def values(tables: Iterable[Table]) -> Iterator[Tensor]:
        return (cast(table.bind(rows).evaluate(), semiring.dtype) for table in tables)

    function = program.marginal([program.step.incoming], refs)
    step = program.load(function)(semiring, *values(t for t in program.tables if t.shared))
    joint = step(before, *values(t for t in program.tables if not t.shared))
    return joint if known is None else sum(values(program.step.constants), joint)


def _cases(
    engine: Engine, pattern: Pattern, rows: Rows, refs: Axes
) -> Iterator[tuple[Pattern, np.ndarray]]:
    """Split the rows by whether a run has just ended, since within one there is little to do."""
    gates = (engine.net[ref.variable].until for ref in refs)
    gate = next((gate for gate in gates if gate and gate not in pattern.sizes), None)
    if gate is None:
        yield pattern, np.arange(rows.count)
        return
    for ran_out in (True, False):
        if len(chosen := np.flatnonzero(rows.ran_out(gate) == ran_out)):
            yield replace(pattern, assumed=((gate, ran_out),)), chosen
