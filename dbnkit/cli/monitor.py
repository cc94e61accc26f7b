"""The command that scores rows as they arrive."""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbnkit.cli import options
from dbnkit.cli.ranking import load_detector
from dbnkit.errors import DataError

if TYPE_CHECKING:
    from dbnkit.anomaly.monitor import Monitor
    from dbnkit.data.rows import RowReader


@click.command()
@options.model_file
@options.false_alarm_rate
@options.backend
@options.own_classes
def monitor(
    file: Path, false_alarm_rate: float | None, backend: str | None, define: str | None
) -> None:
    """Score CSV rows from standard input by the model in FILE, one JSON line for each.

    Titles and units around the header are passed over. A row that cannot be read gets a line
    with an "error", and the stream goes on.
    """
    from dbnkit.data.parsing.encodings import mend_escapes
    from dbnkit.data.rows import RowReader

    detector = load_detector(file, define, "cpu", backend)
    if false_alarm_rate is not None:
        detector.set_params(false_alarm_rate=false_alarm_rate)
    assert detector.options_ is not None
    reader, encoding = RowReader(detector.options_), detector.options_.encoding or "utf-8"
    text = io.TextIOWrapper(sys.stdin.buffer, encoding=encoding, errors="surrogateescape")
    for answer in _answers(map(mend_escapes, text), reader, detector.stream):
        click.echo(json.dumps(answer))
    if reader.columns is None:
        raise DataError("No header came that names the model's channels. Send it before the rows.")


def _answers(
    lines: Iterable[str], reader: RowReader, start: Callable[[], Monitor]
) -> Iterator[dict[str, Any]]:
    """Steps that the clock skips are taken as missing. A row that falls in the step of the row
    before it repeats that step's answer. A clock that starts again starts a new recording."""
    live, status = start(), None
    for line in lines:
        try:
            if (row := reader.read(line)) is None:
                continue
            if reader.restarted:
                live = start()
            for _ in range(reader.steps - 1):
                live.update(dict.fromkeys(row))
            if reader.steps:
                status = live.update(row)
            elif status is None:
                raise DataError(f"Line {reader.line:,}: The row has no time.")
            yield {"line": reader.line, **status._asdict()}
        except DataError as error:
            yield {"line": reader.line, "error": str(error)}


COMMANDS = (monitor,)
