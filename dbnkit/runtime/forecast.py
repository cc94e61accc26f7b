"""Sampling whole sequences, and the futures of observed ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.runs.sampling import draw_rest
from dbnkit.errors import DataError, TooLargeError
from dbnkit.network import randomness
from dbnkit.network.dbn import DBN
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import MISSING, Columns, decode, encode, encode_static, find, has_gaps
from dbnkit.network.variables import Continuous, Ref, Variable, is_derived
from dbnkit.runtime import backends, queries
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.results import Draws, Forecast
from dbnkit.runtime.simulate import Timeline, simulate
from dbnkit.runtime.state_space import queries as state_space

Inputs = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


@torch.no_grad()
def sample(engine: Engine, lengths: list[int], inputs: Inputs) -> list[dict[str, Tensor]]:
    engine.place()
    given, steps = check_inputs(engine.net, inputs, lengths), range(max(lengths))
    timeline = Timeline(engine, 0, len(steps), len(lengths))
    for variable in engine.net.inputs:
        padded = [each[variable].take(steps, axis=0, mode="clip") for each in given]
        timeline[variable] = _tensor(engine, np.stack(padded, 1))
    drawn = _as_data(engine, simulate(engine, timeline, 0))
    return [
        {v.name: values[i, 0] if v.static else values[i, :length] for v, values in drawn.items()}
        for i, length in enumerate(lengths)
    ]


@torch.no_grad()
def forecast(
    engine: Engine, sequences: list[Columns], ids: list[str], horizon: int, n: int, inputs: Inputs
) -> Forecast:
    net = engine.net
    known = [{v: each[v][:1] for v in net.inputs if v.static} for each in sequences]
    given = check_inputs(net, inputs, [horizon] * len(sequences), known)
    futures: dict[int, dict[Variable, Tensor]] = {}
    for batch in engine.batches(sequences, backends.FILTER):
        inference = Inference(batch, engine.sum)
        queries.require_possible(engine, inference, ids)
        for index, position in enumerate(batch.positions):
            timeline = _past(engine, inference, index, horizon, n)
            for variable, values in given[position].items():
                timeline[variable][-horizon:] = _tensor(engine, values).unsqueeze(1)
            futures[position] = simulate(engine, timeline, timeline.steps - horizon)

    ordered = [futures[position] for position in range(len(sequences))]
    summaries = {
        cpd.child: [_summarise(engine, cpd.child, future[cpd.child]) for future in ordered]
        for cpd in net
        if not is_derived(cpd.child)
    }
    summaries.update(_exact_beliefs(engine, sequences, ids, given, horizon))
    ordered = [_as_data(engine, future) for future in ordered]
    samples = Draws({cpd.child: [future[cpd.child] for future in ordered] for cpd in net})
    return Forecast(summaries, ids, samples)


def check_inputs(
    net: DBN, inputs: Inputs, lengths: list[int], known: list[Columns] | None = None
) -> list[Columns]:
    """The inputs of each sequence to be simulated: one mapping for all, or one for each. Static
    ones may be `known` already."""
    each = [inputs or {}] * len(lengths) if isinstance(inputs, Mapping | None) else list(inputs)
    if len(each) != len(lengths):
        raise DataError(f"There are inputs for {len(each)} sequences, not for {len(lengths)}.")
    checked: list[Columns] = [{} for _ in lengths]
    for index, (given, length) in enumerate(zip(each, lengths, strict=True)):
        place = f"the inputs of sequence {index}"
        for variable in net.inputs:
            raw, values = find(variable, given, place), None
            if variable.static and (known or raw is not None):
                once = known[index] if known else encode_static(net, variable, raw, place)
                values = once[variable].repeat(length, axis=0)
            elif raw is not None:
                values = encode(variable, raw, place)[:length]
            if values is None or len(values) < length or has_gaps(variable, values):
                when = "for each sequence" if variable.static else f"at each of the {length} steps"
                raise DataError(
                    f"The input {variable.name!r} is needed {when} to be simulated. Pass "
                    f"inputs={{{variable.name!r}: values}}."
                )
            checked[index][variable] = values
    return checked


def _past(engine: Engine, inference: Inference, index: int, horizon: int, n: int) -> Timeline:
    """The last steps of one sequence, with n draws of whatever is latent in them, and room for
    `horizon` more."""
    net, data = engine.net, inference.batch.data
    length, last = int(data.lengths[index]), int(data.lengths[: index + 1].sum()) - 1
    now = min(max(net.order, 1), length) - 1
    timeline = Timeline(engine, length - now - 1, now + 1 + horizon, n)
    for variable, column in {**data.columns, **data.carried, **data.age}.items():
        if not isinstance(variable, Likelihoods):
            timeline[variable][: now + 1] = _tensor(engine, column[last - now : last + 1, None])

    axes, alpha = inference.final(index)
    flat = randomness.invert(alpha.flatten().exp(), randomness.uniform(n).to(alpha.device))
    drawn = dict(zip(axes, torch.unravel_index(flat, alpha.shape or (1,)), strict=False))
    if engine.state_space:
        drawn |= state_space.draw_last(inference, index, drawn, n)
    for ref in (ref for ref in drawn if ref.lag <= now):
        timeline[ref.variable][now - ref.lag] = drawn[ref]
    for counter in filter(is_derived, net.variables.values()):
        at_start = {
            variable: column[last : last + 1]
            for variable, column in data.at_run_start.get(counter, {}).items()
            if variable not in net.held_by(counter) and not variable.static
        }
        parents = [
            at_start[v] if v in at_start else timeline[v][now].cpu().numpy()
            for v, _ in net[counter].given
        ]
        age = timeline[counter][now].cpu().numpy()
        left = draw_rest(net[counter], parents, age, first=age == length - 1)
        timeline[counter][now] = _tensor(engine, left)
    return timeline


def _exact_beliefs(
    engine: Engine, sequences: list[Columns], ids: list[str], inputs: list[Columns], horizon: int
) -> dict[Variable, list[Tensor]]:
    """Discrete forecasts by filtering on through missing steps, where that is exact and cheap."""
    net = engine.net
    discrete = [cpd for cpd in net if not Ref(cpd.child).continuous]
    parents = (ref.variable for cpd in discrete for ref in cpd.parents if ref.continuous)
    fed_back = (not (parent.static or parent in net.inputs) for parent in parents)
    if not discrete or any(fed_back) or any(is_derived(cpd.child) for cpd in discrete):
        return {}

    def extend(variable: Variable, values: np.ndarray, given: Columns) -> np.ndarray:
        blank = 1.0 if isinstance(variable, Likelihoods) else np.nan if values.ndim > 1 else MISSING
        gap = np.full((horizon, *values.shape[1:]), blank)
        return np.concatenate([values, given.get(variable, gap)])

    extended = [
        {variable: extend(variable, values, given) for variable, values in sequence.items()}
        for sequence, given in zip(sequences, inputs, strict=True)
    ]
    try:
        beliefs = queries.beliefs(engine, extended, ids, "filter")
    except TooLargeError:
        return {}
    return {
        v: [each[None] if v.static else each[-horizon:] for each in beliefs[v]]
        for v in (cpd.child for cpd in discrete)
    }


def _summarise(engine: Engine, variable: Variable, draws: Tensor) -> Tensor:
    if isinstance(variable, Continuous):
        return draws.mean(0).to(engine.dtype)
    shares = torch.full_like(draws.T, 1 / len(draws), dtype=engine.dtype)
    return engine.sum.ones(draws.shape[1], variable.size).scatter_add_(1, draws.T, shares)


def _as_data(engine: Engine, drawn: dict[Variable, Tensor]) -> dict[Variable, Tensor]:
    return {
        v: values.to(engine.dtype) if isinstance(v, Continuous) else decode(v, values)
        for v, values in drawn.items()
    }


def _tensor(engine: Engine, values: np.ndarray) -> Tensor:
    return torch.tensor(values, device=engine.device)
