"""Split a table into its sequences: by an id column, and where its clock starts again."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.clocks import RESTART_ROWS, find_clock, restarts
from dbnkit.data.parsing.column_types import ColumnParser
from dbnkit.data.parsing.long_tables import by_tag, find_tags, take_turns
from dbnkit.data.parsing.names import names_sequence
from dbnkit.data.parsing.table import Table, as_text, group_rows
from dbnkit.data.parsing.timestamps import Clock, utc_offsets
from dbnkit.data.parsing.tokens import TRUTH
from dbnkit.data.raw_series import RawSeries
from dbnkit.data.recorders.catalogue import RECORDERS, TABLE, recognise
from dbnkit.data.spacing import Spacing
from dbnkit.errors import DataError

UNIT_ADVICE = "set the option time_unit (--time-unit)"
"""Marks the notice that a clock's unit is in doubt, of which `read` also warns."""

_USUAL_SPACINGS = (15, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 21_600, 86_400)
_DATED = 1e8  # A clock that is past this many seconds tells the date, not a time since a start.


def series_of(table: Table, options: ReadOptions) -> list[RawSeries]:
    """A table's sequences. What is wrong with its clock or its ids is left in their `faults`."""
    if not table.rows or not table.names:
        raise DataError("The table has no rows of data. Export it again.")
    if table.times:
        return [_at_own_times(table, options, None)]

    by_id: dict[str | None, np.ndarray] = {None: np.arange(table.rows)}
    # A model that was fitted to a table with ids also scores files of one sequence each.
    if options.id is not None and (table.find(options.id) or not options.resolved):
        by_id = dict(rows_by_id(table, table.require(options.id, "id")).items())
        if not by_id:
            raise DataError(f"The id column {options.id!r} is empty. Name another.")
    unasked_ids = dict(_possible_ids(table, options)) if None in by_id else {}

    parser, recorder = ColumnParser(table, options), recognise(table.find)
    clock, faults = None, []
    try:
        clock = find_clock(parser, options, table.notices)
    except DataError as error:
        faults.append(error)
    if clock and recorder.utc_offset and (offset := table.find(recorder.utc_offset)):
        clock = clock._replace(seconds=clock.seconds - utc_offsets(table.column(offset)))
    if options.tags and not clock and not options.resolved:
        raise faults[0] if faults else DataError("The option tags needs a clock. Set time too.")
    tags = find_tags(table, clock, options) if clock else ()
    faults += [fault for name, fault in unasked_ids.items() if name not in tags]

    found = []
    for id_, rows in by_id.items():
        by_blocks = bool(tags) and not take_turns(table, tags[0], rows)  # Each tag starts again.
        timed = rows if clock is None else _timed(rows, clock)
        runs = [timed] if by_blocks else _runs(table, timed, clock)
        for number, run in enumerate(runs, 1):
            name = id_ if len(runs) == 1 else f"{id_ or table.name} (part {number})".strip()
            if clock and tags:
                raw = _at_own_times(by_tag(parser, tags, clock, run), options, name)
            else:
                raw = RawSeries(table, parser, recorder, name, run)
            if clock:
                _set_clock(raw, clock, options)
            if len(runs) > 1 and number == 1:
                raw.notices.append(
                    f"The recording starts again in {table.place(runs[1][0])}, and was split into "
                    f"{len(runs):,} parts."
                )
            if len(timed) < len(rows) and number == 1:
                raw.notices.append(f"Rows without a time were dropped: {len(rows) - len(timed):,}.")
            raw.faults = faults
            found.append(raw)
    return found


def rows_by_id(table: Table, column: str) -> dict[str, np.ndarray]:
    """The rows of each value in an id column, in order of first appearance. Ids stay text."""
    rows_of = group_rows(table.column(column))
    for row in rows_of.pop("", ()):
        if any(str(table.column(name)[row].as_py() or "").strip() for name in table.names):
            raise DataError(f"The id column {column!r} is empty in {table.place(row)}. Fill it in.")
    return rows_of


def _possible_ids(table: Table, options: ReadOptions) -> Iterator[tuple[str, DataError]]:
    """The columns that may tell sequences apart, each with the question to put to the user."""
    assigned = set(map(table.find, options.named))
    for name in table.distinct_names:
        if names_sequence(name) and name not in assigned:
            texts = pc.utf8_trim_whitespace(as_text(table.column(name))).drop_null()
            values = {text.casefold() for text in pc.unique(texts).to_pylist()} - {""}
            if 1 < len(values) <= table.rows / 2 and not values <= TRUTH.keys():
                question = (
                    f"The column {name!r} has {len(values):,} values, so this may be a table of "
                    f"several sequences. Set the option id to {name!r}, or exclude that column."
                )
                yield name, DataError(question)


def _at_own_times(table: Table, options: ReadOptions, id_: str | None) -> RawSeries:
    """The series whose rows are all the moments at which some column has a value."""
    distinct = {id(seconds): seconds for seconds in table.times.values()}
    moments = np.unique(np.concatenate([np.empty(0), *distinct.values()]))
    recorder = RECORDERS[table.recorder or TABLE.name]
    raw = RawSeries(table, ColumnParser(table, options), recorder, id_, np.arange(len(moments)))
    raw.seconds, raw.origin = moments - moments[:1], float(moments[0]) if len(moments) else 0.0
    return raw


def _timed(rows: np.ndarray, clock: Clock) -> np.ndarray:
    known = np.isfinite(clock.seconds)[rows]
    return rows if known.all() else rows[known]


def _runs(table: Table, rows: np.ndarray, clock: Clock | None) -> list[np.ndarray]:
    """The rows, cut where the clock starts again. Without one, where the header comes again."""
    if clock is None:
        cuts = np.searchsorted(rows, table.breaks)
        return [run for run in np.split(rows, cuts) if len(run)]
    seconds = clock.seconds[rows]
    edges = [0, *restarts(seconds), len(rows)]
    starts: list[int] = []
    for at, stop in itertools.pairwise(edges[1:]):
        before, after = slice(starts[-1] if starts else 0, at), slice(at, stop)
        gap = seconds[before].min() - seconds[after].max()
        if gap > 0:  # Blocks in the wrong order are sorted, if they can be of one recording.
            usual = Spacing.of(np.sort(seconds[before]))
            misplaced = clock.origin > _DATED or (usual and gap < 2 * usual.seconds)
        else:
            misplaced = _overlaps(table, rows[before], rows[after], clock)
        if not misplaced:
            starts.append(at)
    return np.split(rows, starts)


def _overlaps(table: Table, before: np.ndarray, after: np.ndarray, clock: Clock) -> bool:
    """Whether rows repeat earlier ones, as they do where two exports of a recording overlap."""
    times = clock.seconds[before], clock.seconds[after]
    _, first, second = np.intersect1d(*times, return_indices=True)
    return len(first) >= RESTART_ROWS and all(
        as_text(column.take(before[first])).equals(as_text(column.take(after[second])))
        for column in map(table.column, table.distinct_names)
    )


def _set_clock(raw: RawSeries, clock: Clock, options: ReadOptions) -> None:
    """Give a series its times, and put its rows in their order."""
    raw.clock, raw.clock_unit = clock.columns, clock.unit
    if raw.seconds is None:
        seconds = clock.seconds[raw.rows]
        raw.in_order = bool(np.all(seconds[1:] >= seconds[:-1]))
        if not raw.in_order:
            order = np.argsort(seconds, kind="stable")
            raw.rows, seconds = raw.rows[order], seconds[order]
        first = seconds[:1].sum()
        raw.seconds, raw.origin = np.subtract(seconds, first, out=seconds), clock.origin + first
    spacing = Spacing.of(raw.seconds) if clock.guessed else None
    if spacing is None or spacing.seconds < 4 or round(spacing.seconds, 1) in _USUAL_SPACINGS:
        return
    if not options.rate or spacing.seconds * options.rate > 50:
        rates = {"ms": 1e3 / spacing.seconds, "us": 1e6 / spacing.seconds}
        likely = [f"{unit} for {hz:.4g} Hz" for unit, hz in rates.items() if hz <= 10_000]
        choices = ", or ".join(likely)
        raw.notices.append(
            f"{clock.columns[-1]!r} states no unit and was taken as seconds, which puts its rows "
            f"{spacing.seconds:,.0f} s apart. If that is wrong, {UNIT_ADVICE}: {choices}."
        )
