"""One call of `fit`: several starts of EM, when each stops, and which is kept."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from tqdm import tqdm

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.errors import DbnkitWarning, DeclarationError
from dbnkit.learning.distributed import DistributedTrainingSet
from dbnkit.learning.em import Estimate, Statistics, iterate, learners, m_step
from dbnkit.learning.initialise import excerpt, initialise
from dbnkit.learning.report import FitReport, Start, Stop
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network.values import Columns
from dbnkit.runtime.engine import Engine

if TYPE_CHECKING:
    from distributed import Client

    from dbnkit.learning.checkpoint import Checkpoint


def fit(
    engine: Engine,
    sequences: Sequence[Columns],
    ids: list[str],
    max_iter: int,
    tol: float | None,
    restarts: int,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    client: Client | None = None,
) -> FitReport:
    """Fit in place. If that fails, the parameters are left as they were."""
    if engine.device.type == "meta":
        raise DeclarationError("The device 'meta' holds no values to fit. Try device='cpu'.")
    if torch.is_inference_mode_enabled():
        raise DeclarationError(
            "A fit needs gradients, which torch.inference_mode() rules out. Declare and fit the "
            "model outside it, or use torch.no_grad()."
        )
    net = engine.net
    engine.place()
    before = Snapshot(net)
    hidden = None if progress is None else not progress
    given = engine, sequences, ids
    training_set = TrainingSet(*given) if client is None else DistributedTrainingSet(*given, client)
    try:
        with tqdm(total=max_iter * restarts, desc="EM", disable=hidden, leave=False) as bar:
            report, statistics = _Fit(training_set, max_iter, tol, checkpoint, bar).best_of(
                restarts
            )
    except Exception:
        before.restore(net)
        raise
    for parameter in net.modules():
        if isinstance(parameter, Constrained) and parameter.raw.requires_grad:
            parameter.placeholder = None
    with torch.no_grad():
        for cpd, summed in statistics.items():
            for concern in cpd.concerns(summed):
                warnings.warn(concern, DbnkitWarning, stacklevel=3)
        figures = {cpd.child.name: cpd.diagnostics() for cpd in net}
    return replace(report, diagnostics={name: found for name, found in figures.items() if found})


class _Fit:
    """One call of `fit`: what its starts have in common."""

    def __init__(
        self,
        training_set: TrainingSet | DistributedTrainingSet,
        max_iter: int,
        tol: float | None,
        checkpoint: Checkpoint | None,
        bar: tqdm,
    ) -> None:
        self.training_set, self.net = training_set, training_set.engine.net
        self.max_iter, self.tol, self.checkpoint, self.bar = max_iter, tol, checkpoint, bar
        resumed = checkpoint is not None and checkpoint.open(training_set.checksum())
        moments = training_set.moments()
        self.steps, summary = moments.steps, moments.summary(self.net, training_set.engine.device)
        with torch.no_grad():
            for cpd in self.net.modules():
                if isinstance(cpd, CPD) and not resumed:
                    cpd.adapt(summary)
        found = training_set.observed_statistics()
        self.observed = {cpd: summed for cpd, summed in found.items() if summed is not None}
        if not resumed:
            m_step(self.observed)
        training_set.fix(list(self.observed))
        self.cpds = [cpd for cpd in learners(self.net) if cpd not in self.observed]

    def best_of(self, restarts: int) -> tuple[FitReport, Statistics]:
        base, ends = Snapshot(self.net), []
        for attempt in range(restarts):
            base.restore(self.net)
            start = self.checkpoint.enter(attempt) if self.checkpoint else None
            if start is None:
                start, sample = Start(), excerpt(self.training_set.sequences)
                initialise(self.training_set.engine, sample, self.cpds, attempt)
            self.bar.update(len(start.history))
            ends.append((self._climb(attempt, start), start, Snapshot(self.net)))
            self.bar.update(self.max_iter - len(start.history))
        best, start, parameters = max(ends, key=lambda end: end[0].objective)
        parameters.restore(self.net)
        objectives = [estimate.objective for estimate, _, _ in ends]
        report = FitReport(start.history, start.stop or "max_iter", best.log_likelihood, objectives)
        return report, self.observed | best.statistics

    def _climb(self, attempt: int, start: Start) -> Estimate:
        """Run EM until the start stops. Returns the estimate at the parameters that are kept."""
        turns = 0 if start.stop else self.max_iter - len(start.history)
        estimates = iterate(self.training_set, self.cpds, list(self.observed), turns)
        kept = next(estimates)
        while not start.stop and len(start.history) < self.max_iter:
            if self.checkpoint:
                self.checkpoint.note(attempt, start)
            before, reached = Snapshot(self.net), next(estimates)
            start.history.append(reached.objective)
            start.stop = self._stop(kept.objective, start.history)
            self.bar.set_postfix_str(f"objective {reached.objective:,.2f}", refresh=False)
            self.bar.update()
            if start.stop == "decreased":
                before.restore(self.net)
            else:
                kept = reached._replace(statistics=reached.statistics or kept.statistics)
        start.stop = start.stop or "max_iter"
        if self.checkpoint:
            self.checkpoint.note(attempt, start)
        return kept

    def _stop(self, before: float, history: list[float]) -> Stop | None:
        rounding = 1e-9 if self.training_set.engine.dtype == torch.float64 else 1e-5
        if not (gain := history[-1] - before) >= -rounding * (abs(before) + self.steps):
            return "decreased"
        small = self.tol is not None and gain <= self.tol * self.steps
        return "converged" if small and len(history) > 1 else None
