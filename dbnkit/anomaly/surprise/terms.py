"""What a compiled model predicts for each observed variable, one step ahead.

A step's variables are revealed in turn, the discrete ones first, by leaving the tables of those
still to come out of the compiled step. Their surprisals therefore add up to the step's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.program import Program
from dbnkit.cpds.filtered import regime_axes
from dbnkit.cpds.potentials import flat_state, grid
from dbnkit.cpds.regression.base import Regression
from dbnkit.network.dbn import DBN
from dbnkit.network.factors import Axes, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.values import Columns
from dbnkit.network.variables import Continuous, Ref, Variable, is_derived
from dbnkit.runtime.backends import LOGS
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.live_step import LiveStep
from dbnkit.runtime.online import Turn
from dbnkit.runtime.semirings import normalised
from dbnkit.runtime.state_space import predictions

# A variable whose hidden parents have more joint states than this has no rivals.
MOST_RIVALS = 64


class Terms(NamedTuple):
    """One variable at T steps. Only a regression has channels here: for the others D is 0.

    Attributes:
        surprisal: `[T]`, -log p(value | the past, and the variables revealed before it).
        rivals: `[T, H]`, how much likelier, in nats, each state of the hidden parents makes the
            value than the prediction did.
        mean, deviation: `[T, D]`, those of the prediction. NaN at steps that are conditioned on,
            and where missing regressors cause more of the doubt than the noise does.
    """

    surprisal: np.ndarray
    rivals: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


Prediction = dict[Variable, Terms]


def watched(net: DBN) -> list[Variable]:
    """The variables that are scored, in the order in which they are revealed. An observed counter
    is scored with the variable that it holds. A static variable is taken as given."""
    observed = (c.child for c in net.ancestral() if not (c.child.hidden or c.child.static))
    own = (variable for variable in observed if owner(net, variable) == variable)
    return sorted(own, key=lambda variable: isinstance(variable, Continuous))


def rival_axes(net: DBN, variable: Variable) -> Axes:
    """The hidden parents whose states compete to explain a variable."""
    axes = tuple(ref for ref in net[variable].given if ref.variable.hidden)
    plain = not (net[variable].until or net[variable].hidden_continuous or is_derived(variable))
    return axes if plain and math.prod(ref.variable.size for ref in axes) <= MOST_RIVALS else ()


def rival_count(net: DBN, variable: Variable) -> int:
    axes = rival_axes(net, variable)
    return math.prod(ref.variable.size for ref in axes) if axes else 0


@torch.no_grad()
def predict(
    engine: Engine, sequences: list[Columns], jitter: Mapping[Variable, np.ndarray]
) -> Iterator[tuple[int, Prediction]]:
    """Each sequence's position and terms, in any order.

    `jitter` holds the mean square change from step to step of each continuous variable's channels.
    """
    for batch in engine.batches(sequences, LOGS, runs=False, causal=True):
        inference, parts = Inference(batch, engine.sum, logs=True), []
        for trellis, chunk in inference.chunks():
            bound = trellis.segment.shared | chunk.potentials | chunk.constants
            tables = {table: inference.values[each] for table, each in bound.items()}
            step = LiveStep(engine, trellis.segment.program, chunk.rows)
            gain = trellis.log_predictive(chunk) + sum(inference.values.of(chunk.constants))
            before = normalised(trellis.before(chunk)).nan_to_num(-math.inf, neginf=-math.inf)
            parts.append(_reveal(Turn(step, chunk.rows, tables, before, before, gain), jitter))
        ends = batch.data.lengths.cumsum()[:-1]
        joined = {
            variable: [
                np.split(np.concatenate(field)[batch.places], ends)
                for field in zip(*(part[variable] for part in parts), strict=True)
            ]
            for variable in parts[0]
        }
        for i, position in enumerate(batch.positions):
            yield position, {v: Terms(*(f[i] for f in fields)) for v, fields in joined.items()}


def latest(turn: Turn, jitter: Mapping[Variable, np.ndarray]) -> tuple[Columns, Prediction]:
    """The values and the terms of a step that was just filtered, as a sequence of one step."""
    rows = turn.rows
    return {variable: rows.read(Ref(variable)) for variable in rows.data.columns}, _reveal(
        turn, jitter
    )


class _Stage(NamedTuple):
    """The revealing of one variable.

    Attributes:
        axes: Its latent parents, or None if they do not exist yet.
        unseen: The tables that are still left out: its own, and those of later variables.
        fit: Its own table over the `rivals`, if there is one, and its value's if that is latent.
    """

    variable: Variable
    axes: Axes | None
    unseen: list[Table]
    rivals: Axes
    fit: list[Table]


_STAGES: WeakKeyDictionary[Program, list[_Stage]] = WeakKeyDictionary()


def _stages(net: DBN, program: Program) -> list[_Stage]:
    pattern, tables, stages = program.step.pattern, [*program.tables, *program.step.constants], []
    # Evidence says what was observed, rather than how latent variables behave.
    unseen = [t for t in tables if t.real and not (t.variable.hidden or t.variable.static)]
    unseen = [t for t in unseen if t.role == "seen" or t.variable not in pattern.sizes]
    for variable in watched(net):
        axes, own = (
            pattern.axes(*net[variable].given),
            [t for t in tables if t.variable == variable],
        )
        if isinstance(net[variable], Regression) and net[variable].hidden_continuous:
            axes = regime_axes(pattern)
        # Any table before the last serves the first steps.
        fit = [t for t in own if t.role == "p" and t.axes[: len(axes)] == axes][-1:]
        fit += [t for t in own if t.role == "seen" and fit]
        exists = all(ref.lag <= pattern.time for ref in axes)
        stages.append(
            _Stage(variable, axes if exists else None, unseen, rival_axes(net, variable), fit)
        )
        unseen = [table for table in unseen if owner(net, table.variable) != variable]
    return stages


@np.errstate(divide="ignore", invalid="ignore")
def _reveal(turn: Turn, jitter: Mapping[Variable, np.ndarray]) -> Prediction:
    """The terms of a turn's rows. Until the last line, arrays have the rows last."""
    net, program, count = turn.step.engine.net, turn.step.program, turn.rows.count
    if program not in _STAGES:
        _STAGES[program] = _stages(net, program)
    stages, masses, found = _STAGES[program], list[Any](), []
    given = any(table.variable.static for table in turn.tables)
    for stage in stages:
        told = bool(masses) or given  # whether anything has been revealed yet
        mass, belief = _predicted(turn, stage) if told or stage.axes else (0.0, np.zeros(count))
        masses.append(mass if told else 0.0)
        cpd, known = net[stage.variable], None if stage.axes is None else belief
        rivals, mean = _rivals(turn, stage, known), np.empty((0, count))
        deviation = mean
        if isinstance(cpd, Regression) and cpd.hidden_continuous:
            prior = program.step.pattern, turn.rows, turn.rows.tensor(belief)
            mean, deviation = _array(predictions.moments(*prior, stage.variable).mT)
        elif isinstance(cpd, Regression):
            mean, deviation, trust = _moments(cpd, program.step.pattern, turn.rows, known, jitter)
            rivals *= trust
        found.append((rivals.T, mean.T, deviation.T))
    masses.append(_array(turn.gain))
    surprisals = (np.fmin(earlier - later, np.inf) for earlier, later in pairwise(masses))
    return {s.variable: Terms(x, *f) for s, x, f in zip(stages, surprisals, found, strict=True)}


def _predicted(turn: Turn, stage: _Stage) -> tuple[np.ndarray, np.ndarray]:
    """The log-probability of what was revealed before a stage, and given that, the belief about
    its axes in logs. The belief is flat after a step that the model rules out."""
    program, axes = turn.step.program, stage.axes or ()
    tables = turn.tables | {table: torch.zeros_like(turn.tables[table]) for table in stage.unseen}
    function = program.marginal([program.step.incoming], axes)
    joint = _array(turn.step.run(function, tables, turn.before))
    mass = _log_sum(joint, range(len(axes)))
    belief = np.where(mass > -np.inf, joint - mass, -math.log(joint.size / turn.rows.count))
    return sum((_array(tables[table]) for table in program.step.constants), mass.ravel()), belief


def _rivals(turn: Turn, stage: _Stage, belief: np.ndarray | None) -> np.ndarray:
    if not stage.rivals or belief is None or not stage.fit:
        return np.zeros((rival_count(turn.step.engine.net, stage.variable), turn.rows.count))
    axes, fit = stage.axes or (), reduce(np.add, (_array(turn.tables[t]) for t in stage.fit))
    if len(stage.fit[0].axes) > len(
        axes
    ):  # it is missing somewhere, so its table has all its states
        fit = _log_sum(fit, [len(axes)]).squeeze(len(axes))
    hidden = [dim for dim, ref in enumerate(axes) if ref in stage.rivals]
    others = [dim for dim in range(len(axes)) if dim not in hidden]
    by_state = _log_sum(fit + _log_sum(belief, hidden), others) if others else fit
    ratios = (by_state - _log_sum(fit + belief, range(len(axes)))).reshape(-1, turn.rows.count)
    return np.where(np.isnan(ratios), 0.0, ratios.clip(-1e300, 1e300))


def _moments(
    cpd: Regression,
    pattern: Pattern,
    rows: Rows,
    belief: np.ndarray | None,
    jitter: Mapping[Variable, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prediction's mean and deviation, `[D, rows]`, and `[rows]` how far it can be trusted:
    the least share of a channel's variance that is not due to missing regressors."""
    size, scored = cpd.child.size, np.flatnonzero(rows.time >= cpd.order)
    mean, deviation = np.full((2, size, rows.count), np.nan)
    trust = np.zeros(rows.count)
    if belief is None or not len(scored):
        return mean, deviation, trust
    if len(scored) < rows.count:
        rows = rows.where(rows.time >= cpd.order)
    offset, weights, noise, centre, scale = cpd.as_arrays()
    inputs, stale = _regressors(cpd, rows, centre, scale, jitter)
    discrete = [ref for ref in cpd.given if not ref.continuous]
    states = [grid(ref, pattern.axes(*discrete), pattern, rows) for ref in discrete]
    state = flat_state(states, cpd.parent_shape, np.zeros(1, np.int64))
    state, share = state.reshape(-1, state.shape[-1]), np.exp(belief[..., scored])

    def applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """`[H, steps, D]`: the matrix of each of the H states that a step may be in."""
        if state.shape[1] == 1:
            return vectors @ matrices[state[:, 0]].mT
        return np.einsum("htdq,tq->htd", matrices[state], vectors)

    def expected(values: np.ndarray) -> np.ndarray:
        return np.einsum("ht,htd->dt", share.reshape(len(state), -1), values)

    means = offset[state] + applied(weights, inputs)
    centred = expected(means)
    known = total = expected(noise[state] + (means - centred.T) ** 2)
    if stale is not None:
        total = known + expected(applied(weights**2, stale))
    sure = known / total
    mean[:, scored], deviation[:, scored] = np.where(sure > 0.5, centred, np.nan), np.sqrt(total)
    trust[scored] = np.fmax(sure.min(0), 0.0)
    return mean, deviation, trust


def reliance(cpd: Regression) -> np.ndarray:
    """`[D, D]`: about the share by which the variance of channel i's prediction grows, in the worst
    state, if the past of another of the child's channels, j, is unknown."""
    _, weights, noise, _, scale = cpd.as_arrays()
    shares = ((weights * scale[: weights.shape[-1]]) ** 2 / noise[..., None]).max(0)
    blocks = np.split(shares, np.cumsum([ref.variable.size for ref in cpd.regressors]), 1)
    own = (b for ref, b in zip(cpd.regressors, blocks, strict=False) if ref.variable == cpd.child)
    return sum(own, np.zeros(1)) * (1 - np.eye(cpd.child.size))


def _regressors(
    cpd: Regression,
    rows: Rows,
    centre: np.ndarray,
    scale: np.ndarray,
    jitter: Mapping[Variable, np.ndarray],
) -> tuple[np.ndarray, np.ndarray | None]:
    """`[steps, regressors]` twice: their values, and about the square error of each one that was
    filled from the past, if any was.

    However long the gap, the channel's present value shows how far it has moved. While that is
    missing too, it may be anywhere.
    """

    def joined(read: Callable[[Ref], np.ndarray]) -> np.ndarray:
        return np.concatenate([np.empty((len(rows.steps), 0)), *map(read, cpd.regressors)], 1)

    if not (gaps := np.isnan(inputs := joined(rows.read))).any():
        return inputs, None
    inputs, width = joined(lambda ref: rows.read(ref, rows.data.carried)), gaps.shape[1]
    inputs = np.where(np.isnan(inputs), centre[:width], inputs)
    moved = joined(lambda ref: rows.read(Ref(ref.variable))) - inputs
    restless = np.concatenate([jitter[ref.variable] for ref in cpd.regressors])
    return inputs, gaps * np.where(np.isnan(moved), 2 * scale[:width] ** 2, moved**2 + restless)


def _log_sum(logs: np.ndarray, dims: Iterable[int]) -> np.ndarray:
    """Log-sum-exp, which keeps the dimensions."""
    peak = np.fmax(logs.max(over := tuple(dims), keepdims=True), -1e300)
    return np.log(np.exp(logs - peak).sum(over, keepdims=True)) + peak


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(float, copy=False)


def owner(net: DBN, variable: Variable) -> Variable:
    """The variable with which another is scored: itself, unless it is an observed counter."""
    held = net.held_by(variable) if is_derived(variable) else []
    return next((each for each in held if not each.hidden), variable)
