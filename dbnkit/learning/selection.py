"""Choosing between fitted models, and matching up their states."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dbnkit.errors import DataError, DeclarationError
from dbnkit.learning.coordinates import free_parameters
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import length
from dbnkit.network.values import Data, check_data
from dbnkit.network.variables import Continuous, Counter, Variable

if TYPE_CHECKING:
    import pandas as pd

    from dbnkit.model import Model


@torch.no_grad()
def criteria(model: Model, data: Data) -> dict[str, float]:
    """The log-likelihood, and AIC and BIC, whose sample size is the number of steps."""
    count, steps = free_parameters(model.net), _steps(model, data)
    total = float(model.log_likelihood(data).sum())
    return {
        "log_likelihood": total,
        "aic": 2 * count - 2 * total,
        "bic": count * math.log(steps) - 2 * total,
    }


def compare(
    variants: Mapping[Any, DBN | Model], data: Data, held_out: Data | None = None, **options: Any
) -> pd.DataFrame:
    """Fit a copy of each variant, and tabulate them, best first.

    Likelihoods are comparable only if the variants model the same variables, and condition on
    the same first steps.

    Args:
        variants: Networks or models by name, such as `{k: hmm(k, 4) for k in range(3, 21)}`.
        data: The sequences to fit.
        held_out: Other sequences. Their log-likelihood ranks the variants; without them BIC does.
        **options: Passed to `Model.fit`.

    Returns:
        One row for each variant, with `parameters`, `log_likelihood`, `aic`, `bic`, `stop`, the
        fitted `model`, and for held-out data `held_out` and `held_out_per_step`.
    """
    import pandas as pd

    rows = []
    models = [
        copy.deepcopy(v).compile() if isinstance(v, DBN) else copy.deepcopy(v)
        for v in variants.values()
    ]
    if not models:
        raise DeclarationError("There are no variants to compare.")
    modelled = {frozenset(_modelled(model.net)) for model in models}
    if len(modelled) > 1:
        raise DataError(
            f"The variants model different variables, {sorted(map(sorted, modelled))}, so their "
            "likelihoods cannot be compared. Give each a CPD for all of them."
        )
    for model in models:
        stop = model.fit(data, **options).stop
        row: dict[str, Any] = {"parameters": free_parameters(model.net), **criteria(model, data)}
        if held_out is not None:
            row["held_out"] = criteria(model, held_out)["log_likelihood"]
            row["held_out_per_step"] = row["held_out"] / _steps(model, held_out)
        rows.append({**row, "stop": stop, "model": model})
    table = pd.DataFrame(rows, index=pd.Index(list(variants), name="variant", tupleize_cols=False))
    return table.sort_values("bic" if held_out is None else "held_out", ascending=held_out is None)


def align(reference: Model, other: Model, data: Data, variable: str | Variable) -> Tensor:
    """Match the states of a hidden variable in two fits, by how their posteriors overlap.

    Returns:
        `[states]`: state k of `reference` is state `result[k]` of `other`. So
        `other.net["y"].mean[result]` is in the order of `reference`.
    """
    from scipy.optimize import linear_sum_assignment

    sizes = [model.net.variable(variable).size for model in (reference, other)]
    if sizes[0] > sizes[1]:
        raise DeclarationError(
            f"The reference has {sizes[0]} states and the other only {sizes[1]}. Swap them."
        )
    first, second = (torch.cat(m.smooth(data)[variable]).cpu().double() for m in (reference, other))
    overlap = first.nan_to_num().T @ second.nan_to_num()
    return torch.from_numpy(linear_sum_assignment(overlap.numpy(), maximize=True)[1])


def _modelled(net: DBN) -> list[str]:
    """The observed values that a network gives a probability to."""
    observed = [
        cpd.child for cpd in net if not cpd.child.hidden and not isinstance(cpd.child, Counter)
    ]
    return [
        str(name)
        for variable in observed
        for name in (isinstance(variable, Continuous) and variable.labels) or [variable.name]
    ]


def _steps(model: Model, data: Data) -> int:
    return sum(map(length, check_data(model.net, data)[0]))
