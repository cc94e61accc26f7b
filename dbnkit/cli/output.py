"""The files that the commands write. They appear together, or not at all."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from dbnkit.atomic import naming, replacing, require_replaceable
from dbnkit.errors import DbnkitError
from dbnkit.shards import cut

if TYPE_CHECKING:
    import pandas as pd

    from dbnkit.anomaly import Assessment, Detector
    from dbnkit.data import Recordings

Writer = Callable[[Path], object]

RESULTS = ("ranking.csv", "steps.parquet", "events.csv", "skipped.csv", "report.html", "model.dbn")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_ROW_GROUP = 2**19


def write_results(
    folder: Path,
    detector: Detector,
    recordings: Recordings,
    found: Assessment,
    model: bool,
    title: str,
) -> list[str]:
    """Write a folder of results, and return the files' names."""
    import pandas as pd

    from dbnkit.report import write_report

    skipped = pd.DataFrame(recordings.skipped, columns=["id", "path", "reason"])
    writers: dict[str, Writer] = {
        "ranking.csv": lambda path: write_csv(found.ranking(), path),
        "steps.parquet": lambda path: write_steps(found, path),
        "events.csv": lambda path: write_csv(found.event_table(), path),
        "skipped.csv": lambda path: write_csv(skipped, path),
        "report.html": lambda path: write_report(path, detector, recordings, found, title=title),
    }
    if model:
        writers["model.dbn"] = detector.save
    write_all(folder, writers)
    return list(writers)


def write_all(folder: Path, writers: dict[str, Writer]) -> None:
    created = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(*(folder / name for name in writers)) as drafts:
            for (name, write), draft in zip(writers.items(), drafts, strict=True):
                with naming(folder / name):
                    write(draft)
    except BaseException:
        for parent in created:
            with contextlib.suppress(OSError):
                parent.rmdir()
        raise


def write_steps(found: Assessment, path: Path) -> None:
    """Write `found.to_frame()` a row group at a time, so that the table is never held whole."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def table(rows: slice) -> pa.Table:
        steps = found.steps and found.steps[rows]
        part = dataclasses.replace(found, ids=found.ids[rows], steps=steps, times=found.times[rows])
        return pa.Table.from_pandas(part.to_frame(), preserve_index=False)

    with pq.ParquetWriter(path, table(slice(1)).schema) as writer:
        for rows in cut(list(map(len, found.times)), _ROW_GROUP):
            writer.write_table(table(rows))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Quote all text, and keep a spreadsheet from taking any of it for a formula."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell
        )

    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(table.columns) + "\n")
        rows = table.astype(object).itertuples(index=False)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows(map(inert, row) for row in rows)


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Before any work is done, refuse to write over a possible input, or over a locked file."""
    inputs = list(inputs)
    for target in (target for target in targets if target.exists()):
        named = any(target.samefile(each) for each in inputs)
        inside = any(target.resolve().is_relative_to(each.resolve()) for each in inputs)
        if named or (inside and not is_result(target)):
            raise DbnkitError(f"{target} is one of the inputs. Choose another --out.")
        require_replaceable(target)


def is_result(path: Path) -> bool:
    """Whether a file is one that dbnkit wrote."""
    if path.suffix == ".dbn":
        return True
    ranking = path.with_name("ranking.csv")
    if path.name not in RESULTS or not ranking.is_file():
        return False
    with ranking.open("rb") as file:
        return file.read(14) == b"rank,id,score,"
