"""What a compiled model predicts for each observed variable, one step ahead.

A step's variables are revealed in turn, the discrete ones first, by leaving the tables of those
still to come out of the compiled step. Their surprisals therefore add up to the step's own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen.torch_source import load
from dbnkit.compiler.operations import Function
from dbnkit.compiler.program import Program
from dbnkit.cpds.regression import Regression
from dbnkit.cpds.terms import Density
from dbnkit.network.dbn import DBN
from dbnkit.network.factors import Axes, Table
from dbnkit.network.observations import Rows
from dbnkit.network.values import Columns
from dbnkit.network.variables import Continuous, Ref, Variable, is_derived
from dbnkit.runtime.backends import LOGS
from dbnkit.runtime.batch import cast
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.semirings import normalised
from dbnkit.runtime.stream import Stream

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
    is scored with the variable that it holds."""
    observed = (cpd.child for cpd in net.ancestral() if not cpd.child.hidden)
    own = (variable for variable in observed if _owner(net, variable) == variable)
    return sorted(own, key=lambda variable: isinstance(variable, Continuous))


def rival_axes(net: DBN, variable: Variable) -> Axes:
    """The hidden parents whose states compete to explain a variable."""
    axes = tuple(ref for ref in net[variable].given if ref.variable.hidden)
    plain = net[variable].until is None and not is_derived(variable)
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
        for each, chunk in inference.chunks():
            bound = each.segment.shared | chunk.terms | chunk.constants
            tables = {table: inference.values[term] for table, term in bound.items()}
            before = each.before(chunk)
            parts.append(
                _Step(engine, each.segment.program, chunk.rows, before, tables).reveal(jitter)
            )
        joined = {
            variable: [
                batch.split(batch.by_step(list(field)).cpu())
                for field in zip(*(part[variable] for part in parts), strict=True)
            ]
            for variable in parts[0]
        }
        for i, position in enumerate(batch.positions):
            yield position, {v: Terms(*(f[i].numpy() for f in fs)) for v, fs in joined.items()}


@torch.no_grad()
def latest(stream: Stream, jitter: Mapping[Variable, np.ndarray]) -> tuple[Columns, Prediction]:
    """The values and the terms of the step that a stream took last, as a sequence of one step."""
    engine, turn = stream._engine, stream._turns[-1]
    program, rows = turn.program, turn.rows
    tables = dict(zip((t for t in program.tables if not t.shared), turn.tables, strict=True))
    for table in (*program.tables, *program.step.constants):
        if table not in tables:
            tables[table] = cast(table.bind(rows).evaluate(), engine.dtype)
    found = _Step(engine, program, rows, turn.before, tables).reveal(jitter)
    values = {variable: rows.read(Ref(variable)) for variable in rows.data.columns}
    return values, {
        variable: Terms(*(field.movedim(-1, 0).cpu().numpy() for field in fields))
        for variable, fields in found.items()
    }


class _Step:
    """Rows of one program, with their incoming messages. Tensors have the rows last."""

    def __init__(
        self,
        engine: Engine,
        program: Program,
        rows: Rows,
        before: Tensor,
        tables: dict[Table, Tensor],
    ) -> None:
        self.net, self.ring, self.program = engine.net, engine.sum, program
        self.rows, self.before, self.tables = rows, before, tables
        self.view = program.step.view
        self.unseen = {table for table in tables if self._is_evidence(table)}

    def reveal(self, jitter: Mapping[Variable, np.ndarray]) -> dict[Variable, tuple[Tensor, ...]]:
        """The fields of each variable's `Terms`."""
        found, mass = {}, self.ring.mass(self.before)
        for variable in watched(self.net):
            cpd, earlier = self.net[variable], mass
            axes = self.view.axes(*cpd.given)
            exists = all(ref.lag <= self.view.time for ref in axes)
            belief = self._belief(axes) if exists else None
            self.unseen -= {t for t in self.unseen if _owner(self.net, t.variable) == variable}
            mass = self._mass()
            rivals = self._rivals(variable, axes, belief)
            moments = [self.ring.ones(0, self.rows.count)] * 2
            if isinstance(cpd, Regression):
                mean, variance, trust = self._moments(cpd, belief, jitter)
                moments, rivals = [mean, variance.sqrt()], rivals * trust
            found[variable] = ((earlier - mass).nan_to_num(torch.inf, torch.inf), rivals, *moments)
        return found

    def _is_evidence(self, table: Table) -> bool:
        """Whether a table says what was observed, rather than how latent variables behave."""
        if table.variable.hidden or not self.tables[table].is_floating_point():
            return False
        return table.role == "seen" or table.variable not in self.view.sizes

    def _run(self, function: Function) -> Tensor:
        """Apply a function of the step without the evidence that is still unseen."""
        shared, batched = list[Tensor](), list[Tensor]()
        for table in self.program.tables:
            values = self.tables[table]
            values = torch.zeros_like(values) if table in self.unseen else values
            (shared if table.shared else batched).append(values)
        return load(function)(self.ring, *shared)(self.before, *batched)

    def _mass(self) -> Tensor:
        seen = (self.tables[t] for t in self.program.step.constants if t not in self.unseen)
        return sum(seen, self.ring.mass(self._run(self.program.forward)))

    def _belief(self, axes: Axes) -> Tensor:
        """`[*axes, rows]` in logs. It is flat after a step that the model rules out."""
        if not axes:
            return self.ring.ones(self.rows.count)
        joint = self._run(self.program.marginal([self.program.step.incoming], axes))
        flat = -math.log(math.prod(joint.shape[:-1]))
        return normalised(joint).nan_to_num(flat, neginf=-torch.inf)

    def _rivals(self, variable: Variable, axes: Axes, belief: Tensor | None) -> Tensor:
        ring, hidden = self.ring, rival_axes(self.net, variable)
        own = [t for t in self.tables if t.variable == variable and t.role == "p"]
        own = [t for t in own if t.axes[: len(axes)] == axes]
        if not hidden or belief is None or not own:
            return ring.ones(rival_count(self.net, variable), self.rows.count)
        fit = self.tables[own[-1]]  # any before it serves the first steps
        if variable in self.view.sizes:  # it is missing somewhere, so its table has all its states
            seen = (v for t, v in self.tables.items() if (t.variable, t.role) == (variable, "seen"))
            fit = ring.sum(sum(seen, fit), (len(axes),))
        others = tuple(dim for dim, ref in enumerate(axes) if ref in hidden)
        by_state = ring.sum_down(fit + belief.logsumexp(others, keepdim=True), axes, hidden)
        return (by_state - ring.mass(fit + belief)).flatten(0, -2).nan_to_num(0.0)

    def _moments(
        self, cpd: Regression, belief: Tensor | None, jitter: Mapping[Variable, np.ndarray]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The prediction's mean and variance, `[D, rows]`, and `[rows]` how far it can be trusted:
        the least share of a channel's variance that is not due to missing regressors."""
        size, count, scored = cpd.child.size, self.rows.count, self.rows.time >= cpd.order
        result = cpd.centre.new_full((2 * size + 1, count), torch.nan)
        if belief is not None and scored.any():
            rows, index = self.rows.where(scored), self.rows.tensor(np.flatnonzero(scored))
            state, means = cpd.predict(*Density(cpd, self.view, rows, shared=False).parents)
            _, weights, factor = cpd.coefficients()
            share = belief[..., index].double().exp()[..., None]

            def expected(values: Tensor) -> Tensor:
                return (share * values).reshape(-1, len(index), size).sum(0)

            mean = expected(means)
            known = total = expected(factor.square().sum(-1)[state] + (means - mean).square())
            if (stale := _staleness(cpd, rows, jitter)) is not None:
                total = known + expected(
                    torch.einsum("...dq,...q->...d", weights.square()[state], stale)
                )
            trust = known / total
            mean = torch.where(trust > 0.5, mean, torch.nan)
            result[:, index] = torch.cat([mean, total, trust.amin(1, True)], 1).T
        return result[:size], result[size:-1], result[-1].nan_to_num(0.0)


def _staleness(cpd: Regression, rows: Rows, jitter: Mapping[Variable, np.ndarray]) -> Tensor | None:
    """`[steps, regressors]`: about the square error of each one that was filled from the past.

    However long the gap, the channel's present value shows how far it has moved. While that is
    missing too, it may be anywhere.
    """
    gaps = [np.isnan(rows.read(ref)) for ref in cpd.regressors]
    if not any(gap.any() for gap in gaps):
        return None
    errors = []
    for ref, gap in zip(cpd.regressors, gaps, strict=True):
        moved = rows.tensor(rows.read(Ref(ref.variable))) - cpd.read_regressor(ref, rows)
        anywhere = 2 * cpd.scale[cpd._channels[ref]].square()
        error = torch.where(moved.isnan(), anywhere, moved**2 + rows.tensor(jitter[ref.variable]))
        errors.append(error * rows.tensor(gap))
    return torch.cat(errors, -1)


def _owner(net: DBN, variable: Variable) -> Variable:
    held = net.held_by(variable) if is_derived(variable) else []
    return next((each for each in held if not each.hidden), variable)
