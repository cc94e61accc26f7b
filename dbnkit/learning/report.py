"""How a fit went."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from dbnkit.display import TwoColumns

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
        starts: The final objective of each start. A search that ran on a sample gives estimates.
        reached: How many of them ended at the best optimum, or within 0.001 nats a step of it.
        diagnostics: Figures by variable: a VAR's `spectral_radius`, a hidden counter's
            `tail_mass`.
        method: "EM", or "BFGS" where a noise of zero or a stationary start rules EM out.
        approximations: What was not exact, as in the plan. If there are any, the log-likelihood is
            the filter's approximation of it, and no bound.
    """

    history: list[float]
    stop: Stop
    log_likelihood: float
    starts: list[float]
    diagnostics: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    reached: int = 1
    method: str = "EM"
    approximations: tuple[str, ...] = ()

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
        doubts = [("approximate", each) for each in self.approximations]
        doubts += [("objective", "the filter's approximate likelihood, not a bound")] * bool(doubts)
        return [
            ("stop", f"{self.stop}: {_REASONS[self.stop]}"),
            ("iterations", f"{len(self.history)}{f' of {self.method}' * (self.method != 'EM')}"),
            ("log-likelihood", f"{self.log_likelihood:,.4f}"),
            ("starts", f"{self.reached} of {len(self.starts)} reached the best optimum"),
            ("their objectives", ", ".join(f"{objective:,.2f}" for objective in self.starts)),
            *doubts,
            *figures,
        ]


@dataclass
class Start:
    """One start of EM, as far as it has come. `stop` is None until it ends.

    If a search chose it, `others` are the nats a step by which each of the rest fell short.
    """

    history: list[float] = field(default_factory=list)
    stop: Stop | None = None
    others: list[float] = field(default_factory=list)
