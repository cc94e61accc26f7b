"""A stand-in for the CPDs below some hidden variables, which is fitted in microseconds.

Whatever those CPDs are, each continuous child is taken for a linear regression with normal noise,
and each discrete one for a table. Both are exponential families. A step is then a vector T of
sufficient statistics, a cluster is the sum of its steps' vectors, and under that cluster a step has
the log-density T . eta(sum). This judges guesses at the hidden states, and is never a result.
"""

from __future__ import annotations

import numpy as np

from dbnkit.cpds.base import CPD
from dbnkit.network.observations import Observations
from dbnkit.network.values import MISSING
from dbnkit.network.variables import Ref

MOST_CHANNELS = 8  # of a child, and of its regressors
MOST_SYMBOLS = 64
PRIOR = 0.05  # average steps that every cluster holds beside its own


class Surrogate:
    """The data of the `children`, by *unit*: a step, or a whole run where a state must last one.

    Args:
        starts: `[steps]`, true at the first step of each unit.

    Attributes:
        statistics: `[units, F]`, the sum of T over each.
        levels: `[units, channels]`, the mean of the standardised children over each.
        sizes: `[units]`, their steps.
        time: `[units]`, the position of each in its sequence.
        least: The fewest steps from which a cluster can be fitted.
    """

    def __init__(self, children: list[CPD], data: list[Observations], starts: np.ndarray) -> None:
        self.first, self.unit = np.flatnonzero(starts), starts.cumsum() - 1
        self.sizes, time = np.bincount(self.unit), np.concatenate([each.time for each in data])
        self.time, self.families = time[self.first], []
        statistics, levels = [], []
        for child in children:
            given = [r for r in child.parents if all(r.variable in each.columns for each in data)]
            parents = [_read(ref, data) for ref in given if not ref.variable.hidden]
            values = _read(Ref(child.child), data)
            seen = (time >= child.order) & ~np.isnan(values).all(1)
            self.families.append((_Normal if Ref(child.child).continuous else _Table)())
            rows = self.families[-1].describe(values, parents, seen) * seen[:, None]
            statistics.append(self.pool(rows))
            levels.append(self.pool(_standardise(values)) / self.sizes[:, None])
        self.statistics, self.levels = np.hstack(statistics), np.hstack(levels)
        self.least = max(family.least for family in self.families)
        self._edges = np.cumsum([each.shape[1] for each in statistics])[:-1]
        self._prior = PRIOR * self.statistics.sum(0) / len(time)

    def eta(self, sums: np.ndarray) -> np.ndarray:
        """`[..., F]`: the natural parameters of the clusters with these sums."""
        parts = zip(self.families, np.split(sums + self._prior, self._edges, -1), strict=True)
        return np.concatenate([family.eta(part) for family, part in parts], -1)

    def log_likelihood(self, sums: np.ndarray) -> np.ndarray:
        """`[...]`: that of each cluster's steps, under its own parameters."""
        return (sums * self.eta(sums)).sum(-1)

    def before(self, labels: np.ndarray) -> np.ndarray:
        """`[units]`: the label of the unit before each, or -1 at the start of a sequence."""
        return np.where(self.time > 0, np.roll(labels, 1), -1)

    def pool(self, rows: np.ndarray) -> np.ndarray:
        """Add up `[steps, ...]` into `[units, ...]`."""
        return rows if len(self.first) == len(rows) else np.add.reduceat(rows, self.first)


class _Normal:
    """T is the upper triangle of z z', for z = [1, regressors, what a common regression leaves]."""

    def describe(
        self, values: np.ndarray, parents: list[np.ndarray], seen: np.ndarray
    ) -> np.ndarray:
        residuals, inputs = _standardise(values, seen), np.empty((len(values), 0))
        if parents:
            inputs = _whiten(_standardise(np.hstack(parents), seen))
            residuals = residuals - inputs @ (inputs.T @ residuals) / len(values)
        self.split = 1 + min(inputs.shape[1], MOST_CHANNELS)
        parts = (each[:, :MOST_CHANNELS] for each in (inputs, _whiten(residuals)))
        z = np.hstack([np.ones((len(values), 1)), *parts])
        self.width, self.upper = z.shape[1], np.triu_indices(z.shape[1])
        self.least = 2 * self.width
        return z[:, self.upper[0]] * z[:, self.upper[1]]

    def eta(self, sums: np.ndarray) -> np.ndarray:
        (row, column), split = self.upper, self.split
        moments = np.empty((*sums.shape[:-1], self.width, self.width))
        moments[..., row, column] = moments[..., column, row] = sums / (sums[..., :1] + 1e-9)
        whiten = np.linalg.inv(np.linalg.cholesky(moments + 1e-7 * np.eye(self.width)))
        residual = whiten[..., split:, :]
        eta = (residual.swapaxes(-1, -2) @ residual)[..., row, column] / np.where(
            row == column, -2, -1
        )
        eta[..., 0] += np.log(whiten.diagonal(0, -1, -2)[..., split:]).sum(-1)
        return eta


class _Table:
    """T counts each symbol. After a parent of few states, it counts each pair."""

    least = 4

    def describe(
        self, values: np.ndarray, parents: list[np.ndarray], seen: np.ndarray
    ) -> np.ndarray:
        self.symbols, context = values.shape[1], np.ones((len(values), 1), bool)
        for parent in parents[:1]:
            if parent.shape[1] * self.symbols <= 2 * MOST_SYMBOLS:
                context = np.eye(max(2, parent.shape[1]), dtype=bool)[_symbols(parent)]
        return (context[:, :, None] * np.nan_to_num(values)[:, None]).reshape(len(values), -1)

    def eta(self, sums: np.ndarray) -> np.ndarray:
        counts = sums.reshape(*sums.shape[:-1], -1, self.symbols) + 1e-9
        return np.log(counts / counts.sum(-1, keepdims=True)).reshape(sums.shape)


def _symbols(values: np.ndarray) -> np.ndarray:
    """The largest column of each row, or for a single column its side of the mean."""
    if values.shape[1] == 1:
        return (_standardise(values)[:, 0] > 0).astype(int)
    return np.nan_to_num(values).argmax(1)


def _read(ref: Ref, data: list[Observations]) -> np.ndarray:
    """`[steps, channels]`, or a column of 0 and 1 for each common state. What is missing is NaN."""
    values = np.roll(np.concatenate([each.columns[ref.variable] for each in data]), ref.lag, 0)
    if ref.continuous:
        return values
    _, symbol, counts = np.unique(values, return_inverse=True, return_counts=True)
    width, rank = min(len(counts), MOST_SYMBOLS), (-counts).argsort(kind="stable").argsort()
    return np.where(values[:, None] == MISSING, np.nan, np.eye(width)[rank[symbol] % width])


def _standardise(values: np.ndarray, seen: np.ndarray | bool = True) -> np.ndarray:
    """Columns of mean 0 and variance 1, with 0 for what is missing or not `seen`."""
    known = ~np.isnan(values) & np.reshape(seen, (-1, 1))
    mean = np.where(known, values, 0).sum(0) / known.sum(0).clip(1)
    gaps = np.where(known, values - mean, 0)
    deviation = np.sqrt(np.square(gaps).mean(0))
    return gaps / np.where(deviation > 1e-13 * abs(mean), deviation, np.inf)


def _whiten(values: np.ndarray) -> np.ndarray:
    """The principal components, the largest first, each with a variance of 1."""
    variances, axes = np.linalg.eigh(values.T @ values / len(values))
    kept = np.flatnonzero(variances > 1e-12)[::-1]
    return values @ (axes[:, kept] / np.sqrt(variances[kept]))
