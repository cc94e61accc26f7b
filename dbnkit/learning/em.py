"""Expectation-maximisation, with restarts and a report of how it went."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dbnkit.cpds.base import CPD
from dbnkit.cpds.slots import Slot
from dbnkit.errors import DbnkitWarning
from dbnkit.learning.corpus import Corpus, summarise
from dbnkit.learning.initialise import excerpt, initialise
from dbnkit.learning.steps import Statistics, learners, log_prior, maximize
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import length
from dbnkit.network.values import Columns
from dbnkit.runtime.engine import Engine

Stop = Literal["converged", "max_iter", "decreased"]

_REASONS = {
    "converged": "the objective's gain per step fell below tol",
    "max_iter": "the iterations ran out before it converged",
    "decreased": "the objective fell, so the iteration before was kept; check custom M-steps",
}


@dataclass(frozen=True, repr=False)
class FitReport:
    """How a fit went, for the start that was kept.

    Attributes:
        history: The objective after each iteration: the log-likelihood plus the log-prior.
        stop: Why it ended: "converged", "max_iter" or "decreased".
        log_likelihood: That of all the data, under the fitted parameters.
        starts: The final objective of each start.
        diagnostics: Figures by variable: a VAR's `spectral_radius`, a hidden counter's
            `tail_mass`.
    """

    history: list[float]
    stop: Stop
    log_likelihood: float
    starts: list[float]
    diagnostics: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.stop == "converged"

    def rows(self) -> list[tuple[str, str]]:
        """The report as a table of two columns."""
        figures = [
            (f"{name} {figure.replace('_', ' ')}", f"{values.min():.4g} to {values.max():.4g}")
            for name, found in self.diagnostics.items()
            for figure, values in found.items()
        ]
        return [
            ("stop", f"{self.stop}: {_REASONS[self.stop]}"),
            ("iterations", str(len(self.history))),
            ("log-likelihood", f"{self.log_likelihood:,.4f}"),
            ("starts", ", ".join(f"{objective:,.2f}" for objective in self.starts)),
            *figures,
        ]

    def __repr__(self) -> str:
        width = max(len(key) for key, _ in self.rows())
        return "\n".join(f"{key:<{width}}  {text}" for key, text in self.rows())


def fit(
    engine: Engine,
    sequences: list[Columns],
    ids: list[str],
    max_iter: int,
    tol: float | None,
    restarts: int,
    progress: bool | None,
) -> FitReport:
    """Fit in place. If that fails, the parameters are left as they were."""
    net = engine.net
    engine.place()
    undo = snapshot(net)
    hidden = None if progress is None else not progress
    try:
        with tqdm(total=max_iter * restarts, desc="EM", disable=hidden, leave=False) as bar:
            report, statistics = _fit(engine, sequences, ids, max_iter, tol, restarts, bar)
    except Exception:
        undo()
        raise
    for slot in net.modules():
        if isinstance(slot, Slot) and slot.raw.requires_grad:
            slot.placeholder = None
    with torch.no_grad():
        for cpd, summed in statistics.items():
            for concern in cpd.concerns(summed):
                warnings.warn(concern, DbnkitWarning, stacklevel=3)
        figures = {cpd.child.name: cpd.diagnostics() for cpd in net}
    return replace(report, diagnostics={name: found for name, found in figures.items() if found})


def snapshot(net: DBN) -> Callable[[], None]:
    """Remember every parameter and buffer. The result puts them back."""
    parameters = [(parameter, parameter.detach().clone()) for parameter in net.parameters()]
    buffers = [
        (module, name, buffer.clone())
        for module in net.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]

    @torch.no_grad()
    def restore() -> None:
        for parameter, value in parameters:
            parameter.copy_(value)
        for module, name, value in buffers:
            setattr(module, name, value.clone())

    return restore


def _fit(
    engine: Engine,
    sequences: list[Columns],
    ids: list[str],
    max_iter: int,
    tol: float | None,
    restarts: int,
    bar: tqdm,
) -> tuple[FitReport, Statistics]:
    net, steps = engine.net, sum(map(length, sequences))
    summary = summarise(net, sequences, engine.device)
    with torch.no_grad():
        for cpd in net.modules():
            if isinstance(cpd, CPD):
                cpd.adapt(summary)
    corpus = Corpus(engine, sequences, ids)
    observed = corpus.observed_statistics()
    maximize(observed)
    corpus.settle(set(observed))
    cpds = [cpd for cpd in learners(net) if cpd not in observed]

    reset, runs = snapshot(net), []
    for attempt in range(restarts):
        reset()
        initialise(engine, excerpt(sequences), cpds, attempt)
        report, statistics = _climb(corpus, cpds, max_iter, tol, steps, bar)
        runs.append((report, statistics, snapshot(net)))
        bar.update(max_iter - len(report.history))
    report, statistics, restore = max(runs, key=lambda run: run[0].starts[0])
    restore()
    return replace(report, starts=[run[0].starts[0] for run in runs]), observed | statistics


def _climb(
    corpus: Corpus, cpds: list[CPD], max_iter: int, tol: float | None, steps: int, bar: tqdm
) -> tuple[FitReport, Statistics]:
    net = corpus.engine.net
    rounding = 1e-9 if corpus.engine.dtype == torch.float64 else 1e-5
    log_likelihood, statistics = corpus.expect(cpds)
    objective = log_likelihood + log_prior(net)
    history: list[float] = []
    stop: Stop = "max_iter"
    while len(history) < max_iter and stop == "max_iter":
        undo = snapshot(net)
        maximize(statistics)
        reached, following = corpus.expect(cpds if len(history) + 1 < max_iter else [])
        history.append(reached + log_prior(net))
        gain = history[-1] - objective
        bar.set_postfix_str(f"objective {history[-1]:,.2f}", refresh=False)
        bar.update()
        if not gain >= -rounding * (abs(objective) + steps):
            undo()
            stop = "decreased"
            break
        if tol is not None and gain <= tol * steps and len(history) > 1:
            stop = "converged"
        log_likelihood, objective, statistics = reached, history[-1], following or statistics
    return FitReport(history, stop, log_likelihood, [objective]), statistics
