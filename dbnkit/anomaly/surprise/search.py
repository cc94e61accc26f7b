"""Find the stretches that raised a sequence's score.

The highest score points to one signal and one window, and so to a stretch. That stretch is blanked
in every signal, which takes its echo out of the longer windows, and the search goes on.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.families import Family
from dbnkit.anomaly.surprise.recurrence import Calibration
from dbnkit.anomaly.surprise.signals import KNEE

# A stretch names at most this many signals.
MOST_CLUES = 8


class Clue(NamedTuple):
    """One signal's strongest window, which ends at `step`, and the score that it alone gives."""

    score: float
    family: Family
    column: int
    window: int
    step: int


class Finding(NamedTuple):
    """Steps `start:end`, the score that they raised, and their clues, the strongest first."""

    start: int
    end: int
    score: float
    clues: list[Clue]


def search(calibration: Calibration, adapted: np.ndarray, threshold: float) -> Iterator[Finding]:
    """The stretches whose scores reach `threshold`, the strongest first. `adapted` is used up."""
    scores, memory = calibration.scores(adapted), calibration.memory
    while scores[peak := int(scores.argmax())] >= threshold:
        lead = clues(calibration, adapted, peak, peak + 1)[0]
        start, end = _extent(adapted[calibration.rows[lead.family]][lead.column], lead)
        others = clues(calibration, adapted, start, end)[:MOST_CLUES]
        strong = [clue for clue in others if clue.score > threshold]
        yield Finding(start, end, float(scores[peak]), [lead, *strong])

        adapted[:, start:end] = 0.0
        before, after = max(start - memory, 0), end + memory
        fresh = calibration.scores(adapted[:, before:after], start - before)
        scores[start:after] = np.minimum(scores[start:after], fresh)
        scores[start:end] = scores[peak] = -np.inf


def clues(calibration: Calibration, adapted: np.ndarray, start: int, end: int) -> list[Clue]:
    """Each signal's strongest window among those that end in `start:end`, the strongest first."""
    found, before = [], max(start - calibration.memory, 0)
    for family, calibrated in calibration.by_family.items():
        scores = calibration.by_signal(family, adapted[:, before:end], start - before)
        for column, table in enumerate(scores):
            window, step = np.unravel_index(table.argmax(), table.shape)
            size = int(calibrated.windows[window])
            found.append(Clue(float(table.max()), family, column, size, start + int(step)))
    return sorted(found, key=lambda clue: -clue.score)


def _extent(signal: np.ndarray, clue: Clue) -> tuple[int, int]:
    """The likeliest stretch in which a signal stood at the mean of the clue's window, not at 0."""
    first, last = max(clue.step + 1 - clue.window, 0), clue.step + 1
    mean = signal[first:last].mean()
    if clue.window == 1 or mean == 0:
        # A wild reading spoils the next prediction too, and that echo may be the stronger.
        echo = clue.step > 0 and abs(signal[clue.step - 1]) > max(KNEE, abs(mean) / 2)
        return clue.step - (echo and clue.family.kind == "residual"), last
    low, high = max(first - 4 * clue.window, 0), last + 4 * clue.window
    gain = np.append(0, np.cumsum(signal[low:high] / mean - 0.5))
    # The best stretch within the window may go on beyond it, at either end.
    inside = gain[first - low : last - low + 1]
    anchor = first - low + int((inside - np.minimum.accumulate(inside)).argmax())
    return low + int(gain[:anchor].argmin()), low + anchor + int(gain[anchor:].argmax())
