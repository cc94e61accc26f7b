"""One sequence of a table, in time order, and the samples of its channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dbnkit.data import limits
from dbnkit.data.parsing.column_types import ColumnParser, odd_cells
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.tokens import NONE, TRUTH, are_few, canonical
from dbnkit.data.recorders.catalogue import Recorder
from dbnkit.data.recorders.repairs import Repair
from dbnkit.errors import DataError, DbnkitError

_FAULTS_SHOWN = 20


class Samples(NamedTuple):
    """The values of a channel that are not missing, and their positions among the rows."""

    at: np.ndarray
    values: np.ndarray


@dataclass
class RawSeries:
    """The rows of a table that make one sequence.

    Attributes:
        id: The sequence's name within the table, or None if it is the whole table.
        rows: Positions in the table, in time order. Where each column has its own times, there
            is a row for every moment at which some column has a value.
        seconds: For each of `rows`, the time since the first. None without a clock.
        origin: The time of the first row, in seconds since the clock's zero.
        clock: The columns from which the time was read.
        clock_unit: Their unit, if only another clock showed it.
        in_order: Whether the table had the rows in time order.
        faults: What keeps it from being used, apart from its channels.
    """

    table: Table
    parser: ColumnParser
    recorder: Recorder
    id: str | None
    rows: np.ndarray
    seconds: np.ndarray | None = None
    origin: float = 0.0
    clock: tuple[str, ...] = ()
    clock_unit: str | None = None
    in_order: bool = True
    notices: list[str] = field(default_factory=list)
    faults: Sequence[DataError] = ()

    def column(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The positions of a column's cells among `rows`, their numbers and their words."""
        numbers, words, _ = self.parser[name]
        order: np.ndarray | slice
        if self.table.times and self.seconds is not None:
            order = np.argsort(self.table.times[name], kind="stable")
            at = np.searchsorted(self.seconds, self.table.times[name][order] - self.origin)
        elif self.in_order and len(self.rows) == self.table.rows:
            order, at = slice(None), self.rows  # The usual case needs no copy.
        else:
            order, at = self.rows, np.arange(len(self.rows))
        return at, numbers[order], None if words is None else words[order]

    def trusted(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """`column`, unless its numbers may be misread."""
        if doubt := self.parser[name].doubt:
            raise DataError(doubt)
        return self.column(name)

    def times_of(self, name: str) -> np.ndarray:
        """The seconds since the clock's zero of each of a column's cells, in time order."""
        if self.table.times:
            return np.sort(self.table.times[name])
        assert self.seconds is not None
        return self.seconds + self.origin

    def sensor(self, name: str, repair: Repair | None = None) -> Samples:
        """A column's finite numbers, after its recorder's `repair`. A few words are passed over."""
        at, numbers, words = self.trusted(name)
        if words is not None and (strange := set(words) - {None, NONE}):
            if strange <= TRUTH.keys() and np.isnan(numbers).all():
                numbers = np.array([TRUTH.get(word, np.nan) for word in words], dtype=np.float64)
            else:
                self._pass_over_words(name, at, numbers, words)
        if np.isinf(numbers).any():
            self.note(f"Infinite values of {name!r} count as missing.")
        if repair is not None:
            numbers = repair(np.where(np.isinf(numbers), np.nan, numbers))
        present = np.isfinite(numbers)
        return Samples(at, numbers) if present.all() else Samples(at[present], numbers[present])

    def switch(self, name: str) -> Samples:
        """A column's states: float64 if all are numbers, and objects otherwise."""
        at, numbers, words = self.trusted(name)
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

        values = np.fromiter(map(meaning.get, words), dtype=object, count=len(words))
        values[numeric] = np.array(states, dtype=object)[codes]
        present = np.not_equal(values, np.array(None))
        worded = any(isinstance(state, str) for state in meaning.values())
        if not present.all():
            at, values = at[present], values[present]
        return Samples(at, values if worded else values.astype(np.float64))

    def note(self, notice: str) -> None:
        """Keep a notice, once."""
        if notice not in self.notices:
            self.notices.append(notice)

    def raise_faults(self, *more: DbnkitError) -> None:
        """Raise one error that names all that is wrong, if anything is."""
        faults = [*self.faults, *more]
        messages = list(dict.fromkeys(map(str, faults)))
        if len(messages) == 1:
            raise faults[0]
        if messages:
            shown = "".join(f"\n  {message}" for message in messages[:_FAULTS_SHOWN])
            first = f", the first {_FAULTS_SHOWN} of them" if len(messages) > _FAULTS_SHOWN else ""
            raise DataError(f"It has {len(messages):,} problems{first}:{shown}")

    def _pass_over_words(
        self, name: str, at: np.ndarray, numbers: np.ndarray, words: np.ndarray
    ) -> None:
        odd = odd_cells(words)
        first = int(odd.argmax())
        if self.table.times and self.seconds is not None:
            text, place = words[first], f"after {self.seconds[at[first]]:,.6g} s"
        else:
            row = self.rows[at[first]]
            text = str(self.table.column(name)[row].as_py()).strip()
            place = f"in {self.table.place(row)}"
        fault = f"The sensor {name!r} holds {text[:40]!r} {place}, which is no number."
        if not are_few(odd.sum(), odd.sum() + np.isfinite(numbers).sum()):
            raise DataError(f"{fault} Mend it, list it in the option missing, or make it a switch.")
        self.note(f"{fault} Such cells count as missing: {odd.sum():,} in all.")
