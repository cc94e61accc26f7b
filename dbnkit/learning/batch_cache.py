"""Bound batches, in memory while they fit and otherwise in a temporary file.

Binding a batch computes its features and moments, which costs many times more than an E-step
over them. So a batch that does not fit is not dropped. Its arrays go to the file, and are mapped
back for each visit, which reads only those that the visit touches.
"""

from __future__ import annotations

import errno
import io
import mmap
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FunctionType
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.program import Program
from dbnkit.errors import TooLargeError
from dbnkit.network.factors import Table
from dbnkit.network.variables import Variable
from dbnkit.runtime.batch import Batch

# What a batch shares with its engine, and so must find again as the very same object.
_SHARED = (torch.nn.Module, Program, Table, Variable, FunctionType)
_ALIGNMENT = 64


class BatchCache:
    """Holds batches, of which at most `budget` bytes stay in memory. None means no limit."""

    def __init__(self, budget: int | None) -> None:
        self._room = budget
        self._items: list[Batch | _Stored] = []
        self._file: IO[bytes] | None = None

    def add(self, batch: Batch) -> None:
        if self._room is not None:
            outline, parts = _take_apart(batch)
            size = sum(part.nbytes for part in parts if _is_array(part))
            if size > self._room:
                self._items.append(self._store(outline, parts))
                return
            self._room -= size
        self._items.append(batch)

    def __iter__(self) -> Iterator[Batch]:
        return (item.load() if isinstance(item, _Stored) else item for item in self._items)

    def edit(self, change: Callable[[Batch], None]) -> None:
        """Change every batch for good. Arrays that the change adds stay in memory."""
        for position, item in enumerate(self._items):
            if isinstance(item, _Stored):
                self._items[position] = item.edited(change)
            else:
                change(item)

    def _store(self, outline: bytes, parts: list[Any]) -> _Stored:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  (nameless, so a kill frees it)
            weakref.finalize(self, self._file.close)
        file = self._file
        try:
            start = _pad(file, mmap.ALLOCATIONGRANULARITY)
            parts = [_write(file, start, part) if _is_array(part) else part for part in parts]
            file.flush()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            with suppress(OSError):  # Closing it later would fail on what is still buffered.
                file.close()
            raise TooLargeError(
                f"The fit's caches have filled the disk of {tempfile.gettempdir()}. Set TMPDIR "
                "to a folder with more room, or raise the memory limit."
            ) from error
        return _Stored(file, start, file.tell() - start, outline, parts)


class _Place(NamedTuple):
    """Where an array lies in a batch's stretch of the file. `device` is None for NumPy's."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Any
    device: torch.device | None

    def view(self, pages: mmap.mmap) -> Any:
        array = np.ndarray(self.shape, self.dtype, pages, self.offset, order=self.order)
        return array if self.device is None else torch.from_numpy(array).to(self.device)


class _Stored(NamedTuple):
    """A batch whose arrays are on disk. The pickled `outline` never leaves this process."""

    file: IO[bytes]
    start: int
    size: int
    outline: bytes
    parts: list[Any]

    def load(self) -> Batch:
        return _Assembler(self.outline, self._mapped()).load()

    def edited(self, change: Callable[[Batch], None]) -> _Stored:
        mapped = self._mapped()
        batch = _Assembler(self.outline, mapped).load()
        change(batch)
        known = dict(zip(map(id, mapped), self.parts, strict=True))
        outline, parts = _take_apart(batch)
        return self._replace(outline=outline, parts=[known.get(id(part), part) for part in parts])

    def _mapped(self) -> list[Any]:
        pages = mmap.mmap(self.file.fileno(), self.size, access=mmap.ACCESS_COPY, offset=self.start)
        return [part.view(pages) if isinstance(part, _Place) else part for part in self.parts]


def _is_array(part: Any) -> bool:
    return isinstance(part, np.ndarray | Tensor) and part.nbytes > 0


def _pad(file: IO[bytes], multiple: int) -> int:
    file.write(bytes(-file.tell() % multiple))
    return file.tell()


def _write(file: IO[bytes], start: int, part: np.ndarray | Tensor) -> _Place:
    array, device = (part.cpu().numpy(), part.device) if isinstance(part, Tensor) else (part, None)
    order: Any = "F" if array.flags.f_contiguous else "C"
    offset = _pad(file, _ALIGNMENT) - start
    file.write(array.ravel(order).data)
    return _Place(offset, array.shape, array.dtype, order, device)


def _take_apart(batch: Batch) -> tuple[bytes, list[Any]]:
    """A batch's outline, and the arrays and shared objects to which that refers by number."""
    outline = io.BytesIO()
    outliner = _Outliner(outline)
    outliner.dump(batch)
    return outline.getvalue(), [part for _, part in outliner.parts.values()]


class _Outliner(pickle.Pickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.parts: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, part: Any) -> int | None:
        if isinstance(part, (np.ndarray, Tensor, *_SHARED)):
            return self.parts.setdefault(id(part), (len(self.parts), part))[0]
        return None


class _Assembler(pickle.Unpickler):
    def __init__(self, outline: bytes, parts: list[Any]) -> None:
        super().__init__(io.BytesIO(outline))
        self._parts = parts

    def persistent_load(self, number: int) -> Any:
        return self._parts[number]
