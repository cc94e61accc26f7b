"""The optimisations. Each fires on declared structure, and none changes a result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from dbnkit.errors import DeclarationError
from dbnkit.network.dbn import DBN
from dbnkit.network.factors import Pattern
from dbnkit.network.variables import Variable

PASSES = {
    "collapse": "a run over which observed values hold every hidden variable is one step",
    "sparse": "holds, countdowns, functions and tables of mostly zeros cost their other entries",
    "matmul": "a shared table is applied as a matrix product, where its entries make that exact",
    "scale": "a compiled loop skips the logs, where it can show that nothing was lost",
    "moments": "normal densities come from second moments, where those keep ten digits",
    "scan": "in torch, a long sequence is cut into blocks that run side by side",
}


def choose_passes(passes: Iterable[str] | None, collapse: bool) -> frozenset[str]:
    chosen = frozenset(
        PASSES if passes is None else [passes] if isinstance(passes, str) else passes
    )
    if unknown := chosen - PASSES.keys():
        raise DeclarationError(f"There is no pass {min(unknown)!r}. Choose from {list(PASSES)}.")
    return chosen if collapse else chosen - {"collapse"}


def collapsing_gates(net: DBN, pattern: Pattern) -> tuple[Variable, ...]:
    """The observed gates between whose ends no latent variable can change, if there are such.

    Within such a run the transition is the identity, so the other factors' logs simply add up.
    That needs each of them to depend on the current latent state alone.
    """
    gates = []
    for cpd in net:
        if cpd.child in pattern.sizes:
            if cpd.until is None or cpd.until in pattern.sizes or cpd.order > 1:
                return ()
            gates.append(cpd.until)
        elif any(ref.lag for ref in pattern.axes(*cpd.parents)):
            return ()
    return () if pattern.causal or pattern.reach else tuple(dict.fromkeys(gates))


def collapse(pattern: Pattern, gates: tuple[Variable, ...]) -> Pattern:
    """The pattern of a whole run. With one gate, every row starts where it ran out."""
    return replace(pattern, assumed=((gates[0], True),)) if len(gates) == 1 else pattern
