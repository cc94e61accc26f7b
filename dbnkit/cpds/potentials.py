"""Potentials: a table of one CPD, tied to the data of some rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Axes, Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref

if TYPE_CHECKING:
    from dbnkit.cpds.base import CPD


class Potential:
    """Computes a table from the current parameters, and turns its posterior into statistics.

    Attributes:
        cpd: The CPD that learns from this potential, if any does.
        complete: Whether the statistics depend on the posterior alone, not on the parameters.
    """

    cpd: CPD | None = None
    complete = True

    def evaluate(self) -> Tensor:
        """The table, `[*axes, rows]`."""
        raise NotImplementedError

    def statistics(self, weights: Tensor) -> Any:
        """Sufficient statistics, given the `[*axes, rows]` posterior of the table's entries."""
        raise NotImplementedError


class Fixed(Potential):
    """A table that no parameter changes."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    @classmethod
    def allowing(cls, rows: Rows, allowed: np.ndarray) -> Fixed:
        """Log 1 where the `[*axes, steps]` mask is true, and log 0 elsewhere."""
        return cls(rows.to_rows(rows.tensor(np.where(allowed, 0.0, -np.inf))))

    def evaluate(self) -> Tensor:
        return self.values


class Density(Potential):
    """A CPD's `log_prob`, called once with every latent state on an axis of its own."""

    cpd: CPD

    def __init__(self, cpd: CPD, pattern: Pattern, rows: Rows, shared: bool) -> None:
        self.cpd, self.rows, self.shared = cpd, rows, shared
        child = Ref(cpd.child)
        axes = pattern.axes(*cpd.parents, child)
        self.shape = (*map(pattern.size, axes), 1 if shared else len(rows.steps))
        self.value = rows.tensor(grid(child, axes, pattern, rows))
        self.parents = [
            cpd.read_regressor(ref, rows)
            if ref.continuous
            else rows.tensor(grid(ref, axes, pattern, rows))
            for ref in cpd.parents
        ]

    def evaluate(self) -> Tensor:
        try:
            log_prob = self.cpd.log_prob(self.value, *self.parents)
        except (IndexError, RuntimeError) as error:
            shapes = [list(each.shape) for each in (self.value, *self.parents)]
            raise DeclarationError(
                f"{self.cpd!r}: log_prob failed on arguments of shapes {shapes}. Their leading "
                f"axes differ, and must be broadcast before they are joined. ({error})"
            ) from error
        try:
            log_prob = log_prob.expand(self.shape)
        except RuntimeError:
            raise DeclarationError(
                f"{self.cpd!r}: log_prob returned shape {list(log_prob.shape)}, which does not "
                f"broadcast to {list(self.shape)}. Index parameters with the discrete parents, "
                "and sum over the last axis, which holds the channels."
            ) from None
        return log_prob if self.shared else self.rows.to_rows(log_prob)

    def statistics(self, weights: Tensor) -> Any:
        weights = weights if self.shared else self.rows.to_steps(weights)
        return self.cpd.statistics(weights, self.value, *self.parents)


def grid(ref: Ref, axes: Axes, pattern: Pattern, rows: Rows) -> np.ndarray:
    """The values of `ref` for a table `[*axes, steps]`: all its states if it is one of the axes,
    and otherwise those observed."""
    if ref not in axes:
        return rows.read(ref)
    return np.arange(pattern.size(ref)).reshape(-1, *[1] * (len(axes) - axes.index(ref)))


def flat_state(states: Sequence[Any], sizes: Sequence[int], zero: Any) -> Any:
    """Several variables' states, which broadcast together, as one row-major index."""
    flat = zero
    for state, size in zip(states, sizes, strict=True):
        flat = flat * size + state
    return flat


def weighted_sum(weights: Tensor, log_probs: Tensor) -> Tensor:
    """The sum of `weights * log_probs`, in which 0 log 0 is 0."""
    return (weights * torch.where(weights != 0, log_probs, 0.0)).sum()
