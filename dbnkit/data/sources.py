"""Find the files, archive members and frames that a user means, and give each an id."""

from __future__ import annotations

import os
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any

from dbnkit.data.joining import join
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.drone_logs import DATAFLASH_START
from dbnkit.data.parsing.formats import ending_of, open_file, unpack
from dbnkit.data.parsing.frames import is_array, is_frame, table_of
from dbnkit.data.parsing.table import Table, reading
from dbnkit.data.parsing.unsupported import unsupported
from dbnkit.data.sequences import Sequences, shortlist
from dbnkit.errors import DataError

_RESULTS = {"ranking.csv", "steps.parquet"}


@dataclass
class Source:
    """Something that holds one table.

    Attributes:
        id: The name of its recording.
        path: Where it is. A member of an archive lies below the archive's path.
        content: A file's path, an archive with one of its members, a frame or array, or the
            list of the sources that are to be joined.
        tentative: Whether it is a stray file, rather than a fault, if it cannot be used.
    """

    id: str
    path: PurePath | None
    content: Any
    tentative: bool = False

    @property
    def origin(self) -> str:
        """What to call it in a message."""
        return f"sequence {self.id}" if self.path is None else _printable(str(self.path))

    def open(self, options: ReadOptions) -> Table:
        """Its table."""
        if isinstance(self.content, _Parts):
            table = join({part.id: partial(part.open, options) for part in self.content}, options)
        elif self.path is None:
            table = table_of(self.content)
        else:
            table = open_file(unpack(self.content), self.path.name, options)
        table.name = self.id
        return table


class _Parts(list[Source]):
    """The sources that make one recording."""


def find_sources(
    given: Any, archives: ExitStack, notices: list[str], joined: bool = False
) -> list[Source]:
    """Everything that `given` holds, with distinct ids. Open archives are left to `archives`.

    If `joined`, the files of each folder make one source, and so do all frames.
    """
    sources: list[Source] = []
    strays: list[PurePath] = []
    seen: set[Path] = set()
    for id_, item in _items(given):
        if not isinstance(item, str | os.PathLike):
            sources.append(Source(id_, None, item))
            continue
        for path, searched in _files(Path(item).expanduser(), strays):
            if (real := Path(os.path.realpath(path))) not in seen:
                seen.add(real)
                sources += _in_file(path, searched, archives, strays)
    notices += _about_strays(strays)
    if not sources:
        raise DataError(
            " ".join(["No recordings were found.", *notices])
            + " Give CSV, Parquet, Feather, JSON Lines, xlsx, .mat, .npy, .lvm, .ulg or .bin files."
        )
    if all(source.tentative for source in sources):  # Then they must be what is meant.
        for source in sources:
            source.tentative = ending_of(str(source.path)).startswith(".txt")
    if joined:
        sources = _by_folder(sources)
    _tell_apart([source for source in sources if source.path is not None])
    return sources


def _about_strays(strays: list[PurePath]) -> list[str]:
    by_advice: dict[str | None, list[str]] = defaultdict(list)
    for path in strays:
        by_advice[unsupported(path.name)].append(_printable(str(path)))
    return [
        f"Passed over {shortlist(names)}. {advice}"
        if advice
        else f"Passed over files whose endings are not those of recordings: {shortlist(names)}."
        for advice, names in by_advice.items()
    ]


def _by_folder(sources: list[Source]) -> list[Source]:
    folders: dict[PurePath | None, _Parts] = defaultdict(_Parts)
    for source in sources:
        folders[source.path and source.path.parent].append(source)
    for parts in folders.values():
        _tell_apart([part for part in parts if part.path is not None])
    return [
        Source(_printable(Path(folder).resolve().name) if folder else "0", folder, parts)
        if len(parts) > 1
        else parts[0]
        for folder, parts in folders.items()
    ]


def _items(given: Any) -> Iterable[tuple[str, Any]]:
    """Each path or in-memory sequence, with the id that it has if it is no path."""
    if isinstance(given, Sequences):
        return zip(given.ids, given, strict=True)
    if isinstance(given, Mapping):
        values = given.values()
        nested = all(isinstance(v, Mapping) or (is_frame(v) and len(v.shape) == 2) for v in values)
        return [(str(id_), item) for id_, item in given.items()] if nested else [("0", given)]
    single = isinstance(given, str | os.PathLike) or is_frame(given)
    if single or (is_array(given) and given.ndim != 3) or not isinstance(given, Iterable):
        return [("0", given)]
    return [(str(position), item) for position, item in enumerate(given)]


def _files(path: Path, strays: list[PurePath]) -> Iterator[tuple[Path, bool]]:
    """The file itself or those in a folder, each with whether it was found by searching."""
    if not path.exists():
        raise DataError(f"{path}: There is no such file or folder. Check the path.")
    if not path.is_dir():
        yield path, False
        return

    def refuse(error: OSError) -> None:
        raise DataError(f"{error.filename}: {error.strerror}. Check the folder's permissions.")

    visited = set()
    for folder, folders, names in os.walk(path, onerror=refuse, followlinks=True):
        visited.add(os.path.realpath(folder))
        folders[:] = [
            name
            for name in sorted(folders)
            if not _is_hidden(name) and os.path.realpath(Path(folder, name)) not in visited
        ]
        holds_results = _RESULTS.issubset(names)
        for name in sorted(name for name in names if not _is_hidden(name)):
            file = Path(folder, name)
            special = file.exists() and not file.is_file()
            result = holds_results and name in (*_RESULTS, "events.csv", "skipped.csv")
            if not (special or result) and _may_record(name, partial(file.open, "rb")):
                yield file, True
            else:
                strays.append(file)


def _in_file(
    path: Path, searched: bool, archives: ExitStack, strays: list[PurePath]
) -> Iterator[Source]:
    def source(where: PurePath, content: Any, searched: bool) -> Source:
        ending = ending_of(where.name)
        stem = where.name[: -len(ending)] if ending else where.stem
        vague = ending.startswith((".txt", ".dat", ".jsonl"))
        return Source(_printable(stem), where, content, searched and vague)

    if ending_of(path.name) != ".zip":
        yield source(path, path, searched)
        return
    try:
        archive = archives.enter_context(zipfile.ZipFile(path))
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        yield source(path, path, searched)  # Opening it reports the fault, as for any file.
        return
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        parts = PurePosixPath(member.filename.replace("\\", "/").lstrip("/")).parts
        if member.is_dir() or not parts or any(map(_is_hidden, parts)):
            continue
        if _may_record(parts[-1], partial(archive.open, member)):
            yield source(path.joinpath(*parts), (archive, member), True)
        else:
            strays.append(path.joinpath(*parts))


def _may_record(name: str, open_: Callable[[], IO[Any]]) -> bool:
    """Whether a file that a search turns up is worth reading. Anything may end in `.bin`."""
    if ending_of(name) != ".bin":
        return bool(ending_of(name))
    try:
        with reading("file"), open_() as file:
            return file.read(len(DATAFLASH_START)) == DATAFLASH_START
    except DataError:
        return True  # Opening it reports the fault.


def _is_hidden(name: str) -> bool:
    """Whether an operating system or an editor, rather than the user, left this entry."""
    return name != ".." and name.startswith((".", "~$", "__MACOSX"))


def _printable(name: str) -> str:
    """A file name that can be written as UTF-8, even if the file system's is not."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _tell_apart(sources: list[Source]) -> None:
    """Lengthen the ids that clash: by the ending within one folder, and else by folders."""
    paths = [Path(os.path.abspath(source.path or "")) for source in sources]  # noqa: PTH100
    twins = Counter((path.parent, source.id) for path, source in zip(paths, sources, strict=True))
    for path, source in zip(paths, sources, strict=True):
        if twins[path.parent, source.id] > 1:
            source.id = _printable(path.name)
    for depth in range(2, max((len(path.parts) for path in paths), default=0)):
        count = Counter(source.id for source in sources)
        for path, source in zip(paths, sources, strict=True):
            if count[source.id] > 1 and depth < len(path.parts):
                source.id = f"{_printable(path.parts[-depth])}/{source.id}"
