"""LabVIEW measurement files (.lvm): segments of delimited text, each below a block of settings."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator

from dbnkit.data.parsing.body import Body
from dbnkit.data.parsing.layout import Layout, Row, is_blank, trimmed
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.tokens import fold, is_number
from dbnkit.errors import DataError

SIGNATURE = "LabVIEW Measurement"

_X = "X_Value"
_Settings = dict[str, list[str]]


def delimiter_of(start: str) -> str:
    """The delimiter that a file's first lines declare."""
    return "," if re.search(r"^Separator,Comma", start, re.MULTILINE) else "\t"


def read_labview(rows: Iterable[Row]) -> Table:
    """The segments, one below the other, with the time in `X_Value`."""
    settings: _Settings = {}
    data = _data(rows, settings)
    if (first := next(data, None)) is None:
        raise DataError("The measurement file holds no values. Export it again.")
    units = ["", *settings.get("Y_Unit_Label", [""])[1:]]
    kept = _kept(settings[_X])
    names = [settings[_X][at] for at in kept]
    body = Body(Layout(names, ["s", *(_cell(units, at) for at in kept[1:])], [], []))
    body.add_rows(itertools.chain([first], data))
    table = body.table()
    table.decimal = _cell(settings.get("Decimal_Separator", []), 1) or None
    return table


def _data(rows: Iterable[Row], settings: _Settings) -> Iterator[Row]:
    """The rows of values. The rows that start with a word go into `settings`, under that word."""
    names: list[str] = []
    kept: list[int] = []
    count, special = 0, False
    for line, cells in rows:
        key = "" if is_blank(cells) else cells[0].strip()
        if key.startswith("***"):
            special = key == "***Start_Special***"
        elif special or is_blank(cells):
            continue
        elif key and not is_number(fold(key)):
            settings[key] = trimmed(cells)
            if key == _X:
                names, count = names or settings[_X], 0
                kept = _kept(names)
                _check_segment(settings, names, line)
        elif names:
            values = [_cell(cells, at) for at in kept]
            if not key:  # The file has no column of times, only their start and spacing.
                start, spacing = (_setting(settings, name) for name in ("X0", "Delta_X"))
                values[0] = f"{start + count * spacing:.15e}".replace(".", _mark(settings))
            count += 1
            yield Row(line, values)


def _check_segment(settings: _Settings, names: list[str], line: int) -> None:
    if settings[_X] != names:
        raise DataError(f"Other channels start on line {line:,}. Split the file there.")
    if len(set(settings.get("Delta_X", [])[1:]) - {""}) > 1:
        raise DataError(
            "Its channels have different rates. Save each rate to a file of its own, and read "
            "them with the option join."
        )


def _kept(names: list[str]) -> list[int]:
    """The positions of the channels, after that of the first column of times."""
    return [0, *(at for at, name in enumerate(names) if name not in (_X, "Comment"))]


def _cell(cells: list[str], at: int) -> str:
    return cells[at] if at < len(cells) else ""


def _mark(settings: _Settings) -> str:
    return _cell(settings.get("Decimal_Separator", []), 1) or "."


def _setting(settings: _Settings, name: str) -> float:
    try:
        return float(settings[name][1].replace(",", "."))
    except (LookupError, ValueError):
        raise DataError(f"It has neither times nor a number for {name}. Export it again.") from None
