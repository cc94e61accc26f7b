"""Weighted runs: the sufficient statistics of a duration law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

LONGEST = 2**32


@dataclass(frozen=True)
class Runs:
    """`[n]` each. A run that has not `ended` lasted its `length` or longer. A negative weight
    conditions on having lasted so long."""

    state: np.ndarray
    length: np.ndarray
    ended: np.ndarray
    weight: np.ndarray

    def __add__(self, other: Runs) -> Runs:
        """All the runs of both, with those that are alike counted together."""
        both = self.then(other)
        keys = (both.state * LONGEST + both.length) * 2 + both.ended
        distinct, which = np.unique(keys, return_inverse=True)
        state, length = np.divmod(distinct // 2, LONGEST)
        return Runs(state, length, distinct % 2 == 1, np.bincount(which, both.weight, len(state)))

    def then(self, other: Runs) -> Runs:
        return type(self)(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def split(self) -> tuple[Runs, Runs]:
        """Those that ended, and those that were cut off. Any without weight are left out."""
        used = self.weight != 0
        return self._where(used & self.ended), self._where(used & ~self.ended)

    def _where(self, chosen: np.ndarray) -> Runs:
        return type(self)(*(field[chosen] for field in vars(self).values()))
