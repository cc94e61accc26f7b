"""Expectation-maximisation, with restarts and a report of how it went."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor
from tqdm import tqdm

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.cpds.slots import Slot
from dbnkit.display import TwoColumns
from dbnkit.errors import DbnkitWarning, DeclarationError
from dbnkit.learning.corpus import Corpus
from dbnkit.learning.initialise import excerpt, initialise
from dbnkit.learning.remote import RemoteCorpus
from dbnkit.learning.steps import Statistics, learners, maximize
from dbnkit.network.dbn import DBN
from dbnkit.network.values import Columns
from dbnkit.runtime.engine import Engine

if TYPE_CHECKING:
    from distributed import Client

    from dbnkit.learning.checkpoint import Checkpoint

Stop = Literal["converged", "max_iter", "decreased"]

_REASONS = {
    "converged": "the objective's gain per step fell below tol",
    "max_iter": "the iterations ran out before it converged",
    "decreased": "the objective fell, so the iteration before was kept; check custom M-steps",
}


@dataclass(frozen=True, repr=False)
class FitReport(TwoColumns):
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
    undo = snapshot(net)
    hidden = None if progress is None else not progress
    given = engine, sequences, ids
    corpus = Corpus(*given) if client is None else RemoteCorpus(*given, client)
    try:
        with tqdm(total=max_iter * restarts, desc="EM", disable=hidden, leave=False) as bar:
            report, statistics = _Fit(corpus, max_iter, tol, checkpoint, bar).best_of(restarts)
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


@dataclass
class Start:
    """One start of EM, as far as it has come. `stop` is None until it ends."""

    history: list[float] = field(default_factory=list)
    stop: Stop | None = None


class _Fit:
    """One call of `fit`: what its starts have in common."""

    def __init__(
        self,
        corpus: Corpus | RemoteCorpus,
        max_iter: int,
        tol: float | None,
        checkpoint: Checkpoint | None,
        bar: tqdm,
    ) -> None:
        self.corpus, self.net = corpus, corpus.engine.net
        self.max_iter, self.tol, self.checkpoint, self.bar = max_iter, tol, checkpoint, bar
        resumed = checkpoint is not None and checkpoint.open(corpus.checksum())
        tally = corpus.tally()
        self.steps, summary = tally.steps, tally.summary(self.net, corpus.engine.device)
        with torch.no_grad():
            for cpd in self.net.modules():
                if isinstance(cpd, CPD) and not resumed:
                    cpd.adapt(summary)
        found = corpus.observed_statistics()
        self.observed = {cpd: summed for cpd, summed in found.items() if summed is not None}
        if not resumed:
            maximize(self.observed)
        self.cpds = [cpd for cpd in learners(self.net) if cpd not in self.observed]

    def best_of(self, restarts: int) -> tuple[FitReport, Statistics]:
        reset, runs = snapshot(self.net), []
        for attempt in range(restarts):
            reset()
            start = self.checkpoint.enter(attempt) if self.checkpoint else None
            if start is None:
                start, sample = Start(), excerpt(self.corpus.sequences)
                initialise(self.corpus.engine, sample, self.cpds, attempt)
            self.bar.update(len(start.history))
            runs.append((*self._climb(attempt, start), snapshot(self.net)))
            self.bar.update(self.max_iter - len(start.history))
        report, statistics, restore = max(runs, key=lambda run: run[0].starts[0])
        restore()
        starts = [run[0].starts[0] for run in runs]
        return replace(report, starts=starts), self.observed | statistics

    @parameters_fixed()
    def _expect(self, wanted: list[CPD], settled: list[CPD]) -> tuple[float, float, Statistics]:
        log_likelihood, statistics = self.corpus.expect(wanted, settled)
        prior = sum(float(cpd.log_prior()) for cpd in (*settled, *self.cpds))
        return log_likelihood, log_likelihood + prior, statistics

    def _climb(self, attempt: int, start: Start) -> tuple[FitReport, Statistics]:
        net, history, settled = self.net, start.history, list(self.observed)
        rounding = 1e-9 if self.corpus.engine.dtype == torch.float64 else 1e-5
        log_likelihood, objective, statistics = self._expect(self.cpds, settled)
        while len(history) < self.max_iter and not start.stop:
            if self.checkpoint:
                self.checkpoint.note(attempt, start)
            undo = snapshot(net)
            maximize(statistics)
            wanted = self.cpds if len(history) + 1 < self.max_iter else []
            reached, with_prior, following = self._expect(wanted, settled)
            history.append(with_prior)
            gain = history[-1] - objective
            self.bar.set_postfix_str(f"objective {history[-1]:,.2f}", refresh=False)
            self.bar.update()
            if not gain >= -rounding * (abs(objective) + self.steps):
                undo()
                start.stop = "decreased"
                break
            if self.tol is not None and gain <= self.tol * self.steps and len(history) > 1:
                start.stop = "converged"
            log_likelihood, objective, statistics = reached, history[-1], following or statistics
        start.stop = start.stop or "max_iter"
        if self.checkpoint:
            self.checkpoint.note(attempt, start)
        return FitReport(history, start.stop, log_likelihood, [objective]), statistics
