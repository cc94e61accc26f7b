"""Find a table's time column, and turn it into seconds."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dbnkit.data.options import SECONDS_IN, ReadOptions
from dbnkit.data.parsing.column_types import ColumnParser
from dbnkit.data.parsing.dates import (
    DAY,
    Locate,
    add_dates,
    offset_seconds,
    past_midnight,
    split_times,
)
from dbnkit.data.parsing.table import Table, as_floats, as_text, is_numeric, is_text
from dbnkit.data.parsing.tokens import DATE_OR_TIME, MISSING, NONE, fold, words_of
from dbnkit.errors import DataError

_DATE = {"date", "datum", "fecha"}
_TIME = {"time", "timestamp", "datetime", "timestep", "epoch", "elapsed", "zeit", "uhrzeit"}
_PERHAPS = {"t", "ts", "utc", "gmt", "stamp", "sec", "secs", "second", "seconds", "millis"}
_QUALIFIERS = {"lcl", "local", "gps", "unix", "sys", "system", "rel", "relative", "in"}
_QUALIFIERS |= {"of", "since", "start", "sample", "flight"}
_UNITS = {unit: unit for unit in SECONDS_IN} | {
    word: unit
    for unit, words in {
        "ns": "nsec nanos nanoseconds",
        "us": "μs usec micros microseconds",
        "ms": "msec millis milliseconds",
        "s": "sec secs second seconds",
        "min": "mins minutes",
        "h": "hr hrs hours",
        "d": "days",
    }.items()
    for word in words.split()
}


def names_time(name: str) -> bool:
    """Whether a column's name says that it is a date or a time, and nothing else."""
    words = set(words_of(name))
    return bool(words & (_DATE | _TIME)) and _only_time_words(words)


def named_clock(table: Table, options: ReadOptions) -> tuple[str, ...]:
    """The time column, or a date column and a time column, as far as names alone can tell."""
    if options.time is not None:
        return tuple(table.require(name, "time") for name in options.time)
    named = [name for name in _unassigned(table, options) if names_time(name)]
    dates = [name for name in named if not set(words_of(name)) & _TIME]
    times = [name for name in named if name not in dates]
    return (*dates[:1], times[0]) if times else ()


def possible_clocks(table: Table, options: ReadOptions) -> list[str]:
    """Columns such as `t` and `sim_time`, which are clocks only if their values agree."""
    words = {name: set(words_of(name)) for name in _unassigned(table, options)}
    short = [name for name in words if words[name] & _PERHAPS and _only_time_words(words[name])]
    return short + [name for name in words if words[name] & _TIME and name not in short]


def find_clock(table: Table, options: ReadOptions) -> tuple[str, ...]:
    """The time column, a date column and a time column, or none."""
    named = named_clock(table, options)
    if options.time is not None or (named and _first_text(table.column(named[-1]))):
        return named
    free = _unassigned(table, options)
    dates = [name for name in free if names_time(name) and name not in named[-1:]]
    for name in possible_clocks(table, options):
        if _ticks(table, name, options):
            return (*dates[:1], name)
    found = dates or [name for name in free if _holds_times(table.column(name))]
    return tuple(name for name in found if _varies(table.column(name)))[:1]


def read_clock(table: Table, columns: tuple[str, ...], options: ReadOptions) -> np.ndarray:
    """`[rows]` seconds from some origin, NaN where a row has no time."""
    name = columns[-1]
    column = table.column(name)
    if (ticks := _typed_seconds(column)) is not None:
        return ticks

    locate = _locator(table, name)
    cells = ColumnParser(table, options)[name]
    counted = cells.words is None or set(cells.words) <= {None, NONE}
    if counted and cells.doubt:
        raise DataError(cells.doubt)
    if counted and not _are_compact_dates(cells.numbers, name):
        dates = [""] * table.rows
        seconds = _counted_seconds(cells.numbers, _unit(table, name, options), name)
    else:
        texts = as_text(column).to_pylist()
        if counted:
            texts = [f"{number:.0f}" for number in cells.numbers]
        elif cells.words is not None and np.isfinite(cells.numbers).mean() > 0.5:
            row = next(at for at, word in enumerate(cells.words) if word not in (None, NONE))
            raise DataError(f"{locate(row)} is no time. Mend it, or list it in the option missing.")
        dates, seconds = split_times(texts, locate, "min" if columns[1:] else options.time_unit)
        counted = False

    if any(dates):
        return add_dates(dates, np.nan_to_num(seconds), locate, options)
    # A count that never steps back already runs on across dates.
    if columns[1:] and (not counted or (np.diff(seconds) < -DAY / 2).any()):
        locate = _locator(table, columns[0])
        dates, _ = split_times(as_text(table.column(columns[0])).to_pylist(), locate, "min")
        if any(dates):
            return add_dates(dates, seconds, locate, options)
    return seconds if counted else past_midnight(seconds)


def utc_offsets(column: pa.Array) -> np.ndarray:
    """`[rows]` seconds by which a local clock is ahead. All zero if a spreadsheet mangled them."""
    encoded = as_text(column).fill_null("").dictionary_encode()
    texts = [text.strip() for text in encoded.dictionary.to_pylist()]
    offsets = np.array([offset_seconds(text) for text in texts])
    stated = np.array([bool(text) for text in texts])
    if len(set(offsets[stated])) < 2 or np.isnan(offsets[stated]).any():
        return np.zeros(len(column))
    return offsets[encoded.indices.to_numpy()]


def _only_time_words(words: set[str]) -> bool:
    if "time" in words:
        words = words - {"day"}
    return words <= _DATE | _TIME | _PERHAPS | _QUALIFIERS | _UNITS.keys()


def _unassigned(table: Table, options: ReadOptions) -> list[str]:
    """The columns without a role, plainest name first, so that their order does not matter."""
    taken = (*(options.sensors or ()), *(options.switches or ()), *options.exclude, options.id)
    assigned = {table.find(name) for name in taken if name}
    free = [name for name in table.distinct_names if name not in assigned]
    return sorted(free, key=lambda name: (len(words_of(name)), fold(name)))


def _first_text(column: pa.Array) -> str:
    if is_text(column):
        column = column.filter(pc.not_equal(pc.utf8_trim_whitespace(column), ""))
    start = column.drop_null()[:100]
    return next((text for text in map(fold, as_text(start).to_pylist()) if text not in MISSING), "")


def _holds_times(column: pa.Array) -> bool:
    if is_text(column):
        return bool(DATE_OR_TIME.fullmatch(_first_text(column)))
    return not is_numeric(column)


def _varies(column: pa.Array) -> bool:
    """Whether a column changes often enough to be a clock, and no mere date of recording."""
    return bool(len(pc.unique(column)) > max(1, len(column) / 100))


def _ticks(table: Table, name: str, options: ReadOptions) -> bool:
    """Whether a column with a name such as `t` is a clock, rather than a temperature."""
    if _holds_times(table.column(name)):
        return _varies(table.column(name))
    numbers = ColumnParser(table, options)[name].numbers
    numbers = numbers[np.isfinite(numbers)]
    distinct = np.unique(numbers)
    if len(distinct) < 2:
        return False
    spacing, steps = np.diff(distinct), np.diff(numbers)
    typical = np.median(spacing)
    even = np.mean(np.abs(spacing - typical) <= 0.2 * typical) > 0.9
    rising = np.mean(steps > 0) > 0.9 and (even or name != "T")
    shuffled = even and len(distinct) > (0.9 * len(numbers) if options.id is None else 10)
    return bool(rising or (shuffled and _only_time_words(set(words_of(name)))))


def _typed_seconds(column: pa.Array) -> np.ndarray | None:
    """Seconds from timestamps, durations or ISO 8601 text, or None from anything else."""
    if is_text(column):
        for zone in (None, "UTC"):
            try:
                return _typed_seconds(column.cast(pa.timestamp("ns", zone)))
            except pa.ArrowInvalid:
                continue
    if not (pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type)):
        return None
    ticks = column.cast(pa.int64())
    return as_floats(pc.subtract(ticks, pc.min(ticks))) * SECONDS_IN[column.type.unit]


def _unit(table: Table, name: str, options: ReadOptions) -> str | None:
    words = (*words_of(name), fold(table.units.get(name, "")))
    return options.time_unit or next((_UNITS[word] for word in words if word in _UNITS), None)


def _are_compact_dates(numbers: np.ndarray, name: str) -> bool:
    """Whether numbers are dates such as 20240301 or 20240301120000."""
    known = numbers[np.isfinite(numbers)]
    scales = (1, 1e6) if set(words_of(name)) & _DATE else (1e6,)
    return any(len(known) and np.all(abs(known / scale - 2e7) < 1e6) for scale in scales)


def _counted_seconds(numbers: np.ndarray, unit: str | None, name: str) -> np.ndarray:
    """Seconds from a count. Without a unit, its size tells epochs and spreadsheet days apart."""
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if len(distinct) < 2:
        return numbers
    if unit is None:
        size, spacing = np.median(distinct), np.median(np.diff(distinct))
        dated = any(word.startswith("dat") for word in words_of(name))
        if 20_000 < size < 80_000 and (dated or spacing < 9e-4):
            return np.round((numbers - distinct[0]) * DAY, 3)
        if (seconds := _from_hhmmss(numbers, distinct, spacing)) is not None:
            return seconds
        epochs = {"ns": 1e17, "us": 1e14, "ms": 1e11}
        unit = next((unit for unit, least in epochs.items() if size >= least), "s")
    return (numbers - distinct[0]) * SECONDS_IN[unit]


def _from_hhmmss(numbers: np.ndarray, distinct: np.ndarray, spacing: float) -> np.ndarray | None:
    """Seconds from a count that goes from 125959 to 130000, or None from any other."""
    legal = (distinct % 100 < 60) & (distinct // 100 % 100 < 60) & (distinct < 240_000)
    if not legal.all() or distinct[-1] < 10_000 or spacing >= 20:
        return None
    seconds = past_midnight(numbers - 40 * (numbers // 100) - 2400 * (numbers // 10_000))
    ordered = np.unique(seconds[np.isfinite(seconds)])
    new_minutes = np.diff(ordered)[np.diff(ordered // 60) > 0]
    return seconds if len(new_minutes) and np.median(new_minutes) <= 1.5 * spacing else None


def _locator(table: Table, name: str) -> Locate:
    def locate(row: int) -> str:
        text = str(table.column(name)[row].as_py()).strip()
        return f"{text!r} in column {name!r}, {table.place(row)},"

    return locate
