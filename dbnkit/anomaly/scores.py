"""The per-step scores of Melnyk et al. (2016), for any compiled model."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.potentials import Density
from dbnkit.cpds.regression.base import Regression
from dbnkit.errors import DeclarationError
from dbnkit.model import Model
from dbnkit.network.checking import check_data
from dbnkit.network.observations import Rows
from dbnkit.network.values import Data
from dbnkit.network.variables import Ref, Variable
from dbnkit.runtime.backends import FILTER, LOGS
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.predict import predicted
from dbnkit.runtime.state_space import queries as state_space


@torch.no_grad()
def phase_kl(
    model: Model, data: Data, variable: str | Variable = "phase", *, reverse: bool = False
) -> list[Tensor]:
    """For each sequence, `[T_i]`: how far step t moves the belief about a hidden variable.

    It is KL(p(variable[t] | steps before t) || p(variable[t] | steps up to t)), with the
    prediction of `Model.predict`. It depends on nothing after step t. `reverse` swaps the two.
    """
    engine, ref = model.engine, Ref(model.net.variable(variable))
    if ref.variable not in model.net.hidden_discrete:
        hidden = [each.name for each in model.net.hidden_discrete]
        kind = "continuous" if ref.variable.hidden else "observed"
        raise DeclarationError(
            f"The KL score needs a hidden variable, and {ref.variable.name!r} is {kind}. "
            f"This network hides {hidden or 'nothing'}."
        )
    found: dict[int, Tensor] = {}
    for batch in engine.batches(check_data(model.net, data)[0], LOGS, runs=False, causal=True):
        inference = Inference(batch, engine.sum, logs=True)
        beliefs = predicted(engine, inference, (ref,)), inference.filtered([(ref,)])[0]
        divergence = _kl(*(beliefs[::-1] if reverse else beliefs))
        found.update(zip(batch.positions, batch.split(divergence), strict=True))
    return [found[position] for position in sorted(found)]


def step_log_likelihood(model: Model, data: Data) -> list[Tensor]:
    """For each sequence, `[T_i]`: log p(step t | steps before t), as the paper counts it.

    A run's whole duration term falls on its first step. On an SMS-VAR this gives the paper's LL
    score, and on `models.smm` its SMM score.
    """
    return model.log_predictive(data, causal=False)


@torch.no_grad()
def prediction_error(
    model: Model, data: Data, variable: str | Variable = "sensors"
) -> list[Tensor]:
    """For each sequence, `[T_i]`: the norm of y[t] - E[y[t] | steps before t], over the channels
    present. It is 0 at the steps that are conditioned on.

    On `models.var` this gives the paper's VAR score.
    """
    engine, cpd = model.engine, model.net[variable]
    if not isinstance(cpd, Regression):
        raise DeclarationError(f"A prediction error needs a Gaussian or a VAR, not {cpd!r}.")
    found: dict[int, Tensor] = {}
    for batch in engine.batches(check_data(model.net, data)[0], FILTER, runs=False, causal=True):
        if cpd.hidden_continuous:
            errors = state_space.prediction_errors(engine, Inference(batch, engine.sum), cpd.child)
            norms = errors.square().nansum(-1).sqrt().to(engine.dtype)
            found.update(zip(batch.positions, batch.split(norms), strict=True))
            continue
        time, axes = batch.data.time, batch.pattern.axes(*cpd.parents)
        rows = Rows(batch.data, np.arange(len(time)), None, len(time), engine.device)
        rows = rows.where(time >= cpd.order)
        family = Density(cpd, batch.pattern, rows, shared=False)
        mean = cpd.predict(*family.parents)[1]
        if axes:
            belief = predicted(engine, Inference(batch, engine.sum), axes)[rows.tensor(rows.steps)]
            mean = (belief.movedim(0, -1).exp()[..., None] * mean).flatten(0, -3).sum(0)
        norms = (family.value - mean).square().nansum(-1).sqrt().to(engine.dtype)
        found.update(zip(batch.positions, batch.split(rows.to_rows(norms)), strict=True))
    return [found[position] for position in sorted(found)]


def variance(steps: Iterable[Tensor]) -> Tensor:
    """`[N]`: the paper's score of each sequence, the variance of its per-step scores from the
    second step on. It is infinite if any of them is not finite."""
    spreads = [
        each[1:].var(correction=0) if len(each) > 1 else each.new_zeros(()) for each in steps
    ]
    return torch.stack(spreads).nan_to_num(nan=torch.inf, posinf=torch.inf)


def _kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    """KL(p || q) over the last axis. It is infinite after a step that the model rules out."""
    potentials = torch.where(log_p == -torch.inf, 0.0, log_p.exp() * (log_p - log_q))
    return potentials.sum(-1).nan_to_num(nan=torch.inf, posinf=torch.inf).clamp_min(0)
