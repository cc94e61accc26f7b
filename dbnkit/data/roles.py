"""Infer which columns are sensors, which are switches, and which are neither."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from dbnkit.data.angles import names_direction
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing import names
from dbnkit.data.parsing.timestamps import holds_times
from dbnkit.data.parsing.tokens import DATE_OR_TIME, NONE, are_few, canonical, fold
from dbnkit.data.raw_series import RawSeries
from dbnkit.data.recorders.catalogue import Recorder
from dbnkit.errors import DataError

_Column = tuple[np.ndarray, np.ndarray | None]

_SENSOR, _SWITCH = "sensor", "switch"
_LABEL = "a label, which would give the answer away"
_TIME, _TEXT = "a time", "free text"
_ODD = "it mixes numbers and words"
_STEADY = "it rises steadily, as a counter or a clock does"
_QUORUM = 0.75
_NUMBERED_STATES = 16
_WORDED_STATES = 100
_STEADY_ROWS = 30
_SENTENCE_WORDS = 4
_QUANTITY = re.compile(r"[-+]?[\d.,]+ ?[^\d\s]{1,6}")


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
    taken = {name for raw in sample for name in raw.clock}
    taken |= {raw.table.find(name) or name for raw in sample for name in options.named}
    roles = Roles()
    for name in sorted(_spellings(sample), key=_natural):
        holders = [(raw, found) for raw in sample if (found := raw.table.find(name))]
        if any(found in taken for _, found in holders):
            continue
        role = _role_by_name(name, recorder)
        if role is None and len(holders) < _QUORUM * len(sample):
            role = f"present in only {len(holders)} of {len(sample)} recordings"
        role = role or _role_by_contents(name, holders)
        if role == _SENSOR:
            roles.sensors.append(name)
        elif role == _SWITCH:
            roles.switches.append(name)
        elif not (role == "empty" and name.startswith("Unnamed: ")):
            roles.left_out[role].append(name)

    if not roles.sensors and options.sensors is None:
        # Doubtful columns are better than none. If one cannot be read, the error says why.
        roles.sensors = roles.left_out.pop(_ODD, []) or roles.left_out.pop(_STEADY, [])
    if not roles.sensors and options.sensors is None:
        # A coarse or stuck sensor looks like a switch. With no other sensor, it is taken for one.
        roles.sensors = [name for name in roles.switches if _may_measure(name, sample)]
        roles.switches = [name for name in roles.switches if name not in roles.sensors]
    return roles


def common(channels: Iterable[str], sample: Sequence[RawSeries]) -> list[str]:
    """Those of a recorder's usual channels for which most of its recordings have values."""

    def recorded(name: str) -> int:
        columns = _columns(name, sample)
        return sum(words is not None or not np.isnan(numbers).all() for numbers, words in columns)

    return [name for name in channels if 2 * recorded(name) >= len(sample)]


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
    spelled: list[str] = []
    for table in dict.fromkeys(raw.table for raw in sample):
        known = set(map(table.find, spelled))
        spelled += [name for name in dict.fromkeys(table.names) if name not in known]
    return spelled


def _natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts `x_2` before `x_10`."""
    parts = re.split(r"([0-9]+)", fold(name))
    return [(len(part), part) if at % 2 else (0, part) for at, part in enumerate(parts)]


def _role_by_name(name: str, recorder: Recorder) -> str | None:
    if fold(name) in recorder.labels or names.names_label(name):
        return _LABEL
    if names.names_moment(name):
        return _TIME
    if names.names_sequence(name) or names.words_of(name)[-1:] == ["id"]:
        return "an id"
    return "an index" if names.names_index(name) else None


def _role_by_contents(name: str, holders: Sequence[tuple[RawSeries, str]]) -> str:
    """A role, or a reason to have none, from the column as each of some recordings spells it."""
    first, spelled = holders[0]
    with suppress(DataError):
        if holds_times(first.table.column(spelled)):
            return _TIME
    sample = [raw for raw, _ in holders]
    if not (columns := _columns(name, sample)):
        return (
            _SENSOR if spelled in first.table.distinct_names else "several columns have this name"
        )
    stated = first.table.units.get(spelled, "")
    role = _role_by_values(name, columns, names.has_unit(name, stated))
    if role == _SWITCH and names.mentions_label(name):
        return _LABEL
    return (_counter(name, stated, columns) or role) if role in (_SENSOR, _SWITCH) else role


def _role_by_values(name: str, columns: Sequence[_Column], unit: bool) -> str:
    series = [_finite(numbers) for numbers, _ in columns]
    distinct = np.unique(np.concatenate([np.unique(numbers) for numbers in series]))
    by_recording = [_words(words, numbered=len(distinct) > 0) for _, words in columns]
    words = sum(by_recording, Counter[str]())
    counted, worded = sum(map(len, series)), words.total()
    if not counted + worded:
        return "empty"
    if not worded and all(map(_counts_rows, series)):
        return "an index"
    if not unit and _names_each(columns):
        return "an id"

    binary = len(distinct) <= 2 and set(distinct) <= {0, 1}
    few = binary or (len(distinct) <= min(_NUMBERED_STATES, counted / 4) and not any(distinct % 1))
    measured = (unit or (names.names_quantity(name) and not binary)) and are_few(worded, counted)
    if counted >= worded and (measured or not few):
        cells = zip(by_recording, series, strict=True)
        sound = [are_few(odd.total(), odd.total() + len(numbers)) for odd, numbers in cells]
        return _SENSOR if np.mean(sound) >= _QUORUM else _ODD
    if words and all(map(DATE_OR_TIME.fullmatch, words)):
        return _TIME
    states = len(distinct) + len(set(map(canonical, words)))
    many = states > min(_NUMBERED_STATES, (counted + worded) / 4)
    if words and many and (len(distinct) > len(words) or all(map(_QUANTITY.fullmatch, words))):
        return _ODD
    free = states > _WORDED_STATES or states > max(_NUMBERED_STATES, (counted + worded) / 2)
    rows = sum(len(numbers) for numbers, _ in columns)
    return _TEXT if free or (words and _are_messages(name, words, rows)) else _SWITCH


def _are_messages(name: str, words: Counter[str], rows: int) -> bool:
    """Whether words are remarks, rather than states: sentences, or the same rare mark."""
    rare = words.total() < 0.02 * rows
    sentences = sum(len(word.split()) >= _SENTENCE_WORDS for word in words)
    if rare and (sentences or len(words) == 1):
        return True
    return names.names_remark(name) or 2 * sentences > len(words) > 1


def _counter(name: str, stated: str, columns: Sequence[_Column]) -> str | None:
    """Why a column only counts time or records, if it does. It may be reset now and then."""
    if not any(np.isfinite(numbers).any() for numbers, _ in columns):
        return None
    steps = np.concatenate([np.diff(_finite(numbers)) for numbers, _ in columns])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    one_way = 5 * min(rises, falls) <= max(rises, falls)
    if one_way and names.names_timer(name, stated):
        return "a timer"
    unit = names.has_unit(name, stated)
    if one_way and rises > max(len(steps) / 4, 2) and names.names_counter(name) and not unit:
        return "a counter"
    if len(steps) < _STEADY_ROWS or unit or names_direction(name) or rises < 0.95 * len(steps):
        return None
    usual = np.median(steps)
    return _STEADY if usual % 1 == 0 and np.mean(abs(steps - usual) <= 0.02 * usual) > 0.9 else None


def _finite(numbers: np.ndarray) -> np.ndarray:
    finite = np.isfinite(numbers)
    return numbers if finite.all() else numbers[finite]


def _words(cells: np.ndarray | None, numbered: bool) -> Counter[str]:
    """How often each word occurs. Among numbers, `none` is no word but a missing value."""
    words = Counter(() if cells is None else cells)
    for blank in (None, NONE) if numbered else (None,):
        del words[blank]
    return words


def _counts_rows(numbers: np.ndarray) -> bool:
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))


def _names_each(columns: Sequence[_Column]) -> bool:
    """Whether a column is constant in each of several recordings, and different in all."""
    constants = set()
    for numbers, words in columns:
        values = numbers if words is None or not any(words[:1]) else words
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
