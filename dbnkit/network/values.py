"""One variable's values: from the forms in which users give them to one form, and back.

Inside, a continuous value is float64 with NaN for missing, and a discrete one is the int64
position of its state, with -1 for missing. A counter's state 0 is "one step left". A static
variable's value is repeated at every step, so that its children read it as they do any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from dbnkit.errors import DataError
from dbnkit.network.dbn import DBN
from dbnkit.network.soft import Likelihoods, Soft
from dbnkit.network.variables import Continuous, Counter, Variable, is_derived

Columns = dict[Variable, np.ndarray]
Data = Iterable[Mapping[str, Any]]

MISSING = -1


def find(variable: Variable, sequence: Mapping[str, Any], place: str) -> Any:
    """A variable's raw values: under its own name, or under those of its channels."""
    if variable.name in sequence:
        return sequence[variable.name]
    if not isinstance(variable, Continuous) or not variable.labels:
        return None
    absent = [channel for channel in variable.labels if channel not in sequence]
    if len(absent) == variable.channels:
        return None
    if absent:
        raise DataError(
            f"The channel {absent[0]!r} of {variable.name!r} is not in {place}, which has "
            f"{list(sequence.keys())}."
        )
    channels = [_as_array(variable, sequence[channel], place) for channel in variable.labels]
    if len({channel.shape for channel in channels}) > 1:
        raise DataError(f"The channels of {variable.name!r} differ in length in {place}.")
    return np.stack(channels, axis=-1)


def encode(variable: Variable, raw: Any, place: str, unit: str = "step") -> np.ndarray:
    """Raw values as `[T, channels]` floats or `[T]` states. Errors call the first axis `unit`."""
    values = _as_array(variable, raw, place)
    if isinstance(variable, Continuous):
        return _encode_continuous(variable, values, place, unit)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise DataError(
            f"{variable.name!r} has shape {list(values.shape)} in {place}; it must be [{unit}s]."
            + " For a likelihood of each state, use dbnkit.Soft." * (values.ndim == 2)
        )
    try:
        states = _states(variable, values)
    except ValueError:
        raise DataError(
            f"{variable.name!r} must have one value for each {unit} of {place}."
        ) from None
    if np.count_nonzero(states < MISSING):
        step = int(np.argmax(states < MISSING))
        raise DataError(
            f"{variable.name!r} is {values[step : step + 1].tolist()[0]!r} at {unit} {step} of "
            f"{place}, but its states are {_describe_states(variable)}. Correct the value, mark "
            "it missing with NaN or -1, or declare more states."
        )
    return states


def encode_soft(
    net: DBN, variable: Variable, rows: np.ndarray, place: str, unit: str = "step"
) -> Columns:
    """The labels among the `[T, states]` likelihoods, and those too if they say any more."""
    what = f"The soft evidence for {variable.name!r}"
    if reason := _why_not_soft(net, variable):
        raise DataError(f"{what} in {place} cannot be used: {reason}. Give its values.")
    if rows.ndim != 2 or rows.shape[1] != variable.size:
        raise DataError(
            f"{what} has shape {list(rows.shape)} in {place}; it must be "
            f"[{unit}s, {variable.size}]."
        )
    rows = np.where(np.isnan(rows).all(1, keepdims=True), 1.0, rows)
    if (wrong := ~(np.isfinite(rows) & (rows >= 0)).all(1) | ~rows.any(1)).any():
        raise DataError(
            f"{what} is {rows[wrong.argmax()].tolist()} at {unit} {wrong.argmax()} of {place}. "
            "Give likelihoods, not logs: finite, 0 or more, and not all 0. A whole row of ones or "
            "of NaN is missing."
        )
    certain = (np.count_nonzero(rows, axis=1) == 1) & (rows.max(1) == 1)
    labels = {variable: np.where(certain, rows.argmax(1), MISSING)}
    return labels if (rows[~certain] == 1).all() else labels | {Likelihoods(variable): rows}


def encode_static(net: DBN, variable: Variable, raw: Any, place: str) -> Columns:
    """A static variable's value or soft evidence, as one row.

    It may be repeated along a time axis, as it is in a long table, and then have gaps.
    """
    if isinstance(raw, Soft):
        columns = encode_soft(net, variable, np.atleast_2d(raw.likelihoods), place)
    else:
        shape = (variable.size,) if isinstance(variable, Continuous) else ()
        values = _as_array(variable, np.full(shape, np.nan) if raw is None else raw, place)
        rows = values[None] if values.shape in (shape, ()) else values
        if not rows.size or rows[:1].size != math.prod(shape):
            raise DataError(
                f"{variable.name!r} has shape {list(values.shape)} in {place}. It is static, so it "
                f"must be {list(shape) or 'a single state'}."
            )
        columns = {variable: encode(variable, rows, place)}
    for key, rows in columns.items():
        columns[key] = np.fmax.reduce(rows, keepdims=True)  # which passes over what is missing
        if (changed := departs(rows, columns[key])).any():
            raise DataError(
                f"{variable.name!r} is static, but its values differ within {place}, as at step "
                f"{changed.argmax()}. Give one value, or declare it without static=True."
            )
    return columns


def has_gaps(variable: Variable, values: np.ndarray) -> bool:
    """Whether a discrete variable is missing anywhere."""
    return not isinstance(variable, Continuous) and bool(np.count_nonzero(values == MISSING))


def departs(rows: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """`[rows]`: which of them hold a value that is neither missing nor the `expected` one."""
    seen = ~np.isnan(rows) if rows.ndim > 1 else rows != MISSING
    return (seen & (rows != expected)).reshape(len(rows), -1).any(1)


def as_one_row(raw: Any) -> Any:
    """One step's raw value, with a first axis of length 1."""
    return raw[None] if isinstance(raw, np.ndarray | torch.Tensor) else [raw]


def decode(variable: Variable, states: torch.Tensor) -> torch.Tensor:
    """States as data give them: steps left, numeric labels, or else positions."""
    if isinstance(variable, Counter):
        return states + 1
    labels = _numeric_labels(variable)
    if labels is None:
        return states
    return torch.as_tensor(np.array(labels), device=states.device)[states]


def missing_value(variable: Variable) -> float:
    """How data mark a missing state: -1, or NaN where that is one of the labels."""
    return np.nan if MISSING in (_numeric_labels(variable) or ()) else MISSING


def _why_not_soft(net: DBN, variable: Variable) -> str | None:
    if isinstance(variable, Continuous):
        return "a continuous variable has no states"
    if variable in net.inputs:
        return "an input has no CPD by which to weigh its states"
    return "an observed counter is read off the runs" if is_derived(variable) else None


def _as_array(variable: Variable, raw: Any, place: str) -> np.ndarray:
    if type(raw) is np.ndarray and raw.dtype.kind not in "US":
        return raw
    if isinstance(raw, Soft):
        raise DataError(f"{variable.name!r} needs plain values in {place}, not soft evidence.")
    if isinstance(raw, torch.Tensor):
        return (raw.float() if raw.dtype == torch.bfloat16 else raw).detach().cpu().numpy()
    if isinstance(variable, Continuous) and variable.labels and hasattr(raw, "columns"):
        # A table whose columns bear the channels' names is read by name, not by position.
        raw = raw[list(variable.labels)] if set(raw.columns) == set(variable.labels) else raw
    if isinstance(raw, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(raw), np.array(None), raw.data.astype(object))
    try:
        values = np.asarray(raw)
    except ValueError:
        raise DataError(f"The rows of {variable.name!r} differ in length in {place}.") from None
    except (RuntimeError, TypeError) as error:
        raise DataError(f"{variable.name!r} in {place} is not an array: {error}") from None
    # NumPy would spell a NaN or a -1 among labels as text.
    return np.asarray(raw, dtype=object) if values.dtype.kind in "US" else values


def _encode_continuous(
    variable: Continuous, values: np.ndarray, place: str, unit: str
) -> np.ndarray:
    if values.ndim == 1 and variable.channels == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != variable.channels:
        raise DataError(
            f"{variable.name!r} has shape {list(values.shape)} in {place}; it must be "
            f"[{unit}s, {variable.channels}]."
        )
    numbers = values if values.dtype.kind in "fiub" else np.vectorize(_number, "d")(values)
    if np.count_nonzero(np.isinf(numbers)):
        step, channel = np.argwhere(np.isinf(numbers))[0]
        label = variable.labels[channel] if variable.labels else int(channel)
        raise DataError(
            f"{variable.name!r} is {values[step].tolist()[channel]!r} in channel {label!r} at "
            f"{unit} {step} of {place}. Give a finite number, or NaN for a missing one."
        )
    return numbers.astype(np.float64, copy=False)


def _number(value: Any) -> float:
    """The value as a float: NaN if it is missing, and infinite if it is no real number."""
    try:
        return np.nan if _is_missing(value) else float(value)
    except (TypeError, ValueError):
        return np.inf


def _is_missing(value: Any) -> bool:
    # pandas' NA refuses to be true or false, so it is known by name.
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _numeric_labels(variable: Variable) -> tuple[Any, ...] | None:
    labels = getattr(variable, "labels", None)
    return labels if labels and not all(isinstance(label, str) for label in labels) else None


def _states(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Each value's state: -1 if it is missing, and -2 if it is none of the variable's."""
    if (
        values.dtype.kind == "i"
        and not isinstance(variable, Counter)
        and not _numeric_labels(variable)
    ):
        return np.where(values < variable.size, values, -2).astype(np.int64, copy=False)
    if values.dtype.kind in "fiub" and _numeric_labels(variable) is None:
        return _positions(variable, values.astype(np.float64))
    known = {label: state for state, label in enumerate(getattr(variable, "labels", None) or ())}
    positional = _numeric_labels(variable) is None

    def state(value: Any) -> int:
        if _is_missing(value):
            return MISSING
        if isinstance(value, str | int | float | np.generic) and value in known:
            return known[value]
        if positional and not isinstance(value, str):
            return int(_positions(variable, np.array([_number(value)]))[0])
        return MISSING if value == MISSING else -2

    return np.array([state(value) for value in values.tolist()], dtype=np.int64)


def _positions(variable: Variable, numbers: np.ndarray) -> np.ndarray:
    counter = isinstance(variable, Counter)
    states = numbers - counter
    valid = (states >= 0) & (states < (2**53 if counter else variable.size))
    valid &= states == np.floor(states)
    if counter and variable.hidden:
        states = np.minimum(states, variable.size - 1)
    missing = np.isnan(numbers) | (numbers == MISSING)
    return np.where(valid, states, np.where(missing, MISSING, -2)).astype(np.int64)


def _describe_states(variable: Variable) -> str:
    if isinstance(variable, Counter):
        return "1, 2, 3, ..."
    labels = getattr(variable, "labels", None)
    if labels is None:
        return f"0 to {variable.size - 1}"
    return ", ".join(map(repr, labels[:12])) + ", ..." * (len(labels) > 12)
