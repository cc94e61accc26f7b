"""Which readings to believe. A recorder's habits are not the machine's faults.

A new recording may hold a fill value, round a channel more coarsely than training did, or repeat
its values because it is read less often. Each is told from the recording's own past alone.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.compiler.codegen import native
from dbnkit.compiler.codegen.arithmetic import row

# A reading this many of its channel's deviations from its mean, such as a logger's -9999, is wild.
WILD = 30.0


class Readings(NamedTuple):
    """T steps of D channels.

    Attributes:
        values: `[T, D]`, with NaN for each repeat that is no new reading.
        trusted: `[T, D]`, with NaN for the wild and the coarse ones too. Those are scored, but
            would sway the hidden states, and so what is expected of other channels.
        blur: `[T, D]`, the variance that coarse rounding adds, or 0.
        lapsed: `[T, D]`, whether a channel has lately been untrusted far more often than usual.
        state: `[D, 8]`, from which later steps go on.
    """

    values: np.ndarray
    trusted: np.ndarray
    blur: np.ndarray
    lapsed: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class Screen:
    """How D channels were recorded in training.

    Attributes:
        moving: `[D]`, the share of the steps at which each changes. It is 0 for a channel that
            often stands still, whose repeats and round values say nothing of the recorder.
        finest: `[D]`, the grid of values beyond which rounding is coarse.
        absent: `[D]`, the share of the steps at which each was missing.
        zero: `[D]`, the value that stands for a reading of 0. That is more often a machine at rest
            than a fill value.
        fills: Whether a wild reading may be a fill value. Then it says nothing of other channels,
            and is no reading when it comes again.
    """

    usual: ConditionalGaussian
    moving: np.ndarray
    finest: np.ndarray
    absent: np.ndarray
    zero: np.ndarray
    fills: bool = True

    @classmethod
    def wild_only(cls, usual: ConditionalGaussian) -> Screen:
        never = np.zeros(len(usual.jitter))
        return cls(usual, never, never, never + 1, never, fills=False)

    @classmethod
    def fit(
        cls,
        usual: ConditionalGaussian,
        sample: Sequence[np.ndarray],
        noise: np.ndarray,
        zero: np.ndarray,
    ) -> Screen:
        """From some `[T_i, D]`, and `[D]`: the least deviation of the model's predictions."""
        states = np.stack([cls.wild_only(usual).read(values).state for values in sample])
        pairs, changes, grids = states[..., 1].sum(0), states[..., 2].sum(0), states[..., 3]
        moving = np.where(2 * changes > pairs, changes / pairs.clip(1), 0.0)
        grid = np.ma.median(np.ma.masked_equal(grids, 0), 0).filled(0.0)
        absent = np.isnan(np.vstack(sample)).mean(0)
        return cls(usual, moving, np.maximum(2 * grid, 1.5 * noise), absent, zero)

    def read(self, values: np.ndarray, state: np.ndarray | None = None) -> Readings:
        """Take `[T, D]` steps: a sequence's first, or those that come after some `state`."""
        if state is None:
            state = np.tile([np.nan, 0, 0, 0, 0, 0, np.nan, 0], (values.shape[1], 1))
        values = np.array(values, float, order="C")
        blur, lapsed = np.zeros_like(values), np.zeros(values.shape, np.uint8)
        found = Readings(values, values.copy(), blur, lapsed, state.copy())
        native.run(_SOURCE, self._laws, *found, *values.shape, int(self.fills))
        return found

    def levels(
        self, gaussian: ConditionalGaussian, readings: Readings, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`gaussian.expect`, where no channel is expected from one that is not trusted."""
        mean, deviation = gaussian.expect(readings.values, state)
        doubted = np.isnan(readings.trusted) & ~np.isnan(readings.values)
        if self.fills and (steps := doubted.any(1)).any():
            cautious = gaussian.expect(readings.trusted[steps], state[steps])
            mean[steps], deviation[steps] = np.where(
                doubted[steps], [mean[steps], deviation[steps]], cautious
            )
        return mean, deviation

    @cached_property
    def _laws(self) -> np.ndarray:
        centre, reach = self.usual.centre[-1], WILD * self.usual.scale[-1]
        return np.column_stack([centre, reach, self.moving, self.finest, self.absent, self.zero])


def loop(
    laws: np.ndarray,
    values: np.ndarray,
    trusted: np.ndarray,
    blur: np.ndarray,
    lapsed: np.ndarray,
    states: np.ndarray,
    steps: int,
    width: int,
    fills: int,
) -> None:
    """`Screen.read`, which numba compiles. Arrays are flat."""
    nan = float("nan")
    for c in range(width):
        law, state = row(laws, c, 6), row(states, c, 8)
        last, pairs, changes, grid = state[0], state[1], state[2], state[3]
        hold, longest_hold, fill = state[4], state[5], state[6]
        for at in range(c, steps * width, width):
            value = values[at]
            if abs(value - law[0]) > law[1]:
                filled = fills and value == fill and abs(value - law[5]) > 1e-6 * law[1]
                values[at], trusted[at] = nan if filled else value, nan
                fill = value
                continue
            change, last = abs(value - last), value if value == value else last
            if change != change:
                continue
            pairs += 1
            if change == 0:
                hold += 1
            else:
                changes, longest_hold, hold = changes + 1, max(longest_hold, hold), 0.0
                # Euclid's algorithm finds the step of which all changes so far are multiples.
                while change > 0.01 * grid and (grid == 0 or grid > 1e-9 * law[1]):
                    grid, change = change, abs(grid - change * round(grid / change))
            if law[2] and grid > law[3] and pairs > 1:
                trusted[at], blur[at] = nan, grid * grid / 12
            # A hold that is far longer than any before it is a stuck sensor, and is scored.
            usual_hold = 3 * longest_hold if changes > 2 else 64.0
            if 0 < hold <= usual_hold and changes < 0.6 * law[2] * pairs:
                values[at] = trusted[at] = nan
        state[0], state[1], state[2], state[3] = last, pairs, changes, grid
        state[4], state[5], state[6] = hold, longest_hold, fill
        for at in range(c, steps * width, width):
            state[7] += ((trusted[at] != trusted[at]) - state[7]) / 8
            lapsed[at] = state[7] > 0.3 + 2 * law[4]


_SOURCE = "from __future__ import annotations\n" + inspect.getsource(loop)
