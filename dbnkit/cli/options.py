"""The options that several commands share."""

from __future__ import annotations

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dbnkit.errors import DbnkitError, DeclarationError

Decorator = Callable[[Any], Any]

SCORES = ("surprise", "kl", "ll", "var", "smm", "mkad")
DEFAULT_SCORE = "surprise"


class _Phases(click.IntRange):
    name = "number of phases, nor auto"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == "auto" else super().convert(value, param, ctx)


def together(*decorators: Decorator) -> Decorator:
    """Several decorators as one."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


paths = click.argument(
    "paths",
    metavar="PATH...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, path_type=Path),
)
model_file = click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
out_folder = click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the results.",
)

# How a file is spelled. These may differ between fitting and scoring.
spelling = together(
    click.option("--config", type=click.Path(exists=True), help="A TOML file of options."),
    click.option(
        "--id", metavar="NAME", help="The column that tells a long table's sequences apart."
    ),
    click.option("--time", metavar="A[,B]", help="The time column, or a date and a time of day."),
    click.option(
        "--time-unit", metavar="UNIT", help="That of a numeric time: ns, us, ms, s, min, h, d."
    ),
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    click.option("--missing", metavar="A,B", help="Further spellings of a missing value."),
    click.option("--decimal", metavar="MARK", help="The decimal mark, '.' or ','."),
    click.option("--encoding", metavar="NAME", help="That of text without a byte-order mark."),
    click.option("--sheet", metavar="NAME", help="The worksheet of a workbook."),
    click.option("--header", metavar="LINE", type=int, help="The line of the column names, or 0."),
    click.option("--tags", metavar="TAG,VALUE", help="The columns, if each row is one reading."),
    click.option(
        "--join/--no-join", default=None, help="Make one recording of each folder's files."
    ),
    click.option(
        "--hold/--no-hold", default=None, help="Repeat rows that are slower than the rate."
    ),
    click.option(
        "--recorder", metavar="NAME", help="dashlink, g1000, alfa, px4, ardupilot, table."
    ),
    click.option("--window", metavar="PART", help="What to keep: whole, flight or approach."),
    click.option("--height", type=float, help="The altitude at which the approach starts."),
    click.option("--altitude", metavar="NAME", help="The column that --height refers to."),
    click.option("--max-gap", type=int, help="The most missing steps that stand for one gap."),
    click.option("--strict", is_flag=True, help="Stop at a recording that cannot be used."),
)

# What the model will see. A saved model carries these.
roles = together(
    click.option("--sensors", metavar="A,B", help="The continuous columns. Inferred by default."),
    click.option("--switches", metavar="C,D", help="The discrete columns. Inferred by default."),
    click.option("--exclude", metavar="A,B", help="Columns to leave out, such as labels."),
    click.option("--rate", type=float, help="Steps per second."),
    click.option("--angles", metavar="A,B", help="Sensors that wrap at 360 degrees."),
    click.option("--radians", metavar="A,B", help="Sensors that wrap at 2 pi."),
)

false_alarm_rate = click.option(
    "--false-alarm-rate",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="The share of normal recordings that may be flagged. [default: 0.01]",
)

device = click.option("--device", metavar="NAME", help="cpu, cuda, ... [default: cpu]")
backend = click.option(
    "--backend",
    type=click.Choice(["auto", "torch", "numba"]),
    help="What runs the loop over time. [default: auto]",
)

learning = together(
    click.option("--score", type=click.Choice(SCORES), help=f"[default: {DEFAULT_SCORE}]"),
    click.option("--model", metavar="NAME|FILE.py:FUNCTION", help="A gallery model, or your own."),
    click.option(
        "--phases",
        metavar="N|auto",
        type=_Phases(1),
        help="Hidden states. auto tries up to 8, and keeps the best by BIC. [default: up to 5]",
    ),
    false_alarm_rate,
    click.option("--max-iter", type=click.IntRange(0), help="EM iterations. [default: 100]"),
    click.option("--tol", type=click.FloatRange(0), help="Least gain per step. [default: 1e-5]"),
    click.option("--restarts", type=click.IntRange(1), help="Starts of EM. [default: 1]"),
    click.option("--seed", type=click.IntRange(0), help="[default: 0]"),
    device,
    backend,
)
LEARNING = (
    "score",
    "model",
    "phases",
    "false_alarm_rate",
    "max_iter",
    "tol",
    "restarts",
    "seed",
    "device",
    "backend",
)

own_classes = click.option(
    "--define",
    metavar="FILE.py",
    type=click.Path(exists=True, dir_okay=False),
    help="A Python file to run first, if the model uses CPD classes of your own.",
)


def split_options(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The reading options and the learning options, from the flags and then from `--config`."""
    given = {name: value for name, value in given.items() if value not in (None, ())}
    if config := given.pop("config", None):
        from_file = _read_config(config)
        given = (
            from_file | given | {"strict": given.get("strict") or from_file.get("strict", False)}
        )
    learned = {name: given.pop(name) for name in LEARNING if name in given}
    return given, learned


def resolve_model(choice: str | None) -> Any:
    """A gallery name as it is, or the function that FILE.py:FUNCTION names."""
    if choice is None or ".py" not in str(choice):
        return choice
    file, _, name = choice.rpartition(":")
    if not file.endswith(".py"):
        raise DeclarationError(f"Name the function too: {choice}:FUNCTION.")
    function = run_file(file).get(name)
    if not callable(function):
        raise DeclarationError(f"{file} defines no function {name!r}.")
    return function


def run_file(file: str) -> dict[str, Any]:
    """Run a user's Python file, which the user named on the command line."""
    try:
        return runpy.run_path(file, run_name=Path(file).stem)
    except (OSError, DbnkitError):
        raise
    except Exception as error:
        raise DeclarationError(f"Running {file} failed: {type(error).__name__}: {error}") from None


def _read_config(file: str) -> dict[str, Any]:
    """Options at the top level of a TOML file, or in its tables [read] and [model]."""
    import tomllib

    try:
        document = tomllib.loads(Path(file).read_text(encoding="utf-8-sig"))
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise DbnkitError(f"{file} is not TOML in UTF-8: {error}.") from None
    tables = [document.pop(key) for key in ("read", "model") if isinstance(document.get(key), dict)]
    return {k.replace("-", "_"): v for table in (document, *tables) for k, v in table.items()}
