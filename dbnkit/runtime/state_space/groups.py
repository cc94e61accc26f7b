"""The steps of a batch, in groups over which the E-step can sum before it does anything else."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Groups(NamedTuple):
    """A *case* is a step t under a regime j, and has the number t K + j. Those of one group have
    the same regime, the same observed selectors, the same form of transition and the same gaps.

    Attributes:
        cases: All of them, one group after another.
        edges: `[groups + 1]`, where each group starts among the `cases`.
    """

    cases: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, stage: np.ndarray, state: np.ndarray, values: np.ndarray, regimes: int) -> Groups:
        """From the arrays of a `Series`."""
        kinds = state * (stage.max() + 1) + stage
        if (gaps := np.isnan(values)).any():
            for eight in np.packbits(gaps, 1).T:
                kinds = np.unique(256 * kinds + eight, return_inverse=True)[1]
        kinds = (regimes * kinds[:, None] + np.arange(regimes)).ravel()
        cases = kinds.argsort(kind="stable")
        return cls(cases, np.flatnonzero(np.diff(kinds[cases], prepend=-1, append=-1)))

    @property
    def examples(self) -> np.ndarray:
        """`[groups]`: one case of each."""
        return self.cases[self.edges[:-1]]

    def split(self, most: int) -> Iterator[Groups]:
        """Pieces of at most so many groups."""
        for first in range(0, len(self.edges) - 1, most):
            edges = self.edges[first : first + most + 1]
            yield Groups(self.cases[edges[0] : edges[-1]], edges - edges[0])
