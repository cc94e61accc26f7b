"""The options that say how recordings are read."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dbnkit.data.recorders.catalogue import RECORDERS
from dbnkit.errors import DataError

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_LISTS = ("sensors", "switches", "exclude", "time", "angles", "radians", "missing", "tags", "clock")
_FLAGS = ("day_first", "join", "hold")
_FIRST_EDITION_KEYS = {"sensors", "switches", "id", "time", "time_unit", "rate", "height", "sheet"}
_CHOICES = {
    "recorder": tuple(RECORDERS),
    "window": ("whole", "flight", "approach"),
    "time_unit": tuple(SECONDS_IN),
    "clock_unit": tuple(SECONDS_IN),
    "decimal": (".", ","),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read recordings. Whatever is None is worked out from the files.

    `Recordings.options` has the roles, rate, window and angles filled in, so that
    `read(paths, options=recordings.options)` reads new files in the same way. The options that
    describe a file's spelling stay as they were given, since the next file may differ.
    A list of names can also be one text with commas between the names.

    Attributes:
        sensors: The continuous columns.
        switches: The discrete columns. An empty list means that there are none.
        exclude: Columns to which no role is to be given, such as labels.
        id: The column that tells the sequences of a long table apart.
        time: The time column, or a date column and a time-of-day column. An empty list means
            that each row is one step.
        time_unit: The unit of a numeric time column: ns, us, ms, s, min, h or d.
        day_first: Whether 01/02/2024 is the first of February.
        rate: Steps per second.
        max_gap: A longer gap in time is shortened to this many missing steps.
        angles: Sensors that wrap at 360 degrees, and are unwrapped.
        radians: Sensors that wrap at 2π, and are unwrapped.
        window: "whole", "flight" (take-off to touchdown) or "approach" (the last descent).
        height: The altitude at which the approach starts, in the altitude column's unit.
        altitude: The column that `height` refers to.
        recorder: "dashlink", "g1000", "alfa", "px4", "ardupilot", or "table" for none of them.
        missing: Further spellings of a missing value, such as -9999.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text files that have no byte-order mark.
        sheet: The worksheet to read from a workbook.
        header: The number of the line that holds the column names, or 0 if none does.
        tags: For a table with one reading to a row, the column of the channels' names and that
            of their values. An empty list means that the table is not of this kind.
        join: Whether the files of each folder are parts of one recording.
        hold: Whether rows that come more slowly than `rate` are repeated to fill the steps.
        clock: The time columns that `read` chose. `RowReader` follows them, since it cannot
            compare clocks before their rows have come.
        clock_unit: The unit that another clock showed them to have.
        edition: The rules by which a clock is found. Options that version 0.1 saved have 1, and
            find the clock and unit with which their model's rate was measured.
    """

    sensors: tuple[str, ...] | None = None
    switches: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    id: str | None = None
    time: tuple[str, ...] | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    rate: float | None = None
    max_gap: int = 600
    angles: tuple[str, ...] | None = None
    radians: tuple[str, ...] | None = None
    window: str | None = None
    height: float | None = None
    altitude: str | None = None
    recorder: str | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    tags: tuple[str, ...] | None = None
    join: bool = False
    hold: bool | None = None
    clock: tuple[str, ...] = ()
    clock_unit: str | None = None
    edition: int = 2

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            checked = field.default if value is None else _checked(field.name, value)
            object.__setattr__(self, field.name, checked)
        named = [*(self.sensors or ()), *(self.switches or ()), *self.exclude]
        if len(set(named)) < len(named):
            twice = next(name for name in named if named.count(name) > 1)
            raise DataError(
                f"The column {twice!r} is named twice among sensors, switches and exclude. "
                "Give it one role."
            )
        if self.height is not None and self.window not in (None, "approach"):
            raise DataError("The option height needs the window 'approach'. Drop one of the two.")
        if self.time is not None and len(self.time) > 2:
            raise DataError("The option time takes one column, or a date and a time of day.")
        if self.join and self.id is not None:
            raise DataError("The option join makes one recording of a folder, so id has no use.")
        if self.tags and len(self.tags) != 2:
            raise DataError("The option tags takes two columns: the names, and the values.")

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that have a role, are excluded, or tell sequences apart."""
        ids = () if self.id is None else (self.id,)
        return (*(self.sensors or ()), *(self.switches or ()), *self.exclude, *ids)

    @property
    def resolved(self) -> bool:
        """Whether the roles, angles, window and recorder are all settled."""
        roles = (self.sensors, self.switches, self.angles, self.radians)
        return None not in (*roles, self.window, self.recorder)

    def updated(self, **settings: Any) -> ReadOptions:
        """A copy with those `settings` that are not None. A column's new role ends its old one."""
        _check_names(settings)
        settings = {name: _checked(name, v) for name, v in settings.items() if v is not None}
        if "height" in settings:
            settings.setdefault("window", "approach")
        elif settings.get("window", "approach") != "approach":
            settings["height"] = None
        roles = {"sensors", "switches", "exclude"}
        moved = {name for role in roles & set(settings) for name in settings[role]}
        for role in roles - set(settings):
            if names := getattr(self, role):
                settings[role] = [name for name in names if name not in moved]
        return dataclasses.replace(self, **settings)

    def to_dict(self) -> dict[str, Any]:
        """The options as plain JSON values."""
        values = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> ReadOptions:
        """The inverse of `to_dict`. Options that are left out take their defaults."""
        if not isinstance(values, Mapping):
            raise DataError(f"Reading options are a table of names and values, not {values!r}.")
        _check_names(values)
        saved_by_first = "edition" not in values and values.keys() >= _FIRST_EDITION_KEYS
        return cls(**values, edition=1) if saved_by_first else cls(**values)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> ReadOptions:
        """The options in a TOML file: its `[read]` table if it has one, or else its top level."""
        try:
            values = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
            values = values.get("read", values)
            if isinstance(values, dict):
                values = {name.replace("-", "_"): value for name, value in values.items()}
            return cls.from_dict(values)
        except OSError as error:
            raise DataError(f"{path}: {error.strerror}. Check the path.") from error
        except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
            raise DataError(f"{path}: This is not TOML in UTF-8: {error}.") from error
        except DataError as error:
            raise DataError(f"{path}: {error}") from error


def _check_names(names: Iterable[str]) -> None:
    known = [field.name for field in dataclasses.fields(ReadOptions)]
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            cure = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
            raise DataError(f"There is no reading option {name!r}. {cure}")


def _checked(name: str, value: Any) -> Any:
    """An option's value in its stored type."""

    def require(condition: bool, expected: str) -> None:
        if not condition:
            raise DataError(f"The option {name} must be {expected}, not {value!r}.")

    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if name in _LISTS:
        if isinstance(value, str) or (number and name == "missing"):
            return tuple(item.strip() for item in str(value).split(",") if item.strip())
        require(isinstance(value, Iterable) and not isinstance(value, Mapping), "a list")
        items = tuple(value)
        require(name == "missing" or all(isinstance(i, str) for i in items), "a list of names")
        return tuple(map(str, items))
    if name == "rate":
        require(number and 1e-12 <= value <= 1e9, "a positive number of steps per second")
        return float(value)
    if name == "height":
        require(number and -math.inf < value < 1e12, "a number")
        return float(value)
    if name == "max_gap":
        require(number and 1 <= value <= 1e12 and value % 1 == 0, "a whole number, 1 or more")
        return int(value)
    if name == "header":
        require(number and 0 <= value <= 1e9 and value % 1 == 0, "the number of a line, or 0")
        return int(value)
    if name == "edition":
        require(number and value in (1, 2), "1 or 2")
        return int(value)
    if name in _FLAGS:
        require(isinstance(value, bool), "true or false")
        return value
    require(isinstance(value, str), "text")
    if name in _CHOICES:
        require(value in _CHOICES[name], f"one of {', '.join(map(repr, _CHOICES[name]))}")
    if name == "encoding":
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            require(False, "the name of an encoding, such as 'cp1251'")
    return value
