"""Sums of signals over trailing windows, for as long as what raised them goes on."""

from __future__ import annotations

import inspect
from typing import NamedTuple

import numpy as np

from dbnkit.compiler.codegen import native
from dbnkit.compiler.codegen.arithmetic import inf, row


class Windows(NamedTuple):
    """W windows over C signals.

    Attributes:
        lengths: `[W]`, in rising order.
        units: `[C, W]`, the deviation of each sum, or infinity if it is not wanted.
        one_sided: `[C]`, whether only a positive sum counts.
        ended: A sum counts as 0 once its latest 4, 8, 16, ... steps hold under half of their due,
            and fall short of it by this many deviations. Their due is their share of the sum, or
            half of what as many steps before them held, if that is more.
    """

    lengths: np.ndarray
    units: np.ndarray
    one_sided: np.ndarray
    ended: float = np.inf

    def sizes(
        self, signal: np.ndarray, skip: int = 0, groups: np.ndarray | None = None
    ) -> np.ndarray:
        """`[C, W, T - skip]`: the size of the sum that ends at each step of `[C, T]`, in its units.

        Given the `[C]` rising numbers of their groups, only each group's largest is kept.
        """
        groups = np.arange(len(signal)) if groups is None else groups
        count, (width, steps), lead = len(self.lengths), signal.shape, int(self.lengths[-1])
        found = np.zeros((groups[-1] + 1, count, steps - skip))
        floats = (np.ascontiguousarray(a, float) for a in (signal, self.units, [self.ended]))
        wholes = (np.asarray(a, np.int64) for a in (self.lengths, self.one_sided, groups))
        scratch = np.zeros(lead + steps)
        native.run(_SOURCE, *floats, *wholes, scratch, found, width, steps, count, int(skip))
        return found


def loop(
    signal: np.ndarray,
    units: np.ndarray,
    ended: np.ndarray,
    lengths: np.ndarray,
    one_sided: np.ndarray,
    groups: np.ndarray,
    totals: np.ndarray,
    found: np.ndarray,
    width: int,
    steps: int,
    count: int,
    skip: int,
) -> None:
    """`Windows.sizes`, which numba compiles. Arrays are flat."""
    lead = lengths[count - 1]
    for c in range(width):
        unit = row(units, c, count)
        for t in range(steps):
            totals[lead + t] = totals[lead + t - 1] + signal[c * steps + t]
        for w in range(count):
            largest = row(found, groups[c] * count + w, steps - skip)
            for t in range(steps - skip if unit[w] < inf else 0):
                now = lead + skip + t
                total = totals[now] - totals[now - lengths[w]]
                size = total if one_sided[c] else abs(total)
                if size <= largest[t] * unit[w]:
                    continue
                late, sign = max(lengths[w] // 16, 4), size / total
                while 2 * late <= lengths[w] and ended[0] < inf:
                    held = sign * (totals[now] - totals[now - late])
                    before = sign * (totals[now - late] - totals[now - 2 * late])
                    due = max(size * late / lengths[w], before / 2)
                    if held < min(due / 2, due - ended[0] * unit[w] * (late / lengths[w]) ** 0.5):
                        break
                    late *= 2
                else:
                    largest[t] = size / unit[w]


_SOURCE = "from __future__ import annotations\n" + inspect.getsource(loop)
