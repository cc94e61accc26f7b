"""The command that scores rows as they arrive."""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Iterable, Iterator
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
@options.own_classes
def monitor(file: Path, false_alarm_rate: float | None, define: str | None) -> None:
    """Score CSV rows from standard input by the model in FILE, one JSON line for each.

    The header comes first. A row that cannot be read gets a line with an "error", and the stream
    goes on.
    """
    from dbnkit.data.rows import RowReader

    detector = load_detector(file, define)
    if false_alarm_rate is not None:
        detector.set_params(false_alarm_rate=false_alarm_rate)
    assert detector.options_ is not None
    reader, live = RowReader(detector.options_), detector.stream()
    text = io.TextIOWrapper(sys.stdin.buffer, encoding="utf-8", errors="replace")
    for answer in _answers(text, reader, live):
        click.echo(json.dumps(answer))
    if reader.columns is None:
        raise DataError("No header came that names the model's channels. Send it before the rows.")


def _answers(lines: Iterable[str], reader: RowReader, live: Monitor) -> Iterator[dict[str, Any]]:
    """Steps that the clock skips are taken as missing. A row that falls in the step of the row
    before it repeats that step's answer."""
    status = None
    for line in lines:
        try:
            if (row := reader.read(line)) is None:
                continue
            for _ in range(reader.steps - 1):
                live.update(dict.fromkeys(row))
            if reader.steps or status is None:
                status = live.update(row)
            yield {"line": reader.line, **status._asdict()}
        except DataError as error:
            yield {"line": reader.line, "error": str(error)}


COMMANDS = (monitor,)
