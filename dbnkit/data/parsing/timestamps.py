"""Turn a time column into seconds."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dbnkit.data.options import SECONDS_IN, ReadOptions
from dbnkit.data.parsing.column_types import Column, ColumnParser, odd_cells
from dbnkit.data.parsing.dates import (
    DAY,
    SPREADSHEET_1970,
    Locate,
    add_dates,
    offset_seconds,
    past_midnight,
    split_times,
)
from dbnkit.data.parsing.names import names_date, names_milliseconds, time_unit_in, words_of
from dbnkit.data.parsing.table import Table, as_floats, as_text, is_numeric, is_text
from dbnkit.data.parsing.tokens import DATE_OR_TIME, MISSING, are_few, fold
from dbnkit.errors import DataError

_EPOCHS = {"ns": 1e17, "us": 1e14, "ms": 1e11, "s": 1e9}
_FIRST_EDITION_UNITS = {*SECONDS_IN, "nsec", "nanos", "nanoseconds", "μs", "usec", "micros"}
_FIRST_EDITION_UNITS |= {"microseconds", "msec", "millis", "milliseconds", "mins", "minutes"}
_FIRST_EDITION_UNITS |= {"hr", "hrs", "hours", "days"}


class Clock(NamedTuple):
    """The times of a table's rows.

    Attributes:
        columns: The time column, or a date column and a time column.
        seconds: `[rows]` seconds since `origin`, NaN where a row has no time.
        origin: Seconds since the clock's own zero. Kept apart, so that no precision is lost.
        guessed: Whether the column is a bare count, which was taken as seconds.
        unit: The unit of such a count, once another clock has shown it.
    """

    columns: tuple[str, ...]
    seconds: np.ndarray
    origin: float = 0.0
    guessed: bool = False
    unit: str | None = None


def read_clock(parser: ColumnParser, columns: tuple[str, ...], options: ReadOptions) -> Clock:
    """The times in a column, which may come after one of dates and before one of milliseconds."""
    table, name = parser.table, columns[-1]
    if columns[1:] and names_milliseconds(name) and not names_date(columns[-2]):
        clock, millis = read_clock(parser, columns[:-1], options), parser[name].numbers
        within = np.where((millis >= 0) & (millis < 1000), millis / 1000, np.nan)
        return clock._replace(columns=columns, seconds=clock.seconds + within)
    if typed := _typed_seconds(table.column(name)):
        return Clock(columns, *typed)

    locate = _locator(table, name)
    counts = None if holds_times(table.column(name)) else _counts(parser[name], locate)
    counted = counts is not None and not _are_compact_dates(counts, name)
    if counts is not None and counted:
        clock = Clock(columns, *_counted_seconds(counts, _unit(table, name, options), name))
        # A count that never steps back already runs on across dates.
        if not (np.diff(clock.seconds) < -DAY / 2).any():
            return clock
    else:
        texts = table.column(name) if counts is None else pa.array(np.char.mod("%.0f", counts))
        unit = "min" if columns[1:] else options.time_unit
        dates, seconds = split_times(as_text(texts), locate, unit)
        if dates.texts:
            seconds = np.nan_to_num(seconds, copy=False)
            return Clock(columns, *add_dates(dates, seconds, locate, options.day_first))
        clock = Clock(columns, seconds)

    if columns[1:]:
        locate = _locator(table, columns[0])
        dates, _ = split_times(as_text(table.column(columns[0])), locate, "min")
        if dates.texts:
            seconds, midnight = add_dates(dates, clock.seconds, locate, options.day_first)
            return Clock(columns, seconds, midnight + clock.origin)
    return clock if counted else clock._replace(seconds=past_midnight(clock.seconds))


def holds_times(column: pa.Array) -> bool:
    """Whether a column holds dates or times of day, rather than numbers or words."""
    if not is_text(column):
        return not is_numeric(column)
    blocks = (column[at : at + 1000] for at in range(0, len(column), 1000))
    texts = (fold(text or "") for block in blocks for text in pc.unique(block).to_pylist())
    first = list(itertools.islice((text for text in texts if text not in MISSING), 5))
    return 2 * sum(bool(DATE_OR_TIME.fullmatch(text)) for text in first) > len(first)


def utc_offsets(column: pa.Array) -> np.ndarray:
    """`[rows]` seconds by which a local clock is ahead. All zero if a spreadsheet mangled them."""
    encoded = as_text(column).fill_null("").dictionary_encode()
    texts = [text.strip() for text in encoded.dictionary.to_pylist()]
    offsets = np.array([offset_seconds(text) for text in texts])
    stated = np.array([bool(text) for text in texts])
    if len(set(offsets[stated])) < 2 or np.isnan(offsets[stated]).any():
        return np.zeros(len(column))
    return offsets[encoded.indices.to_numpy()]


def _typed_seconds(column: pa.Array) -> tuple[np.ndarray, float] | None:
    """Seconds and origin from timestamps, durations or ISO 8601 text, or else None."""
    if is_text(column):
        for zone in (None, "UTC"):
            try:
                column[:10].cast(pa.timestamp("ns", zone))  # A cast that fails is slow.
                return _typed_seconds(column.cast(pa.timestamp("ns", zone)))
            except pa.ArrowInvalid:
                continue
    if not (pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type)):
        return None
    ticks, tick = column.cast(pa.int64()), SECONDS_IN[column.type.unit]
    first = pc.min(ticks)
    return as_floats(pc.subtract(ticks, first)) * tick, (first.as_py() or 0) * tick


def _counts(column: Column, locate: Locate) -> np.ndarray | None:
    """A column's numbers, or None if it is mostly words."""
    if column.words is not None:
        odd = odd_cells(column.words)
        counted = np.count_nonzero(np.isfinite(column.numbers))
        if odd.sum() >= max(counted, 1):
            return None
        if not are_few(odd.sum(), counted + odd.sum()):
            cell = locate(int(odd.argmax()))
            raise DataError(f"{cell} is no time. Mend it, or list it in the option missing.")
    if column.doubt:
        raise DataError(column.doubt)
    return column.numbers


def _unit(table: Table, name: str, options: ReadOptions) -> str | None:
    stated = table.units.get(name, "")
    if options.time_unit:
        return options.time_unit
    if options.edition == 1 and _FIRST_EDITION_UNITS.isdisjoint((*words_of(name), fold(stated))):
        return None  # The model's rate was measured without this unit.
    # A stated unit such as hh:mm:ss or yyyy-mm-dd is a format.
    return time_unit_in(name) or (time_unit_in(stated) if len(words_of(stated)) < 3 else None)


def _are_compact_dates(numbers: np.ndarray, name: str) -> bool:
    """Whether numbers are dates such as 20240301 or 20240301120000."""
    low, high = np.fmin.reduce(numbers, initial=np.inf), np.fmax.reduce(numbers, initial=-np.inf)
    scales = (1, 1e6) if {"date", "datum", "fecha"}.intersection(words_of(name)) else (1e6,)
    return any(1.9e7 < low / scale <= high / scale < 2.1e7 for scale in scales)


def _counted_seconds(
    numbers: np.ndarray, unit: str | None, name: str
) -> tuple[np.ndarray, float, bool]:
    """Seconds and origin from a count, and whether its unit is a mere guess.

    Without a unit, the count's size tells epochs and spreadsheet days apart.
    """
    if np.isinf(numbers).any():
        numbers = np.where(np.isinf(numbers), np.nan, numbers)
    rising = np.all(numbers[1:] > numbers[:-1])  # As a rule nothing need be sorted.
    distinct = numbers if rising else np.unique(numbers[np.isfinite(numbers)])
    if not len(distinct):
        return numbers, 0.0, False
    if unit is None and len(distinct) > 1:
        size, spacing = (
            distinct[len(distinct) // 2],
            np.median(np.diff(distinct), overwrite_input=True),
        )
        dated = any(word.startswith("dat") for word in words_of(name))
        if 20_000 < size < 80_000 and (dated or spacing < 9e-4):
            seconds = np.round((numbers - distinct[0]) * DAY, 3)
            return seconds, round((distinct[0] - SPREADSHEET_1970) * DAY, 3), False
        if (of_day := _from_hhmmss(numbers, distinct, spacing)) is not None:
            return of_day, 0.0, False
        unit = next((unit for unit, least in _EPOCHS.items() if size >= least), None)
        if unit == "s" and (size > 2.5e9 or (spacing % 60 > 0.1 and spacing > 60)):
            unit = None  # As likely microseconds since a computer started.
    tick = SECONDS_IN[unit or "s"]
    return (numbers - distinct[0]) * tick, distinct[0] * tick, unit is None


def _from_hhmmss(numbers: np.ndarray, distinct: np.ndarray, spacing: float) -> np.ndarray | None:
    """Seconds from a count that goes from 125959 to 130000, or None from any other."""
    if not 10_000 <= distinct[-1] < 240_000 or spacing >= 20:
        return None
    for some in (distinct[:1000], distinct):
        if (some % 100 >= 60).any() or (some // 100 % 100 >= 60).any():
            return None
    seconds = past_midnight(numbers - 40 * (numbers // 100) - 2400 * (numbers // 10_000))
    ordered = np.unique(seconds[np.isfinite(seconds)])
    new_minutes = np.diff(ordered)[np.diff(ordered // 60) > 0]
    return seconds if len(new_minutes) and np.median(new_minutes) <= 1.5 * spacing else None


def _locator(table: Table, name: str) -> Locate:
    def locate(row: int) -> str:
        text = str(table.column(name)[row].as_py()).strip()
        return f"{text[:60]!r} in column {name!r}, {table.place(row)},"

    return locate
