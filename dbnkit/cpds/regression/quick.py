"""A normal regression's table for one step of a stream, where calls of torch cost too much."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dbnkit.cpds.potentials import flat_state, grid
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref

if TYPE_CHECKING:
    from dbnkit.cpds.regression.base import Regression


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
