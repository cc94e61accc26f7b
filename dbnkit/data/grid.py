"""Bring samples that came at any times onto a regular grid of steps."""

from __future__ import annotations

import numpy as np

from dbnkit.data import limits
from dbnkit.data.options import ReadOptions
from dbnkit.data.raw_series import Samples
from dbnkit.data.spacing import Spacing, channel_spacing
from dbnkit.data.stepping import keeps_rate, steps_between


class Grid:
    """The steps that cover a recording's rows.

    A step takes the mean of a sensor's samples and the last of a switch's. A channel that is
    slower than the rows is held until its next sample is due, and is missing after that. If all
    the rows are slower than the grid, the steps between them are missing, unless `hold` is set: a
    model that has learnt from fresh readings would take held ones for stuck sensors.

    Attributes:
        steps: `[rows]`, the step of each row.
        times: `[T]`, each step's seconds since the first.
        spacing: The spacing of the rows.
        pace: The same in steps.
        longest_gap: The most steps in a row that have no row, before gaps were shortened.
    """

    def __init__(self, seconds: np.ndarray, options: ReadOptions, own_times: bool = False) -> None:
        rate = options.rate or 1.0
        self._seconds, self._rate, self._own_times = seconds, rate, own_times
        self.spacing = Spacing.of(seconds) or Spacing(1 / rate)
        self.pace = self.spacing.seconds * rate
        self._holds_rows = bool(options.hold) or own_times or self.pace <= 0.8

        jumps = steps_between(seconds * rate, self.pace)
        self.longest_gap = float(jumps.max()) - 1
        longest = max(options.max_gap + 1, np.ceil(2 * self.pace))
        gaps = np.flatnonzero(jumps > longest)
        cut, jumps[gaps] = jumps[gaps] - longest, longest
        length = jumps.sum() + 1
        channels = len(options.sensors or ()) + len(options.switches or ())
        cure = "Lower the option rate or max_gap."
        limits.check(length * channels, limits.CELLS, "values on the time grid", cure)
        self._one_to_one = bool(np.all(jumps[1:] == 1))
        self.steps = np.cumsum(jumps, out=jumps).astype(np.int64)
        del jumps

        self.times = np.ones(int(length))
        self.times[0] = 0
        self.times[self.steps[gaps]] += cut
        np.cumsum(self.times, out=self.times)
        self.times /= rate
        checked = slice(None, None, len(seconds) // 10_000 + 1)
        drift = np.abs(self.times[self.steps[checked]] - seconds[checked]).max() * rate
        if keeps_rate(self.pace) and drift > 1:
            first = np.flatnonzero(np.diff(self.steps, prepend=-1))
            self.times = np.interp(np.arange(length), self.steps[first], seconds[first])

    def sensor(self, samples: Samples) -> np.ndarray:
        """`[T]` float64, NaN where the sensor is missing."""
        if self._is_complete(samples):
            return samples.values
        steps = self.steps[samples.at]
        counts = np.bincount(steps, minlength=len(self.times))
        sums = np.bincount(steps, samples.values, minlength=len(self.times))
        with np.errstate(invalid="ignore"):
            return self._hold(sums / counts, counts > 0, samples)

    def switch(self, samples: Samples) -> np.ndarray:
        """`[T]` states, NaN or None where the switch is missing."""
        if self._is_complete(samples):
            return samples.values
        steps = self.steps[samples.at]
        last = np.diff(steps, append=-1) != 0
        blank = None if samples.values.dtype == object else np.nan
        states = np.full(len(self.times), blank, dtype=samples.values.dtype)
        states[steps[last]] = samples.values[last]
        present = np.zeros(len(states), dtype=bool)
        present[steps] = True
        if self._own_times:  # Such logs may write a state only when it changes.
            return states[np.maximum.accumulate(np.where(present, np.arange(len(states)), 0))]
        return self._hold(states, present, samples)

    def _is_complete(self, samples: Samples) -> bool:
        """Whether each step has exactly one of the samples."""
        return self._one_to_one and not self._own_times and len(samples.at) == len(self.times)

    def _hold(self, values: np.ndarray, present: np.ndarray, samples: Samples) -> np.ndarray:
        """Fill the empty steps at which no sample was due."""
        if present.all() or not present.any():
            return values
        spacing = channel_spacing(self._seconds, samples.at, self.spacing, self._own_times)
        if spacing is self.spacing and not self._holds_rows:
            return values
        period = spacing.seconds
        steps, seconds = self.steps[samples.at], self._seconds[samples.at]
        empty = np.flatnonzero(~present)
        empty = empty[empty > steps[0]]
        before = np.searchsorted(steps, empty) - 1
        patience = 5 if self._own_times and not spacing.regular else 1.75
        on_time = np.diff(seconds, append=np.inf)[before] < patience * period
        fresh = empty - steps[before] < period * self._rate - 0.5
        held = on_time | fresh
        values[empty[held]] = samples.values[before[held]]
        return values
