"""Checks of what users hand to a plot."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from dbnkit.data.sequences import as_numpy, shortlist
from dbnkit.errors import DataError, DeclarationError
from dbnkit.network.variables import Continuous, Variable, state_values
from dbnkit.runtime.results import BySequence


def series(values: Any, what: str, dtype: Any = float) -> np.ndarray:
    """`[T]`, from one value for each step. A single column serves too."""
    try:
        array = np.asarray(as_numpy(values), dtype=dtype)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be the numbers of one sequence, one to a step.") from None
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != 1 or not len(array):
        raise DataError(
            f"{what} has shape {list(array.shape)}; it must be [T], with at least one step. "
            "Choose one sequence and one channel."
        )
    return array


def stretches(events: Iterable[Any]) -> list[tuple[int, int]]:
    """The start and the end of each event, which is such a pair or has those attributes."""
    try:
        pairs = ((each.start, each.end) if hasattr(each, "start") else each for each in events)
        return [(start, end) for start, end in pairs]
    except (TypeError, ValueError):
        raise DataError("`events` must be a list of events, or of pairs (start, end).") from None


def position(variable: Variable, value: Any) -> int:
    """The index of a state or a channel, which is given by its label or else by that index."""
    known = state_values(variable)
    if hasattr(value, "item"):
        value = value.item()
    if value in known:
        return known.index(value)
    if isinstance(known[0], str) and value in range(len(known)):
        return int(value)
    raise DeclarationError(
        f"{variable.name!r} has no {value!r}. Choose from {shortlist(map(str, known))}."
    )


def channel_name(variable: Continuous, column: int) -> str:
    if variable.labels:
        return str(variable.labels[column])
    return variable.name if variable.size == 1 else f"{variable.name}[{column}]"


def entry(result: BySequence, variable: str | Variable, which: int | str) -> tuple[Variable, int]:
    """A variable of a result, and the index of a sequence that is given by position or id."""
    name = variable.name if isinstance(variable, Variable) else variable
    if name not in result:
        raise DataError(f"There is no result for {name!r}. Choose from {shortlist(result)}.")
    count = len(result.ids)
    if which not in result.ids and which not in range(-count, count):
        raise DataError(
            f"There is no sequence {which!r}. Give a position below {count}, or one of the ids "
            f"{shortlist(result.ids)}."
        )
    return result._variables[name], result.ids.index(which) if isinstance(which, str) else which


def require(value: Any, kind: Any, what: str) -> None:
    """Refuse a first argument of the wrong type. `what` says what to give instead."""
    if not isinstance(value, kind):
        raise DeclarationError(f"This plot takes {what}, not a {type(value).__name__}.")


def runs(values: np.ndarray) -> list[tuple[int, int]]:
    """The start and the exclusive end of each run of equal values in `[T]`."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(pairwise(edges))
