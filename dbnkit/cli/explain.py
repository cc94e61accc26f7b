"""The commands that show what dbnkit understood: of a model, and of recordings."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from dbnkit.cli import options


@click.command()
@click.argument("model", metavar="NAME|FILE")
@click.option("--modes", default=8, show_default=True, type=click.IntRange(2))
@click.option("--phases", type=click.IntRange(1), help="Hidden states. [default: 5]")
@click.option("--sensors", default=4, show_default=True, type=click.IntRange(1))
@options.backend
@options.own_classes
def explain(
    model: str,
    modes: int,
    phases: int | None,
    sensors: int,
    backend: str | None,
    define: str | None,
) -> None:
    """Print a model's network, junction tree, plan and emitted code.

    Give a gallery NAME or FILE.py:FUNCTION, with its sizes, or a saved model FILE. With
    `--backend numba`, the loops that numba compiles follow the torch code.
    """
    import dbnkit as dk
    from dbnkit.anomaly.networks import declare, gallery

    if define:
        options.run_file(define)
    choice = options.resolve_model(model)
    if isinstance(choice, str) and (Path(choice).is_file() or not choice.isidentifier()):
        compiled = dk.load(choice, backend=backend or "auto")
    else:
        function = gallery(choice) if isinstance(choice, str) else choice
        compiled = declare(function, modes, phases, sensors).compile(backend=backend or "auto")
    rows = repr(compiled.plan).splitlines()
    tree = [row for row in rows if row.startswith(("interface", "clique", "separator"))]
    sections = {
        "Network": [*map(repr, compiled.net.variables.values()), "", repr(compiled.net)],
        "Junction tree": tree,
        "Plan": rows[len(tree) :],
        "Emitted code": [compiled.source],
    }
    if backend == "numba":
        sections["Emitted loops"] = [compiled.numba_source]
    for title, lines in sections.items():
        click.echo("\n".join([title, "-" * len(title), *lines, ""]))


@click.command()
@options.paths
@options.roles
@options.spelling
def inspect(paths: tuple[Path, ...], **given: Any) -> None:
    """Show how recordings are read: columns, roles, rate, missing share and window."""
    from dbnkit.data import describe, read

    click.echo(describe(read(list(paths), **options.split_options(given)[0])))


COMMANDS = (explain, inspect)
