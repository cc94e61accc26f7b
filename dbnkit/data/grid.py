"""Bring samples that came at any times onto a regular grid of steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dbnkit.data import limits
from dbnkit.data.raw_series import Samples


class Spacing(NamedTuple):
    """The typical time between samples.

    Attributes:
        seconds: The mean of the intervals that are no gaps.
        jitter: Their standard deviation.
        intervals: Their number.
        share: The share of all intervals that are close to the typical one.
    """

    seconds: float
    jitter: float = 0.0
    intervals: int = 1
    share: float = 1.0

    @classmethod
    def of(cls, seconds: np.ndarray) -> Spacing | None:
        """The spacing of sorted times, or None if there are not two different ones."""
        steps = np.diff(seconds)
        steps = steps[steps > 0]
        if not len(steps):
            return None
        middle = np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2]
        offsets = np.abs(steps - middle)
        usual = steps[offsets < 0.6 * middle]
        return cls(usual.mean(), usual.std(), len(usual), float(np.mean(offsets < 0.25 * middle)))

    @property
    def rate(self) -> float:
        """The roundest rate that agrees with this spacing, so that jitter does not pile up."""
        for digits in range(1, 9):
            # A one-digit rate is likely in itself. Any other must not drift over the recording.
            error = self.jitter / (np.sqrt(self.intervals) if digits == 1 else self.intervals)
            rates = float(f"{1 / self.seconds:.{digits}g}"), 1 / float(f"{self.seconds:.{digits}g}")
            rate = min(rates, key=lambda rate: abs(1 / rate - self.seconds))
            if abs(1 / rate - self.seconds) <= 4 * error + 1e-6 * self.seconds:
                break
        return rate


def channel_spacing(seconds: np.ndarray, at: np.ndarray, rows: Spacing) -> Spacing:
    """The spacing of a channel that is sampled in rows `at`: its own, if it keeps to one."""
    own = Spacing.of(seconds[at]) if 3 < len(at) < len(seconds) else None
    if own is None or own.share <= 0.8 or own.seconds < 1.25 * rows.seconds:
        return rows
    # A slow channel may miss a sample, but only a fast one with gaps has them early.
    intervals = np.diff(seconds[at])
    early = (intervals > 0) & (intervals < 0.6 * own.seconds)
    return own if early.mean() < 0.05 else rows


class Grid:
    """The steps that cover a recording's rows.

    A step takes the mean of a sensor's samples and the last of a switch's. A channel that is
    slower than the grid is held until its next sample is due, and is missing after that.

    Attributes:
        steps: `[rows]`, the step of each row.
        times: `[T]`, each step's seconds since the first.
        spacing: The spacing of the rows.
        longest_gap: The most steps in a row that have no row, before gaps were shortened.
    """

    def __init__(self, seconds: np.ndarray, rate: float, max_gap: int, channels: int) -> None:
        self._seconds, self._rate = seconds, rate
        self.spacing = Spacing.of(seconds) or Spacing(1 / rate)
        ticks = _ticks(seconds * rate, self.spacing.seconds * rate)

        jumps = np.diff(ticks, prepend=0.0)
        longest = max(max_gap + 1, np.ceil(2 * self.spacing.seconds * rate))
        kept = np.minimum(jumps, longest)
        cure = "Lower the option rate or max_gap."
        limits.check((kept.sum() + 1) * channels, limits.CELLS, "values on the time grid", cure)
        self.longest_gap = float(jumps.max()) - 1
        self.steps = np.cumsum(kept).astype(np.int64)

        cut = np.bincount(self.steps, weights=jumps - kept)
        self.times = (np.arange(len(cut)) + np.cumsum(cut)) / rate

    def sensor(self, samples: Samples) -> np.ndarray:
        """`[T]` float64, NaN where the sensor is missing."""
        steps = self.steps[samples.at]
        counts = np.bincount(steps, minlength=len(self.times))
        sums = np.bincount(steps, samples.values, minlength=len(self.times))
        means = np.divide(sums, counts, out=np.full(len(counts), np.nan), where=counts > 0)
        return self._hold(means, counts > 0, samples)

    def switch(self, samples: Samples) -> np.ndarray:
        """`[T]` states, NaN or None where the switch is missing."""
        steps = self.steps[samples.at]
        last = np.diff(steps, append=-1) != 0
        blank = None if samples.values.dtype == object else np.nan
        states = np.full(len(self.times), blank, dtype=samples.values.dtype)
        states[steps[last]] = samples.values[last]
        present = np.zeros(len(states), dtype=bool)
        present[steps] = True
        return self._hold(states, present, samples)

    def _hold(self, values: np.ndarray, present: np.ndarray, samples: Samples) -> np.ndarray:
        """Fill the empty steps at which no sample was due."""
        if present.all() or not present.any():
            return values
        period = channel_spacing(self._seconds, samples.at, self.spacing).seconds
        steps, seconds = self.steps[samples.at], self._seconds[samples.at]
        empty = np.flatnonzero(~present)
        empty = empty[empty > steps[0]]
        before = np.searchsorted(steps, empty) - 1
        on_time = np.diff(seconds, append=np.inf)[before] < 1.75 * period
        fresh = empty - steps[before] < period * self._rate - 0.5
        held = on_time | fresh
        values[empty[held]] = samples.values[before[held]]
        return values


def _ticks(positions: np.ndarray, spacing: float) -> np.ndarray:
    """Whole steps, from 0, for times and their spacing that are both measured in steps."""
    if spacing < 0.75:
        return np.floor(positions + spacing / 2)
    # Round about the clock's own phase: the first row may be as early or late as any other.
    beat = np.exp(2j * np.pi * positions).mean()
    phase = np.angle(beat) / (2 * np.pi) if abs(beat) > 0.2 else 0.0
    ticks = np.floor(positions - phase + 0.5)
    return np.asarray(ticks - ticks[0])
