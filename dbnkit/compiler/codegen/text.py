"""What the generators share: putting lines together, and running them."""

from __future__ import annotations

import hashlib
import linecache
from collections.abc import Iterable
from typing import Any

from dbnkit.compiler.names import identifier, labels
from dbnkit.compiler.operations import Function
from dbnkit.network.factors import Axes


def execute(source: str, namespace: dict[str, Any], file: str | None = None) -> dict[str, Any]:
    """Run generated text in `namespace`, so that tracebacks show its lines."""
    file = file or f"<dbnkit {hashlib.sha256(source.encode()).hexdigest()[:8]}>"
    linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    exec(compile(source, file, "exec"), namespace)
    return namespace


def heading(function: Function) -> list[str]:
    """A function's docstring, and a word on the terms that it leaves out."""
    lines = [f'"""{function.purpose}"""']
    if names := [identifier(variable.name) for variable in function.observed]:
        lines.append(f"# Terms of {join(names)} involve nothing hidden. They are added up outside.")
    return lines


def sizes(function: Function, axes: Axes) -> list[str]:
    return [f"{labels([axis])}={function.size(axis)}" for axis in axes]


def indent(lines: Iterable[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line if line else line for line in lines]


def join(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))
