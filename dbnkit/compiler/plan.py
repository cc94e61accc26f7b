"""What a compiled model will do and what it will cost, known before anything is allocated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import networkx as nx

from dbnkit.compiler.gaussian import StateSpace
from dbnkit.compiler.graphs import Elimination, junction_tree, moral_graph, triangulate
from dbnkit.compiler.operations import MatMul
from dbnkit.compiler.passes import PASSES
from dbnkit.compiler.program import Program, braces
from dbnkit.compiler.step import Step
from dbnkit.display import TwoColumns
from dbnkit.network.factors import Axes, Table

REFERENCE_STEPS = 1000


@dataclass(frozen=True, repr=False)
class Plan(TwoColumns):
    """The junction tree of one step, the passes that apply, and the cost. Print it.

    Attributes:
        interface: The hidden variables that a message carries from one step to the next.
        cliques: The variables of each clique, such as `("phase[t-1]", "phase[t]")`.
        separators: For each edge of the tree, the positions of its cliques and what they share.
        passes: The optimisations that this network's structure allows.
        operations: Multiply-adds of one forward step of one sequence, densities aside.
        peak_bytes: The largest tensor of that step.
        message_bytes: One message.
        backends: For each kind of job, which back end runs its loop over time, and why.
        gaussian_interface: The continuous part of the interface, which is carried as a normal.
        approximations: What is not exact. It is empty unless hidden discrete and hidden continuous
            variables depend on each other.
    """

    interface: tuple[str, ...]
    cliques: tuple[tuple[str, ...], ...]
    separators: tuple[tuple[int, int, tuple[str, ...]], ...]
    passes: tuple[str, ...]
    operations: int
    peak_bytes: int
    message_bytes: int
    backends: tuple[tuple[str, str], ...] = ()
    gaussian_interface: tuple[str, ...] = ()
    approximations: tuple[str, ...] = ()

    def rows(self) -> list[tuple[str, str]]:
        """The plan as a table of two columns."""
        unit = "run" if "collapse" in self.passes else "step"
        return [
            ("interface", braces(self.interface)),
            *self._gaussian_rows(),
            *((f"clique {i}", braces(clique)) for i, clique in enumerate(self.cliques)),
            *((f"separator {i}-{j}", braces(shared)) for i, j, shared in self.separators),
            *((f"pass {name}", PASSES[name]) for name in self.passes),
            (f"cost per {unit}", f"{self.operations:,} multiply-adds"),
            ("largest tensor", f"{self.peak_bytes:,} bytes for each sequence"),
            ("message", f"{self.message_bytes:,} bytes for each sequence"),
            *((f"back end: {job}", choice) for job, choice in self.backends),
        ]

    def _gaussian_rows(self) -> list[tuple[str, str]]:
        if not (self.gaussian_interface or self.approximations):
            return []
        verdicts = [("approximate", each) for each in self.approximations]
        return [
            ("Gaussian interface", braces(self.gaussian_interface)),
            *(verdicts or [("inference", "exact, by the Kalman filter and smoother")]),
        ]


def step_graph(step: Step) -> nx.Graph:
    """The moral graph of a step's latent variables, in which each interface is complete."""
    scopes = [step.incoming, step.outgoing, *(factor.axes for factor in step.factors)]
    return moral_graph(step.axes, scopes)


def step_eliminations(step: Step) -> list[Elimination]:
    return triangulate(step_graph(step), step.pattern.size)


def named_tree(step: Step) -> nx.Graph:
    """The junction tree with frozen sets of names for nodes, and a `separator` on each edge."""
    tree, named = junction_tree(step_eliminations(step)), nx.Graph()
    for clique in tree:
        entries = math.prod(step.shape(clique))
        named.add_node(frozenset(_names(clique)), variables=_names(clique), entries=entries)
    for first, second, shared in tree.edges(data="separator"):
        ends = frozenset(_names(first)), frozenset(_names(second))
        named.add_edge(*ends, separator=frozenset(_names(shared)), variables=_names(shared))
    return named


def make_plan(
    program: Program,
    structural: set[str],
    itemsize: int,
    backends: dict[str, str],
    space: StateSpace | None = None,
) -> Plan:
    """Describe a steady step. `structural` names the passes that other parts decided on."""
    step = space.with_gaussian_clique(program.step) if space else program.step
    tree = named_tree(step)
    cliques = list(tree)
    fired = set(structural)
    if any(not isinstance(factor, Table) for factor in step.factors):
        fired.add("sparse")
    if any(isinstance(op, MatMul) for op in program.forward.ops):
        fired.add("matmul")
    plan = Plan(
        interface=_names(step.outgoing),
        cliques=tuple(tree.nodes[clique]["variables"] for clique in cliques),
        separators=tuple(
            (cliques.index(a), cliques.index(b), shared)
            for a, b, shared in tree.edges(data="variables")
        ),
        passes=tuple(name for name in PASSES if name in fired & program.passes),
        operations=program.forward.operations,
        peak_bytes=program.forward.largest[0] * itemsize,
        message_bytes=math.prod(program.outgoing) * itemsize,
        backends=tuple(backends.items()),
    )
    return _with_kalman(plan, space, step) if space else plan


def _with_kalman(plan: Plan, space: StateSpace, step: Step) -> Plan:
    """Add a Kalman step for each pair of regimes, and a normal for each regime, in float64."""
    regimes, n, m = step.pattern.regimes, space.size, space.channels
    return replace(
        plan,
        operations=plan.operations + regimes**2 * (2 * n**3 + 4 * m * n**2) + regimes * m**2 // 2,
        peak_bytes=max(plan.peak_bytes, 8 * (regimes * max(n, m)) ** 2),
        message_bytes=plan.message_bytes + 8 * regimes * (n + n**2),
        gaussian_interface=_names(tuple(ref for ref in step.outgoing if ref.continuous)),
        approximations=space.approximations(step.pattern.sizes),
    )


def _names(axes: Axes) -> tuple[str, ...]:
    return tuple(map(repr, axes))
