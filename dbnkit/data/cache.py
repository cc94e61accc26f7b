"""A folder of parsed recordings, so that files are parsed once and a fleet need not fit in memory.

Each source has one entry: a checksum of the rest, a line of JSON, then each of its recordings as
float64 columns, the times last. An entry's name is a digest of all that could change it, so none
is ever stale. Any may be deleted, and one that fails its checksum counts as absent.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbnkit import __version__
from dbnkit.atomic import naming
from dbnkit.cluster import map_on_cluster
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.tokens import as_states
from dbnkit.data.raw_series import RawSeries
from dbnkit.data.resample import Recording, resample
from dbnkit.data.sources import Source
from dbnkit.data.splitting import series_of
from dbnkit.errors import DataError, DbnkitError, TooLargeError
from dbnkit.memory import memory_for, out_of_memory
from dbnkit.processes import map_in_processes

if TYPE_CHECKING:
    from distributed import Client

SOURCES_PER_TASK = 32
_CHECKSUM_BYTES = 4
_CHUNK_BYTES = 2**18


class Stored(NamedTuple):
    """Where a recording lies. A switch with words is stored as positions in its `states`."""

    file: str
    offset: int
    steps: int
    states: dict[str, list[Any]]
    units: dict[str, str]

    def channels(self, names: Sequence[str], worded: frozenset[str]) -> dict[str, np.ndarray]:
        """Its columns. The `worded` ones, which have words somewhere in the fleet, as objects."""
        channels = dict(zip(names, self._read(0, len(names)), strict=True))
        for name, states in self.states.items():
            channels[name] = np.array(states, dtype=object)[channels[name].astype(int)]
        return channels | {name: as_states(channels[name]) for name in worded}

    def times(self, channels: int) -> np.ndarray:
        return self._read(channels, 1)[0]

    def _read(self, first: int, count: int) -> np.ndarray:
        try:
            start = self.offset + 8 * first * self.steps
            values = np.fromfile(self.file, "<f8", count * self.steps, offset=start)
            return values.reshape(count, self.steps)
        except (FileNotFoundError, ValueError):
            raise DataError(
                f"The cache's file {self.file} is gone or cut short. Read the recordings again, "
                "and keep the cache in a folder that every worker sees."
            ) from None


class Outcome(NamedTuple):
    """What became of one of a source's sequences."""

    id: str | None
    result: Stored | DbnkitError
    notices: Sequence[str] = ()


class _Order(NamedTuple):
    """A source to parse into `entry`. A model fitted to it will look for it under `again`, since
    a model reads with the settled options."""

    source: Source
    entry: Path
    again: Path


@dataclass(frozen=True)
class Cache:
    """A cache folder, and who fills it: a cluster's workers, or else `jobs` local processes."""

    folder: Path
    jobs: int | None
    client: Client | None

    def entry(self, sources: Sequence[Source], *options: ReadOptions) -> Path:
        """The place for what these options make of these sources."""
        key = [__version__, [each.to_dict() for each in options], list(map(_stamp, sources))]
        name = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]
        return self.folder / name[:2] / f"{name}.dbncache"

    def parse(
        self, sources: Sequence[Source], options: ReadOptions, settled: ReadOptions
    ) -> Generator[list[Outcome], None, None]:
        """Each source's outcomes, in order. Those without an entry are parsed, in parallel."""
        entries = [self.entry([source], options, settled) for source in sources]
        found = list(map(_outcomes, entries))
        missing = [
            _Order(_portable(source), entry, self.entry([source], settled, settled))
            for source, entry, outcomes in zip(sources, entries, found, strict=True)
            if not outcomes
        ]
        tasks = [
            missing[i : i + SOURCES_PER_TASK] for i in range(0, len(missing), SOURCES_PER_TASK)
        ]
        with closing(self._map(partial(_fill, options, settled), tasks)) as results:
            faults = (fault for result in results for fault in result)
            for entry, outcomes in zip(entries, found, strict=True):
                if not outcomes and (fault := next(faults)):
                    outcomes = [Outcome(None, fault)]
                if not (outcomes := outcomes or _outcomes(entry)):
                    raise _not_shared(self.folder)
                yield outcomes

    def _map(self, function: Any, tasks: Sequence[Any]) -> Generator[Any, None, None]:
        if self.client is None:
            return map_in_processes(self.jobs, function, tasks)
        return map_on_cluster(self.client, function, tasks)


def write_entry(entry: Path, header: dict[str, Any], blocks: Sequence[np.ndarray] = ()) -> None:
    """Write an entry whole or not at all. It is not synced: its checksum shows a power cut."""
    parts: list[Any] = [json.dumps(header).encode() + b"\n", *(block.data for block in blocks)]
    draft = entry.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with naming(entry):
            entry.parent.mkdir(exist_ok=True)  # but not the cache, if its owner has removed that
            with draft.open("wb") as file:
                file.writelines([_checksum(parts), *parts])
            draft.replace(entry)
    except FileNotFoundError:
        raise _not_shared(entry.parents[1]) from None
    finally:
        draft.unlink(missing_ok=True)


def read_header(entry: Path) -> dict[str, Any] | None:
    """An entry's header, with the `start` of its columns, or None if it is absent or damaged."""
    try:
        with entry.open("rb") as file:
            if file.read(_CHECKSUM_BYTES) != _checksum(iter(partial(file.read, _CHUNK_BYTES), b"")):
                return None
            file.seek(_CHECKSUM_BYTES)
            return {**json.loads(file.readline()), "start": file.tell()}
    except (OSError, ValueError):
        return None


def _checksum(chunks: Iterable[bytes]) -> bytes:
    checksum = 0
    for chunk in chunks:
        checksum = zlib.crc32(chunk, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _not_shared(folder: Path) -> DataError:
    return DataError(
        f"The cache {folder} was removed while in use, or the workers do not see the same one. "
        "Choose a folder that this machine and all the workers share."
    )


def _stamp(source: Source) -> list[Any]:
    """What changes when a source does."""
    if source.path is None:
        raise DataError("A cache serves files, and some of the data are in memory. Leave it out.")
    file = source.content if isinstance(source.content, Path) else Path(source.content[0].filename)
    place = os.path.realpath(source.path)
    try:
        status = file.stat()
    except OSError:  # Opening it reports the fault.
        return [place]
    return [place, status.st_size, status.st_mtime_ns]


def _portable(source: Source) -> Source:
    """A source that another process can open, from any working directory."""
    if isinstance(source.content, Path):
        return replace(source, content=source.content.absolute())
    archive, member = source.content
    return replace(source, content=(Path(archive.filename).absolute(), member))


def _fill(
    options: ReadOptions, settled: ReadOptions, task: list[_Order]
) -> list[DbnkitError | None]:
    """Write some sources' entries. One that cannot be opened gets none, so it is tried again."""
    faults: list[DbnkitError | None] = []
    with ExitStack() as stack:
        paths = {source.content[0] for source, *_ in task if isinstance(source.content, tuple)}
        archives = {path: stack.enter_context(zipfile.ZipFile(path)) for path in paths}
        for source, entry, again in task:
            if isinstance(source.content, tuple):
                source = replace(source, content=(archives[source.content[0]], source.content[1]))
            try:
                with memory_for(source.origin):
                    raws = series_of(source.open(options), options)
                    header, blocks = _conformed(raws, settled)
            except DbnkitError as error:
                faults.append(error)
                continue
            write_entry(entry, header, blocks)
            faults.append(None)
            if all(_clock_stands(raw, settled) for raw in raws):
                with suppress(OSError):  # It is there already, or links are not supported.
                    again.parent.mkdir(exist_ok=True)
                    again.hardlink_to(entry)
    return faults


def _clock_stands(raw: RawSeries, settled: ReadOptions) -> bool:
    """Whether the settled options would find the same clock: a column with a role is none."""
    named = (*(settled.sensors or ()), *(settled.switches or ()), *settled.exclude)
    return set(raw.clock).isdisjoint(map(raw.table.find, named))


def _conformed(
    raws: list[RawSeries], settled: ReadOptions
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The header and the blocks of an entry. A file's fault is kept in it; the machine's is not."""
    records: list[dict[str, Any]] = []
    blocks = []
    for raw in raws:
        try:
            recording = resample(raw, settled)
        except DbnkitError as error:
            if out_of_memory(error):
                raise
            large = isinstance(error, TooLargeError)
            records.append({"id": raw.id, "fault": str(error), "too_large": large})
            continue
        block, states = _as_block(recording)
        facts = {"steps": block.shape[1], "states": states, "units": recording.units}
        notices = raw.table.notices + raw.notices
        records.append({"id": raw.id, "bytes": block.nbytes, "facts": facts, "notices": notices})
        blocks.append(block)
    return {"records": records}, blocks


def _as_block(recording: Recording) -> tuple[np.ndarray, dict[str, list[Any]]]:
    columns, states = dict(recording.channels), {}
    for name, values in recording.channels.items():
        if values.dtype == object:
            codes: dict[Any, int] = {}
            columns[name] = np.array([codes.setdefault(state, len(codes)) for state in values])
            states[name] = list(codes)
    return np.array([*columns.values(), recording.times], "<f8"), states


def _outcomes(entry: Path) -> list[Outcome]:
    if (header := read_header(entry)) is None:
        return []
    outcomes, offset = [], header["start"]
    for record in header["records"]:
        if "fault" in record:
            kind = TooLargeError if record["too_large"] else DataError
            outcomes.append(Outcome(record["id"], kind(record["fault"])))
        else:
            stored = Stored(str(entry), offset, **record["facts"])
            outcomes.append(Outcome(record["id"], stored, record["notices"]))
            offset += record["bytes"]
    return outcomes
