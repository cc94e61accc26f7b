"""Run lengths that depend on continuous covariates, as in a parametric survival regression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from dbnkit.cpds.durations import Parametric
from dbnkit.cpds.parameters.predictor import Examples, Predictor
from dbnkit.cpds.runs.lengths import Lengths, Runs

# Newton's method takes the runs in parts of this many, without those that have no real weight.
PART, NEGLIGIBLE = 2**15, 1e-13


@dataclass(frozen=True)
class RunsWithInputs(Runs):
    """Runs that each have `inputs`, `[n, C]`, and so are not counted together."""

    inputs: np.ndarray

    def __add__(self, other: Runs) -> Runs:
        return self.then(other)


@dataclass(frozen=True)
class RegressedLaw(Lengths):
    """A law whose first parameter is the `predictor`. It answers as a `Law` does.

    Attributes:
        inputs: `[n, C]`, the covariates of the n runs that it will be asked about, or `[C]` for all
            of them. NaN stands for the training mean.
    """

    law: Parametric
    predictor: Predictor
    inputs: np.ndarray

    def log_term(self, kind: int, state: np.ndarray, length: np.ndarray) -> Tensor:
        coefficients = self.predictor.coefficients()
        chosen = coefficients[coefficients.new_tensor(state).long()]
        free = self.predictor.arguments(chosen, self._standardised(self.inputs))
        return self.law.log_each(kind, length[:, None], *free)[:, 0]

    def log_likelihood(self, runs: Runs) -> Tensor:
        coefficients = self.predictor.coefficients()
        total = coefficients.new_zeros(())
        for state, inputs, weights, log_prob in self._examples(runs):
            logs = log_prob(*self.predictor.arguments(coefficients[state], inputs))
            total = total + (weights * logs).sum()
        return total

    def maximize(self, runs: Runs) -> None:
        self.predictor.maximize(list(self._examples(runs)))

    def pseudo_runs(self, typical: float) -> Runs:
        runs = self.law.pseudo_runs(typical)
        return RunsWithInputs(**vars(runs), inputs=np.tile(self.inputs, (len(runs.state), 1)))

    def _examples(self, runs: Runs) -> Iterator[Examples]:
        assert isinstance(runs, RunsWithInputs)
        groups = np.where(abs(runs.weight) > NEGLIGIBLE, 3 * runs.state + runs.kind, -1)
        for group in np.unique(groups[groups >= 0]).tolist():
            (state, kind), alike = divmod(group, 3), np.flatnonzero(groups == group)
            for part in np.split(alike, range(PART, len(alike), PART)):
                inputs = self._standardised(runs.inputs[part])
                log_prob = partial(self.law.log_each, kind, runs.length[part, None])
                yield Examples(state, inputs, inputs.new_tensor(runs.weight[part, None]), log_prob)

    def _standardised(self, inputs: np.ndarray) -> Tensor:
        return self.predictor.standardise(self.predictor.centre.new_tensor(inputs))
