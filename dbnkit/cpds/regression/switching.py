"""A regression's table over the latent states of its parents."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.potentials import Potential, flat_state, grid
from dbnkit.cpds.regression.densities import Plain, Sufficient
from dbnkit.cpds.regression.moments import Moments
from dbnkit.cpds.special import readable
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref

if TYPE_CHECKING:
    from dbnkit.cpds.regression.base import Regression


class Switching(Potential):
    """Groups the steps by their observed parents. Each group can be in H states of the CPD."""

    cpd: Regression

    def __init__(self, cpd: Regression, pattern: Pattern, rows: Rows) -> None:
        self.cpd, self.count = cpd, rows.count
        self.complete = cpd.normal and not rows.data.gappy(cpd.child)
        discrete = [ref for ref in cpd.given if not ref.continuous]
        axes = pattern.axes(*discrete)
        self.shape = tuple(map(pattern.size, axes))
        # A state's flat index is a latent part, one for each of H entries, plus an observed part.
        latent, observed = (
            flat_state(
                [grid(r, axes, pattern, rows) if (r in axes) == side else 0 for r in discrete],
                cpd.parent_shape,
                np.zeros(size, np.int64),
            ).ravel()
            for side, size in ((True, 1), (False, len(rows.steps)))
        )
        kind = Moments if _moments_pay(cpd, rows, len(latent)) else Plain
        offsets = np.unique(observed) if len(axes) < len(discrete) else observed[:1]
        self.groups = [
            (rows.tensor(latent + offset), kind(cpd, rows.where(observed == offset)))
            for offset in offsets
        ]

    def evaluate(self) -> Tensor:
        if not self.groups:
            return self.cpd.centre.new_zeros(*self.shape, self.count)
        parts = (group.log_probs(states) for states, group in self.groups)
        return reduce(add, parts).view(*self.shape, self.count)

    def statistics(self, weights: Tensor) -> Sufficient:
        count, width = math.prod(self.cpd.parent_shape), 1 + len(self.cpd.centre)
        total = Sufficient(weights.new_zeros(count, width, width), *weights.new_zeros(2, count))
        for states, group in self.groups:
            total.put(states, group.statistics(states, weights.reshape(-1, self.count)))
        return total


class QuickNormal:
    """The table of `Switching` in a few calls of NumPy, for a stream's rows without gaps."""

    def __init__(self, cpd: Regression, pattern: Pattern) -> None:
        self.cpd, self.pattern = cpd, pattern
        self.discrete = [ref for ref in cpd.given if not ref.continuous]
        self.axes = pattern.axes(*self.discrete)

    def __call__(self, rows: Rows) -> np.ndarray | None:
        cpd, (centre, offset, slopes, constant) = self.cpd, self._arrays
        parts = [rows.read(ref, rows.data.carried) for ref in cpd.regressors]
        values = np.concatenate([*parts, rows.read(Ref(cpd.child))], axis=1)
        few = rows.count * slopes.size < 2**19
        if not few or rows.data.time[-1] < cpd.order or math.isnan(values.sum()):
            return None
        white = (slopes @ (values - centre).T + offset).reshape(len(constant), -1, rows.count)
        logs = constant - np.einsum("sdn,sdn->sn", white, white) / 2
        if len(self.axes) == len(self.discrete):
            return logs.reshape(*cpd.parent_shape, -1)
        states = [grid(ref, self.axes, self.pattern, rows) for ref in self.discrete]
        return logs[flat_state(states, cpd.parent_shape, 0), np.arange(rows.count)]

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        whiten, log_scale = self.cpd.whitening()
        whiten, constant = whiten.flatten(0, 1), self.cpd.child.size * math.log(math.tau) / 2
        parts = self.cpd.centre, whiten[:, :1], whiten[:, 1:] / self.cpd.scale
        return [part.numpy() for part in (*parts, -constant - log_scale[:, None])]


def _moments_pay(cpd: Regression, rows: Rows, states: int) -> bool:
    """Even for one evaluation they do, if a step has far fewer of them than residuals."""
    many = states * cpd.child.size > (1 + len(cpd.centre)) ** 2 and len(rows.steps) > 1000
    once = many and rows.pooled and not torch.is_grad_enabled()
    return cpd.normal and readable(cpd.centre) and (rows.reused or once)
