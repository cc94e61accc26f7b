"""Join the files that are parts of one recording, on their clocks."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.table import Table
from dbnkit.data.raw_series import RawSeries
from dbnkit.data.sequences import shortlist
from dbnkit.data.splitting import series_of
from dbnkit.errors import DataError


def join(parts: Mapping[str, Callable[[], Table]], options: ReadOptions) -> Table:
    """One table, in which each column keeps the times of its file.

    Files with the same columns that follow each other continue those columns. Any other name that
    several files use gets the distinctive part of its file's name in front, as in `gps.speed`.
    """
    notices: list[str] = []
    usable: dict[str, RawSeries] = {}
    for name, open_ in parts.items():
        try:
            usable[name] = raw = _only_series(open_(), options)
            notices += raw.table.notices + raw.notices
        except DataError as error:
            notices.append(f"The part {name!r} was left out. {error}")
    if not usable:
        raise DataError(" ".join(["No part can be joined.", *notices[:3]]))

    topics = _topics(usable)
    if len(topics) > 1 and not any(
        _overlap(*pair) for pair in itertools.combinations(usable.values(), 2)
    ):
        raise DataError(
            f"The parts {shortlist(usable)} cover different times, so they cannot be joined. "
            "Check that they share a clock, or leave out the option join."
        )
    count = Counter(name for topic in topics.values() for name in _channels(topic[0]))
    columns = {
        name if count[name] == 1 else f"{prefix}.{name}": (name, topic)
        for prefix, topic in topics.items()
        for name in _channels(topic[0])
    }
    names, held = zip(*columns.values(), strict=True) if columns else ((), ())
    times = [
        np.concatenate([raw.times_of(name) for raw in topic]) for name, topic in columns.values()
    ]
    table = Table(
        columns,
        lambda at: _cells(names[at], held[at]),
        max(map(len, times), default=0),
        units=[topic[0].table.units.get(name, "") for name, topic in columns.values()],
        times=times,
    )
    clocks = dict.fromkeys(name for raw in usable.values() for name in raw.clock)
    table.notices = [f"{len(usable):,} files were joined on {shortlist(clocks)}.", *notices]
    return table


def advise_joining(sample: Sequence[RawSeries]) -> str | None:
    """A notice, if files seem to hold different channels of one recording."""
    by_clock: dict[tuple[str, ...], dict[frozenset[str], RawSeries]] = defaultdict(dict)
    for raw in sample:
        if raw.clock and len(raw.rows):
            by_clock[raw.clock].setdefault(frozenset(_channels(raw)), raw)
    for clock, by_channels in by_clock.items():
        for (some, first), (others, second) in itertools.combinations(by_channels.items(), 2):
            if 2 * len(some & others) < min(len(some), len(others)) and _overlap(first, second):
                return (
                    f"{first.table.name!r} and {second.table.name!r} hold different channels for "
                    "the same times, so they look like parts of one recording. The option join "
                    f"(--join) joins the files of each folder on {shortlist(clock)}."
                )
    return None


def _only_series(table: Table, options: ReadOptions) -> RawSeries:
    raw, *others = series_of(table, options)
    raw.raise_faults()
    if raw.seconds is None or not len(raw.seconds):
        raise DataError("It has no clock.")
    if not raw.origin and not raw.seconds[-1] and len(raw.seconds) > 1:
        raise DataError("Its clock never starts.")
    if others:
        raise DataError("It holds several recordings.")
    return raw


def _topics(parts: Mapping[str, RawSeries]) -> dict[str, list[RawSeries]]:
    """The parts that continue each other, under what is distinctive in the first one's name."""
    shared = re.sub(r"[^\W_]*$", "", os.path.commonprefix(list(parts)))  # noqa: RUF071
    topics: dict[str, list[RawSeries]] = {}
    for name, raw in sorted(parts.items(), key=lambda part: part[1].origin):
        alike = (t for t in topics.values() if set(_channels(t[-1])) == set(_channels(raw)))
        if continued := next((topic for topic in alike if not _overlap(topic[-1], raw)), None):
            continued.append(raw)
        else:
            topics[name.removeprefix(shared) or name] = [raw]
    return topics


def _channels(raw: RawSeries) -> list[str]:
    return [name for name in raw.table.distinct_names if name not in raw.clock]


def _overlap(first: RawSeries, second: RawSeries) -> bool:
    ends = [raw.origin + raw.seconds[-1] for raw in (first, second) if raw.seconds is not None]
    return bool(max(first.origin, second.origin) < min(ends))


def _cells(name: str, topic: Sequence[RawSeries]) -> pa.Array:
    """A channel's cells from all its files. Each file's own decimal mark has been applied."""
    _, numbers, words = zip(*(raw.trusted(name) for raw in topic), strict=True)
    if all(each is None for each in words):
        return pa.array(np.concatenate(numbers))
    texts = [
        values.astype(str) if own is None else np.where(np.isnan(values), own, values.astype(str))
        for values, own in zip(numbers, words, strict=True)
    ]
    return pa.array(np.concatenate(texts, dtype=object), pa.large_string())
