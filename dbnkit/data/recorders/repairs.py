"""Undo what a recorder does to a channel's samples.

A repair maps `[n]` samples to `[n]` samples, with NaN for those that were lost. It looks back no
further than the last sound sample, so it also serves rows that arrive one at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Repair = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Dropout:
    """A lost sample is written as `value`.

    If the channel can also truly reach that value, it is lost only when it comes from further
    away than `jump`.
    """

    value: float
    jump: float | None = None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        lost = np.abs(samples - self.value) <= 1e-5 * abs(self.value)
        if self.jump is not None:
            sound = ~lost & ~np.isnan(samples)
            before = np.maximum.accumulate(np.where(sound, np.arange(len(samples)), 0))
            lost &= np.abs(samples[before] - self.value) > self.jump
        return np.where(lost, np.nan, samples)


def shortest_turn(samples: np.ndarray) -> np.ndarray:
    """A difference of two headings, brought to between -180 and 180 degrees."""
    return np.asarray(samples - 360 * np.round(samples / 360))
