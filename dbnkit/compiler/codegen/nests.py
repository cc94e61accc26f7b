"""A function's operations as nests of loops over single numbers, for one row.

Only an operation that sums needs an array of its own. Any other is expanded into a sum of
*terms*, each a product of array entries under some conditions. A slice or a shift is then just an
index, and a condition narrows a loop, so that a hold or a countdown costs its non-zero entries.

Arrays are flat, with their longest axis last, which lets the innermost loops use vector registers.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from dbnkit.compiler import operations as ops
from dbnkit.compiler.operations import Function, Op, Size
from dbnkit.compiler.text import Names, indent, join, sizes
from dbnkit.network.factors import Axes, Link, Pin, Table
from dbnkit.network.variables import Ref

# A sum of more terms than this is stored, so that multiplying it out cannot blow up.
MOST_TERMS = 4


class Arithmetic(NamedTuple):
    """How a semiring is spelt. `add` is the statement that adds {1} to {0}."""

    name: str
    zero: str
    one: str
    times: str
    add: str


PLAIN = Arithmetic("plain", "0.0", "1.0", " * ", "{0} += {1}")
LOGS = Arithmetic("logs", "-inf", "0.0", " + ", "{0} = log_add({0}, {1})")
MAXIMA = Arithmetic("maxima", "-inf", "0.0", " + ", "{0} = larger({0}, {1})")


def in_memory(axes: Axes, size: Size) -> Axes:
    """The order in which an array's axes are stored, and looped over."""
    return tuple(sorted(axes, key=lambda ref: (size(ref), ref.variable.name, -ref.lag)))


@dataclass(frozen=True)
class Index:
    """The expression `base` plus `offset`. It reads the loop variables in `uses`."""

    base: str = ""
    offset: int = 0
    uses: frozenset[str] = frozenset()

    def __add__(self, by: int) -> Index:
        return Index(self.base, self.offset + by, self.uses)

    def __str__(self) -> str:
        if self.base and self.offset:
            return f"{self.base} {'+-'[self.offset < 0]} {abs(self.offset)}"
        return self.base or str(self.offset)


Place = dict[Ref, Index]


class Entry(NamedTuple):
    """One number of an array: its index along each axis, and the expression that reads it."""

    array: str
    indices: tuple[Index, ...]
    value: Index


class Term(NamedTuple):
    """The product of some entries, where `equal` indices agree, indices lie `within` their axes'
    sizes, and `flags` are true. Elsewhere it is 0."""

    entries: tuple[Entry, ...] = ()
    equal: tuple[tuple[Index, Index], ...] = ()
    within: tuple[tuple[Index, int], ...] = ()
    flags: tuple[str, ...] = ()

    def times(self, other: Term) -> Term:
        return Term._make(map(operator.add, self, other))


class Nests:
    """The statements that put a function's results into the arrays named in `outputs`.

    Args:
        sparse: Shared tables that come with a list of their non-zero entries.

    Attributes:
        setup: Statements that read only shared tables, and need to run only once.
        scratch: The start and the size of each intermediate array, all within one larger one.
    """

    def __init__(
        self,
        function: Function,
        arithmetic: Arithmetic,
        outputs: list[str],
        sparse: Collection[Table] = (),
    ) -> None:
        self.function, self.arithmetic = function, arithmetic
        self.names = Names(logs=arithmetic is not PLAIN)
        self.names.update(zip(outputs, outputs, strict=True))
        self.sparse = [self.names[given] for given in function.tables if given.table in sparse]
        self.setup: list[str] = []
        self.body: list[str] = []
        self.scratch: dict[str, tuple[int, int]] = {}
        self._stored: set[Op] = {*function.messages, *function.tables}
        for (op, axes), output in zip(function.results, outputs, strict=True):
            self._compute(op, axes, output, self.body)

    def _compute(self, op: Op, axes: Axes, array: str, lines: list[str]) -> None:
        """Fill `array`, over `axes`, with the values of `op`. Counts are added to it instead."""
        reduces = isinstance(op, ops.Reduction) and op not in self._stored
        looped = axes
        if reduces:
            assert op.domain is not None
            own = (op.child,) if isinstance(op, ops.Scatter) else ()
            looped = ops.without(tuple(dict.fromkeys((*axes, *op.domain))), own)
        looped = in_memory(looped, self.function.size)
        place = {axis: Index(self.names[axis], 0, frozenset([self.names[axis]])) for axis in looped}
        if op in self._stored:
            terms = self._expand(op, place)
        else:
            terms = self._summands(op, place) if reduces else self._terms(op, place)
        if reduces and isinstance(op, ops.Scatter):
            place[op.child] = self._entry(op.states, place).value
        target = self._locate(array, axes, place).value

        shape = join(sizes(self.function, in_memory(axes, self.function.size)))
        note = self.function.notes.get(op)
        lines.append(f"# {array}: [{shape}]" + (f", {note}" if note else ""))
        terms.sort(key=self._is_partial)
        assigns = not reduces and not self._is_partial(terms[0])
        if not assigns and not isinstance(op, ops.Counts):
            lines += [
                f"for i in range({self.function.entries(axes)}):",
                f"    {array}[i] = {self.arithmetic.zero}",
            ]
        for position, term in enumerate(terms):
            lines += self._nest(target, term, looped, assigns and not position)

    def _summands(self, op: Op, place: Place) -> list[Term]:
        """The terms that a reduction adds up."""
        assert isinstance(op, ops.Reduction)
        parts = [part for part in op.inputs if part is not getattr(op, "states", None)]
        for part in parts:  # a product is not formed anew for each entry of a larger table
            if isinstance(part, ops.Product | ops.Either) and len(part.axes) < len(op.domain):
                self._store(part)
        return self._product(parts, place)

    def _expand(self, op: Op, place: Place) -> list[Term]:
        """The entry of `op` at `place`, as a sum of terms."""
        if op not in self._stored and not isinstance(op, ops.Reduction):
            terms = self._terms(op, place)
            if len(terms) <= MOST_TERMS:
                return terms
        self._store(op)
        return [Term((self._entry(op, place),))]

    def _terms(self, op: Op, place: Place) -> list[Term]:
        match op:
            case ops.Indicator(Pin(axis, state)):
                return [Term(equal=((place[axis], Index("", state)),))]
            case ops.Indicator(Link(old, new, shift)):
                return [Term(equal=((place[new], place[old] + shift),))]
            case ops.Indicator(_, ops.Op() as states):
                return [Term(equal=((place[op.axes[0]], self._entry(states, place).value),))]
            case ops.When(flag, state):
                return [self._when(flag, state)]
            case ops.Take(value, axis, state):
                return self._expand(value, place | {axis: Index("", state)})
            case ops.Move(value, old, new, by):
                inside = Term(within=((place[new] + -by, self.function.size(old)),) * bool(by))
                return [
                    inside.times(t) for t in self._expand(value, place | {old: place[new] + -by})
                ]
            case ops.Gather(value, child, states):
                return self._expand(value, place | {child: self._entry(states, place).value})
            case ops.Either(first, second, flag):
                return [
                    term.times(self._when(flag, state)) if flag else term
                    for case, state in ((first, True), (second, False))
                    for term in self._expand(case, place)
                ]
        assert isinstance(op, ops.Product | ops.One)
        return self._product(list(op.inputs), place)

    def _product(self, parts: list[Op], place: Place) -> list[Term]:
        terms = [Term()]
        for part in parts:
            terms = [a.times(b) for a, b in itertools.product(terms, self._expand(part, place))]
        return terms

    def _store(self, op: Op) -> None:
        if op not in self._stored:
            self._compute(op, op.axes, self.names[op], self.body if op.batched else self.setup)
            start = sum(size for _, size in self.scratch.values())
            self.scratch[self.names[op]] = start, self.function.entries(op.axes)
            self._stored.add(op)

    def _when(self, flag: Op, state: bool) -> Term:
        return Term(flags=(f"{'not ' * (not state)}{self.names[flag]}[0]",))

    def _entry(self, op: Op, place: Place) -> Entry:
        return self._locate(self.names[op], op.axes, place)

    def _locate(self, array: str, axes: Axes, place: Place) -> Entry:
        axes = in_memory(axes, self.function.size)
        indices = tuple(place[axis] for axis in axes)
        strides = [self.function.entries(axes[dim + 1 :]) for dim in range(len(axes))]
        pairs = list(zip(strides, indices, strict=True))
        base = " + ".join(f"{n} * {i.base}" if n > 1 else i.base for n, i in pairs if i.base)
        flat = Index(base, sum(stride * index.offset for stride, index in pairs))
        uses = frozenset().union(*(index.uses for index in indices))
        return Entry(array, indices, Index(f"{array}[{flat}]", 0, uses))

    def _is_partial(self, term: Term) -> bool:
        """Whether a term's nest may pass over some entries of its target."""
        sparse = any(entry.array in self.sparse for entry in term.entries)
        return sparse or bool(term.equal or term.within or term.flags)

    def _nest(self, target: Index, term: Term, looped: Axes, assigns: bool) -> list[str]:
        loops = _Loops({self.names[axis]: self.function.size(axis) for axis in looped}, term)
        headers = loops.headers([entry for entry in term.entries if entry.array in self.sparse])
        zero, one, times, add = self.arithmetic[1:]
        product = times.join(str(entry.value) for entry in term.entries) or one
        if assigns:
            return _nested(headers, [f"{target} = {product}"])
        # Inner loops that only sum do so in a register.
        inner = len(headers)
        while inner and headers[inner - 1].variable not in (None, *target.uses):
            inner -= 1
        if inner == len(headers):
            return _nested(headers, [add.format(target, product)])
        summing = _nested(headers[inner:], [add.format("total", product)])
        return _nested(headers[:inner], [f"total = {zero}", *summing, add.format(target, "total")])


class _Header(NamedTuple):
    """A line that leads up to a nest's statement. It loops over `variable`, if it has one."""

    line: str
    variable: str | None = None


class _Loops:
    """The loops that visit just those places where a term's conditions hold."""

    def __init__(self, sizes: dict[str, int], term: Term) -> None:
        self.free = {name: range(size) for name, size in sizes.items()}
        self.solved: dict[str, Index] = {}
        self.tests = [Index(flag) for flag in term.flags]
        for index, size in term.within:
            self._bound(index, 0, size)
        for pair in sorted(term.equal, key=lambda pair: bool(pair[1].base)):
            self._equate(*pair)

    def headers(self, sparse: list[Entry]) -> list[_Header]:
        """Every line comes as far out as the variables that it reads allow."""
        headers, known = list[_Header](), set[str]()

        def catch_up() -> None:
            for name, value in self.solved.items():
                if name not in known and value.uses <= known:
                    headers.append(_Header(f"{name} = {value}"))
                    known.add(name)
                    return catch_up()
            ready = [test for test in self.tests if test.uses <= known]
            self.tests = [test for test in self.tests if test not in ready]
            if ready:
                headers.append(_Header(f"if {' and '.join(dict.fromkeys(map(str, ready)))}:"))
            return None

        catch_up()
        for entry in filter(self._can_list, sparse):
            headers += self._listed(entry)
            known |= entry.value.uses
            catch_up()
        for name, span in sorted(self.free.items(), key=lambda item: len(item[1]) > 1):
            ends = join([span.start] * bool(span.start) + [span.stop])
            loop = _Header(f"for {name} in range({ends}):", name)
            headers.append(_Header(f"{name} = {span.start}") if len(span) == 1 else loop)
            known.add(name)
            catch_up()
        return headers

    def _bound(self, index: Index, low: int, high: int) -> None:
        if index.base in self.free:
            span = self.free[index.base]
            start, stop = low - index.offset, high - index.offset
            self.free[index.base] = range(max(span.start, start), min(span.stop, stop))
        elif index.base or not low <= index.offset < high:
            self.tests.append(Index(f"{low} <= {index} < {high}", 0, index.uses))

    def _equate(self, index: Index, value: Index) -> None:
        """Solve for a loop variable if that is possible, and else test."""
        if not value.base:
            self._bound(index, value.offset, value.offset + 1)
        elif index.base in self.free and not value.uses & {index.base, *self.solved}:
            span = self.free.pop(index.base)
            self.solved[index.base] = value + -index.offset
            self._bound(Index(index.base, 0, index.uses), span.start, span.stop)
        else:
            self.tests.append(Index(f"{index} == {value}", 0, index.uses | value.uses))

    def _can_list(self, entry: Entry) -> bool:
        """Whether each index of an entry is a loop variable of its own."""
        names = {index.base for index in entry.indices}
        return len(names) == len(entry.indices) and all(
            len(self.free.get(n, ())) > 1 for n in names
        )

    def _listed(self, entry: Entry) -> list[_Header]:
        """One loop over a table's non-zero entries, in place of one for each of its axes."""
        listed, width = f"nonzero_{entry.array}", len(entry.indices)
        counter = f"n_{entry.array}"
        headers = [_Header(f"for {counter} in range({listed}[0]):")]
        for dim, index in enumerate(entry.indices):
            value = Index(f"{listed}[{width} * {counter} + {1 + dim}]", -index.offset)
            headers.append(_Header(f"{index.base} = {value}"))
            span = self.free.pop(index.base)
            self._bound(Index(index.base, 0, index.uses), span.start, span.stop)
        return headers


def _nested(headers: list[_Header], statements: list[str]) -> list[str]:
    for line, _ in reversed(headers):
        statements = [line, *(indent(statements) if line.endswith(":") else statements)]
    return statements
