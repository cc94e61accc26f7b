"""Ancestral sampling: the network run forwards, for many sequences at once.

Only variables that depend on each other's past need a loop over time. Any other is drawn for all
steps in one call, after its parents.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import networkx as nx
import torch
from torch import Tensor

from dbnkit.compiler.codegen import native
from dbnkit.compiler.codegen.simulation import Simulation, can_compile
from dbnkit.cpds.base import CPD
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.runs.sampling import complete_long_runs
from dbnkit.cpds.samplers import Sampler
from dbnkit.errors import DeclarationError
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Ref, Variable, is_derived
from dbnkit.runtime.backends import compiles_simulation
from dbnkit.runtime.engine import Engine


class Timeline(dict[Variable, Tensor]):
    """Each variable's `[steps, count, ...]` values. Row 0 stands for step `origin`."""

    def __init__(self, engine: Engine, origin: int, steps: int, count: int) -> None:
        super().__init__()
        self.origin, self.steps, self.count = origin, steps, count
        for variable in engine.net.variables.values():
            channels = [variable.size] if isinstance(variable, Continuous) else []
            dtype = torch.float64 if channels else torch.int64
            self[variable] = torch.zeros(steps, count, *channels, dtype=dtype, device=engine.device)

    def history(self, cpd: CPD, rows: range, ref: Ref) -> Tensor:
        """`[rows x count, ...]` of a parent. Its stand-in serves where it has no value."""
        if rows.start < ref.lag:
            return cpd.stand_in(ref).expand(self.count, *cpd.stand_in(ref).shape)
        values = self[ref.variable][rows.start - ref.lag : rows.stop - ref.lag].flatten(0, 1)
        return torch.where(values.isnan(), cpd.stand_in(ref), values) if ref.continuous else values


def simulate(engine: Engine, timeline: Timeline, start: int) -> dict[Variable, Tensor]:
    """Fill in a timeline from row `start` on. It holds the inputs, and the past before that row.

    Returns each variable's `[count, steps, ...]` new values.
    """
    for group in _groups(engine.net):
        _simulate_group(engine, group, timeline, start)
    return {v: values[start:].transpose(0, 1).contiguous() for v, values in timeline.items()}


def _groups(net: DBN) -> Iterator[list[CPD]]:
    """The sets of CPDs that depend on each other, parents first."""
    graph: nx.DiGraph = nx.DiGraph()
    graph.add_nodes_from(net.variables.values())
    graph.add_edges_from((ref.variable, cpd.child) for cpd in net for ref in cpd.parents)
    groups, position = nx.condensation(graph), list(net.variables.values()).index
    members = nx.get_node_attributes(groups, "members")
    for group in nx.lexicographical_topological_sort(
        groups, lambda g: min(map(position, members[g]))
    ):
        if cpds := [cpd for cpd in net.ancestral() if cpd.child in members[group]]:
            yield cpds


def _simulate_group(engine: Engine, group: list[CPD], timeline: Timeline, start: int) -> None:
    steps, count = timeline.steps, timeline.count
    steady = {cpd.child: cpd.sampler(cpd.order, steps) for cpd in group}
    noise = {v: sampler.noise(steps, count).to(engine.device) for v, sampler in steady.items()}

    def draw(cpd: CPD, sampler: Sampler, rows: range) -> None:
        target = timeline[cpd.child][rows.start : rows.stop].flatten(0, 1)
        chance = noise[cpd.child][rows.start : rows.stop].flatten(0, 1)
        drawn = sampler.draw(partial(timeline.history, cpd, rows), chance)
        if drawn.shape != target.shape:
            raise DeclarationError(
                f"{cpd!r}: sample returned shape {list(drawn.shape)}; it must be "
                f"{list(target.shape)}."
            )
        target.copy_(drawn)

    if (child := group[0].child).static:  # it has no past, and so is alone in its group
        if not start:
            draw(group[0], steady[child], range(1))
        timeline[child][:] = timeline[child][max(start - 1, 0)].clone()
        return

    rest = range(min(start + max(cpd.order for cpd in group), steps), steps)
    for row in range(start, rest.start):
        for cpd in group:
            time = timeline.origin + row
            sampler = cpd.sampler(time, steps) if time < cpd.order else steady[cpd.child]
            draw(cpd, sampler, range(row, row + 1))

    if not any(ref.variable in steady for cpd in group for ref in cpd.parents):
        for cpd in group if rest else ():
            draw(cpd, steady[cpd.child], rest)
    elif (
        all(map(can_compile, steady.values()))
        and compiles_simulation(engine.backend, engine.device, len(rest) * len(group))
        and not any(timeline[v][start:].isnan().any() for cpd in group for v, _ in cpd.parents)
    ):
        loop = Simulation(steady, timeline, noise)
        native.run(loop.source, rest.start, rest.stop, count, *loop.arrays)
    else:
        for row in rest:
            for cpd in group:
                draw(cpd, steady[cpd.child], range(row, row + 1))

    for cpd in group:
        if isinstance(cpd, Countdown) and is_derived(cpd.child):
            parents = [timeline[ref.variable] for ref in cpd.given]
            complete_long_runs(cpd, steady[cpd.child], timeline[cpd.child], parents, start)
