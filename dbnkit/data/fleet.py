"""Read many sources as one fleet: survey some, settle the options, then resample them all."""

from __future__ import annotations

import copy
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from tqdm import tqdm

from dbnkit.data.cache import Cache, Stored, read_header, write_entry
from dbnkit.data.infer_options import infer_options
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.tokens import as_states, fold
from dbnkit.data.raw_series import RawSeries
from dbnkit.data.recordings import Recordings, Skipped
from dbnkit.data.resample import Recording, resample
from dbnkit.data.sequences import shortlist
from dbnkit.data.sources import Source, find_sources
from dbnkit.data.splitting import series_of
from dbnkit.errors import DataError, DbnkitError
from dbnkit.memory import memory_for
from dbnkit.shards import Lazy

Kept = list[tuple[Source, str | None, Any]]  # with a Recording, or the place where one is Stored

_SURVEY_LOGS = 200
_SURVEY_CELLS = 50_000_000
_SURVEY_LEAST = 5
_GOLDEN_RATIO = 0.618033988749895


def read_fleet(
    given: Any, options: ReadOptions, strict: bool, progress: bool, cache: Cache | None
) -> Recordings:
    """The work of `read`."""
    report = _Report(strict)
    bar = partial(tqdm, desc="Reading", unit="file", leave=False, disable=not progress)
    with ExitStack() as archives, memory_for("the recordings"):
        sources = find_sources(given, archives, report.notices, options.join)
        if cache is None:
            settled, kept = _parse(sources, options, report, bar)
        else:
            settled, kept = _parse_once(sources, options, report, bar, cache)
    if not kept:
        raise report.nothing_read()

    recordings = [recording for _, _, recording in kept]
    channels, times = (_in_memory if cache is None else _on_disk)(recordings, settled)
    units = _units(recordings, report.notices)
    return Recordings(
        channels,
        _ids([(source.id, id_) for source, id_, _ in kept]),
        sensors=settled.sensors,
        switches=settled.switches or (),
        units=units,
        times=times,
        options=settled,
        skipped=sorted(report.skipped, key=lambda skipped: skipped.path),
        notices=report.summary(),
    )


def _parse(
    sources: Sequence[Source], options: ReadOptions, report: _Report, bar: Callable[..., Any]
) -> tuple[ReadOptions, Kept]:
    surveyed = _survey(sources, options, report)
    settled, kept = infer_options(_sample(surveyed, sources), options, report.notices), Kept()
    for position, source in enumerate(bar(sources)):
        raws = surveyed.pop(position, None)
        for raw in _open(source, options, report) if raws is None else raws:
            with report.skipping(source, raw.id):
                kept.append((source, raw.id, resample(raw, settled)))
                report.note(raw.id or source.id, raw.table.notices + raw.notices)
    return settled, kept


def _parse_once(
    sources: Sequence[Source],
    options: ReadOptions,
    report: _Report,
    bar: Callable[..., Any],
    cache: Cache,
) -> tuple[ReadOptions, Kept]:
    """`_parse`, through a cache, which also remembers what the survey settled."""
    entry, kept = cache.entry(sources, options), Kept()
    cache.folder.mkdir(parents=True, exist_ok=True)
    if (survey := read_header(entry)) is None:
        # The survey's faults come up again below, so it has a report of its own.
        raws = _sample(_survey(sources, options, copy.deepcopy(report)), sources)
        notices: list[str] = []
        survey = {"options": infer_options(raws, options, notices).to_dict(), "notices": notices}
        write_entry(entry, survey)
        del raws
    settled = ReadOptions.from_dict(survey["options"])
    report.notices += survey["notices"]
    with closing(cache.parse(sources, options, settled)) as parsed:
        for source, outcomes in zip(bar(sources), parsed, strict=True):
            for id_, result, noticed in outcomes:
                with report.skipping(source, id_):
                    if isinstance(result, DbnkitError):
                        raise result
                    kept.append((source, id_, result))
                    report.note(id_ or source.id, noticed)
    return settled, kept


class _Report:
    """Collects what was skipped and noticed, so that a thousand files make a few lines."""

    def __init__(self, strict: bool) -> None:
        self.skipped: list[Skipped] = []
        self.notices: list[str] = []
        self._strict = strict
        self._faults: list[DbnkitError] = []
        self._by_kind: dict[str, dict[str, str]] = defaultdict(dict)

    @contextmanager
    def skipping(self, source: Source, id_: str | None = None) -> Iterator[None]:
        """Skip what cannot be used or, if strict, raise its error with its place."""
        try:
            with memory_for(source.origin):
                yield
        except DbnkitError as error:
            if source.tentative:
                self.note(source.origin, ["Passed over, as it is no recording."])
                return
            place = source.origin if id_ is None else f"{source.origin}, id {id_!r}"
            fault = type(error)(f"{place}: {error}")
            if self._strict:
                raise fault from error
            self._faults.append(fault)
            self.skipped.append(Skipped(id_ or source.id, source.origin, str(error)))

    def note(self, id_: str, notices: Sequence[str]) -> None:
        """Keep a recording's notices. Those that differ only in their numbers are of one kind."""
        for notice in notices:
            self._by_kind[re.sub(r"(?<= )\d[\d,.]*", "", notice)].setdefault(id_, notice)

    def summary(self) -> list[str]:
        """The fleet's notices, then the first of each kind from its recordings."""
        lines = list(self.notices)
        for by_id in self._by_kind.values():
            (id_, notice), *others = by_id.items()
            also = f" Likewise {shortlist((id_ for id_, _ in others), 3)}." if others else ""
            lines.append(f"{id_}: {notice}{also}")
        return lines

    def nothing_read(self) -> DbnkitError:
        """The error for a job in which nothing could be used."""
        if len(self._faults) == 1:
            return self._faults[0]
        if not self._faults:
            return DataError(" ".join(["No recordings were found.", *self.summary()]))
        first = "".join(f"\n  {fault}" for fault in sorted(map(str, self._faults))[:3])
        return DataError(f"None of the {len(self._faults):,} recordings can be used:{first}")


def _open(source: Source, options: ReadOptions, report: _Report) -> list[RawSeries]:
    with report.skipping(source):
        return series_of(source.open(options), options)
    return []


def _survey(
    sources: Sequence[Source], options: ReadOptions, report: _Report
) -> dict[int, list[RawSeries]]:
    """The raw series of as many sources, from all over the list, as are quick to hold in memory."""
    surveyed: dict[int, list[RawSeries]] = {}
    count = cells = 0
    for position in sorted(_spread(len(sources)), key=lambda at: sources[at].tentative):
        raws = surveyed[position] = _open(sources[position], options, report)
        count += len(raws)
        cells += sum(len(raw.rows) * len(raw.table.names) for raw in raws)
        if count >= _SURVEY_LOGS or (cells >= _SURVEY_CELLS and count >= _SURVEY_LEAST):
            break
    if not any(surveyed.values()):
        raise report.nothing_read()
    return surveyed


def _sample(surveyed: dict[int, list[RawSeries]], sources: Sequence[Source]) -> list[RawSeries]:
    """The series that have a say in the options. Possible strays have one only if alone."""
    opened = [position for position in sorted(surveyed) if surveyed[position]]
    certain = [position for position in opened if not sources[position].tentative]
    raws = [raw for position in certain or opened for raw in surveyed[position]]
    return [raws[position] for position in sorted(_spread(len(raws))[:_SURVEY_LOGS])]


def _spread(count: int) -> list[int]:
    """The positions up to `count`, in an order whose every beginning covers them evenly."""
    return sorted(range(count), key=lambda position: position * _GOLDEN_RATIO % 1)


def _ids(names: Sequence[tuple[str, str | None]]) -> list[str]:
    """Distinct ids, from each recording's source and its id within that source."""
    count = Counter(inner or outer for outer, inner in names)
    ids: dict[str, None] = {}
    for outer, inner in names:
        wanted = f"{outer}/{inner}" if inner and count[inner] > 1 else inner or outer
        id_, copy = wanted, 1
        while id_ in ids:
            copy += 1
            id_ = f"{wanted} ({copy})"
        ids[id_] = None
    return list(ids)


def _in_memory(recordings: list[Recording], settled: ReadOptions) -> tuple[Any, Any]:
    """The channels and the times. A switch with words in any recording is made objects in all."""
    for name in settled.switches or ():
        if any(recording.channels[name].dtype == object for recording in recordings):
            for channels, _, _ in recordings:
                channels[name] = as_states(channels[name])
    return [each.channels for each in recordings], [each.times for each in recordings]


def _on_disk(recordings: list[Stored], settled: ReadOptions) -> tuple[Any, Any]:
    """The same, with channels that are loaded on demand."""
    names = (*(settled.sensors or ()), *(settled.switches or ()))
    worded = frozenset(name for recording in recordings for name in recording.states)
    load = partial(Stored.channels, names=names, worded=worded)
    times = [recording.times(len(names)) for recording in recordings]
    return Lazy(load, recordings, list(map(len, times))), times


def _units(recordings: Sequence[Recording | Stored], notices: list[str]) -> dict[str, str]:
    stated: dict[str, dict[str, str]] = defaultdict(dict)
    for recording in recordings:
        for name, unit in recording.units.items():
            stated[name].setdefault(fold(unit), unit)
    for name, units in stated.items():
        if len(units) > 1:
            notices.append(
                f"The files give {name!r} in {shortlist(units.values())}. None was converted."
            )
    return {name: next(iter(units.values())) for name, units in stated.items()}
