"""Run lengths that depend on continuous covariates, as in a parametric survival regression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from dbnkit.cpds.durations import Parametric
from dbnkit.cpds.parameters.predictor import Examples, Predictor
from dbnkit.cpds.runs import Runs

# Newton's method takes the runs in parts of this many, without those that have no real weight.
PART, NEGLIGIBLE = 2**15, 1e-13


@dataclass(frozen=True)
class RunsWithInputs(Runs):
    """Runs that each have `inputs`, `[n, C]`, and so are not counted together."""

    inputs: np.ndarray

    def __add__(self, other: Runs) -> Runs:
        return self.then(other)


@dataclass(frozen=True)
class RegressedLaw:
    """A law whose first parameter is the `predictor`. It answers as a `Law` does.

    Attributes:
        inputs: `[n, C]`, the covariates of the n runs that it will be asked about, or `[C]` for all
            of them. NaN stands for the training mean.
    """

    law: Parametric
    predictor: Predictor
    inputs: np.ndarray

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._log(state, length, ended=True)

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        return self._log(state, length, ended=False)

    def log_likelihood(self, runs: Runs) -> Tensor:
        coefficients = self.predictor.coefficients()
        total = coefficients.new_zeros(())
        for state, inputs, weights, log_prob in self._examples(runs):
            logs = log_prob(*self.predictor.arguments(coefficients[state], inputs))
            total = total + (weights * logs).sum()
        return total

    def maximize(self, runs: Runs) -> None:
        if self.predictor.solvable:
            self.predictor.maximize(list(self._examples(runs)))

    def pseudo_runs(self, typical: float) -> Runs:
        runs = self.law.pseudo_runs(typical)
        return RunsWithInputs(**vars(runs), inputs=np.tile(self.inputs, (len(runs.state), 1)))

    def _log(self, state: np.ndarray, length: np.ndarray, ended: bool) -> Tensor:
        coefficients = self.predictor.coefficients()
        chosen = coefficients[coefficients.new_tensor(state).long()]
        free = self.predictor.arguments(chosen, self._standardised(self.inputs))
        return self.law.log_each(length[:, None], ended, *free)[:, 0]

    def _examples(self, runs: Runs) -> Iterator[Examples]:
        assert isinstance(runs, RunsWithInputs)
        kinds = np.where(abs(runs.weight) > NEGLIGIBLE, 2 * runs.state + runs.ended, -1)
        for kind in np.unique(kinds[kinds >= 0]).tolist():
            (state, ended), alike = divmod(kind, 2), np.flatnonzero(kinds == kind)
            for part in np.split(alike, range(PART, len(alike), PART)):
                inputs = self._standardised(runs.inputs[part])
                log_prob = partial(self.law.log_each, runs.length[part, None], bool(ended))
                yield Examples(state, inputs, inputs.new_tensor(runs.weight[part, None]), log_prob)

    def _standardised(self, inputs: np.ndarray) -> Tensor:
        return self.predictor.standardise(self.predictor.centre.new_tensor(inputs))
