"""One step of a network: its factors, and the interface through which it meets its neighbours."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dbnkit.cpds.base import CPD
from dbnkit.cpds.filtered import Innovations
from dbnkit.cpds.potentials import Fixed, grid
from dbnkit.network.dbn import DBN
from dbnkit.network.factors import (
    Axes,
    Cases,
    Factor,
    Gated,
    Link,
    Pattern,
    Pin,
    Table,
    only_where,
    tables_in,
)
from dbnkit.network.observations import Rows
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import MISSING
from dbnkit.network.variables import Counter, Discrete, Ref, Variable, is_derived


@dataclass(frozen=True, eq=False)
class Step:
    """The one-and-a-half-slice model: a message over `incoming`, times `factors`, summed down to
    a message over `outgoing`.

    Attributes:
        axes: Every latent reference, oldest first and then as declared. All ties break this way.
        constants: Tables without a latent axis. They add to the likelihood and to nothing else.
    """

    pattern: Pattern
    axes: Axes
    incoming: Axes
    outgoing: Axes
    factors: tuple[Factor, ...]
    constants: tuple[Table, ...]

    @property
    def tables(self) -> list[Table]:
        """The arrays that the emitted functions take."""
        return [table for factor in self.factors for table in tables_in(factor)]

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(map(self.pattern.size, axes))


def build_step(net: DBN, pattern: Pattern) -> Step:
    """The step that every CPD takes part in."""
    pattern = replace(pattern, selectors=pattern.axes(*net.selectors))
    parts = [factor for cpd in net for factor in _factors(net, cpd, pattern)]
    if net.hidden_continuous:  # all that they and their children contribute is one table
        seen = (c.child for c in net.ancestral() if c.hidden_continuous and not c.child.hidden)
        subject = next((v for v in seen if Ref(v).continuous), net.hidden_continuous[0])
        parts.append(Innovations.table(subject, pattern))
    return _assemble(net, pattern, [*parts, *_all_evidence(pattern)])


def build_prediction(
    net: DBN, pattern: Pattern, targets: Iterable[Variable], known: tuple[Variable, ...] = ()
) -> Step:
    """The step when only its `known` variables are seen, cut down to those and to what `targets`
    depend on.

    Other discrete ancestors are summed over, observed or not. Inputs, continuous values and
    whether a run has just ended are taken as given.
    """
    unseen = (c.child for c in net if isinstance(c.child, Discrete) and c.child not in known)
    unseen = (variable for variable in unseen if not (variable.static and pattern.time))
    pattern = replace(
        pattern,
        predicted=tuple(v for v in unseen if v not in pattern.sizes),
        labelled=tuple(v for v in pattern.labelled if v in known),
    )
    needed = [*targets, *known, *(v for v in net.variables.values() if isinstance(v, Counter))]
    parts: dict[Variable, list[Factor | Gated]] = {}
    while needed:
        variable = needed.pop(0)
        if variable not in parts:
            parts[variable] = _factors(net, net[variable], pattern)
            step = _assemble(net, pattern, parts[variable])
            needed += [ref.variable for f in step.factors for ref in f.axes if not ref.lag]
    factors = [part for cpd in net for part in parts.get(cpd.child, ())]
    return _assemble(net, pattern, [*factors, *_all_evidence(pattern)])


def interface_depths(net: DBN, pattern: Pattern) -> dict[Variable, int]:
    """The forward interface: each latent variable with a child in a later step, and how many
    steps of its past a message must carry."""
    refs = [*pattern.reach, *(ref for cpd in net for ref in cpd.parents)]
    refs += [variable.prev for variable in pattern.sizes if variable.static]
    refs += [ref.earlier() for ref in net.selectors]
    depths = {v: max((lag for w, lag in refs if w == v), default=0) for v in pattern.sizes}
    return {variable: depth for variable, depth in depths.items() if depth}


def initial_slices(net: DBN, pattern: Pattern) -> int:
    """The number of first steps that differ from all later ones."""
    starts = [cpd.order for cpd in net if not Ref(cpd.child).continuous]
    starts += [1 for cpd in net if cpd.child.static]
    return max([*starts, *interface_depths(net, pattern).values()], default=0)


def collapsing_gates(net: DBN, pattern: Pattern) -> tuple[Variable, ...]:
    """The observed gates between whose ends no latent variable can change, if there are such.

    Within such a run the transition is the identity, so the other factors' logs simply add up.
    That needs each of them to depend on the current latent state alone.
    """
    gates = []
    for cpd in (cpd for cpd in net if not cpd.child.static):
        if cpd.child in pattern.sizes:
            if cpd.until is None or cpd.until in pattern.sizes or cpd.order > 1:
                return ()
            gates.append(cpd.until)
        elif any(ref.lag for ref in pattern.axes(*cpd.parents)):
            return ()
    stepwise = pattern.causal or pattern.reach or net.hidden_continuous
    return () if stepwise else tuple(dict.fromkeys(gates))


def collapse(pattern: Pattern, gates: tuple[Variable, ...]) -> Pattern:
    """The pattern of a whole run. With one gate, every row starts where it ran out."""
    return replace(pattern, assumed=((gates[0], True),)) if len(gates) == 1 else pattern


def _assemble(net: DBN, pattern: Pattern, parts: list[Factor | Gated]) -> Step:
    factors = _join_gates(parts, pattern)
    past = [
        Ref(variable, lag)
        for variable, depth in interface_depths(net, pattern).items()
        for lag in range(1, depth + 1)
    ]
    incoming = [ref for ref in past if ref.lag <= pattern.time]
    outgoing = [ref.earlier(-1) for ref in past if ref.lag <= pattern.time + 1]
    position = {variable: index for index, variable in enumerate(net.variables.values())}

    def ordered(refs: Iterable[Ref]) -> Axes:
        return tuple(sorted(set(refs), key=lambda ref: (-ref.lag, position[ref.variable])))

    return Step(
        pattern,
        axes=ordered([*incoming, *(axis for factor in factors for axis in factor.axes)]),
        incoming=ordered(incoming),
        outgoing=ordered(outgoing),
        factors=tuple(f for f in factors if f.axes),
        constants=tuple(f for f in factors if not f.axes and isinstance(f, Table)),
    )


def _factors(net: DBN, cpd: CPD, pattern: Pattern) -> list[Factor | Gated]:
    factors = cpd.factors(pattern)
    if cpd.child.static:  # it is drawn at the first step, and then held for ever
        kept: list[Factor | Gated] = [Link(v.prev, Ref(v)) for v in pattern.sizes if v == cpd.child]
        return kept if pattern.time else list(map(_once, factors))
    if pattern.time and is_derived(cpd.child) and cpd.child in pattern.sizes:
        factors.append(Gated(cpd.child, (_some_change(net, cpd.child, pattern),), ()))
    return factors


def _join_gates(parts: list[Factor | Gated], pattern: Pattern) -> list[Factor]:
    """Turn all that waits on one gate into a single two-way choice."""
    factors = [part for part in parts if not isinstance(part, Gated)]
    gated = [part for part in parts if isinstance(part, Gated)]
    for gate in dict.fromkeys(part.gate for part in gated):
        ran_out = tuple(f for part in gated if part.gate == gate for f in part.ran_out)
        running = tuple(f for part in gated if part.gate == gate for f in part.running)
        assumed = dict(pattern.assumed).get(gate)
        if assumed is not None:
            factors += ran_out if assumed else running
        elif gate not in pattern.sizes:
            factors.append(Cases(gate, ran_out, running, _flag(gate)))
        elif isinstance(gate, Discrete):
            ran_out, running = (Pin(gate.prev, 1), *ran_out), (Pin(gate.prev, 0), *running)
            factors.append(Cases(gate, ran_out, running))
        else:
            factors.append(Cases(gate, ran_out, running))
    return factors


def _flag(gate: Variable) -> Table:
    def bind(rows: Rows) -> Fixed:
        return Fixed(rows.to_rows(rows.tensor(rows.ran_out(gate).astype(np.int64))) > 0)

    return Table("ran_out", gate, (), bind, real=False)


def _once(factor: Factor | Gated) -> Factor:
    """A factor that counts at the first step alone, also where a row is a whole run."""
    return only_where(factor, lambda rows: rows.time == 0)


def _all_evidence(pattern: Pattern) -> list[Factor]:
    tables = (_evidence(v, pattern) for v in pattern.labelled if not (v.static and pattern.time))
    return [_once(table) if table.variable.static else table for table in tables]


def _evidence(variable: Variable, pattern: Pattern) -> Table:
    """The values that the data give for a latent variable, or their likelihoods."""
    ref, soft = Ref(variable), Ref(Likelihoods(variable))

    def bind(rows: Rows) -> Fixed:
        if soft.variable in rows.data.columns:
            return Fixed(rows.to_rows(rows.tensor(rows.read(soft).T).log()))
        rows = rows.where(rows.read(ref) != MISSING)
        return Fixed.allowing(rows, grid(ref, (ref,), pattern, rows) == rows.read(ref))

    return Table("seen", variable, (ref,), bind)


def _some_change(net: DBN, counter: Variable, pattern: Pattern) -> Table:
    """A run of an observed counter ends only where an observed variable that it holds changes."""
    pairs = [(held.prev, Ref(held)) for held in net.held_by(counter) if not held.hidden]
    axes = pattern.axes(*(ref for pair in pairs for ref in pair))
    shared = len(axes) == 2 * len(pairs)

    def bind(rows: Rows) -> Fixed:
        changed = np.array(False)
        for old, new in pairs:
            changed = changed | (grid(old, axes, pattern, rows) != grid(new, axes, pattern, rows))
        return Fixed(rows.tensor(changed).double().log())

    return Table("changed", counter, axes, bind, shared)
