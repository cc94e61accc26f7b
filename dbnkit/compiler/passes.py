"""The optimisations. Each fires on declared structure, and none changes a result."""

from __future__ import annotations

from collections.abc import Iterable

from dbnkit.errors import DeclarationError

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
