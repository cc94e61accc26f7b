"""What the offline queries say of the hidden continuous variables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.gaussian import StateSpace, columns
from dbnkit.cpds.filtered import regime_axes
from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.special import readable
from dbnkit.network import randomness
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import Columns, encode
from dbnkit.network.variables import Ref, Variable
from dbnkit.runtime import backends
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.predict import predict_rows
from dbnkit.runtime.state_space import predictions
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.kalman import Normal, draw
from dbnkit.runtime.state_space.kim import unpack
from dbnkit.runtime.state_space.smoothing import smoothed_state

# For each sequence, `[steps, ...]` of values as data give them.
Paths = dict[Variable, list[Tensor]]


def beliefs(engine: Engine, inference: Inference, kind: str) -> dict[Variable, Normal]:
    """The mean and covariance of each, at each step. They are NaN in an impossible sequence.
    Sequences that are alike may share one's covariances."""
    filtered = _filtered(inference)
    if kind == "predict":
        parts = [predictions.state(*each).T for each in _priors(engine, inference)]
        state = unpack(inference.batch.by_step(parts))
    else:
        state = smoothed_state(inference, filtered) if kind == "smooth" else filtered.state()
    return by_variable(filtered.series.space, _where_possible(inference, state), engine.dtype)


def prediction_errors(engine: Engine, inference: Inference, variable: Variable) -> Tensor:
    """`[steps, channels]`: an observed child of the state, less its one-step prediction."""
    means = [predictions.moments(*each, variable)[0].T for each in _priors(engine, inference)]
    batch = inference.batch
    return batch.tensor(batch.data.columns[variable]) - batch.by_step(means)


def by_variable(space: StateSpace, state: Normal, dtype: torch.dtype) -> dict[Variable, Normal]:
    """The marginals of the variables, from a belief about z."""
    parts = {v: state.part(columns(space.state, Ref(v))) for v in space.net.hidden_continuous}
    return {v: Normal(*(x.to(dtype).contiguous() for x in part)) for v, part in parts.items()}


def along(engine: Engine, sequences: Sequence[Columns], paths: Paths, draws: bool) -> Paths:
    """The likeliest values given the `paths` of the discrete variables, or `draws` of them.

    With every regime known the model is linear and Gaussian, so its mode is the smoothed mean.
    """
    found: dict[int, dict[Variable, Tensor]] = {}
    for batch in engine.batches(labelled(sequences, paths), backends.SMOOTH):
        inference = Inference(batch, engine.sum)
        series = (filtered := _filtered(inference)).series
        noise = randomness.normal(len(series.time), series.space.size) if draws else None
        noise = None if noise is None else noise.to(engine.device)
        state = smoothed_state(inference, filtered, noise)
        means = by_variable(series.space, _where_possible(inference, state), torch.float64)
        for variable, (mean, _) in means.items():
            for position, values in zip(batch.positions, batch.split(mean), strict=True):
                found.setdefault(position, {})[variable] = values
    return {v: [found[i][v] for i in range(len(found))] for v in engine.net.hidden_continuous}


def labelled(sequences: Sequence[Columns], paths: Paths) -> list[Columns]:
    """The sequences with the values of their `paths`, in place of any soft evidence."""
    return [
        {v: values for v, values in sequence.items() if not isinstance(v, Likelihoods)}
        | {v: encode(v, each[i], "a path") for v, each in paths.items()}
        for i, sequence in enumerate(sequences)
    ]


def log_probs(engine: Engine, sequences: Sequence[Columns], paths: Paths) -> Tensor:
    """`[N]`: log p(path, sequence), for `paths` of all the latent variables."""
    complete = labelled(sequences, paths)
    totals = torch.zeros(len(complete), dtype=torch.float64, device=engine.device)
    for batch in engine.batches(complete, backends.FILTER):
        totals[batch.positions] = Inference(batch, engine.sum).log_likelihood
    for index, (sequence, path) in enumerate(zip(sequences, complete, strict=True)):
        for variable in (v for v in paths if Likelihoods(v) in sequence):
            soft = np.take_along_axis(sequence[Likelihoods(variable)], path[variable][:, None], 1)
            totals[index] += torch.from_numpy(soft[: 1 if variable.static else None]).log().sum()
    return totals.to(engine.dtype)


def draw_last(
    inference: Inference, index: int, states: dict[Ref, Tensor], count: int
) -> dict[Ref, Tensor]:
    """Draws of z at one sequence's last step, given as many draws of its discrete interface."""
    filtered, selectors = _filtered(inference), inference.batch.pattern.selectors
    series = filtered.series
    zero = torch.zeros(count, dtype=torch.int64, device=series.inputs.device)
    regime = flat_state(
        [states.get(r, 0) for r in selectors], [r.variable.size for r in selectors], zero
    )
    last = filtered.at(series.tensor(series.starts + series.lengths - 1)[index, None])
    noise = randomness.normal(count, series.space.size).to(zero.device)
    drawn = draw(last.at(0, regime), noise).mean
    return {ref: drawn[:, columns(series.space.state, ref)] for ref in series.space.state}


def _filtered(inference: Inference) -> Filtered:
    assert inference.kalman
    return inference.kalman


def _priors(engine: Engine, inference: Inference) -> Iterator[tuple[Pattern, Rows, Tensor]]:
    """For each chunk, what `predictions` takes."""
    for trellis, chunk in inference.chunks():
        pattern, alpha = trellis.segment.program.step.pattern, trellis.before(chunk)
        prior = predict_rows(engine, pattern, chunk.rows, alpha, regime_axes(pattern))
        yield pattern, chunk.rows, prior


def _where_possible(inference: Inference, state: Normal) -> Normal:
    if not readable(totals := inference.log_likelihood) or math.isfinite(totals.sum()):
        return state
    lengths = inference.batch.tensor(inference.batch.data.lengths)
    blank = (totals * 0).repeat_interleave(lengths)
    covariance = state.covariance.repeat(len(blank) // len(state.covariance), 1, 1)
    return Normal(state.mean + blank[:, None], covariance + blank[:, None, None])
