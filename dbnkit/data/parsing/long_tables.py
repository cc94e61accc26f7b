"""Tables with one reading to a row, as historians export them: a time, a tag and a value."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pyarrow.compute as pc

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.column_types import ColumnParser
from dbnkit.data.parsing.names import words_of
from dbnkit.data.parsing.table import Table, as_text, group_rows
from dbnkit.data.parsing.timestamps import Clock
from dbnkit.data.parsing.tokens import fold
from dbnkit.data.sequences import shortlist

_TAG = {"tag", "tagname", "pid", "channel", "signal", "sensor", "parameter", "param", "variable"}
_TAG |= {"var", "metric", "field", "point", "item", "key", "name", "entity", "attribute", "topic"}
_TAG |= {"measurement", "series", "datapoint"}
_VALUE = {"value", "values", "val", "reading", "wert", "messwert", "valeur", "valor"}
_FILLER = {"id", "index", "path", "code", "type", "float", "double", "numeric", "raw", "data"}
_UNIT = {"unit", "units", "uom", "engunits", "einheit"}
_QUALITY = {"quality", "status"}


def find_tags(table: Table, clock: Clock, options: ReadOptions) -> tuple[str, ...]:
    """The columns of the tags and the values, or none if the table is not of this kind."""
    if options.tags is not None:
        # A model that was fitted to long tables also scores ordinary ones.
        if options.resolved and not all(map(table.find, options.tags)):
            return ()
        return tuple(table.require(name, "tags") for name in options.tags)
    assigned = {*map(table.find, options.named), *clock.columns}
    free = [name for name in table.distinct_names if name not in assigned]
    values = _named(free, _VALUE) or (_named(free, {"state"}) if len(free) == 2 else [])
    tags = [name for name in _named(free, _TAG) if name not in values]
    if len(values) != 1 or not tags or _names_tag(table.find(options.id or "")):
        return ()
    if any(map(table.find, (*(options.sensors or ()), *(options.switches or ())))):
        return ()
    tag = max(tags, key=lambda name: len(pc.unique(table.column(name))))
    in_time = np.argsort(clock.seconds, kind="stable")
    expected = options.join or bool(options.sensors)  # Then a file may hold a single tag.
    return (tag, values[0]) if expected or take_turns(table, tag, in_time) else ()


def take_turns(table: Table, tag: str, rows: np.ndarray) -> bool:
    """Whether tags recur and alternate in these rows, unlike the states of a switch."""
    codes = as_text(table.column(tag)).fill_null("").dictionary_encode().indices.to_numpy()[rows]
    recur = len(np.unique(codes)) <= len(codes) / 2
    return bool(recur and np.count_nonzero(np.diff(codes)) > 0.2 * len(codes))


def by_tag(parser: ColumnParser, tags: tuple[str, ...], clock: Clock, rows: np.ndarray) -> Table:
    """Some rows as a table with a column for each tag, at its own times."""
    table, (tag, value) = parser.table, tags
    notices = [
        f"Each row holds one reading, named in {tag!r} and given in {value!r}. If the names are "
        "those of separate recordings, set the option id instead."
    ]
    others = [name for name in table.distinct_names if name not in (*tags, *clock.columns)]
    unit = _named(others, _UNIT)[:1]
    for name in _named(others, _QUALITY):
        bad = pc.match_substring_regex(as_text(table.column(name)), r"(?i)^\s*bad").fill_null(False)
        if bad.true_count:
            rows = rows[~bad.to_numpy(zero_copy_only=False)[rows]]
            notices.append(f"Readings that {name!r} calls bad count as missing.")
    if unused := [name for name in others if name not in unit and not name.startswith("Unnamed")]:
        notices.append(f"Left out {shortlist(unused)}: neither a tag nor a value.")

    parts = _rows_by_tag(table, tag, rows)
    rows_of, values = list(parts.values()), table.column(value)
    units = [as_text(table.column(name).take(at[:1]))[0] for name in unit for at in rows_of]
    wide = Table(
        parts,
        lambda position: values.take(rows_of[position]),
        max(map(len, rows_of), default=0),
        units=[(text.as_py() or "").strip() for text in units],
        times=[clock.seconds[at] + clock.origin for at in rows_of],
    )
    wide.decimal, wide.notices = parser.decimal_mark(value), table.notices + notices
    return wide


def _rows_by_tag(table: Table, tag: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each tag. Like the name of a column, a tag may be written in any case."""
    alike: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name, at in group_rows(table.column(tag).take(rows)).items():
        alike[fold(name)][name] = rows[at]
    alike.pop("", None)
    return {
        max(each, key=lambda name: len(each[name])): np.sort(np.concatenate(list(each.values())))
        for each in alike.values()
    }


def _named(names: Iterable[str], words: set[str]) -> list[str]:
    """The names that have one of these words, and only words that such tables use."""
    allowed = words | _TAG | _FILLER
    return [name for name in names if words & {*words_of(name)} and allowed >= {*words_of(name)}]


def _names_tag(name: str | None) -> bool:
    return name is not None and bool(_named([name], _TAG))
