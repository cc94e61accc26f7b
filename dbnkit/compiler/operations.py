"""The compiler's intermediate form: operations on tables with named axes.

An operation stands for the table that it computes. "Sum" and "product" are those of a semiring,
which the generated code is given later. The scheduler makes operations, the plan adds up their
costs, and each generator prints them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property

from dbnkit.network.factors import Axes, Link, Lookup, Pin, Table
from dbnkit.network.variables import Ref, Variable

Size = Callable[[Ref], int]


@dataclass(eq=False)
class Op:
    """A table over `axes`. Each kind of operation works those out from its fields."""

    def __post_init__(self) -> None:
        self.axes: Axes = self._axes()

    @property
    def key(self) -> tuple:
        """Operations with one key compute the same table."""
        return (type(self), *(getattr(self, field.name) for field in fields(self)))

    @cached_property
    def inputs(self) -> tuple[Op, ...]:
        return tuple(part for part in self.key if isinstance(part, Op))

    @cached_property
    def batched(self) -> bool:
        """Whether it differs from row to row. If not, it is computed once, before the loop."""
        return any(each.batched for each in self.inputs)

    @property
    def domain(self) -> Axes | None:
        """The axes over which it loops, or None if it only looks at its input in another way."""
        return self.axes

    def _axes(self) -> Axes:
        return union(*self.inputs)


@dataclass(eq=False)
class Message(Op):
    """An argument of the function that differs from row to row, such as alpha."""

    name: str
    over: Axes
    batched = True

    def _axes(self) -> Axes:
        return self.over


@dataclass(eq=False)
class Given(Op):
    """One of the step's tables."""

    table: Table

    @cached_property
    def batched(self) -> bool:
        return not self.table.shared

    def _axes(self) -> Axes:
        return self.table.axes


@dataclass(eq=False)
class One(Op):
    """The product of nothing."""


@dataclass(eq=False)
class Indicator(Op):
    """A sparse factor, written out as a table of ones and zeros."""

    factor: Pin | Link | Lookup
    states: Op | None = None

    def _axes(self) -> Axes:
        axes = self.factor.axes
        return (axes[-1], *axes[:-1]) if self.states else axes


@dataclass(eq=False)
class When(Op):
    """1 in the rows where `flag` equals `state`, and 0 in the others."""

    flag: Op
    state: bool


@dataclass(eq=False)
class Take(Op):
    """The slice of `value` in which `axis` is in `state`."""

    value: Op
    axis: Ref
    state: int
    domain = None

    def _axes(self) -> Axes:
        return without(self.value.axes, [self.axis])


@dataclass(eq=False)
class Move(Op):
    """`value` as a function of `new`, where new = old + by. It is 0 where there is no such old."""

    value: Op
    old: Ref
    new: Ref
    by: int

    @property
    def domain(self) -> Axes | None:
        return self.value.axes if self.by else None

    def _axes(self) -> Axes:
        if self.new in self.value.axes:
            return (self.new, *without(self.value.axes, [self.old, self.new]))
        return tuple(self.new if axis == self.old else axis for axis in self.value.axes)


@dataclass(eq=False)
class Gather(Op):
    """`value`, with `child` in the state that the integer table `states` gives it."""

    value: Op
    child: Ref
    states: Op

    def _axes(self) -> Axes:
        return without(union(self.value, self.states), [self.child])


@dataclass(eq=False)
class Product(Op):
    left: Op
    right: Op


@dataclass(eq=False)
class Either(Op):
    """The sum of two cases, or in each row the one that `flag` picks: the first where it is set."""

    first: Op
    second: Op
    flag: Op | None


@dataclass(eq=False)
class Reduction(Op):
    """An operation that sums out the axes `over`."""

    value: Op
    over: Axes

    @property
    def domain(self) -> Axes:
        return (*self.axes, *self.over)

    def _axes(self) -> Axes:
        return without(union(*self.inputs), self.over)


@dataclass(eq=False)
class Sum(Reduction):
    pass


@dataclass(eq=False)
class Scatter(Reduction):
    """Each entry is added to the state of `child` that the integer table `states` gives it."""

    child: Ref
    states: Op

    @property
    def domain(self) -> Axes:
        return union(*self.inputs)

    def _axes(self) -> Axes:
        return (self.child, *super()._axes())


@dataclass(eq=False)
class MatMul(Reduction):
    """The sum of the product with a `table` that all rows share, without forming that product.

    Its axes are those in `front`, then the table's `new` ones, then the `rest` of the value's.
    """

    table: Op

    def _axes(self) -> Axes:
        own, over = self.value.axes, self.over
        self.groups = tuple(axis for axis in without(own, over) if axis in self.table.axes)
        self.new = without(self.table.axes, own)
        self.front, self.rest = self.groups, without(own, self.table.axes)
        start = own.index(over[0]) if over else 0
        if not self.groups and own[start : start + len(over)] == over:  # it can stay in place
            self.front, self.rest = self.rest[:start], self.rest[start:]
        return (*self.front, *self.new, *self.rest)


@dataclass(eq=False)
class Counts(Reduction):
    """The expected counts of a shared `table`: `value` x `other` x `table`, summed over the axes
    `over` and over the rows too."""

    other: Op
    table: Given

    def _axes(self) -> Axes:
        return self.table.axes


@dataclass(eq=False)
class Function:
    """Operations in order, from some messages and a step's tables to some results.

    Attributes:
        purpose: What it computes, as a line of documentation.
        tables: The arguments that follow the messages.
        notes: Each operation, with the part of the schedule to which it belongs.
        results: Each with the axes that the caller wants, over which it may be constant.
        observed: The variables whose terms depend on nothing latent, and so are not here.
        lists: Whether it returns a list of results, not just one, and takes weights for the rows.
        operations: Its multiply-adds for each row, of which so many are `in_matrices`.
        calls: About how many calls of torch it makes for each time slice.
        largest: The most entries that one row of any intermediate can have, and its axes.
    """

    name: str
    purpose: str
    size: Size
    messages: tuple[Message, ...]
    tables: tuple[Given, ...]
    notes: dict[Op, str]
    results: tuple[tuple[Op, Axes], ...]
    observed: tuple[Variable, ...]
    lists: bool = False

    def __post_init__(self) -> None:
        self.ops = list(self.notes)
        self.operations = sum(map(self.cost, self.ops))
        self.in_matrices = sum(self.cost(op) for op in self.ops if isinstance(op, MatMul))
        self.calls = sum(6 if isinstance(op, Reduction) else 1 for op in self.ops if op.batched)
        formed = [(), *(op.domain or () for op in self.ops)]
        self.largest = max(((self.entries(axes), axes) for axes in formed), key=lambda x: x[0])

    def entries(self, axes: Iterable[Ref]) -> int:
        return math.prod(map(self.size, axes))

    def cost(self, op: Op) -> int:
        """An operation's multiply-adds for each row."""
        return self.entries(op.domain) if op.batched and op.domain is not None else 0


def union(*ops: Op) -> Axes:
    """All their axes, in the order of the one with the most, so that it can stay in place."""
    ranked = sorted(ops, key=lambda op: (-len(op.axes), not op.batched))
    return tuple(dict.fromkeys(axis for op in ranked for axis in op.axes))


def without(axes: Axes, gone: Iterable[Ref]) -> Axes:
    gone = set(gone)
    return tuple(axis for axis in axes if axis not in gone)
