"""Users' sequences, or the steps of a stream, checked against a network.

This sees that each variable is there, under its name and at one length. `values.py` reads it.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from dbnkit.errors import DataError, DbnkitWarning
from dbnkit.network.dbn import DBN
from dbnkit.network.soft import Soft
from dbnkit.network.values import (
    MISSING,
    Columns,
    Data,
    as_one_row,
    departs,
    encode,
    encode_soft,
    encode_static,
    find,
    has_gaps,
)
from dbnkit.network.variables import Continuous, Counter, Variable, is_derived
from dbnkit.shards import Lazy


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
    check = partial(_check_sequence, net, extras=extras, spelt=set())
    places = [f"sequence {id_}" for id_ in ids]
    if isinstance(sequences, Lazy):
        return sequences.map(check, places), list(ids)
    return list(map(check, sequences, places)), list(ids)


def _check_sequence(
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
    _warn_of_slips(net, sequence, spelt)
    steps = _common_length(net, columns, place)
    columns |= {v: value.repeat(steps, axis=0) for v, value in columns.items() if v.static}
    for counter in filter(is_derived, net.variables.values()):
        if counter in columns:
            _check_counter(counter, columns[counter], place)
        elif not _shows_in_runs(net, counter):
            raise DataError(
                f"The observed counter {counter.name!r} holds no observed variable, and is not in "
                f"{place}. Give its values, or declare it hidden, with a limit."
            )
    return columns | {extra: sequence[extra.name] for extra in extras if extra.name in sequence}


def check_step(
    net: DBN, values: Mapping[str, Any], n: int | None, time: int, past: Columns, spelt: set[tuple]
) -> Columns:
    """One step of a stream of `n` sequences, or of one, as `[n, ...]` values.

    `past` has the last steps, `[steps, n, ...]`, from which static variables keep their values. A
    hidden discrete variable that has no label is left out.
    """
    if not hasattr(values, "keys"):
        raise DataError(f"A stream takes {{variable name: value}}, not a {type(values).__name__}.")
    place, now = f"step {time} of the stream", Columns()
    for variable in net.variables.values():
        raw, derived = find(variable, values, place), is_derived(variable)
        kept = variable.static and time > 0
        if raw is None and (kept or (variable.hidden and not isinstance(variable, Continuous))):
            continue
        if raw is None and variable.name not in values and not variable.hidden:
            if derived and variable not in past and _shows_in_runs(net, variable):
                continue
            raise DataError(
                f"{variable.name!r} is not in {place}. Add it, with NaN if it is unknown."
                + _suggestion(net, variable.name, values.keys())
            )
        if derived and time and variable not in past:
            raise DataError(f"The counter {variable.name!r} must be given at every step or none.")
        now |= _encode_step(net, variable, raw, n, place)
        if (derived or (variable in net.inputs and not kept)) and has_gaps(variable, now[variable]):
            raise DataError(f"{variable.name!r} is missing in {place}, and cannot be summed over.")
    _warn_of_slips(net, values, spelt, stacklevel=6)
    first = {v: column[-1] for v, column in past.items() if v.static}
    for v in (variable for variable in now if variable.static and time):
        if v not in first or departs(now[v], first[v]).any():
            raise DataError(
                f"{v.name!r} is static, but has a new value in {place}. Give it at the first "
                "step, and later repeat it or leave it out."
            )
    return now | first


def _encode_step(net: DBN, variable: Variable, raw: Any, n: int | None, place: str) -> Columns:
    if raw is None:
        raw = np.full((n or 1, *[variable.size] * isinstance(variable, Continuous)), np.nan)
    elif n is None and not isinstance(raw, Soft):
        raw = as_one_row(raw)
    if isinstance(raw, Soft):
        columns = encode_soft(net, variable, np.atleast_2d(raw), place, unit="sequence")
    else:
        columns = {variable: encode(variable, raw, place, unit="sequence")}
    if len(columns[variable]) != (n or 1):
        raise DataError(
            f"{variable.name!r} has {len(columns[variable])} values in {place}, which follows "
            f"{n or 1} sequences."
        )
    return columns


def _shows_in_runs(net: DBN, counter: Variable) -> bool:
    return not all(held.hidden for held in net.held_by(counter))


def _absent(net: DBN, variable: Variable, keys: list[Any], place: str) -> str:
    if variable.name in keys:
        return f"{variable.name!r} is not in {place}: its value is None. Give an array."
    is_parent = any(v == variable != cpd.child for cpd in net for v, _ in cpd.parents)
    hide = ", or declare it hidden" * (is_parent or not isinstance(variable, Continuous))
    cure = ": it is an input" if variable in net.inputs else f", with NaN where it is unknown{hide}"
    hint = _suggestion(net, variable.name, keys) or f" Add it{cure}."
    return f"{variable.name!r} is not in {place}, which has {keys}.{hint}"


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


def _warn_of_slips(
    net: DBN, values: Mapping[Any, Any], checked: set[tuple], stacklevel: int = 5
) -> None:
    """A variable that may be left out of the data would be left out in silence by a slip.

    Each set of keys is looked at once, and is then added to `checked`.
    """
    if (keys := tuple(values.keys())) in checked:
        return
    checked.add(keys)
    for name, variable in net.variables.items():
        optional = variable.hidden or isinstance(variable, Counter)
        if optional and name not in keys and (slip := _suggestion(net, name, keys)):
            warnings.warn(
                f"Part of the data is ignored.{slip}", DbnkitWarning, stacklevel=stacklevel
            )


def _suggestion(net: DBN, name: str, keys: Iterable[Any]) -> str:
    """A sentence for a message, if a key that the network has no use for resembles `name`."""
    for key in keys:
        if isinstance(key, Variable) and key.name == name:
            return f" A key must be the name {name!r}, not the variable itself."
        spare = isinstance(key, str) and key not in net.variables
        if spare and _alike(key, name) and not _is_channel(net, key):
            return f" The network has no variable {key!r}. Did you mean {name!r}?"
    return ""


def _alike(key: str, name: str) -> bool:
    """Whether they differ in case and separators, and at most by a slip of the finger or two."""
    key, name = (re.sub(r"[\s_.-]", "", text.casefold()) for text in (key, name))
    if key == name:
        return True
    # Short names and numbered ones, such as those of two chains, are meant to be alike.
    if max(len(key), len(name)) < 4 or re.findall(r"\d+", key) != re.findall(r"\d+", name):
        return False
    from rapidfuzz.distance import OSA

    return OSA.distance(key, name) <= 1 + (len(name) >= 8)


def _is_channel(net: DBN, key: str) -> bool:
    return any(key in (v.labels or ()) for v in net.variables.values() if isinstance(v, Continuous))
