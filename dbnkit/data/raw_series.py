"""One sequence of a table, in time order, and the samples of its channels."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.column_types import ColumnParser
from dbnkit.data.parsing.table import Table, as_text
from dbnkit.data.parsing.timestamps import find_clock, read_clock, utc_offsets
from dbnkit.data.parsing.tokens import NONE, TRUTH, canonical, words_of
from dbnkit.data.recorders.catalogue import DASHLINK, Recorder, recognise
from dbnkit.data.recorders.repairs import Repair
from dbnkit.errors import DataError

_SEQUENCE_WORDS = {"flight", "sequence", "seq", "series", "recording", "run", "trip", "session"}
_SEQUENCE_WORDS |= {"file", "episode", "trial", "subject", "unique", "tail"}
_ID_WORDS = {"id", "uuid", "name", "number", "no", "nr", "num"}


class Samples(NamedTuple):
    """The values of a channel that are not missing, and their positions among the rows."""

    at: np.ndarray
    values: np.ndarray


@dataclass
class RawSeries:
    """The rows of a table that make one sequence.

    Attributes:
        id: The sequence's value in the id column, or None if it is the whole table.
        rows: Positions in the table, in time order.
        seconds: For each of `rows`, the time since the first. None without a clock.
        clock: The columns from which the time was read.
        in_order: Whether the table had the rows in time order.
    """

    table: Table
    cells: ColumnParser
    recorder: Recorder
    id: str | None
    rows: np.ndarray
    seconds: np.ndarray | None
    clock: tuple[str, ...] = ()
    in_order: bool = True
    notices: list[str] = field(default_factory=list)

    def column(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The positions of a column's cells among `rows`, their numbers and their words."""
        numbers, words, _ = self.cells[name]
        if rates := self.table.rates:
            at = np.arange(len(numbers)) * (max(rates.values()) / rates[name])
            return at.astype(np.int64), numbers, words
        words = None if words is None else words[self.rows]
        return np.arange(len(self.rows)), numbers[self.rows], words

    def sensor(self, name: str, repair: Repair | None = None) -> Samples:
        """A column's finite numbers, after its recorder's `repair`."""
        at, numbers, words = self._trusted(name)
        if words is not None:
            strange = set(words) - {None, NONE}
            if strange <= TRUTH.keys() and np.isnan(numbers).all():
                numbers = np.array([TRUTH.get(word, np.nan) for word in words], dtype=np.float64)
            elif strange:
                first = next(row for row, word in enumerate(words) if word in strange)
                row = self.rows[at[first]]
                text = str(self.table.column(name)[row].as_py()).strip()
                raise DataError(
                    f"The sensor {name!r} holds {text[:40]!r} in {self.table.place(row)}, which is "
                    "no number. Mend it, list it in the option missing, or make it a switch."
                )
        if np.isinf(numbers).any():
            self.notices.append(f"Infinite values of {name!r} count as missing.")
        if repair is not None:
            numbers = repair(np.where(np.isinf(numbers), np.nan, numbers))
        present = np.isfinite(numbers)
        return Samples(at[present], numbers[present])

    def switch(self, name: str) -> Samples:
        """A column's states: float64 if all are numbers, and objects otherwise."""
        at, numbers, words = self._trusted(name)
        numeric = np.isfinite(numbers)
        distinct = np.unique(numbers[numeric])
        spellings = set() if words is None else set(words) - {None}
        limits.check(
            len(distinct) + len(spellings),
            limits.SWITCH_STATES,
            f"states of the switch {name!r}",
            "Make it a sensor, or exclude it.",
        )
        states = [canonical(number) for number in distinct.tolist()]
        codes = np.searchsorted(distinct, numbers[numeric])
        meaning = {word: canonical(word) for word in spellings}
        if words is None or not spellings or (spellings == {NONE} and len(distinct)):
            return Samples(at[numeric], np.array(states, dtype=np.float64)[codes])

        values = np.array([meaning.get(word) for word in words], dtype=object)
        values[numeric] = np.array(states, dtype=object)[codes]
        present = np.not_equal(values, np.array(None))
        worded = any(isinstance(state, str) for state in meaning.values())
        return Samples(at[present], values[present].astype(object if worded else np.float64))

    def _trusted(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        if doubt := self.cells[name].doubt:
            raise DataError(doubt)
        return self.column(name)


def series_of(table: Table, options: ReadOptions) -> list[RawSeries]:
    """Split a table into its sequences."""
    if not table.rows or not table.names:
        raise DataError("The table has no rows of data. Export it again.")
    cells = ColumnParser(table, options)
    if table.rates:
        fastest = max(table.rates.values())
        duration = max(len(table.column(name)) / rate for name, rate in table.rates.items())
        limits.check_table(round(duration * fastest), 1)
        rows = np.arange(round(duration * fastest))
        return [RawSeries(table, cells, DASHLINK, None, rows, rows / fastest)]

    recorder = recognise(table.find)
    clock = find_clock(table, options)
    seconds = read_clock(table, clock, options) if clock else None
    if seconds is not None and recorder.utc_offset and (offset := table.find(recorder.utc_offset)):
        seconds = seconds - utc_offsets(table.column(offset))

    sample = []
    for id_, rows in _sequences(table, options):
        raw = RawSeries(table, cells, recorder, id_, rows, None, clock)
        if seconds is not None:
            _put_in_order(raw, seconds)
        sample.append(raw)
    if not sample:
        raise DataError(f"The id column {options.id!r} is empty. Name another.")
    return sample


def groups(table: Table, column: str) -> dict[str, np.ndarray]:
    """The rows of each value in an id column, in order of first appearance. Ids stay text."""
    texts = pc.utf8_trim_whitespace(as_text(table.column(column))).fill_null("")
    encoded = texts.dictionary_encode()
    ids, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    rows_of = dict(zip(ids, parts, strict=False))
    for row in rows_of.pop("", ()):
        if any(str(table.column(name)[row].as_py() or "").strip() for name in table.names):
            raise DataError(f"The id column {column!r} is empty in {table.place(row)}. Fill it in.")
    return rows_of


def names_sequence(name: str) -> bool:
    """Whether a column's name says that it tells sequences apart, as `id` and `flight_no` do."""
    words = set(words_of(name))
    known = _SEQUENCE_WORDS | _ID_WORDS | {"flightid", "filename"}
    return words <= known and bool(words - _ID_WORDS or words & {"id", "uuid"})


def _sequences(table: Table, options: ReadOptions) -> list[tuple[str | None, np.ndarray]]:
    # A model that was fitted to a long table also scores files of one sequence each.
    if options.id is not None and (table.find(options.id) or not options.resolved):
        return list(groups(table, table.require(options.id, "id")).items())
    assigned = (*(options.sensors or ()), *(options.switches or ()), *options.exclude)
    for name in filter(names_sequence, table.names):
        if name in map(table.find, assigned):
            continue
        texts = pc.utf8_trim_whitespace(as_text(table.column(name))).drop_null()
        values = {text.casefold() for text in pc.unique(texts).to_pylist()} - {""}
        if 1 < len(values) <= table.rows / 2 and not values <= TRUTH.keys():
            raise DataError(
                f"The column {name!r} has {len(values):,} values, so this may be a table of "
                f"several sequences. Set the option id to {name!r}, or exclude that column."
            )
    return [(None, np.arange(table.rows))]


def _put_in_order(raw: RawSeries, seconds: np.ndarray) -> None:
    rows = raw.rows[np.isfinite(seconds[raw.rows])]
    if len(rows) < len(raw.rows):
        raw.notices.append(f"Rows without a time were dropped: {len(raw.rows) - len(rows):,}.")
    raw.in_order = bool(np.all(np.diff(seconds[rows]) >= 0))
    raw.rows = rows if raw.in_order else rows[np.argsort(seconds[rows], kind="stable")]
    raw.seconds = seconds[raw.rows] - seconds[raw.rows[:1]]
