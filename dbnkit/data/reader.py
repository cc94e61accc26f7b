"""`read`: recordings from files, folders, frames and arrays."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from typing import Any

from dbnkit.data.options import ReadOptions
from dbnkit.data.recordings import Recordings
from dbnkit.errors import DataError, DbnkitWarning


def read(
    paths: Any,
    *,
    sensors: Iterable[str] | None = None,
    switches: Iterable[str] | None = None,
    options: ReadOptions | str | os.PathLike[str] | None = None,
    strict: bool = False,
    progress: bool = False,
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
        **settings: Any other field of `ReadOptions`, such as `id`, `rate` or `window`.

    Returns:
        One `[T]` array per channel for each recording. `notices` says what was inferred or
        repaired. `skipped` lists what could not be used, which also raises a `DbnkitWarning`.

    Raises:
        DataError: If an option is wrong, a path does not exist, or no recording can be used.
    """
    from dbnkit.data.fleet import read_fleet

    if isinstance(options, str | os.PathLike):
        options = ReadOptions.from_toml(options)
    if not isinstance(options, ReadOptions | None):
        raise DataError("options is a ReadOptions or a TOML file. See ReadOptions.from_dict.")
    options = (options or ReadOptions()).updated(sensors=sensors, switches=switches, **settings)
    recordings = read_fleet(paths, options, strict, progress)
    if skipped := recordings.skipped:
        warnings.warn(
            f"Skipped {len(skipped):,} of {len(skipped) + len(recordings):,} recordings, as listed "
            f"in .skipped. {skipped[0].path}: {skipped[0].reason}",
            DbnkitWarning,
            stacklevel=2,
        )
    return recordings
