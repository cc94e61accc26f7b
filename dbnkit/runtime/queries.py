"""The offline queries, from checked sequences to results in the caller's order."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.special import readable
from dbnkit.errors import DataError, DeclarationError
from dbnkit.network.factors import Axes
from dbnkit.network.observations import Observations
from dbnkit.network.values import Columns, decode, has_gaps, missing_value
from dbnkit.network.variables import Counter, Ref, Variable, is_derived
from dbnkit.runtime import backends, decoding
from dbnkit.runtime import inference as inferences
from dbnkit.runtime.batch import Batch
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.predict import partial_step, predicted
from dbnkit.runtime.results import Beliefs, Draws, Paths
from dbnkit.runtime.semirings import exp_
from dbnkit.runtime.state_space import queries as state_space

Kind = Literal["predict", "filter", "smooth"]
States = dict[Variable, tuple[dict[int, Tensor], ...]]  # each sequence's means and covariances


def log_likelihood(engine: Engine, sequences: list[Columns]) -> Tensor:
    batches = engine.batches(
        sequences, backends.SMOOTH if torch.is_grad_enabled() else backends.FILTER
    )
    parts = [(batch.positions, inferences.log_likelihood(batch, engine.sum)) for batch in batches]
    return _gather_totals(engine, parts)


@torch.no_grad()
def log_predictive(engine: Engine, sequences: list[Columns], causal: bool) -> list[Tensor]:
    found: dict[int, Tensor] = {}
    for batch in engine.batches(sequences, backends.FILTER, runs=False, causal=causal):
        _file(found, batch, Inference(batch, engine.sum).log_predictive())
    return _in_order(found)


@torch.no_grad()
def beliefs(engine: Engine, sequences: list[Columns], ids: list[str], kind: Kind) -> Beliefs:
    variables = engine.net.hidden_discrete if kind == "predict" else uncertain(engine, sequences)
    singles: list[Axes] = [(Ref(variable),) for variable in variables]
    states: States = {v: ({}, {}) for v in engine.net.hidden_continuous}
    probabilities, totals = _joints(engine, sequences, kind, singles, False, states)
    later = OnDemand.of(engine, sequences, kind)
    means, covariances = ({v: _in_order(each[i]) for v, each in states.items()} for i in (0, 1))
    found = dict(zip(variables, probabilities, strict=True)) | means
    return Beliefs(found, ids, totals, later, covariances)


@dataclass(frozen=True)
class OnDemand:
    """Exact logs and joints, from the parameters and the data as they were at the query."""

    engine: Engine
    sequences: list[Columns]
    kind: Kind

    @classmethod
    def of(cls, engine: Engine, sequences: list[Columns], kind: Kind) -> OnDemand:
        if engine.all_continuous:
            return cls(engine, [], kind)  # there is nothing to ask for
        if isinstance(sequences, list):  # the caller may go on to reuse the arrays
            sequences = [{v: values.copy() for v, values in each.items()} for each in sequences]
        return cls(engine.frozen(), sequences, kind)

    def logs(self, variables: Iterable[Variable]) -> list[list[Tensor]]:
        singles: list[Axes] = [(Ref(variable),) for variable in variables]
        return _joints(self.engine, self.sequences, self.kind, singles, True)[0] if singles else []

    def joint(self, given: Iterable[str | Variable | Ref], logs: bool) -> list[Tensor]:
        refs = _as_refs(self.engine, given, self.kind)
        [joints], _ = _joints(self.engine, self.sequences, self.kind, [refs], logs)
        steps = -1 if all(v.static for v, _ in refs) else slice(max(lag for _, lag in refs), None)
        return [each[steps] for each in joints]


@torch.no_grad()
def viterbi(engine: Engine, sequences: list[Columns], ids: list[str]) -> Paths:
    found: dict[Variable, dict[int, Tensor]] = {v: {} for v in uncertain(engine, sequences)}
    totals = []
    for batch in engine.batches(sequences, backends.VITERBI):
        inference = Inference(batch, engine.max)  # the forward pass, with maxima for sums
        _file_path(found, batch, decoding.decode(inference))
        totals.append((batch.positions, inference.log_likelihood))
    paths = {variable: _in_order(each) for variable, each in found.items()}
    log_prob = _gather_totals(engine, totals)
    if readable(log_prob) and not math.isfinite(log_prob.sum()):
        for position in (~log_prob.isfinite()).nonzero().flatten().tolist():
            for variable, each in paths.items():
                blank = missing_value(variable)
                each[position] = torch.full(each[position].shape, blank, device=engine.device)
    if engine.state_space:
        states = state_space.along(engine, sequences, paths, draws=False)
        log_prob = state_space.log_probs(engine, sequences, paths | states).where(
            log_prob.isfinite(), log_prob
        )
        paths |= {v: [x.to(engine.dtype) for x in each] for v, each in states.items()}
    return Paths(paths, ids, log_prob)


@torch.no_grad()
def sample_posterior(engine: Engine, sequences: list[Columns], ids: list[str], n: int) -> Draws:
    found: dict[Variable, dict[int, Tensor]] = {v: {} for v in uncertain(engine, sequences)}
    copies = [sequence for sequence in sequences for _ in range(n)]
    for batch in engine.batches(copies, backends.DRAWS):
        inference = Inference(batch, engine.sum)
        require_possible(engine, inference, [id_ for id_ in ids for _ in range(n)])
        _file_path(found, batch, decoding.decode(inference))
    paths = {variable: _in_order(each) for variable, each in found.items()}
    if engine.state_space:
        states = state_space.along(engine, copies, paths, draws=True)
        paths |= {v: [x.to(engine.dtype) for x in each] for v, each in states.items()}
    return Draws(
        {
            variable: [torch.stack(each[i * n : i * n + n]) for i in range(len(ids))]
            for variable, each in paths.items()
        }
    )


def uncertain(engine: Engine, sequences: list[Columns]) -> list[Variable]:
    """The hidden discrete variables, and the observed discrete ones that are missing somewhere."""
    return [
        variable
        for variable in engine.net.variables.values()
        if not Ref(variable).continuous
        if variable.hidden
        or any(has_gaps(variable, s[variable]) for s in sequences if variable in s)
    ]


def require_possible(engine: Engine, inference: Inference, ids: list[str]) -> None:
    """Raise an error that names the first step and variable that the model rules out, if any."""
    totals, batch = inference.log_likelihood, inference.batch
    if not readable(totals) or math.isfinite(totals.sum()):
        return
    index = int((~totals.isfinite()).nonzero()[0])
    sequence = _sequence(batch.data, index)
    steps = log_predictive(engine, [sequence], causal=True)[0]
    step = int((~steps.isfinite()).int().argmax())
    place = f"Step {step} of sequence {ids[batch.positions[index]]}"
    blamed = _blame(engine, sequence, step)
    if steps[step].isnan():
        raise DataError(
            f"{place} has a log-probability of NaN, at {blamed}. Check the CPDs' parameters, and "
            "that the value is in the range of its distribution."
        )
    raise DataError(
        f"{place} is impossible under the model: {blamed} has probability 0. Correct the data, or "
        "lift the zero that rules it out: a given probability, a mask, a held variable that "
        "changes, a duration table, or the range of a distribution."
    )


@torch.no_grad()
def _blame(engine: Engine, sequence: Columns, step: int) -> str:
    """Reveal the step's values, parents first, and name the one that leaves it no probability."""
    [batch] = engine.batches([sequence], backends.LOGS, runs=False, causal=True)
    chunks = Inference(batch, engine.sum, logs=True).chunks()
    trellis, chunk = next((trellis, c) for trellis, c in chunks if step in c.rows.steps)
    alpha = trellis.before(chunk)[..., batch.tensor(chunk.rows.steps == step)]
    pattern = trellis.segment.program.step.pattern
    rows = replace(chunk.rows, steps=np.array([step]), count=1)

    def possible(*known: Variable) -> bool:
        return math.isfinite(partial_step(engine, pattern, rows, alpha, (), known))

    order = [cpd.child for cpd in engine.net.ancestral()]
    if not possible():
        counters = (repr(v.name) for v in order if isinstance(v, Counter))
        return f"the length of a run of {' or '.join(counters)}"
    for count, variable in enumerate(order, start=1):
        if not possible(*order[:count]):
            return f"the value of {variable.name!r}"
    return "the step as a whole"


def _sequence(data: Observations, index: int) -> Columns:
    start = int(data.lengths[:index].sum())
    return {v: column[start : start + data.lengths[index]] for v, column in data.columns.items()}


@torch.no_grad()
def _joints(
    engine: Engine,
    sequences: list[Columns],
    kind: Kind,
    queries: list[Axes],
    logs: bool,
    states: States | None = None,
) -> tuple[list[list[Tensor]], Tensor]:
    """Each query's belief in each sequence, `[steps, *query]`, and the log-likelihoods. Any
    `states` are filled in on the way."""
    lagged = tuple(ref for refs in queries for ref in refs if ref.lag)
    found: list[dict[int, Tensor]] = [{} for _ in queries]
    totals, smooth = [], kind == "smooth"
    job = (backends.SMOOTH if smooth else backends.FILTER)._replace(logs=logs)
    bare = not queries and kind != "predict"
    # A filter must not see where a run will end, so only a smoother takes whole runs at a time.
    for batch in engine.batches(
        sequences, job, runs=smooth, causal=not smooth, reach=lagged, bare=bare
    ):
        inference = Inference(batch, engine.sum, logs=logs)  # the forward pass
        totals.append((batch.positions, inference.log_likelihood))
        latent = [batch.pattern.axes(*refs) for refs in queries]
        if kind == "predict":
            joints = [predicted(engine, inference, refs) for refs in latent]
            joints = joints if logs else list(map(exp_, joints))
        else:
            joints = inference.smoothed(latent) if smooth else inference.filtered(latent)
        for refs, joint, results in zip(queries, joints, found, strict=True):
            _file(results, batch, _with_observed(engine, batch, joint, refs, logs))
        if states:
            for variable, normal in state_space.beliefs(engine, inference, kind).items():
                for results, values in zip(states[variable], normal, strict=True):
                    _file(results, batch, values)
    return [_in_order(results) for results in found], _gather_totals(engine, totals)


def _with_observed(engine: Engine, batch: Batch, joint: Tensor, refs: Axes, logs: bool) -> Tensor:
    """Give a joint over the latent ones among `refs` an axis for each observed one."""
    for dim, ref in enumerate(refs, start=1):
        if not batch.pattern.is_latent(ref):
            states = batch.tensor(np.roll(batch.data.columns[ref.variable], ref.lag))
            joint = joint.unsqueeze(dim)
            shape = (len(joint), *[1] * (dim - 1), -1, *[1] * (joint.ndim - dim - 1))
            certain = engine.sum.one_hot(states, ref.variable.size).T.reshape(shape)
            joint = joint + certain if logs else joint * certain.exp()
    return joint


def _as_refs(engine: Engine, given: Iterable[Any], kind: Kind) -> Axes:
    pairs = (each if isinstance(each, Ref) else (each, 0) for each in given)
    refs = tuple(Ref(engine.net.variable(variable), lag) for variable, lag in pairs)
    if not refs or len(set(refs)) < len(refs):
        raise DeclarationError("A joint needs one or more variables, each of them once.")
    for ref in refs:
        if ref.continuous or is_derived(ref.variable):
            raise DeclarationError(f"A joint is over discrete states, and {ref!r} has none.")
        if ref.variable.static and ref.lag:
            raise DeclarationError(f"{ref.variable.name!r} is static. Give it without a lag.")
        if kind == "predict" and not ref.variable.hidden:
            raise DeclarationError(f"Predictions are of hidden variables, and {ref!r} is not one.")
    return refs


def _file(found: dict[int, Tensor], batch: Batch, values: Tensor) -> None:
    """The `values` of a single sequence stand for all."""
    parts = batch.split(values) if len(values) == len(batch.data.time) else repeat(values)
    found.update(zip(batch.positions, parts, strict=False))


def _file_path(
    found: dict[Variable, dict[int, Tensor]], batch: Batch, path: dict[Variable, Tensor]
) -> None:
    for variable, results in found.items():
        states = path[variable] if variable in path else batch.tensor(batch.data.columns[variable])
        _file(results, batch, decode(variable, states))


def _in_order(found: dict[int, Tensor]) -> list[Tensor]:
    return [found[position] for position in range(len(found))]


def _gather_totals(engine: Engine, parts: list[tuple[list[int], Tensor]]) -> Tensor:
    order = np.argsort([position for positions, _ in parts for position in positions])
    totals = torch.cat([values for _, values in parts])
    return totals.index_select(0, torch.from_numpy(order).to(engine.device)).to(engine.dtype)
