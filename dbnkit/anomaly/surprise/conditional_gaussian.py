"""Where a continuous variable usually lies, whatever its past.

A one-step prediction follows any change that is slow enough, so it cannot see that a value has
wandered off. A conditional Gaussian predicts each channel from the other channels of the same step,
and from the state of one discrete variable, the context.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dbnkit.network.values import MISSING, Columns
from dbnkit.network.variables import Variable

# A state of the context counts as much as the whole fleet once this many sequences have shown it.
PRIOR_SEQUENCES = 3
# A state of a view has the variance that is usual within states until it has this many steps.
PRIOR_STEPS = 10
# Its variance is at least these shares of that one, and of the fleet's.
LEAST_SHARES = 0.1, 3e-3
# Added to the correlations' diagonal, so that no channel is expected exactly.
RIDGE = 0.05
# Steps with gaps are solved this many at a time.
ROWS = 1024


@dataclass(frozen=True)
class ConditionalGaussian:
    """A normal law for each of S states of the context, with one correlation matrix for all.

    Attributes:
        centre, scale: `[S + 1, D]`. The last row is the fleet's, and serves a missing context.
        precision: `[D, D]`, that of the standardised channels.
        jitter: `[D]`, each channel's mean square change from one step to the next.
    """

    centre: np.ndarray
    scale: np.ndarray
    precision: np.ndarray
    jitter: np.ndarray

    @classmethod
    def fit(
        cls, fleet: Sequence[Columns], variable: Variable, context: Variable | None
    ) -> ConditionalGaussian:
        """An observed context may say little, so its states are drawn towards the fleet. A hidden
        one is a view's, whose states were chosen to differ. Its values must be in the `fleet`."""
        states, size = context.size if context else 0, variable.size
        origin = _mean(sequence[variable] for sequence in fleet)
        visits, moments = np.zeros((states + 1, 1)), np.zeros((3, states + 1, size))
        for sequence in fleet:
            values, state = sequence[variable] - origin, states_of(sequence, variable, context)
            starts = np.flatnonzero(np.diff(state, prepend=state[0] - 1))
            powers = [~np.isnan(values), np.nan_to_num(values), np.nan_to_num(values) ** 2]
            for moment, power in zip(moments, powers, strict=True):
                np.add.at(moment, state[starts], np.add.reduceat(power, starts, dtype=float))
            visits[state[starts]] += 1
        overall = moments[2].sum(0) / moments[0].sum(0).clip(1)
        overall = np.where(np.sqrt(overall) > 1e-11 * abs(origin), overall, 1.0)
        visits[MISSING] = 0
        counts, (mean, square) = moments[0], moments[1:] / moments[0].clip(1)
        if context and context.hidden:
            within = (counts * (square - mean**2)).sum(0) / counts.sum(0).clip(1)
            variance = (counts * (square - mean**2) + PRIOR_STEPS * within) / (counts + PRIOR_STEPS)
            variance = variance.clip(np.max([within, overall] * np.c_[[*LEAST_SHARES]], 0))
        else:
            weight = visits / (visits + PRIOR_SEQUENCES) * (counts > 0)
            mean, square = weight * mean, weight * square
            variance = square + (1 - weight) * overall - mean**2
        centre, scale = origin + mean, np.sqrt(variance)

        products, pairs = np.zeros((2, size, size))
        for sequence in fleet:
            state = states_of(sequence, variable, context)
            standard = (sequence[variable] - centre[state]) / scale[state]
            seen, standard = 1.0 - np.isnan(standard), np.nan_to_num(standard)
            products, pairs = products + standard.T @ standard, pairs + seen.T @ seen
        variances, axes = np.linalg.eigh(products / pairs.clip(1))
        precision = axes / (variances.clip(0) + RIDGE) @ axes.T
        jitter = _mean(np.diff(sequence[variable], axis=0) ** 2 for sequence in fleet)
        return cls(centre, scale, precision, jitter)

    @property
    def reliance(self) -> np.ndarray:
        """`[D, D]`: about the share by which channel i's variance grows without channel j."""
        own = self.precision.diagonal()
        return self.precision**2 / np.outer(own, own) - np.eye(len(own))

    def expect(self, values: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation of each channel, given the others that are present and the `[T]`
        states of the context: `[T, D]`, as the `values` are."""
        standard = (values - self.centre[state]) / self.scale[state]
        if not (missing := np.isnan(standard)).any():
            own, scale = self.precision.diagonal(), self.scale[state]
            return values - scale * (standard @ self.precision) / own, scale / np.sqrt(own)
        pull = np.nan_to_num(standard) @ self.precision
        own, counts = np.tile(self.precision.diagonal(), (len(values), 1)), missing.sum(1)
        for count in np.unique(counts[(counts > 0) & (counts < len(self.precision))]):
            alike = np.flatnonzero(counts == count)
            for rows in np.split(alike, range(ROWS, len(alike), ROWS)):
                # Summing channels out leaves the Schur complement of their block as the precision.
                gaps = np.nonzero(missing[rows])[1].reshape(-1, count)
                block, cross = self.precision[gaps[:, :, None], gaps[:, None]], self.precision[gaps]
                solved = np.linalg.solve(block, cross)
                pull[rows] -= np.einsum("rm,rmd->rd", pull[rows[:, None], gaps], solved)
                own[rows] -= (cross * solved).sum(1)
        own[missing] = np.nan
        return values - self.scale[state] * pull / own, self.scale[state] / np.sqrt(own)


def states_of(sequence: Columns, variable: Variable, context: Variable | None) -> np.ndarray:
    return sequence[context] if context else np.full(len(sequence[variable]), MISSING)


def _mean(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """`[D]`: the mean of the values present in some `[T_i, D]`, or 0 if there are none."""
    total, count = np.sum([(np.nansum(a, 0), (~np.isnan(a)).sum(0)) for a in arrays], axis=0)
    return total / count.clip(1)
