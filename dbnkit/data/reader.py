"""`read`: recordings from files, folders, frames and arrays."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dbnkit.data.options import ReadOptions
from dbnkit.data.recordings import Recordings
from dbnkit.errors import DataError, DbnkitWarning

if TYPE_CHECKING:
    from distributed import Client

    from dbnkit.data.cache import Cache


def read(
    paths: Any,
    *,
    sensors: Iterable[str] | None = None,
    switches: Iterable[str] | None = None,
    options: ReadOptions | str | os.PathLike[str] | None = None,
    strict: bool = False,
    progress: bool = False,
    cache: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    client: Client | None = None,
    **settings: Any,
) -> Recordings:
    """Read recordings as they are, and bring them onto one regular time grid.

    Args:
        paths: A file, a folder (searched recursively), a zip archive, a pandas or Polars frame,
            a `{name: array}`, a `[T, D]` array or tensor, or a list of any of these. An
            `[N, T, D]` array and an `{id: frame}` hold several sequences.
        sensors: The continuous columns. Inferred by default.
        switches: The discrete columns. Inferred by default; `[]` means that there are none.
        options: Options to start from, such as those of earlier recordings, or a TOML file.
        strict: Stop at the first recording that cannot be used, instead of skipping it.
        progress: Show a progress bar.
        cache: A folder into which files are parsed, once. The recordings then stay on disk, and
            each is loaded when it is needed.
        jobs: The processes that fill the cache. The default is one for each core.
        client: A Dask client, whose workers fill the cache instead. They must see the files and
            the cache under the same paths.
        **settings: Any other field of `ReadOptions`, such as `id`, `rate` or `window`.

    Returns:
        One `[T]` array per channel for each recording. `notices` says what was inferred or
        repaired. `skipped` lists what could not be used, which also raises a `DbnkitWarning`.

    Raises:
        DataError: If an option is wrong, a path does not exist, or no recording can be used.
    """
    from dbnkit.data.fleet import read_fleet
    from dbnkit.data.splitting import UNIT_ADVICE

    if isinstance(options, str | os.PathLike):
        options = ReadOptions.from_toml(options)
    if not isinstance(options, ReadOptions | None):
        raise DataError("options is a ReadOptions or a TOML file. See ReadOptions.from_dict.")
    options = (options or ReadOptions()).updated(sensors=sensors, switches=switches, **settings)
    if options.join and cache is not None:
        raise DataError(
            "Joined files are read in memory. Leave out the cache, memory limit and cluster."
        )
    recordings = read_fleet(paths, options, strict, progress, _cache(cache, jobs, client))
    if doubt := next((notice for notice in recordings.notices if UNIT_ADVICE in notice), None):
        warnings.warn(doubt, DbnkitWarning, stacklevel=2)
    if skipped := recordings.skipped:
        warnings.warn(
            f"Skipped {len(skipped):,} of {len(skipped) + len(recordings):,} recordings, as listed "
            f"in .skipped. {skipped[0].path}: {skipped[0].reason}",
            DbnkitWarning,
            stacklevel=2,
        )
    return recordings


def _cache(folder: Any, jobs: Any, client: Client | None) -> Cache | None:
    from dbnkit.data.cache import Cache

    if folder is None:
        if jobs is not None or client is not None:
            raise DataError("Parallel reading needs a place for its results. Give a cache folder.")
        return None
    if not isinstance(folder, str | os.PathLike) or Path(folder).is_file():
        raise DataError(f"cache must be the path of a folder, not {folder!r}.")
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise DataError(f"jobs must be a whole number of 1 or more, not {jobs!r}.")
    return Cache(Path(folder).expanduser().resolve(), jobs, client)
