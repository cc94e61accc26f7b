"""Users' arrays, checked against the variables and brought to one form.

Inside, a continuous value is float64 with NaN for missing, and a discrete one is the int64
position of its state, with -1 for missing. A counter's state 0 is "one step left". A static
variable's value is repeated at every step, so that its children read it as they do any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from dbnkit.errors import DataError
from dbnkit.network.dbn import DBN
from dbnkit.network.soft import Likelihoods, Soft
from dbnkit.network.spelling import suggestion, warn_of_slips
from dbnkit.network.variables import Continuous, Counter, Variable, is_derived
from dbnkit.shards import Lazy

Columns = dict[Variable, np.ndarray]
Data = Iterable[Mapping[str, Any]]

MISSING = -1


def check_data(net: DBN, data: Data, extras: Sequence[Variable] = ()) -> tuple[Any, list[str]]:
    """Check every sequence. Returns a list of their columns, and their ids.

    For data that are loaded on demand, the list is `Lazy`, and checks each as it is loaded.
    Arrays named after the `extras`, which are not in the network, are passed along unchecked.
    """
    if isinstance(data, Mapping):
        raise DataError("Data must be a list of sequences. Put a single one in a list: [sequence].")
    if not isinstance(data, Iterable) or isinstance(data, str | np.ndarray | torch.Tensor):
        raise DataError(
            f"Data must be a list of {{variable name: array}}, not a {type(data).__name__}."
        )
    held = getattr(data, "_sequences", data)
    sequences: Sequence[Any] = held if isinstance(held, Lazy) else list(data)
    if not sequences:
        raise DataError("The data hold no sequences.")
    ids = getattr(data, "ids", None) or [str(i) for i in range(len(sequences))]
    check = partial(check_sequence, net, extras=extras, spelt=set())
    places = [f"sequence {id_}" for id_ in ids]
    if isinstance(sequences, Lazy):
        return sequences.map(check, places), list(ids)
    return list(map(check, sequences, places)), list(ids)


def check_sequence(
    net: DBN, sequence: Mapping[str, Any], place: str, extras: Sequence[Variable], spelt: set[tuple]
) -> Columns:
    """Check one sequence, which errors call `place`. The keys in `spelt` need no second look."""
    if not hasattr(sequence, "keys"):
        raise DataError(
            f"Each sequence must be a {{variable name: array}}, but {place} is a "
            f"{type(sequence).__name__}. For a table, use Sequences.from_frame."
        )
    columns: Columns = {}
    for variable in net.variables.values():
        raw = find(variable, sequence, place)
        if variable.static and (raw is not None or variable.name in sequence):
            columns |= encode_static(net, variable, raw, place)
        elif isinstance(raw, Soft):
            columns |= encode_soft(net, variable, raw.likelihoods, place)
        elif raw is not None:
            columns[variable] = encode(variable, raw, place)
        elif not variable.hidden and not is_derived(variable):
            raise DataError(_absent(net, variable, list(sequence.keys()), place))
        if variable in net.inputs and not isinstance(variable, Continuous):
            _require(variable, columns[variable], place, "an input has no CPD to sum it over")
    warn_of_slips(net, sequence, spelt)
    steps = _common_length(net, columns, place)
    columns |= {v: value.repeat(steps, axis=0) for v, value in columns.items() if v.static}
    for counter in filter(is_derived, net.variables.values()):
        if counter in columns:
            _check_counter(counter, columns[counter], place)
        elif all(held.hidden for held in net.held_by(counter)):
            raise DataError(
                f"The observed counter {counter.name!r} holds no observed variable, and is not in "
                f"{place}. Give its values, or declare it hidden, with a limit."
            )
    return columns | {extra: sequence[extra.name] for extra in extras if extra.name in sequence}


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


def _absent(net: DBN, variable: Variable, keys: list[Any], place: str) -> str:
    if variable.name in keys:
        return f"{variable.name!r} is not in {place}: its value is None. Give an array."
    is_parent = any(v == variable != cpd.child for cpd in net for v, _ in cpd.parents)
    hide = ", or declare it hidden" * (is_parent or not isinstance(variable, Continuous))
    cure = ": it is an input" if variable in net.inputs else f", with NaN where it is unknown{hide}"
    hint = suggestion(net, variable.name, keys) or f" Add it{cure}."
    return f"{variable.name!r} is not in {place}, which has {keys}.{hint}"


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


def _require(variable: Variable, states: np.ndarray, place: str, reason: str) -> None:
    if (states == MISSING).any():
        raise DataError(
            f"{variable.name!r} is missing at step {np.argmax(states == MISSING)} of {place}, "
            f"and {reason}. Fill in the value."
        )


def _common_length(net: DBN, columns: Columns, place: str) -> int:
    lengths = {v.name: len(values) for v, values in columns.items() if not v.static}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The variables of {place} differ in length: {lengths}.")
    if not columns:
        raise DataError(f"No variable of the network is in {place}. Give labels, or observe one.")
    if not lengths and all(variable.static for variable in net.variables.values()):
        return 1
    if not lengths:
        raise DataError(f"Only static variables are in {place}, so it has no length. Give another.")
    if not any(lengths.values()):
        raise DataError(f"There are no steps in {place}. Remove it.")
    return max(lengths.values())


def _check_counter(counter: Variable, states: np.ndarray, place: str) -> None:
    _require(counter, states, place, "an observed counter is given at every step or at none")
    wrong = (states[:-1] > 0) & (states[1:] != states[:-1] - 1)
    if wrong.any():
        raise DataError(
            f"The counter {counter.name!r} does not count down at step {np.argmax(wrong) + 1} of "
            f"{place}. Correct it, or leave it out and it is derived from the runs."
        )
