"""The text of generated code: its names, its lines, and running it.

A user's own names reach it only through `identifier`.
"""

from __future__ import annotations

import hashlib
import linecache
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dbnkit.compiler import operations as ops
from dbnkit.network.factors import Axes, Link, Pin
from dbnkit.network.variables import Ref


def identifier(name: str) -> str:
    """A user's name with all but letters, digits and underscores replaced."""
    letters = unicodedata.normalize("NFKC", name)[:40]
    return re.sub("_+", "_", "".join(c if f"_{c}".isidentifier() else "_" for c in letters))


def labels(axes: Iterable[Ref]) -> str:
    """References as comments show them. A negative lag marks an axis that is no variable."""
    times = ((ref, "" if ref.lag < 0 else f"[t-{ref.lag}]" if ref.lag else "[t]") for ref in axes)
    return ", ".join(identifier(ref.variable.name) + when for ref, when in times)


class Names(dict[object, str]):
    """A different identifier for each operation and each axis, which tells what it is.

    With `logs`, a table of probabilities is called `log_...`.
    """

    def __init__(self, logs: bool) -> None:
        super().__init__()
        self._logs = logs

    def __missing__(self, thing: object) -> str:
        name = stem = self._stem(thing)
        taken, number = set(self.values()), 1
        while name in taken:
            number += 1
            name = f"{stem}_{number}"
        return self.setdefault(thing, name)

    def _stem(self, thing: object) -> str:
        match thing:
            case Ref():
                return f"i_{_word(thing)}"
            case ops.Message(name):
                return name
            case ops.Given(table):
                return f"{'log_' * (self._logs and table.real)}{table.role}_{_about(thing)}"
            case ops.Indicator(Pin(axis, state)) | ops.Take(_, axis, state):
                return f"{'at' if isinstance(thing, ops.Take) else 'is'}_{_word(axis)}_{state}"
            case ops.Indicator(Link(_, new, by)) | ops.Move(_, _, new, by):
                return f"{'shifted' if by else 'same'}_{_word(new)}"
            case ops.Indicator(factor):
                return f"is_{_word(factor.axes[-1])}"
            case ops.Gather(_, child):
                return f"given_{_word(child)}"
            case ops.Scatter(_, _, child):
                return f"into_{_word(child)}"
            case ops.Counts(_, _, _, given):
                return f"counts_{given.table.role}_{_about(given)}"
            case ops.MatMul(_, _, table):
                return f"through_{_about(table)}"
            case ops.Sum(_, over):
                return f"without_{'_'.join(map(_word, over[:2]))}"
            case ops.Product(left, right) if known := _table(right) or _table(left):
                return f"with_{known.table.role}_{_about(known)}"
        return type(thing).__name__.lower()


def execute(source: str, namespace: dict[str, Any], file: str | None = None) -> dict[str, Any]:
    """Run generated text in `namespace`, so that tracebacks show its lines."""
    file = file or f"<dbnkit {hashlib.sha256(source.encode()).hexdigest()[:8]}>"
    linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    exec(compile(source, file, "exec"), namespace)
    return namespace


def heading(function: ops.Function) -> list[str]:
    """A function's docstring, and a word on the terms that it leaves out."""
    lines = [f'"""{function.purpose}"""']
    if names := [identifier(variable.name) for variable in function.observed]:
        lines.append(f"# Terms of {join(names)} involve nothing hidden. They are added up outside.")
    return lines


def sizes(function: ops.Function, axes: Axes) -> list[str]:
    return [f"{labels([axis])}={function.size(axis)}" for axis in axes]


def indent(lines: Iterable[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line if line else line for line in lines]


def join(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def _word(ref: Ref) -> str:
    suffix = "_prev" if ref.lag == 1 else f"_lag{ref.lag}" if ref.lag > 1 else ""
    return identifier(ref.variable.name) + suffix


def _table(op: ops.Op) -> ops.Given | None:
    """The table that this is, or is a view of."""
    if isinstance(op, ops.Take | ops.Move | ops.Gather):
        return _table(op.value)
    return op if isinstance(op, ops.Given) else None


def _about(op: ops.Op) -> str:
    return identifier(given.table.variable.name) if (given := _table(op)) else "table"
