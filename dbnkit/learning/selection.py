"""Choosing between fitted models, and matching up their states."""

from __future__ import annotations

import copy
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dbnkit.errors import DataError, DbnkitError, DbnkitWarning, DeclarationError, ModelFileError
from dbnkit.network.checking import check_data
from dbnkit.network.dbn import DBN
from dbnkit.network.values import Data
from dbnkit.network.variables import Continuous, Counter, Ref, Variable
from dbnkit.runtime import queries
from dbnkit.shards import lengths_of

if TYPE_CHECKING:
    import pandas as pd

    from dbnkit.learning.report import FitReport
    from dbnkit.model import Model

# The keywords that `search` hands to `Model.fit`, and the columns that no choice may be named for.
FIT_OPTIONS = {"max_iter", "tol", "restarts", "seed", "weights", "checkpoint", "client"}
COLUMNS = {"parameters", "log_likelihood", "aic", "bic", "stop", "model", "report", "error"}


def criteria(model: Model, data: Data, skip: int = 0, weights: Any = None) -> dict[str, float]:
    """The log-likelihood, and AIC and BIC, whose sample size is the number of steps scored."""
    count, (total, steps) = model.free_parameters, _score(model, data, skip, weights)
    return {
        "log_likelihood": total,
        "aic": 2 * count - 2 * total,
        "bic": count * math.log(steps) - 2 * total,
    }


def compare(
    variants: Mapping[Any, DBN | Model], data: Data, held_out: Data | None = None, **options: Any
) -> pd.DataFrame:
    """Fit a copy of each variant, and tabulate them, best first.

    The variants must model the same variables. If they condition on different numbers of first
    steps, as autoregressions of different orders do, all are scored by log p(the steps from m on |
    the first m), where m is the largest of those numbers.

    Args:
        variants: Networks or models by name, such as `{k: hmm(k, 4) for k in range(3, 21)}`.
        data: The sequences to fit.
        held_out: Other sequences. Their log-likelihood ranks the variants; without them BIC does.
        **options: Passed to `Model.fit`.

    Returns:
        One row for each variant, with `parameters`, `log_likelihood`, `aic`, `bic`, `stop`, the
        fitted `model`, its `report`, and for held-out data `held_out` and `held_out_per_step`.
    """
    if not isinstance(variants, Mapping):
        raise DeclarationError("Give the variants by name, as in {2: hmm(2, 1), 3: hmm(3, 1)}.")
    if not variants:
        raise DeclarationError("There are no variants to compare.")
    models = [_own_model(variant) for variant in variants.values()]
    _require_same_variables(models)
    data, held_out = _reusable(data), _reusable(held_out)
    fits = {}
    for name, model in zip(variants, models, strict=True):
        fits[model] = _fit(model, data, held_out, options, f"the variant {name!r}")
    return _ranked(_rows(fits, data, held_out, options).values(), variants)


def search(
    declare: Callable[..., DBN | Model],
    data: Data,
    held_out: Data | None = None,
    *,
    progress: bool | None = None,
    **choices: Any,
) -> pd.DataFrame:
    """Fit `declare(**choice)` for every combination of the choices, and tabulate them, best first.

    For example, `search(ar_hmm, data, states=range(1, 5), order=[1, 2], sensors=3, max_iter=50)`.
    As in `compare`, all are scored on the same steps. A combination that cannot be declared or
    fitted gets a warning and a row at the end. It is an error only if all of them fail.

    Args:
        declare: A function that returns a network or a model.
        data: The sequences to fit.
        held_out: Other sequences. Their log-likelihood ranks the variants; without them BIC does.
        progress: Whether to show a bar. The default shows one on a terminal.
        **choices: For arguments of `declare`, the values to try: a list or a range, or a single
            value that all variants share. Options of `Model.fit` go to that instead, unless
            `declare` names them. Each fit adds its number to the name of a `checkpoint`.

    Returns:
        The table of `compare`, with a column for each choice, and `error`: why a variant failed.
    """
    choices, options = _sort_keywords(declare, choices)
    varied = {name: list(values) for name, values in choices.items() if _is_several(values)}
    grid = [dict(zip(varied, each, strict=True)) for each in itertools.product(*varied.values())]
    if not grid:
        raise DeclarationError(f"There are no values to try in {varied}.")
    data, held_out = _reusable(data), _reusable(held_out)
    models: dict[int, Model] = {}
    fits: dict[Model, FitReport] = {}
    errors: dict[int, Exception] = {}
    for number, choice in enumerate(grid):
        with _noting(errors, number):
            models[number] = _own_model(declare(**choices | choice))
    _require_same_variables(models.values())
    hidden = None if progress is None else not progress
    with tqdm(models.items(), desc="Search", disable=hidden, leave=False) as bar:
        for number, model in bar:
            bar.set_postfix_str(_describe(grid[number]))
            own = {**options, "progress": progress}
            if options.get("checkpoint"):
                own["checkpoint"] = f"{options['checkpoint']}.{number}"
            with _noting(errors, number):
                fits[model] = _fit(model, data, held_out, own, _describe(grid[number]))

    reasons = {n: f"{type(error).__name__}: {error}" for n, error in sorted(errors.items())}
    if not fits:
        first = max(errors, key=models.__contains__)  # of those that came furthest
        kind = type(errors[first]) if isinstance(errors[first], DbnkitError) else DeclarationError
        message = f"Every variant failed. With {_describe(grid[first])}: {reasons[first]}"
        raise kind(message) from errors[first]
    for number, reason in reasons.items():
        warnings.warn(f"Left out {_describe(grid[number])}. {reason}", DbnkitWarning, stacklevel=2)
    scored, failed = _rows(fits, data, held_out, options), {"stop": "failed", "model": None}
    rows = [
        choice | (failed if n in errors else scored[models[n]]) | {"error": reasons.get(n)}
        for n, choice in enumerate(grid)
    ]
    names = [tuple(choice.values()) for choice in grid]
    table = _ranked(rows, [name[0] if len(name) == 1 else name for name in names])
    return table[[*varied, *next(iter(scored.values())), "error"]]


def align(reference: Model, other: Model, data: Data, variable: str | Variable) -> Tensor:
    """Match the states of a hidden variable in two fits, by how their posteriors overlap.

    Returns:
        `[states]`: state k of `reference` is state `result[k]` of `other`. So
        `other.net["y"].mean[result]` is in the order of `reference`.
    """
    from scipy.optimize import linear_sum_assignment

    if isinstance(reference, DBN) or isinstance(other, DBN):
        raise DeclarationError("`align` takes models. Compile each network first.")
    if (chosen := reference.net.variable(variable)) not in reference.net.hidden_discrete:
        kind = "continuous" if chosen.hidden else "observed"
        raise DeclarationError(f"{chosen.name!r} is {kind}, so it has no states to match up.")
    sizes = [model.net.variable(variable).size for model in (reference, other)]
    if sizes[0] > sizes[1]:
        raise DeclarationError(
            f"The reference has {sizes[0]} states and the other only {sizes[1]}. Swap them."
        )
    first, second = (torch.cat(m.smooth(data)[variable]).cpu().double() for m in (reference, other))
    overlap = first.nan_to_num().T @ second.nan_to_num()
    return torch.from_numpy(linear_sum_assignment(overlap.numpy(), maximize=True)[1])


def _sort_keywords(
    declare: Callable[..., Any], keywords: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for `declare`, and those for `fit`."""
    if isinstance(declare, torch.nn.Module) or not callable(declare):
        raise DeclarationError(
            "A search takes a function that declares a network, such as dk.models.hmm, not a "
            f"{type(declare).__name__}. For networks that are declared already, use `compare`."
        )
    signature = inspect.signature(declare)
    for_fit = FIT_OPTIONS - signature.parameters.keys()
    choices = {name: value for name, value in keywords.items() if name not in for_fit}
    try:
        signature.bind(**choices)
    except TypeError as error:
        raise DeclarationError(
            f"The choices do not suit a function of {list(signature.parameters)}: {error}."
        ) from None
    if taken := COLUMNS & choices.keys():
        raise DeclarationError(f"The table has a column {min(taken)!r}. Rename that choice.")
    return choices, {name: value for name, value in keywords.items() if name in for_fit}


def _is_several(values: Any) -> bool:
    return np.iterable(values) and not isinstance(values, str | Mapping | Ref)


def _describe(choice: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in choice.items()) or "these arguments"


@contextmanager
def _noting(errors: dict[int, Exception], number: int) -> Iterator[None]:
    """Note a variant's failure and go on. A fault of a file or a cluster is not the variant's."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ModelFileError | OSError) or type(error) is DbnkitError:
            raise
        errors[number] = error


def _reusable(data: Any) -> Any:
    return list(data) if isinstance(data, Iterator) else data


def _own_model(variant: DBN | Model) -> Model:
    if not isinstance(getattr(variant, "net", variant), DBN):
        raise DeclarationError(
            f"A variant must be a DBN or a Model, not a {type(variant).__name__}."
        )
    own = copy.deepcopy(variant)
    return own.compile() if isinstance(own, DBN) else own


def _fit(
    model: Model, data: Data, held_out: Data | None, options: dict[str, Any], name: str
) -> FitReport:
    """Fit one variant, and pass on any warnings under its `name`."""
    if held_out is not None:
        check_data(model.net, held_out)  # or a mistake in them would show only after every fit
    with warnings.catch_warnings(record=True) as caught:
        report = model.fit(data, **options)
    for each in caught:
        warnings.warn(f"{each.message} (This is of {name}.)", each.category, stacklevel=3)
    return report


def _rows(
    fits: dict[Model, FitReport], data: Data, held_out: Data | None, options: dict[str, Any]
) -> dict[Model, dict[str, Any]]:
    """Each model's figures, over the steps that all of them score."""
    starts = [_first_scored(model.net) for model in fits]
    skip = max(max(each.values()) for each in starts) if starts != starts[:1] * len(starts) else 0
    rows = {}
    for model, report in fits.items():
        row: dict[str, Any] = {"parameters": model.free_parameters}
        row |= criteria(model, data, skip, options.get("weights"))
        if held_out is not None:
            total, steps = _score(model, held_out, skip)
            row |= {"held_out": total, "held_out_per_step": total / steps}
        rows[model] = row | {"stop": report.stop, "model": model, "report": report}
    return rows


def _ranked(rows: Iterable[dict[str, Any]], names: Iterable[Any]) -> pd.DataFrame:
    import pandas as pd

    table = pd.DataFrame(list(rows), pd.Index(list(names), name="variant", tupleize_cols=False))
    by = "held_out" if "held_out" in table else "bic"
    return table.sort_values(by, ascending=by == "bic", kind="stable")


@torch.no_grad()
def _score(model: Model, data: Data, skip: int, weights: Any = None) -> tuple[float, float]:
    """log p(each sequence's steps from `skip` on | those before), and the number of those steps."""
    sequences = check_data(model.net, data)[0]
    lengths = np.array(lengths_of(sequences))
    if lengths.max() <= skip:
        raise DataError(
            f"A variant conditions on the first {skip} steps, and no sequence is longer. Give "
            "longer sequences, or lower orders."
        )
    logs = queries.log_likelihood(model.engine, sequences).cpu().double()
    if skip:
        heads = [{v: values[:skip].copy() for v, values in each.items()} for each in sequences]
        logs -= queries.log_likelihood(model.engine, heads).cpu().nan_to_num(neginf=0.0)
    copies = np.ones(len(logs)) if weights is None else np.asarray(weights, dtype=float)
    total = copies @ np.where(copies > 0, logs.numpy(), 0.0)
    return float(total), float(copies @ np.maximum(lengths - skip, 0))


def _require_same_variables(models: Iterable[Model]) -> None:
    modelled = {frozenset(_first_scored(model.net)) for model in models}
    if len(modelled) > 1:
        raise DataError(
            f"The variants model different variables, {sorted(map(sorted, modelled))}, so their "
            "likelihoods cannot be compared. Give each a CPD for all of them."
        )


def _first_scored(net: DBN) -> dict[str, int]:
    """The observed variables and channels that a network models, and the step from which."""
    first: dict[str, int] = {}
    for cpd in net:
        if isinstance(child := cpd.child, Continuous) and not child.hidden:
            first |= dict.fromkeys(map(str, child.labels or [child.name]), cpd.order)
        elif not child.hidden and not isinstance(child, Counter):
            first[child.name] = 0
    return first
