"""Writing files so that a kill or a full disk leaves the earlier ones whole."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(*targets: Path) -> Iterator[list[Path]]:
    """Yield a draft path beside each target. If all goes well, the drafts replace the targets.

    Nothing is replaced until every draft is on the disk. Otherwise the drafts are removed.
    """
    drafts = [t.with_name(f".{t.name[:100]}.{secrets.token_hex(4)}.partial") for t in targets]
    try:
        for target in targets:
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a folder. Name a file, or move the folder.")
        yield drafts
        for draft in drafts:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
