"""Choose a table's clock among its time columns, and find where it starts again."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow.compute as pc

from dbnkit.data.options import SECONDS_IN, ReadOptions
from dbnkit.data.parsing import names
from dbnkit.data.parsing.column_types import ColumnParser
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.timestamps import Clock, holds_times, read_clock
from dbnkit.data.parsing.tokens import fold
from dbnkit.errors import DataError

RESTART_ROWS = 10
"""A clock starts again if it goes back by more than the time that this many rows take."""

_FINER = 1.2


def find_clock(parser: ColumnParser, options: ReadOptions, notices: list[str]) -> Clock | None:
    """The finest clock that can be read, or None if the table has no time column."""
    table = parser.table
    if options.time is not None:
        columns = tuple(table.require(name, "time") for name in options.time)
        return read_clock(parser, columns, options) if columns else None
    if options.edition == 1 and options.rate is None:
        return None  # The model was fitted to rows, not to times.

    best: Clock | None = None
    faults: dict[str, DataError] = {}
    for columns in itertools.chain(_named(parser, options), _unnamed(table, options)):
        try:
            clock = read_clock(parser, columns, options)
        except DataError as error:
            faults.setdefault(columns[-1], error)
            continue
        best = clock if best is None else _better(best, clock, table)
        if _is_final(best, options):
            break
    if faults and (best is None or not _changes(best)):
        raise next(iter(faults.values()))
    if best is not None:
        unused = (name for name in faults if name not in best.columns)
        notices += [f"{name!r} cannot be read as a time, so another was used." for name in unused]
    return best


def clocks_by_name(table: Table, options: ReadOptions) -> list[tuple[str, ...]]:
    """What may be clocks, as far as names alone can tell. The likeliest comes first."""
    free = _unassigned(table, options)
    date = [name for name in free if names.names_date(name)]
    date.sort(key=lambda name: not names.names_time(name))
    tests = (names.names_time, names.abbreviates_time, names.mentions_time)
    times = dict.fromkeys(name for test in tests for name in free if test(name))
    return [(*date[:1], name) for name in times if name not in date]


def restarts(seconds: np.ndarray) -> list[int]:
    """The positions at which finite times, otherwise in order, go back and stay there."""
    steps = np.diff(seconds)
    back = np.flatnonzero(steps < 0) + 1
    if not len(back) or len(back) > len(steps) / RESTART_ROWS or not (steps > 0).any():
        return []
    least = RESTART_ROWS * np.median(steps[steps > 0])
    found = []
    for at in back[steps[back - 1] < -least].tolist():
        # One wrong time is a glitch: the rows around it carry on from each other.
        before, after = seconds[max(at - 5, 0) : at], seconds[at : at + 5]
        if min(len(before), len(after)) > 2 and np.median(after) < np.median(before) - least / 2:
            found.append(at)
    return found


def _named(parser: ColumnParser, options: ReadOptions) -> Iterator[tuple[str, ...]]:
    """The clocks that names suggest, if their values agree."""
    table = parser.table
    for *date, name in clocks_by_name(table, options):
        if _has_values(parser, name) if names.names_time(name) else _ticks(parser, name, options):
            yield from _with_parts(table, date, name, options)


def _unnamed(table: Table, options: ReadOptions) -> Iterator[tuple[str, ...]]:
    """The other columns that hold dates or times of day."""
    tried = {columns[-1] for columns in clocks_by_name(table, options)}
    free = [name for name in _unassigned(table, options) if name not in tried]
    dates = [name for name in free if names.names_date(name)]
    for name in sorted(free, key=lambda name: not names.names_time(name)):
        with suppress(DataError):
            if (names.names_time(name) or holds_times(table.column(name))) and _varies(table, name):
                yield from _with_parts(table, dates[: name not in dates], name, options)


def _with_parts(
    table: Table, date: list[str], name: str, options: ReadOptions
) -> Iterator[tuple[str, ...]]:
    """A time column with its date, with a column of milliseconds, and without what may fail."""
    plain = all(map(names.names_time, date))
    if not plain and (options.edition == 1 or not holds_times(table.column(date[0]))):
        date = []
    yield (*date, name)
    for other in _unassigned(table, options):
        if names.names_milliseconds(other) and other != name and not names.names_date(name):
            yield (*date, name, other)
    if date:
        yield (name,)


def _is_final(clock: Clock, options: ReadOptions) -> bool:
    """Whether no other clock can be finer than this one, or tell more about it."""
    fine = _FINER * _changes(clock) > len(clock.seconds)
    return options.edition == 1 or (fine and not clock.guessed)


def _better(best: Clock, other: Clock, table: Table) -> Clock:
    """The likelier clock, unless the other is finer and sound. Either may show the other's unit."""
    if other.columns == best.columns[1:]:
        return best
    pace = _pace(best, other) or 1 / (_pace(other, best) or np.nan)
    agree = bool(0.9 < pace < 1.1)
    for unit, tick in SECONDS_IN.items():
        if best.guessed and not other.guessed and 0.9 < pace / tick < 1.1:
            best, agree = _in_unit(best, unit), True
        elif other.guessed and not best.guessed and 0.9 < pace * tick < 1.1:
            other, agree = _in_unit(other, unit), True
    dated = holds_times(table.column(other.columns[-1]))
    if dated and not agree and abs(np.log(pace)) > 3 and _changes(other) >= _changes(best):
        return other  # A count's name may give a wrong unit, and a date cannot.
    if _changes(other) <= _FINER * _changes(best) or _wraps(other, best):
        return best
    in_order = np.count_nonzero(np.diff(other.seconds) < 0) < 0.1 * _changes(other)
    sure = in_order and (dated or names.names_time(other.columns[-1]))
    return other if agree or sure or not _changes(best) else best


def _in_unit(clock: Clock, unit: str) -> Clock:
    tick = SECONDS_IN[unit]
    return Clock(clock.columns, clock.seconds * tick, clock.origin * tick, unit=unit)


def _changes(clock: Clock) -> int:
    return int(np.count_nonzero(np.diff(clock.seconds[np.isfinite(clock.seconds)])))


def _pace(clock: Clock, other: Clock) -> float | None:
    """The seconds that pass on the other clock for each on this one, if they can be compared."""
    both = np.flatnonzero(np.isfinite(clock.seconds) & np.isfinite(other.seconds))
    ticks = both[1:][np.diff(clock.seconds[both]) != 0]
    marks = ticks[:: max(len(ticks) // 8, 1)]
    passed = np.diff(clock.seconds[marks]), np.diff(other.seconds[marks])
    forward = (passed[0] > 0) & (passed[1] > 0)
    return float(np.median(passed[1][forward] / passed[0][forward])) if forward.any() else None


def _wraps(clock: Clock, steady: Clock) -> bool:
    """Whether a clock goes back where a steady one runs on, as a lap time does."""
    steps = np.diff(steady.seconds)
    meanwhile = steps[np.diff(clock.seconds) < 0]
    if not len(meanwhile) or not (steps > 0).any():
        return False
    usual = np.median(steps[steps > 0])
    return bool(np.mean((meanwhile >= 0) & (meanwhile < 2 * usual)) > 0.5) and bool(
        restarts(clock.seconds[np.isfinite(clock.seconds)]) or len(meanwhile) > 0.05 * len(steps)
    )


def _unassigned(table: Table, options: ReadOptions) -> list[str]:
    """The columns without a role, plainest name first, so that their order does not matter."""
    assigned = set(map(table.find, options.named))
    free = [name for name in table.distinct_names if name not in assigned]
    return sorted(free, key=lambda name: (len(names.words_of(name)), fold(name)))


def _has_values(parser: ColumnParser, name: str) -> bool:
    column = parser.table.column(name)
    if holds_times(column):
        return column.null_count < len(column)
    return parser[name].words is not None or not np.isnan(parser[name].numbers).all()


def _varies(table: Table, name: str) -> bool:
    """Whether a column changes often enough to be a clock, and no mere date of recording."""
    column = table.column(name)
    changes = pc.not_equal(column[1:], column[:-1]).true_count
    return bool(changes and changes + 1 > len(column) / 100)


def _ticks(parser: ColumnParser, name: str, options: ReadOptions) -> bool:
    """Whether a column with a name such as `t` is a clock, rather than a temperature."""
    if holds_times(parser.table.column(name)):
        return _varies(parser.table, name)
    numbers = parser[name].numbers
    numbers = numbers[np.isfinite(numbers)]
    distinct = np.unique(numbers)
    if len(distinct) < 2:
        return False
    spacing, steps = np.diff(distinct), np.diff(numbers)
    typical = np.median(spacing)
    even = np.mean(np.abs(spacing - typical) <= 0.2 * typical) > 0.9
    rising = np.mean(steps > 0) > 0.9 and (even or name != "T")
    if rising or not names.abbreviates_time(name):
        return bool(rising)
    repeating = name != "T" and len(distinct) > 10 and np.sum(steps < 0) < 0.02 * np.sum(steps > 0)
    shuffled = even and len(distinct) > (0.9 * len(numbers) if options.id is None else 10)
    return bool(repeating or shuffled)
