"""One call of `fit`: several starts of EM, when each stops, and which is kept.

`_Fit.best_of` goes through the starts. For each, `_start` sets the starting values, as a rule by
the search in `search.py`, and `_climb` runs `em.iterate` from there.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from tqdm import tqdm

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.constrained import Constrained, as_tensor
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.errors import DataError, DbnkitWarning, DeclarationError
from dbnkit.learning.distributed import DistributedTrainingSet
from dbnkit.learning.em import Estimate, Method, Statistics, iterate, learners, m_step, next_or_undo
from dbnkit.learning.guesses import is_ordered
from dbnkit.learning.initialise import Initialiser, is_open
from dbnkit.learning.report import FitReport, Start
from dbnkit.learning.sampling import sample_of
from dbnkit.learning.search import SAME, Search
from dbnkit.learning.state_space import climbing
from dbnkit.learning.state_space.starts import StateInitialiser
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network.dbn import DBN
from dbnkit.network.values import Columns
from dbnkit.runtime.engine import Engine
from dbnkit.shards import Lazy

if TYPE_CHECKING:
    from distributed import Client

    from dbnkit.learning.checkpoint import Checkpoint


def fit(
    engine: Engine,
    sequences: Sequence[Columns],
    ids: list[str],
    max_iter: int,
    tol: float | None,
    restarts: int | None,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    client: Client | None = None,
    weights: Any = None,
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
    _warn_of_idle(net, sequences)
    before = Snapshot(net)
    hidden = None if progress is None else not progress
    whole = TrainingSet(engine, *_weighted(sequences, ids, weights))
    try:
        with tqdm(total=max_iter * (restarts or 1), desc="EM", disable=hidden, leave=False) as bar:
            job = _Fit(whole, client, max_iter, tol, checkpoint, bar)
            report, statistics = job.best_of(restarts)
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
    if restarts is None and report.converged and report.reached == 1 < len(report.starts):
        warnings.warn(
            f"Only one of {len(report.starts)} starts reached the best optimum, so there may be a "
            "better one. Try other seeds, a larger `max_iter`, or fewer states.",
            DbnkitWarning,
            stacklevel=3,
        )
    return replace(report, diagnostics={name: found for name, found in figures.items() if found})


def _warn_of_idle(net: DBN, sequences: Sequence[Columns]) -> None:
    """A hidden variable that is nobody's parent and has no labels is most likely a slip."""
    parents = {ref.variable for cpd in net for ref in cpd.parents if ref.variable != cpd.child}
    for variable in (v for v in net.hidden if v not in parents):
        if not any(variable in sequence for sequence in sequences):
            message = f"Nothing depends on {variable.name!r}, so it cannot be learned. Add it to "
            warnings.warn(message + "the `given` of another CPD.", DbnkitWarning, stacklevel=4)


def _weighted(
    sequences: Sequence[Columns], ids: list[str], given: Any
) -> tuple[Sequence[Columns], list[str], np.ndarray | None]:
    """The sequences that count for something, with their ids and their checked weights."""
    if given is None:
        return sequences, ids, None
    weights = as_tensor(given, "`weights`").numpy()
    if weights.shape != (len(ids),):
        raise DataError(
            f"`weights` has shape {list(weights.shape)}; it must be [{len(ids)}], one for each "
            "sequence."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise DataError("`weights` must be finite and 0 or more, and not all of them 0.")
    kept = np.flatnonzero(weights).tolist()
    taken = sequences.take(kept) if isinstance(sequences, Lazy) else [sequences[i] for i in kept]
    return taken, [ids[i] for i in kept], weights[kept]


class _Fit:
    """One call of `fit`: what its starts have in common."""

    def __init__(
        self,
        whole: TrainingSet,
        client: Client | None,
        max_iter: int,
        tol: float | None,
        checkpoint: Checkpoint | None,
        bar: tqdm,
    ) -> None:
        training_set = whole if client is None else DistributedTrainingSet(whole, client)
        self.whole, self.training_set, self.net = whole, training_set, whole.engine.net
        self.max_iter, self.tol, self.checkpoint, self.bar = max_iter, tol, checkpoint, bar
        resumed = checkpoint is not None and checkpoint.open(training_set.checksum())
        self.steps, self.moments = whole.steps, training_set.moments()
        summary = self.moments.summary(self.net, whole.engine.device)
        with torch.no_grad():
            for cpd in self.net.modules():
                if isinstance(cpd, CPD) and not resumed:
                    cpd.adapt(summary)
        # A CPD that sees nothing latent needs no iteration, so it is fitted here, once.
        found = training_set.observed_statistics()
        self.fitted_once = {cpd: summed for cpd, summed in found.items() if summed is not None}
        if not resumed:
            m_step(self.fitted_once)
        training_set.fix(list(self.fitted_once))
        self.cpds = [cpd for cpd in learners(self.net) if cpd not in self.fitted_once]
        self.method, self.approximations = "EM", tuple[str, ...]()
        self.iterate: Method = iterate
        if space := whole.engine.state_space:
            self.method, self.iterate = climbing.method(space, self.moments.unknown)
            self.approximations = space.approximations(self.moments.unknown)

    def best_of(self, restarts: int | None) -> tuple[FitReport, Statistics]:
        base, ends = Snapshot(self.net), []
        for attempt in range(restarts or 1):
            base.restore(self.net)
            start = self.checkpoint.enter(attempt) if self.checkpoint else None
            start = start or self._start(attempt, searching=restarts is None)
            self.bar.update(len(start.history))
            ends.append((self._climb(attempt, start), start, Snapshot(self.net)))
            self.bar.update(self.max_iter - len(start.history))
        best, start, parameters = max(ends, key=lambda end: end[0].objective)
        parameters.restore(self.net)
        objectives = [estimate.objective for estimate, _, _ in ends]
        objectives += [best.objective - shortfall * self.steps for shortfall in start.others]
        reached = sum(each >= best.objective - SAME * self.steps for each in objectives)
        stop = start.stop or "max_iter"
        report = FitReport(start.history, stop, best.log_likelihood, objectives, reached=reached)
        report = replace(report, method=self.method, approximations=self.approximations)
        return report, self.fitted_once | best.statistics

    def _start(self, attempt: int, searching: bool) -> Start:
        """Give the network its starting values."""
        if not is_open(self.cpds, afresh=attempt > 0):
            return Start()
        sample = sample_of(self.whole, self.moments.labelled, any(map(is_ordered, self.net)))
        sample.fix(list(self.fitted_once))
        blank, given, others = Snapshot(self.net), (sample, self.cpds, attempt > 0), []
        searching = searching and self.max_iter > 0
        initialiser = (
            StateInitialiser(*given, self.iterate, self.max_iter, searching)
            if self.net.hidden_continuous
            else Initialiser(*given)
        )
        try:
            if searching and initialiser.varies:
                others = Search(initialiser, self.max_iter, self.bar).run()
            else:
                initialiser.start(initialiser.guess(attempt))
            if searching and isinstance(initialiser, StateInitialiser):
                initialiser.polish()
        except KeyboardInterrupt:  # or the next fit would take a trial's values for chosen ones
            blank.restore(self.net)
            raise
        if searching and initialiser.varies and sample.steps < self.steps:
            initialiser.add_doubt()
        return Start(others=others)

    def _climb(self, attempt: int, start: Start) -> Estimate:
        """Run EM until the start stops. Returns the estimate at the parameters that are kept."""
        turns = 0 if start.stop else self.max_iter - len(start.history)
        estimates = self.iterate(self.training_set, self.cpds, list(self.fitted_once), turns)
        kept = next(estimates)
        rounding = 1e-9 if self.whole.engine.dtype == torch.float64 else 1e-5
        while not start.stop and len(start.history) < self.max_iter:
            if self.checkpoint:
                self.checkpoint.note(attempt, start)
            least = kept.objective - rounding * (abs(kept.objective) + self.steps)
            reached, fell = next_or_undo(estimates, self.net, least)
            start.history.append(reached.objective)
            self.bar.set_postfix_str(f"objective {reached.objective:,.2f}", refresh=False)
            self.bar.update()
            if fell:
                start.stop = "decreased"
                break
            gain = reached.objective - kept.objective
            if self.tol is not None and gain <= self.tol * self.steps and len(start.history) > 1:
                start.stop = "converged"
            kept = reached._replace(statistics=reached.statistics or kept.statistics)
        start.stop = start.stop or "max_iter"
        if self.checkpoint:
            self.checkpoint.note(attempt, start)
        return kept
