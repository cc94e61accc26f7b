"""Infer which columns are sensors, which are switches, and which are neither."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.timestamps import names_time
from dbnkit.data.parsing.tokens import DATE_OR_TIME, NONE, canonical, fold, words_of
from dbnkit.data.raw_series import RawSeries, names_sequence
from dbnkit.data.recorders.catalogue import Recorder
from dbnkit.errors import DataError

_Column = tuple[np.ndarray, np.ndarray | None]

_SENSOR, _SWITCH = "sensor", "switch"
_LABEL = "a label, which would give the answer away"
_QUORUM = 0.75
_NUMBERED_STATES = 16
_WORDED_STATES = 100
_LABEL_WORDS = {"anomaly", "anomalous", "label", "labels", "class", "fault", "failure", "outlier"}
_QUANTITY = re.compile(r"[-+]?[\d.,]+ ?[^\d\s]{1,6}")
_INDEX = re.compile(r"index( level \d+)?|idx|step|(row|sample|frame)( (nr|no|num|number|index))?|")


@dataclass
class Roles:
    """Column names by role, and for each reason the columns that it leaves out."""

    sensors: list[str] = field(default_factory=list)
    switches: list[str] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @property
    def labels(self) -> list[str]:
        """The columns that were left out as labels."""
        return self.left_out.get(_LABEL, [])


def infer_roles(sample: Sequence[RawSeries], options: ReadOptions, recorder: Recorder) -> Roles:
    """Roles for the columns to which the options give none, sorted by name."""
    sample = _peers(sample)
    named = (*(options.sensors or ()), *(options.switches or ()), *options.exclude, options.id)
    taken = {name for raw in sample for name in raw.clock}
    taken |= {raw.table.find(name) or name for raw in sample for name in named if name}
    roles = Roles()
    for name in sorted(_spellings(sample), key=_natural):
        holders = [(raw, found) for raw in sample if (found := raw.table.find(name))]
        if any(found in taken for _, found in holders):
            continue
        role = _role_by_name(name, recorder)
        if role is None and len(holders) < _QUORUM * len(sample):
            role = f"present in only {len(holders)} of {len(sample)} recordings"
        role = role or _role_by_values(_columns(name, sample))
        if role == _SENSOR:
            roles.sensors.append(name)
        elif role == _SWITCH:
            roles.switches.append(name)
        elif not (role == "empty" and name.startswith("Unnamed: ")):
            roles.left_out[role].append(name)

    if not roles.sensors and options.sensors is None:
        # A coarse or stuck sensor looks like a switch. With no other sensor, it is taken for one.
        roles.sensors = [name for name in roles.switches if _may_measure(name, sample)]
        roles.switches = [name for name in roles.switches if name not in roles.sensors]
    return roles


def common(names: Iterable[str], sample: Sequence[RawSeries]) -> list[str]:
    """Those of a recorder's usual channels for which most of its recordings have values."""

    def recorded(name: str) -> int:
        columns = _columns(name, sample)
        return sum(words is not None or not np.isnan(numbers).all() for numbers, words in columns)

    return [name for name in names if 2 * recorded(name) >= len(sample)]


def _columns(name: str, sample: Sequence[RawSeries]) -> list[_Column]:
    """A column's numbers and words in each raw series. Faults are reported later."""
    columns = []
    for raw in sample:
        if found := raw.table.find(name):
            with suppress(DataError):
                columns.append(raw.column(found)[1:])
    return columns


def _peers(sample: Sequence[RawSeries]) -> list[RawSeries]:
    """The series that share most columns with the commonest layout. Others have no vote."""
    layouts = [frozenset(map(fold, raw.table.names)) for raw in sample]
    count = Counter(layouts)
    rows: Counter[frozenset[str]] = Counter()
    for layout, raw in zip(layouts, sample, strict=True):
        rows[layout] += len(raw.rows)
    usual = max(count, key=lambda layout: (count[layout], rows[layout]))
    return [
        raw
        for raw, layout in zip(sample, layouts, strict=True)
        if 2 * len(layout & usual) > len(usual)
    ]


def _spellings(sample: Sequence[RawSeries]) -> list[str]:
    """Every column, as the first table that has it spells it."""
    names: list[str] = []
    for table in dict.fromkeys(raw.table for raw in sample):
        known = set(map(table.find, names))
        names += [name for name in dict.fromkeys(table.names) if name not in known]
    return names


def _natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts `x_2` before `x_10`."""
    parts = re.split(r"([0-9]+)", fold(name))
    return [(len(part), part) if at % 2 else (0, part) for at, part in enumerate(parts)]


def _role_by_name(name: str, recorder: Recorder) -> str | None:
    words = words_of(name)
    stem = set(words) - {"is", "has", "type", "true"}
    if fold(name) in recorder.labels or (stem and stem <= _LABEL_WORDS):
        return _LABEL
    if names_time(name):
        return "a time"
    if names_sequence(name) or words[-1:] == ["id"]:
        return "an id"
    return "an index" if _INDEX.fullmatch(" ".join(words)) or name == "Unnamed: 0" else None


def _role_by_values(columns: Sequence[_Column]) -> str:
    """A role, or a reason to have none, from a column's numbers and words in each recording."""
    if not columns:
        return _SENSOR
    series = [numbers[np.isfinite(numbers)] for numbers, _ in columns]
    distinct = np.unique(np.concatenate([np.unique(numbers) for numbers in series]))
    words: Counter[str | None] = Counter()
    for _, cells in columns:
        words.update(() if cells is None else cells.tolist())
    del words[None]
    if len(distinct):
        del words[NONE]
    counted, worded = sum(map(len, series)), words.total()
    if not counted + worded:
        return "empty"

    if not worded and all(_counts_rows(numbers) for numbers in series):
        return "an index"
    if _names_each(columns):
        return "an id"
    few = len(distinct) <= min(_NUMBERED_STATES, counted / 4) or set(distinct) <= {0, 1}
    if counted >= worded and not (few and np.all(distinct % 1 == 0)):
        return _SENSOR
    if words and all(DATE_OR_TIME.fullmatch(word or "") for word in words):
        return "a time"
    states = len(distinct) + len(set(map(canonical, words)))
    quantities = words and all(_QUANTITY.fullmatch(word or "") for word in words)
    if quantities and states > min(_NUMBERED_STATES, (counted + worded) / 4):
        return _SENSOR  # Reading it then names the first cell that is no number.
    free = states > _WORDED_STATES or states > max(_NUMBERED_STATES, (counted + worded) / 2)
    return "free text" if free else _SWITCH


def _counts_rows(numbers: np.ndarray) -> bool:
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))


def _names_each(columns: Sequence[_Column]) -> bool:
    """Whether a column is constant in each of several recordings, and different in all."""
    constants = set()
    for numbers, words in columns:
        values = numbers if words is None else words
        if not len(values) or np.any(values != values[0]):
            return False
        constants.add(values[0])
    whole = all(isinstance(value, str) or value % 1 == 0 for value in constants)
    return whole and len(constants) == len(columns) > 2


def _may_measure(name: str, sample: Sequence[RawSeries]) -> bool:
    columns = _columns(name, sample)
    if any(words is not None for _, words in columns):
        return False
    binary = all(np.isin(numbers[~np.isnan(numbers)], (0, 1)).all() for numbers, _ in columns)
    return fold(name) == "value" or not binary
