"""The `dbnkit` command. Heavy libraries are imported inside the commands that use them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from dbnkit import __version__
from dbnkit.cli import explain, monitor, ranking
from dbnkit.errors import DbnkitError


class _Commands(click.Group):
    """Turns what a user can cause into one line on stderr and a non-zero exit."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: click.echo(
                    f"Warning: {message}", err=True
                )
                return super().invoke(ctx)
        except DbnkitError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}") from None
        except MemoryError:
            raise click.ClickException("Out of memory. Use fewer recordings or states.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dbnkit")
def commands() -> None:
    """Find anomalous recordings with dynamic Bayesian networks."""


for command in (*ranking.COMMANDS, *monitor.COMMANDS, *explain.COMMANDS):
    commands.add_command(command)


def main(arguments: Sequence[str] | None = None) -> None:
    commands.main(sys.argv[1:] if arguments is None else list(arguments), prog_name="dbnkit")
