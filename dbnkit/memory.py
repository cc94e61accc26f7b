"""Telling a lack of memory from a fault in the input."""

from __future__ import annotations

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

# How torch, Arrow, zlib and the system's loader say it, in errors of other types.
_WORDING = re.compile(
    r"(can't|cannot) allocate memory|(out of|not enough|insufficient) memory|bad_alloc"
    r"|failed to map segment",
    re.IGNORECASE,
)


def out_of_memory(error: BaseException | None) -> bool:
    """Whether an error, or one that it was raised from, is a failed allocation."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    # These quote the user's names and values, which may say anything.
    quotes = isinstance(error, LookupError | ValueError) or getattr(error, "filename", None)
    if not quotes and _WORDING.search(str(error)):
        return True
    return error.__suppress_context__ and out_of_memory(error.__cause__ or error.__context__)


class ReadingMemoryError(MemoryError):
    """Memory ran out while reading what the message names."""


@contextmanager
def memory_for(file: object) -> Iterator[None]:
    """Raise a `MemoryError` if memory runs out, so that nobody takes `file` for a damaged one."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ReadingMemoryError) or not out_of_memory(error):
            raise
        raise ReadingMemoryError(
            f"Out of memory while reading {file}. Free some memory, keep the recordings on disk "
            "with a cache, or split large files."
        ) from error
