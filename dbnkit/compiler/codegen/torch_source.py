"""A function's operations as lines of torch, on tables of logs.

Every tensor has the batch as its last axis, of length 1 if it is the same for all rows. The
function takes a semiring and the shared tables, and does all that depends on those alone. It
returns the step proper, which takes the messages and then the other tables.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from dbnkit.compiler import operations as ops
from dbnkit.compiler.operations import Function, Op, without
from dbnkit.compiler.text import Names, execute, heading, indent, join, sizes
from dbnkit.network.factors import Axes, Link, Pin

PREAMBLE = """\
# Emitted by dbnkit. Tensors hold log-probabilities, so + multiplies, and the batch is last.
# `semiring` decides what a sum is: log-sum-exp for beliefs and samples, a maximum for Viterbi.
# x[t] is the interface after step t, and e[t] is the data of that step.
# `_at_k` marks the k-th step of a sequence, and `_by_run` a step that stands for a whole run.
import torch
"""


def define(function: Function) -> Callable[..., Any]:
    """The Python function of that `source`."""
    return execute(source(function), {"torch": torch})[function.name]


def source(function: Function) -> str:
    return "\n".join(_Printer(function).lines()) + "\n"


class _Printer:
    def __init__(self, function: Function) -> None:
        self.function, self.names = function, Names(logs=True)
        self.setup: list[str] = []
        self.body: list[str] = []

    def lines(self) -> list[str]:
        function, names, last_note = self.function, self.names, None
        shared = [table for table in function.tables if not table.batched]
        batched = [*function.messages, *(table for table in function.tables if table.batched)]
        self.setup += [f"# {names[op]}: {self._shape(op.axes, False)}" for op in shared]
        self.body += [f"# {names[op]}: {self._shape(op.axes, True)}" for op in batched]
        for op, note in function.notes.items():
            if op.batched and note and note != last_note:
                self.body.append(f"# {(last_note := note)}")
            if (code := self._expression(op)) in names.values():
                names[op] = code  # only an axis has a new name
                continue
            shape = self._shape(op.axes, op.batched and not isinstance(op, ops.Counts))
            (self.body if op.batched else self.setup).append(f"{names[op]} = {code}  # {shape}")

        results = [self._result(op, axes) for op, axes in function.results]
        if function.lists:
            returned, weights = f"[{join(results)}]", ["weights=None"]
        else:
            returned, weights = f"{results[0]}  # {self._shape(function.results[0][1], True)}", []
        return [
            f"def {function.name}({join(['semiring', *map(names.get, shared)])}):",
            *indent([*heading(function), *self.setup, ""]),
            f"    def step({join([*map(names.get, batched), *weights])}):",
            *indent([*self.body, f"return {returned}"], 2),
            "",
            "    return step",
        ]

    def _expression(self, op: Op) -> str:
        names, size = self.names, self.function.size
        match op:
            case ops.One():
                return "semiring.ones(1)"
            case ops.Indicator(Pin(axis, state)):
                return f"semiring.pin({size(axis)}, state={state})"
            case ops.Indicator(Link(old, _, shift)):
                return f"semiring.link({size(old)}, shift={shift})"
            case ops.Indicator(_, states):
                return f"semiring.one_hot({names[states]}, {size(op.axes[0])})"
            case ops.When(flag, state):
                return f"semiring.when({'~' * (not state)}{names[flag]})"
            case ops.Take(value, axis, state):
                return f"{names[value]}[{join([*':' * value.axes.index(axis), state])}]"
            case ops.Move(value, old, new, by):
                code, dim = names[value], value.axes.index(old)
                code = f"semiring.shift({code}, dim={dim}, by={by})" if by else code
                if new in value.axes:
                    code += f".diagonal(0, {dim}, {value.axes.index(new)}).movedim(-1, 0)"
                return code
            case ops.Gather(value, child, states):
                return f"semiring.gather({self._views((child, *op.axes), value, states)})"
            case ops.Product(left, right):
                return f"{self._view(left, op.axes)} + {self._view(right, op.axes)}"
            case ops.Either(first, second, None):
                return f"semiring.either({self._views(op.axes, first, second)})"
            case ops.Either(first, second, flag):
                return f"torch.where({names[flag]}, {self._views(op.axes, first, second)})"
            case ops.Sum(value, over):
                return f"semiring.sum({names[value]}, {tuple(map(value.axes.index, over))})"
            case ops.Scatter(value, over, child, states):
                views = self._views((*over, *op.axes[1:]), value, states)
                return f"semiring.scatter({views}, dims={len(over)}, states={size(child)})"
            case ops.Counts(value, _, other, table):
                views = self._views(op.domain, value, other)
                return f"semiring.counts({names[table]}, {views}, weights)"
        assert isinstance(op, ops.MatMul)
        return self._matmul(op)

    def _matmul(self, op: ops.MatMul) -> str:
        entries = self.function.entries
        parts = [op.groups, op.new, op.over] if op.groups else [op.new, op.over]
        matrix = self._view(op.table, (*op.groups, *op.new, *op.over))
        operator = f"apply_{self.names[op]}"
        self.setup.append(
            f"{operator} = semiring.matrix({matrix}.reshape({join(map(entries, parts))}))"
        )
        code = self._view(op.value, (*op.front, *op.over, *op.rest))
        folded = len(op.front) > 1 or op.rest
        if folded or len(op.over) != 1:
            front = [entries(op.front)] if op.front else []
            code += f".reshape({join([*front, entries(op.over), -1])})"
        code = f"{operator}({code})"
        if folded or len(op.new) != 1:
            code += f".reshape({join([*map(self.function.size, op.axes), -1])})"
        return code

    def _result(self, op: Op, axes: Axes) -> str:
        """The expression of a table with exactly these axes."""
        code = self._view(op, axes)
        if without(axes, op.axes):
            code += f".expand({join([*map(self.function.size, axes), -1])})"
        return code

    def _views(self, axes: Axes, *tables: Op) -> str:
        return join(self._view(op, axes) for op in tables)

    def _view(self, op: Op, axes: Axes) -> str:
        """The expression of a table that broadcasts against `[*axes, batch]`."""
        code = self.names[op]
        order = [op.axes.index(axis) for axis in axes if axis in op.axes]
        if order != sorted(order):
            code += f".permute({join([*order, len(order)])})"
        index = [":" if axis in op.axes else "None" for axis in axes]
        while index and index[-1] == ":":
            index.pop()
        return f"{code}[{join(index)}]" if index else code

    def _shape(self, axes: Axes, batched: bool) -> str:
        return f"[{join([*sizes(self.function, axes), 'batch' if batched else 1])}]"
