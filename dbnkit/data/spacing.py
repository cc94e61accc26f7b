"""The typical time between samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Spacing(NamedTuple):
    """The intervals between samples, summed up.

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
        close = np.mean((steps > 0.75 * middle) & (steps < 1.25 * middle))
        steps = steps[(steps > 0.4 * middle) & (steps < 1.6 * middle)]
        return cls(steps.mean(), steps.std(), len(steps), float(close))

    @property
    def regular(self) -> bool:
        """Whether the samples keep to this spacing."""
        return self.share > 0.8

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


def channel_spacing(seconds: np.ndarray, at: np.ndarray, rows: Spacing, own_times: bool) -> Spacing:
    """The spacing of a channel that is sampled in rows `at`.

    That is its own if it keeps to one, or if it has `own_times`, and else that of the rows.
    """
    if own_times:
        return _mean_spacing(seconds[at]) or rows
    own = Spacing.of(seconds[at]) if 3 < len(at) < len(seconds) else None
    if own is None or not own.regular or own.seconds < 1.25 * rows.seconds:
        return rows
    # A slow channel may miss a sample, but only a fast one with gaps has them early.
    intervals = np.diff(seconds[at])
    early = (intervals > 0) & (intervals < 0.6 * own.seconds)
    return own if early.mean() < 0.05 else rows


def _mean_spacing(seconds: np.ndarray) -> Spacing | None:
    """A spacing that also suits irregular intervals, whose median is far below their mean."""
    spacing = Spacing.of(seconds)
    if spacing is None or spacing.regular:
        return spacing
    intervals = np.diff(seconds)
    usual = intervals[(intervals > 0) & (intervals < 20 * spacing.seconds)]
    return spacing._replace(seconds=usual.mean(), jitter=usual.std())
