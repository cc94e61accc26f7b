"""Which step of the grid each row falls in, for a whole recording and for one row at a time.

Rows that come at about the grid's rate take one step each, however their clock wanders: only an
interval that is far from one step is a gap or a repeat. That rule looks at no later row, so a
live stream gets the steps that its file will get. Rows at another rate are placed by their time.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from dbnkit.data.spacing import Spacing

_REPEAT, _GAP = 0.25, 1.75
_REMEMBERED, _ENOUGH, _ENOUGH_IF_EVEN = 200, 20, 4


def keeps_rate(pace: float) -> bool:
    """Whether rows that are `pace` steps apart come at about the grid's rate."""
    return 0.8 < pace < 1.25


def steps_between(positions: np.ndarray, pace: float) -> np.ndarray:
    """`[rows]` whole steps since the row before, for times from 0 that are measured in steps."""
    if not keeps_rate(pace):
        return np.diff(np.floor(positions + min(pace, 1) / 2), prepend=0.0)
    steps = np.ediff1d(positions, to_begin=0.0)
    crowded = np.flatnonzero(steps < _REPEAT)[1:]
    gaps = np.flatnonzero(steps >= _GAP)
    lengths = np.floor(steps[gaps] + 0.5)
    steps.fill(1)
    steps[gaps] = lengths
    steps[0] = 0
    # Rows that crowd together are placed by their time since the row before the crowd.
    first = np.maximum.accumulate(np.where(np.diff(crowded, prepend=-1) > 1, crowded - 1, 0))
    now, before = (
        np.floor(positions[at] - positions[first] + 0.5) for at in (crowded, crowded - 1)
    )
    steps[crowded] = now - before
    return steps


class Stepper:
    """`steps_between` for rows as they arrive. It judges their pace by the latest of them."""

    def __init__(self) -> None:
        self._intervals: deque[float] = deque(maxlen=_REMEMBERED)
        self._ahead = 0.0  # the latest row's time less that of its step
        self._crowd = 0.0  # its time since the row before the crowd that it is in

    def advance(self, interval: float) -> int:
        """The whole steps to a row that comes `interval` steps after the one before."""
        self._intervals.append(interval)
        self._ahead += interval
        pace = self._pace()
        before, self._crowd = self._crowd, self._crowd + interval if interval < _REPEAT else 0.0
        if not keeps_rate(pace):
            steps = max(math.floor(self._ahead + min(pace, 1) / 2), 0)
        elif interval < _REPEAT:
            steps = math.floor(self._crowd + 0.5) - math.floor(before + 0.5)
        else:
            steps = 1 if interval < _GAP else math.floor(interval + 0.5)
        settled = keeps_rate(pace) and len(self._intervals) >= _ENOUGH
        self._ahead = 0.0 if settled else self._ahead - steps
        return steps

    def _pace(self) -> float:
        """The rows' spacing in steps, or 1 until there are enough of them to tell."""
        spacing = Spacing.of(np.cumsum([0.0, *self._intervals]))
        if spacing is None:
            return 1.0
        even = spacing.share == 1 and spacing.jitter < 0.02 * spacing.seconds
        known = len(self._intervals) >= (_ENOUGH_IF_EVEN if even else _ENOUGH)
        return spacing.seconds if known else 1.0
