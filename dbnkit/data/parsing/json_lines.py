"""JSON Lines, with one object to a row, and JSON files that hold a list of such objects."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dbnkit.data import limits
from dbnkit.data.parsing.frames import as_arrow
from dbnkit.data.parsing.layout import REMARK_MARKS
from dbnkit.data.parsing.table import Table
from dbnkit.data.parsing.tokens import are_few
from dbnkit.errors import DataError

_START = re.compile(
    rb"(\xef\xbb\xbf)?(\s*(#|//|```)[^\r\n]*[\r\n])*\s*"
    rb'(?P<list>\[\s*)?(?P<row>\{\s*("[^"\n]*"\s*:|\})[^\r\n]*)'
)
_LONGEST_VECTOR = 16


def is_json(content: bytes) -> bool:
    """Whether UTF-8 text starts with an object, or with a list of objects."""
    return bool(_START.match(content))


def read_json(content: bytes) -> Table:
    """One column for each key. Nested keys are joined by dots, as in `gps.speed`."""
    start = _START.match(content)
    if start and not start["list"] and _object(start["row"]) and content[start.end() :].strip():
        return _lines(content)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"The JSON cannot be read ({error}). Export it again.") from error
    if not isinstance(document, list) or not all(isinstance(row, dict) for row in document):
        raise DataError(
            "This JSON is no list of rows. Write one object to a line, as "
            "pandas.DataFrame.to_json(orient='records', lines=True) does."
        )
    return _table(document, None)


def _lines(content: bytes) -> Table:
    lines: list[int] = []
    damaged: list[int] = []

    def rows() -> Iterator[dict[str, Any]]:
        for number, line in enumerate(content.splitlines(), 1):
            if (row := _object(line)) is not None:
                lines.append(number)
                yield row
            elif line.strip() and not line.lstrip().decode().startswith(REMARK_MARKS):
                damaged.append(number)

    table = _table(rows(), lines)
    if damaged:
        fault = f"Line {damaged[0]:,} is no JSON object"
        if not are_few(len(damaged) - (damaged[-1] > lines[-1]), len(lines) + len(damaged)):
            raise DataError(f"{fault}. Write one whole object to a line.")
        table.notices.append(f"{fault}. Such lines were passed over: {len(damaged):,} in all.")
    return table


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        row = json.loads(line.rstrip(b", "))
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) else None


def _table(rows: Iterable[dict[str, Any]], lines: list[int] | None) -> Table:
    columns: dict[str, list[Any]] = defaultdict(list)
    count = 0
    for row in rows:
        for name, value in dict(_flat(row, "")).items():
            cells = columns[name]
            cells += [None] * (count - len(cells)) + [value]
        count += 1
        limits.check_table(count, len(columns))
    padded = [cells + [None] * (count - len(cells)) for cells in columns.values()]
    return Table(
        columns,
        lambda at: as_arrow(np.array(padded[at], dtype=object)),
        count,
        lines=None if lines is None else np.array(lines),
    )


def _flat(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and depth < 20:
        for key, inner in value.items():
            yield from _flat(inner, f"{name}.{key}" if name else key, depth + 1)
    elif isinstance(value, list) and len(value) <= _LONGEST_VECTOR and depth < 20:
        for at, inner in enumerate(value):
            yield from _flat(inner, f"{name}[{at}]", depth + 1)
    elif not isinstance(value, dict | list):
        yield name, value
