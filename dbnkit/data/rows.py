"""Read a recording line by line, while it is being written."""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa

from dbnkit.data.angles import period_of
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.column_types import is_marker
from dbnkit.data.parsing.layout import are_units, is_blank, is_comment, uncommented
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.text import DELIMITERS, split_line
from dbnkit.data.parsing.timestamps import named_clock, possible_clocks, read_clock
from dbnkit.data.parsing.tokens import NONE, TRUTH, State, canonical, decimal_mark, fold, parse_cell
from dbnkit.data.resample import repair_of
from dbnkit.data.sequences import shortlist
from dbnkit.errors import DataError


class RowReader:
    """Reads the header and then one row at a time, with the spellings and angles of `read`.

    Rows are neither resampled nor cut to a window. `steps` says how they fall on the grid.

    Attributes:
        columns: The names in the header, or None until it has come.
        line: The number of lines given so far.
        steps: The grid steps from the row before to the latest: 1 as a rule, 0 if both fall in
            one step, and more after a gap, up to `max_gap + 1`. Always 1 without a clock.
    """

    def __init__(self, options: ReadOptions) -> None:
        if options.sensors is None or options.switches is None:
            raise DataError("Rows need settled roles. Pass the options of earlier recordings.")
        self.columns: list[str] | None = None
        self.line = 0
        self.steps = 1
        self._options = options
        self._sensors, self._switches = options.sensors, options.switches
        self._absent = set(map(fold, options.missing))
        self._markers = [m for m in map(parse_cell, options.missing) if isinstance(m, float)]
        self._decimal = options.decimal
        self._delimiter = ","
        self._position: dict[str, int] = {}
        self._angles: dict[str, tuple[float, int]] = {}
        self._repairs = {name: repair_of(name, options) for name in self._sensors}
        self._sound: dict[str, float] = {}
        self._numbered: dict[str, bool] = {}
        self._clock: dict[str, int] = {}
        self._timed: list[str] | None = None
        self._elapsed = 0.0
        self._started = False

    def __repr__(self) -> str:
        return f"RowReader({self.line:,} lines so far)"

    def read(self, line: str) -> dict[str, State | None] | None:
        """The sensors (NaN if missing) and switches (None if missing) in a line.

        The header, a row of units, a remark and an empty line give None. A malformed line raises
        `DataError` and leaves the reader as it was, ready for the next.
        """
        self.line += 1
        line = line.lstrip("\ufeff").rstrip("\r\n")
        try:
            if not line.strip():
                return None
            if self.columns is None:
                self._read_header(line)
                return None
            cells = split_line(line, self._delimiter)
            if is_blank(cells) or is_comment(cells) or (not self._started and are_units(cells)):
                return None
            return self._read_row(cells, self.columns)
        except DataError as error:
            raise DataError(f"Line {self.line:,}: {error}") from error

    def _read_header(self, line: str) -> None:
        delimiter = max(DELIMITERS, key=line.count)
        names = uncommented(split_line(line, delimiter))
        header = _table(names, [])
        found = {name: header.find(name) for name in (*self._sensors, *self._switches)}
        if absent := [name for name, column in found.items() if column is None]:
            if is_comment([line.lstrip('"')]) or line.lower().startswith("sep="):
                return
            raise DataError(f"The header lacks the channel {shortlist(absent)}. Add it.")
        for column in filter(None, found.values()):
            header.column(column)  # Refuses a name that occurs twice.
        if self._options.rate and self._options.time != ():
            clock = named_clock(header, self._options) or possible_clocks(header, self._options)[:1]
            self._clock = {name: header.names.index(name) for name in clock}
        self._position = {name: header.names.index(found[name] or "") for name in found}
        self._delimiter, self.columns = delimiter, names

    def _read_row(self, cells: list[str], columns: list[str]) -> dict[str, State | None]:
        width = len(columns)
        if any(map(str.strip, cells[width:] + columns[len(cells) :])):
            raise DataError(f"There are {len(cells)} cells, and the header has {width}.")
        decimal = self._decimal or _mark([cells[at] for at in self._position.values()])
        values = {name: self._value(cells[at], decimal) for name, at in self._position.items()}
        readings = {name: self._reading(name, values[name]) for name in self._sensors}
        self._advance(cells, decimal)

        self._decimal, self._started = decimal, True
        row: dict[str, State | None] = {
            name: self._unwrapped(name, self._repaired(name, value))
            for name, value in readings.items()
        }
        return row | {name: self._state(name, values[name]) for name in self._switches}

    def _value(self, cell: str, decimal: str | None) -> float | str:
        if decimal is None and self._delimiter != ";" and "," not in cell:
            decimal = "."
        value = parse_cell(cell, decimal)
        if isinstance(value, str):
            return math.nan if value in self._absent else value
        lost = math.isinf(value) or any(is_marker(value, marker) for marker in self._markers)
        return math.nan if lost else value

    def _reading(self, sensor: str, value: float | str) -> float:
        if isinstance(value, str):
            if value == NONE or (value in TRUTH and self._sound.get(sensor, 0) in (0, 1)):
                return float(TRUTH.get(value, math.nan))
            raise DataError(f"The sensor {sensor!r} holds {value[:40]!r}, which is no number.")
        return value

    def _repaired(self, sensor: str, value: float) -> float:
        if repair := self._repairs[sensor]:
            value = float(repair(np.array([self._sound.get(sensor, math.nan), value]))[-1])
        if not math.isnan(value):
            self._sound[sensor] = value
        return value

    def _unwrapped(self, sensor: str, value: float) -> float:
        period = period_of(sensor, self._options)
        if period is None or math.isnan(value):
            return value
        previous, turns = self._angles.get(sensor, (value, 0))
        turns += round((value - previous) / period)
        self._angles[sensor] = value, turns
        return value - period * turns

    def _state(self, switch: str, value: float | str) -> State | None:
        if value == NONE:
            return None if self._numbered.get(switch) else NONE
        state = canonical(value)
        if state is not None:
            self._numbered[switch] = self._numbered.get(switch, True) and isinstance(value, float)
        return state

    def _advance(self, cells: list[str], decimal: str | None) -> None:
        """Set `steps` from the time since the last row that had one."""
        stamp = [cells[at] for at in self._clock.values()]
        if not stamp or not all(map(str.strip, stamp)):
            self.steps = 1
            return
        options = self._options.updated(decimal=decimal or ".")
        pair = _table(list(self._clock), [self._timed or stamp, stamp])
        try:
            before, now = read_clock(pair, tuple(self._clock), options)
        except DataError as error:
            raise DataError(
                f"{' '.join(stamp).strip()[:40]!r} cannot be read as a time."
            ) from error
        if math.isnan(now):
            self.steps = 1
            return
        elapsed = self._elapsed + (now - before) * (options.rate or 1.0)
        passed = math.floor(elapsed + 0.5) - math.floor(self._elapsed + 0.5)
        self.steps = 1 if self._timed is None else min(max(passed, 0), options.max_gap + 1)
        self._timed, self._elapsed = stamp, elapsed


def _mark(cells: list[str]) -> str | None:
    """The decimal mark that some cells show, if they agree on one."""
    marks = {decimal_mark(fold(cell)) for cell in cells} - {None}
    return marks.pop() if len(marks) == 1 else None


def _table(names: list[str], rows: list[list[str]]) -> Table:
    return Table(names, lambda at: pa.array([row[at] for row in rows], pa.string()), len(rows))
