"""The order of work: messages towards the root of a junction tree, and contractions by cost.

Every function of a step is the same computation, "multiply these factors and sum out all but
these axes", with other messages coming in and other axes kept.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import TypeVar

import networkx as nx

from dbnkit.compiler import operations as ops
from dbnkit.compiler.graphs import junction_tree, moral_graph, triangulate
from dbnkit.compiler.operations import Op, union, without
from dbnkit.compiler.step import Step
from dbnkit.compiler.text import identifier, labels
from dbnkit.network.factors import Axes, Cases, Factor, Link, Lookup, Pin, Table, tables_in
from dbnkit.network.variables import Ref

Operand = Op | Pin | Link | Lookup | Cases
Kind = TypeVar("Kind", bound=Op)


class Scheduler:
    """Makes the operations of one function. One that is asked for twice is made once."""

    def __init__(self, step: Step, passes: frozenset[str]) -> None:
        self.step, self.passes = step, passes
        self._made: dict[tuple, Op] = {}
        self._notes: dict[Op, str] = {}
        self._note = ""

    def given(self, table: Table) -> ops.Given:
        return self._add(ops.Given(table))

    def marginal(self, factors: Sequence[Factor | Op], keep: Axes) -> Op:
        """The product of the factors, with every axis outside `keep` summed out."""
        return self._product(self._collect(factors, keep, pooled=False))

    def counts(self, messages: Sequence[Op], table: Table) -> Op:
        """The expected count of each entry of one of the step's tables, given alpha and beta.

        It is the marginal over the table's axes, in the cases in which the table takes part.
        For a shared table it is summed over the rows.
        """
        others = [*messages, *self._beside(table, self.step.factors)]
        if not table.shared:
            return self.marginal([*others, table], table.axes)
        first, *rest = self._collect(others, table.axes, pooled=True)
        other = self._product(rest)
        over = without(union(first, other), table.axes)
        return self._add(ops.Counts(first, over, other, self.given(table)))

    def sum_out(self, value: Op, over: Iterable[Ref]) -> Op:
        over = without(value.axes, without(value.axes, over))
        return self._add(ops.Sum(value, over)) if over else value

    def needed_for(self, results: Iterable[Op]) -> dict[Op, str]:
        """The operations behind `results`, in order, each with its place in the schedule."""
        needed = set(results)
        for op in reversed(self._notes):
            if op in needed:
                needed.update(op.inputs)
        made = (op for op in self._notes if op in needed and not isinstance(op, ops.Given))
        return {op: self._notes[op] for op in made}

    def _collect(self, factors: Sequence[Factor | Op], keep: Axes, pooled: bool) -> list[Op]:
        """Pass messages to the smallest clique that holds `keep`. Returns what is left there."""
        graph = moral_graph(self.step.axes, [keep, *(factor.axes for factor in factors)])
        tree = junction_tree(triangulate(graph, self.step.pattern.size))
        root = min((c for c in tree if set(keep) <= set(c)), key=self._entries)
        outward = nx.bfs_tree(tree, root)
        # A factor waits in the clique nearest the root, where its axes are summed out.
        waiting: dict[Axes, list[Operand]] = {clique: [] for clique in outward}
        for factor in self._operands(factors):
            next(waiting[c] for c in outward if set(factor.axes) <= set(c)).append(factor)

        for clique in nx.dfs_postorder_nodes(outward, root):
            parent = next(outward.predecessors(clique), None)
            kept = keep if parent is None else tree.edges[clique, parent]["separator"]
            gone = labels(without(clique, kept)) or "nothing"
            self._note = f"clique {{{labels(clique)}}}: sum out {gone}"
            if parent is not None:
                waiting[parent].insert(0, self._contract(waiting[clique], set(kept)))

        values = self._densify(waiting[root], set(keep))
        if not pooled:
            return self._eliminate(values, set(keep))
        # An axis that joins two messages is cheaper to sum out together with the rows.
        values = self._absorb(values)
        uses = Counter(axis for value in values if value.batched for axis in value.axes)
        joining = {axis for axis, count in uses.items() if count > 1}
        return self._absorb(self._eliminate(values, joining.union(keep)))

    def _contract(self, operands: list[Operand], keep: set[Ref]) -> Op:
        return self._product(self._eliminate(self._densify(operands, keep), keep))

    def _densify(self, operands: list[Operand], keep: set[Ref]) -> list[Op]:
        """Use up the sparse operands. The dense ones that are left have the same marginal."""
        for operand in operands:
            if isinstance(operand, Cases):
                others = [other for other in operands if other is not operand]
                return self._densify(self._split(operand, others, keep), keep)
        # A known state goes last, or it would have a link written out in full to gather from.
        for position, operand in sorted(enumerate(operands), key=lambda pair: _is_known(pair[1])):
            others = [*operands[:position], *operands[position + 1 :]]
            if "sparse" in self.passes and (simpler := self._substitute(operand, others, keep)):
                return self._densify(simpler, keep)
        return [self._dense(operand) for operand in operands]

    def _split(self, cases: Cases, others: list[Operand], keep: set[Ref]) -> list[Operand]:
        """Contract each case on its own, so that its selects and shifts stay sparse."""
        inside = [other for other in others if not keep.issuperset(other.axes)]
        after = [other for other in others if keep.issuperset(other.axes)]
        sparse = [other for other in inside if not isinstance(other, Op)]
        inside = [*self._absorb([other for other in inside if isinstance(other, Op)]), *sparse]
        subject, results = identifier(cases.subject.name), []
        for title, case in zip(cases.titles, (cases.first, cases.second), strict=True):
            self._note = f"if {subject} {title}"
            results.append(self._contract([*inside, *self._operands(case)], keep))
        self._note = f"whether {subject} {' or '.join(cases.titles)}"
        flag = self.given(cases.flag) if cases.flag else None
        return [self._add(ops.Either(results[0], results[1], flag)), *after]

    def _substitute(
        self, sparse: Operand, others: list[Operand], keep: set[Ref]
    ) -> list[Operand] | None:
        """Use up a sparse factor by solving it for an axis that is to be summed out."""
        for axis in () if isinstance(sparse, Op) else sparse.axes[::-1]:
            if axis in keep or not any(axis in other.axes for other in others):
                continue
            users = [self._dense(other) for other in others if axis in other.axes]
            rest = [other for other in others if axis not in other.axes]
            match sparse:
                case Pin(_, state):
                    return [*(self._add(ops.Take(user, axis, state)) for user in users), *rest]
                case Link(old, new, shift):
                    other, by = (new, shift) if axis == old else (old, -shift)
                    moved = (ops.Move(user, axis, other, by) for user in self._absorb(users))
                    return [*map(self._add, moved), *rest]
                case Lookup(child, table) if axis == child:
                    gathered = (ops.Gather(user, child, self.given(table)) for user in users)
                    return [*map(self._add, gathered), *rest]
                case Lookup(child, table) if not any(child in user.axes for user in users):
                    product = self._product(users)
                    over = without(product.axes, keep.union(*(other.axes for other in rest)))
                    return [self._add(ops.Scatter(product, over, child, self.given(table))), *rest]
        return None

    def _eliminate(self, values: list[Op], keep: set[Ref]) -> list[Op]:
        """Sum out one axis after another, always the one whose product is the smallest."""
        while doomed := [axis for value in values for axis in value.axes if axis not in keep]:
            axis = min(doomed, key=lambda a: self._entries(_scope(values, a)))
            bucket = [value for value in values if axis in value.axes]
            values = [value for value in values if axis not in value.axes]
            needed = keep.union(*(value.axes for value in values))
            values.insert(0, self._sum_product(bucket, needed))
        return values

    def _sum_product(self, bucket: list[Op], keep: set[Ref]) -> Op:
        shared = [value for value in bucket if not value.batched]
        batched = [value for value in bucket if value.batched]
        if not (shared and batched and "matmul" in self.passes):
            product = self._product(bucket)
            return self.sum_out(product, without(product.axes, keep))
        table, value = self._product(shared), self._product(batched)
        table = self.sum_out(table, without(table.axes, keep.union(value.axes)))
        value = self.sum_out(value, without(value.axes, keep.union(table.axes)))
        return self._add(ops.MatMul(value, without(value.axes, keep), table))

    def _product(self, values: list[Op]) -> Op:
        """Shared values first, so that their product is formed once; then from small to large."""
        factors = (value for value in values if not isinstance(value, ops.One))
        ranked = sorted(factors, key=lambda value: (value.batched, self._entries(value.axes)))
        return reduce(self._multiply, ranked) if ranked else self._add(ops.One())

    def _multiply(self, left: Op, right: Op) -> Op:
        return self._add(ops.Product(left, right))

    def _absorb(self, values: Sequence[Op]) -> list[Op]:
        """Multiply each value into a batched one that has all its axes."""
        hosts: list[Op] = []
        for value in sorted(values, key=lambda value: (-len(value.axes), not value.batched)):
            for index, host in enumerate(hosts):
                if host.batched and set(value.axes) <= set(host.axes):
                    hosts[index] = self._multiply(host, value)
                    break
            else:
                hosts.append(value)
        return hosts

    def _beside(self, table: Table, factors: Iterable[Factor]) -> list[Factor | Op]:
        """The factors by which `table` is multiplied: of any choice, only its own case."""
        found: list[Factor | Op] = []
        for factor in factors:
            if isinstance(factor, Cases) and table in tables_in(factor):
                first = any(table in tables_in(part) for part in factor.first)
                found += self._beside(table, factor.first if first else factor.second)
                if factor.flag:
                    found.append(self._add(ops.When(self.given(factor.flag), first)))
            elif factor is not table:
                found.append(factor)
        return found

    def _operands(self, factors: Iterable[Factor | Op]) -> list[Operand]:
        return [self.given(f) if isinstance(f, Table) else f for f in factors]

    def _dense(self, operand: Operand) -> Op:
        if isinstance(operand, Op):
            return operand
        assert not isinstance(operand, Cases)
        states = self.given(operand.states) if isinstance(operand, Lookup) else None
        return self._add(ops.Indicator(operand, states))

    def _add(self, op: Kind) -> Kind:
        made = self._made.setdefault(op.key, op)
        self._notes.setdefault(made, self._note)
        assert isinstance(made, type(op))
        return made

    def _entries(self, axes: Iterable[Ref]) -> int:
        return math.prod(map(self.step.pattern.size, axes))


def _is_known(operand: Operand) -> bool:
    return isinstance(operand, Lookup) and not operand.states.axes


def _scope(values: list[Op], axis: Ref) -> set[Ref]:
    return {other for value in values if axis in value.axes for other in value.axes}
