"""Read a recording line by line, while it is being written."""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa

from dbnkit.data.angles import period_of
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.clocks import RESTART_ROWS, clocks_by_name
from dbnkit.data.parsing.column_types import ColumnParser, is_marker
from dbnkit.data.parsing.layout import (
    SAMPLE_ROWS,
    are_units,
    cells_needed,
    has_values,
    is_blank,
    is_comment,
    trimmed,
    uncommented,
)
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.text import DELIMITERS, split_line
from dbnkit.data.parsing.timestamps import read_clock
from dbnkit.data.parsing.tokens import NONE, TRUTH, State, canonical, decimal_mark, fold, parse_cell
from dbnkit.data.resample import repair_of
from dbnkit.data.sequences import shortlist
from dbnkit.data.stepping import Stepper
from dbnkit.errors import DataError


class RowReader:
    """Reads the header and then one row at a time, with the spellings and angles of `read`.

    Rows are neither resampled nor cut to a window. `steps` says how they fall on the grid.

    Attributes:
        columns: The names in the header, or None until it has come.
        line: The number of lines given so far.
        steps: The grid steps from the row before to the latest: 1 as a rule, 0 if both fall in
            one step, and more after a gap, up to `max_gap + 1`. Always 1 without a clock.
        restarted: Whether the clock started again at the latest row, which so begins a recording.
    """

    def __init__(self, options: ReadOptions) -> None:
        if options.sensors is None or options.switches is None:
            raise DataError("Rows need settled roles. Pass the options of earlier recordings.")
        self.columns: list[str] | None = None
        self.line = 0
        self.steps = 1
        self.restarted = False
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
        self._stepper = Stepper()
        self._heading: set[str] = set()
        self._clock_options = options
        self._started = False

    def __repr__(self) -> str:
        return f"RowReader({self.line:,} lines so far)"

    def read(self, line: str) -> dict[str, State | None] | None:
        """The sensors (NaN if missing) and switches (None if missing) in a line.

        Titles, the header, rows of units, remarks and empty lines give None. A malformed line
        raises `DataError` and leaves the reader as it was, ready for the next.
        """
        self.line += 1
        line = line.lstrip("\ufeff").rstrip("\r\n")
        try:
            if not line.strip() or line in self._heading:
                return None
            if self.columns is None:
                self._read_header(line)
                return None
            cells = split_line(line, self._delimiter)
            if is_blank(cells) or is_comment(cells):
                return None
            if not self._started and self._is_caption(cells):
                self._heading.add(line)
                return None
            return self._read_row(cells, self.columns)
        except DataError as error:
            raise DataError(f"Line {self.line:,}: {error}") from error

    def _read_header(self, line: str) -> None:
        """Take the line as the header if it names the channels, and else as a title."""
        channels = (*self._sensors, *self._switches)
        delimiters = sorted(DELIMITERS, key=line.count, reverse=True)
        names = {each: uncommented(split_line(line, each)) for each in (*delimiters, " ")}
        headers = {each: _table(names[each], []) for each in names}
        delimiter = max(names, key=lambda each: sum(bool(headers[each].find(c)) for c in channels))
        header = headers[delimiter]
        found = {name: column for name in channels if (column := header.find(name))}
        if absent := [name for name in channels if name not in found]:
            near = len(found) >= len(absent) or any(map(header.find, self._options.clock))
            remark = is_comment([line.lstrip('"')])
            if (near and not remark and delimiter != " ") or self.line > SAMPLE_ROWS:
                raise DataError(
                    f"The header lacks the channel {shortlist(absent)}. Add its column."
                )
        else:
            for column in found.values():
                header.column(column)  # Refuses a name that occurs twice.
            self._clock = {name: header.names.index(name) for name in self._choose_clock(header)}
            self._position = {name: header.names.index(found[name]) for name in found}
            self._delimiter, self.columns = delimiter, names[delimiter]
        if self.columns or not has_values(names[delimiter]):
            self._heading.add(line)

    def _choose_clock(self, header: Table) -> tuple[str, ...]:
        """The clock that is asked for, or that of the training files, or the likeliest by name."""
        options = self._options
        if not options.rate:
            return ()
        if options.time is not None:
            return tuple(header.require(name, "time") for name in options.time)
        if options.clock and all(map(header.find, options.clock)):
            self._clock_options = options.updated(time_unit=options.time_unit or options.clock_unit)
            return tuple(header.require(name, "clock") for name in options.clock)
        return next(iter(clocks_by_name(header, options)), ())

    def _is_caption(self, cells: list[str]) -> bool:
        """Whether a row below the header has no values, but units or words in place of numbers."""
        if has_values(cells):
            return False
        numeric = {*self._clock.values(), *(self._position[name] for name in self._sensors)}
        values = (parse_cell(cell) for at, cell in enumerate(cells) if at in numeric)
        worded = any(isinstance(value, str) and value not in (NONE, *TRUTH) for value in values)
        return worded or are_units(cells) or (bool(self._clock) and self._clock_is_empty(cells))

    def _clock_is_empty(self, cells: list[str]) -> bool:
        return not all(at < len(cells) and cells[at].strip() for at in self._clock.values())

    def _read_row(self, cells: list[str], columns: list[str]) -> dict[str, State | None]:
        width = len(columns)
        if len(cells) < cells_needed(columns) or len(trimmed(cells)) > width:
            raise DataError(f"There are {len(cells)} cells, and the header has {width}.")
        cells = cells + [""] * (width - len(cells))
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
        """Set `steps` and `restarted` from the time since the latest row that had one."""
        stamp = [cells[at] for at in self._clock.values()]
        interval = math.nan if self._clock_is_empty(cells) else self._since_latest(stamp, decimal)
        self.restarted = interval < -RESTART_ROWS
        if math.isnan(interval):  # A file's rows without a time are dropped, if it has a clock.
            self.steps = int(not stamp or (self._timed is None and not self._options.clock))
        elif self._timed is None or self.restarted:
            self.steps, self._timed, self._stepper = 1, stamp, Stepper()
            self._angles.clear()
        elif interval < 0:
            self.steps = 0
        else:
            self.steps = min(self._stepper.advance(interval), self._options.max_gap + 1)
            self._timed = stamp

    def _since_latest(self, stamp: list[str], decimal: str | None) -> float:
        """The time from the latest stamp to this one, in steps."""
        if not stamp:
            return math.nan
        options = self._clock_options.updated(decimal=decimal or ".")
        pair = ColumnParser(_table(list(self._clock), [self._timed or stamp, stamp]), options)
        try:
            before, now = read_clock(pair, tuple(self._clock), options).seconds
        except DataError as error:
            text = " ".join(stamp).strip()[:40]
            raise DataError(f"{text!r} cannot be read as a time.") from error
        return float(now - before) * (options.rate or 1.0)


def _mark(cells: list[str]) -> str | None:
    """The decimal mark that some cells show, if they agree on one."""
    marks = {decimal_mark(fold(cell)) for cell in cells} - {None}
    return marks.pop() if len(marks) == 1 else None


def _table(names: list[str], rows: list[list[str]]) -> Table:
    return Table(names, lambda at: pa.array([row[at] for row in rows], pa.string()), len(rows))
