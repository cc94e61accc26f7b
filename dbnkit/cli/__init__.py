"""The `dbnkit` command. Heavy libraries are imported inside the commands that use them."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from dbnkit import __version__
from dbnkit.cli import explain, faults, monitor, ranking


class _Commands(click.Group):
    """Gives all commands the same manners when something goes wrong."""

    def invoke(self, ctx: click.Context) -> Any:
        faults.escape_unprintable()
        with faults.orderly_termination(), faults.one_line_errors(), warnings.catch_warnings():
            once = functools.cache(lambda text: click.echo(f"Warning: {text}", err=True))
            warnings.showwarning = lambda message, *_: once(str(message))
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dbnkit")
def commands() -> None:
    """Find anomalous recordings with dynamic Bayesian networks."""


for command in (*ranking.COMMANDS, *monitor.COMMANDS, *explain.COMMANDS):
    commands.add_command(command)


def main(arguments: Sequence[str] | None = None) -> None:
    commands.main(sys.argv[1:] if arguments is None else list(arguments), prog_name="dbnkit")
