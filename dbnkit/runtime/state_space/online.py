"""Kim's filter and smoother for a stream. The rows of each turn carry its `Filtered`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.gaussian import all_states
from dbnkit.cpds.filtered import filtered_at, regime_axes, regime_pairs
from dbnkit.cpds.potentials import flat_state
from dbnkit.network.factors import Axes, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Variable
from dbnkit.runtime.live_step import LiveStep
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kalman import Normal
from dbnkit.runtime.state_space.kim import (
    Mixtures,
    collapse,
    filter_step,
    from_logs,
    pack,
    smoother_step,
    unpack,
)
from dbnkit.runtime.state_space.queries import by_variable
from dbnkit.runtime.state_space.regimes import by_pair
from dbnkit.runtime.state_space.system import Series, System, present_laws

if TYPE_CHECKING:
    from dbnkit.runtime.online import Turn


@torch.no_grad()
def advance(
    step: LiveStep, rows: Rows, alpha: Tensor, last: Turn | None, systems: dict[Axes, System]
) -> tuple[Rows, dict[Table, Tensor]]:
    """Filter the state. Returns the rows with the results, and all the step's tables. `systems`
    keeps those made so far."""
    space, pattern, now = step.engine.state_space, step.step.pattern, rows.tensor(rows.steps)
    assert space is not None
    series = Series(space, pattern, rows.data, rows.device)
    if (system := systems.get(series.labelled)) is None:
        system = systems[series.labelled] = System.of(series, present_laws(space))
    room = (each.zero_() for each in Mixtures.empty(series, len(series.time)))
    filtered = Filtered(series, system, *room)
    rows = replace(rows, filtered=filtered)
    if last:
        before = filtered_at(last.rows).beliefs[now]
        filtered.beliefs[now - series.stride] = _carried(
            before, _selectors(last), pattern.selectors, rows
        )

    tables = step.tables(rows)  # in which the innovations are still log 1
    prior = _pairs(step, rows, tables, alpha)
    laws = system.transition(series, now), system.emission(series, now)
    found = filter_step(filtered.before(now), prior, *laws, series.values[now])
    filtered.beliefs[now], filtered.shares[now], filtered.evidence[now] = found
    table = next(table for table in tables if table.role == "innovation")
    return rows, tables | {table: table.bind(rows).evaluate().to(alpha.dtype)}


@torch.no_grad()
def beliefs(turns: Sequence[Turn], betas: Sequence[Tensor]) -> dict[Variable, Normal]:
    """The state at the first of some turns, given the data up to the last, `[n, ...]`.

    `betas` has the discrete message that comes back to each later turn.
    """
    newest = filtered_at(turns[-1].rows)
    series, now = newest.series, newest.series.tensor(turns[-1].rows.steps)
    smoothed, shares = newest.beliefs[now], from_logs(newest.shares[now], 1)[0]
    for index in range(len(turns) - 1, 0, -1):
        turn, filtered = turns[index], filtered_at(turns[index].rows)
        pairs = _pairs(turn.step, turn.rows, turn.tables, turn.before, betas[index - 1])
        pairs = from_logs(pairs.flatten(1), 1)[0].view_as(pairs)
        transition = filtered.system.transition(filtered.series, now)
        smoothed = pack(smoother_step(filtered.before(now), transition, unpack(smoothed), pairs)[0])
        shares = pairs.sum(2)
        if index > 1:
            smoothed = _carried(smoothed, _selectors(turn), _selectors(turns[index - 1]), turn.rows)
    state = collapse(unpack(smoothed), shares, 1)
    return by_variable(series.space, state, turns[0].step.engine.dtype)


def _pairs(step: LiveStep, rows: Rows, tables: dict[Table, Tensor], *messages: Tensor) -> Tensor:
    """`[n, K, K]`: the step's marginal over both regimes in logs, given alpha, and maybe beta."""
    pattern, sides = step.step.pattern, [step.step.incoming, step.step.outgoing]
    if pattern.regimes == 1:
        return filtered_at(rows).evidence.new_zeros(rows.count, 1, 1)
    pairs = rows.tensor(regime_pairs(pattern, axes := regime_axes(pattern), rows))
    joint = step.run(step.program.marginal(sides[: len(messages)], axes), tables, *messages)
    return by_pair(joint.expand(*pairs.shape, rows.count), pairs, pattern.regimes, -math.inf)


def _carried(beliefs: Tensor, source: Axes, target: Axes, rows: Rows) -> Tensor:
    """`[n, K, ...]` about the step before `rows`, from one choice of latent selectors to another.

    An observed switch is latent only around a gap, and at the seam its value is known.
    """
    if source == target:
        return beliefs
    states = dict(zip(target, every := all_states(target), strict=True))
    known = {r: rows.read(r.earlier())[:, None] * (rows.time[:, None] > r.lag) for r in source}
    zero = np.zeros((rows.count, every.shape[1]), np.int64)
    index = flat_state(
        [(known | states)[r] for r in source], [r.variable.size for r in source], zero
    )
    return beliefs.take_along_dim(rows.tensor(index)[..., None], 1)


def _selectors(turn: Turn) -> Axes:
    return turn.step.step.pattern.selectors
