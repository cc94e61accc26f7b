"""The options for fleets that outgrow one process."""

from __future__ import annotations

import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbnkit.cli.options import together

if TYPE_CHECKING:
    from distributed import Client

# The memory that a process is taken to need for parsing files.
READER_BYTES = 500_000_000


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if not (found := re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(I?)B?", str(value).upper())):
            self.fail(f"{value!r} is no size. Write it as 2GB, 1500MB or 12GiB.", param, ctx)
        number, prefix, binary = found.groups()
        return int(float(number) * (1024 if binary else 1000) ** (2 + "MGT".index(prefix)))


options = together(
    click.option(
        "--memory-limit",
        type=_Size(),
        help="Keep the recordings on disk, and size the work for this much memory, such as 2GB.",
    ),
    click.option(
        "--cache",
        type=click.Path(file_okay=False, path_type=Path),
        help="A folder for parsed recordings, which later runs reuse.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask scheduler's cluster."),
)
checkpoint = click.option(
    "--checkpoint",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A file for the fit's progress. The same command resumes from it.",
)


@dataclass(frozen=True)
class Scale:
    """What those options ask for. The default is one process, with everything in memory."""

    memory_limit: int | None = None
    cache: Path | None = None
    client: Client | None = None
    checkpoint: Path | None = None

    @classmethod
    def take(cls, given: dict[str, Any]) -> Scale:
        """Remove the options from `given`. What they open is closed when the command ends."""
        keep = click.get_current_context().with_resource
        limit, cache, address = (given.pop(name) for name in ("memory_limit", "cache", "scheduler"))
        client = None if address is None else keep(_quiet_client(address))
        if cache is None and (limit is not None or client):
            cache = keep(_temporary_cache())
        return cls(limit, cache, client, given.pop("checkpoint", None))

    @property
    def reading(self) -> dict[str, Any]:
        """The arguments for `read`."""
        if self.cache is None:
            return {}
        jobs = None
        if self.memory_limit is not None:
            jobs = max(1, min(os.cpu_count() or 1, self.memory_limit // READER_BYTES - 1))
        return {"cache": self.cache, "jobs": jobs, "client": self.client}

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments for a `Detector`."""
        return {} if self.memory_limit is None else {"memory_limit": self.memory_limit}


@contextmanager
def _quiet_client(address: str) -> Iterator[Client]:
    """A client without Dask's log, which has a traceback for each fault that we put in words."""
    from dbnkit.cluster import connect

    logging.disable(logging.ERROR)
    try:
        with connect(address) as client:
            yield client
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _temporary_cache() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="dbnkit-") as folder:
        cache = Path(folder, "cache")
        try:
            yield cache
        finally:
            # After an interruption, workers may still be writing. Move it out of their reach.
            with suppress(OSError):
                cache.rename(cache.with_name("discarded"))
