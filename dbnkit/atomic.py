"""Writing files so that a kill, a full disk or a locked file leaves the earlier ones whole."""

from __future__ import annotations

import os
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(*targets: Path) -> Iterator[list[Path]]:
    """Yield a draft path beside each target. If all goes well, the drafts replace the targets.

    The targets lie in one folder. Either all are replaced or none is, and no draft is left.
    """
    for target in targets:
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder. Name a file, or move the folder.")
    drafts = [_beside(target, "partial") for target in targets]
    try:
        with naming(targets[0] if len(targets) == 1 else targets[0].parent):
            yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            with naming(target), draft.open("r+b") as file:
                os.fsync(file.fileno())
        if len(targets) == 1:
            _move(drafts[0], targets[0], targets[0])
        else:
            with _one_at_a_time(targets[0].parent):
                _exchange(drafts, targets)
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def naming(target: Path) -> Iterator[None]:
    """Make an `OSError` name `target` where it names a draft or, as for a full disk, nothing."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename).endswith(".partial")):
            error.filename = str(target)
        raise


def require_replaceable(target: Path) -> None:
    """Fail now if `target` exists and is locked, so that no work is wasted on replacing it."""
    if target.is_file():
        _move(target, target, target)


def _exchange(drafts: Sequence[Path], targets: Sequence[Path]) -> None:
    """Move every old file out before any new one in, so that not even a kill can mix them."""
    old = {target: _beside(target, "old") for target in targets if os.path.lexists(target)}
    moves = [(target, aside, target) for target, aside in old.items()]
    moves += zip(drafts, targets, targets, strict=True)
    try:
        for move in moves:
            _move(*move)
    except BaseException:
        for source, destination, _ in reversed(moves):
            if not os.path.lexists(source):
                destination.replace(source)
        raise
    for aside in old.values():
        with suppress(OSError):
            aside.unlink()


def _move(source: Path, destination: Path, target: Path) -> None:
    try:
        with naming(target):
            source.replace(destination)
    except PermissionError as error:
        advice = "If another program, such as Excel, has the file open, close it there."
        raise PermissionError(error.errno, f"{error.strerror}. {advice}", str(target)) from None


@contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """Keep out other processes that replace files here, if the system can lock a folder."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _beside(target: Path, ending: str) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.{ending}")
