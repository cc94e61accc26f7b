"""The scale of the training data, from sums that shards can add up."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dbnkit.cpds.base import Summary
from dbnkit.errors import DataError, DbnkitWarning
from dbnkit.learning.state_space.scales import add_hidden_scales
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import has_labels, length, runs_end
from dbnkit.network.values import Columns, has_gaps
from dbnkit.network.variables import Continuous, Counter, Variable, is_derived, state_values


@dataclass
class _Moments:
    """Each channel's count, mean and sum of squared deviations, joined without cancellation."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weight: float) -> _Moments:
        if not np.isnan(total := values.sum(0)).any():
            gaps = values - (mean := total / len(values))
            squares = np.einsum("td,td->d", gaps, gaps)
            return cls(np.full(len(mean), weight * len(values)), mean, weight * squares)
        seen = ~np.isnan(values)
        count = seen.sum(0)
        mean = np.where(seen, values, 0).sum(0) / np.maximum(count, 1)
        return cls(
            weight * count, mean, weight * np.square(np.where(seen, values - mean, 0)).sum(0)
        )

    def __add__(self, other: _Moments) -> _Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1e-300)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return _Moments(count, self.mean + gap * share, squares)


@dataclass
class RunningMoments:
    """The steps, each continuous variable's moments, and each observed counter's runs.

    `labelled` has the positions of the first hundred of the `count` sequences that have labels.
    `weight` is that of all sequences, and `unknown` has the network's selectors that have gaps.
    """

    steps: float
    sums: dict[Variable, Any]
    count: int
    labelled: list[int]
    weight: float
    unknown: set[Variable]

    @classmethod
    def of(cls, net: DBN, sequence: Columns, weight: float) -> RunningMoments:
        sums: dict[Variable, Any] = {}
        for variable in net.variables.values():
            if isinstance(variable, Continuous):
                unlabelled = np.full((1, variable.size), np.nan)
                sums[variable] = _Moments.of(sequence.get(variable, unlabelled), weight)
            elif is_derived(variable):
                sums[variable] = weight * (1 + runs_end(net, variable, sequence)[0].sum())
        unknown = {v for v, _ in net.selectors if v not in sequence or has_gaps(v, sequence[v])}
        return cls(weight * length(sequence), sums, 1, [0] * has_labels(sequence), weight, unknown)

    def __add__(self, other: RunningMoments) -> RunningMoments:
        sums = {variable: own + other.sums[variable] for variable, own in self.sums.items()}
        labelled = [*self.labelled, *(self.count + i for i in other.labelled)][:100]
        return RunningMoments(
            self.steps + other.steps,
            sums,
            self.count + other.count,
            labelled,
            self.weight + other.weight,
            self.unknown | other.unknown,
        )

    def summary(self, net: DBN, device: torch.device) -> Summary:
        """A channel that never varies takes its magnitude for a scale."""
        summary = Summary({}, {}, {}, self.weight)
        for variable in net.variables.values():
            if isinstance(variable, Continuous):
                count, mean, squares = vars(self.sums[variable]).values()
                deviation = np.sqrt(squares / np.maximum(count, 1e-300))
                constant = deviation <= 1e-13 * np.abs(mean)
                if variable.hidden and (constant.any() or count.min() < 10):
                    continue  # its labels do not show its scale
                _warn_of(variable, count == 0)
                scale = np.where(constant, np.where(mean, np.abs(mean), 1.0), deviation)
                if not ((scale > 1e-152) & (scale < 1e152)).all():
                    raise DataError(
                        f"The values of {variable.name!r} are too small or too large to be "
                        "squared. Give them in other units."
                    )
                summary.centre[variable] = torch.from_numpy(mean).to(device)
                summary.scale[variable] = torch.from_numpy(scale).to(device)
            elif isinstance(variable, Counter) and variable.hidden:
                summary.run_length[variable] = max(1.5, variable.size / 4)
            elif isinstance(variable, Counter):
                summary.run_length[variable] = float(self.steps / self.sums[variable])
        if net.hidden_continuous:
            add_hidden_scales(net, summary)
        return summary


def _warn_of(variable: Variable, empty: np.ndarray) -> None:
    if empty.any():
        channels = [state_values(variable)[index] for index in np.flatnonzero(empty)]
        message = f"In {variable.name!r}, the channels {channels} have no values. Leave them out."
        warnings.warn(message, DbnkitWarning, stacklevel=5)
