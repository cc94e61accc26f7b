"""Angles that wrap: telling them from other sensors, and making them continuous."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.names import words_of

DEGREES, RADIANS = 360.0, 2 * math.pi

_DIRECTIONS = {"heading", "hdg", "yaw", "track", "trk", "course", "bearing", "azimuth"}
_DIRECTIONS |= {"direction", "dir", "longitude", "compass", "brg", "crs", "cog", "richtung"}
_WIND = re.compile(r"(wi?nd|w|tw|aw)(d|dr|dir|direction|richtung)|(tw|aw)a")
_DERIVED = {"rate", "speed", "velocity", "vel", "acceleration", "accel", "cross", "distance"}
_DERIVED |= {"delta", "error", "err", "deviation", "sd", "std", "stdev", "stddev", "sigma"}


def period_of(sensor: str, options: ReadOptions) -> float | None:
    """The value at which a sensor wraps, if the options say that it does."""
    if sensor in (options.angles or ()):
        return DEGREES
    return RADIANS if sensor in (options.radians or ()) else None


def names_direction(name: str) -> bool:
    """Whether a name is that of a direction, as `heading`, `WndDr` and `Dir80m` are."""
    words = re.findall(r"[^\W\d]+", " ".join(words_of(name)))
    pairs = map("".join, itertools.pairwise(words))
    named = not _DIRECTIONS.isdisjoint(words) or any(map(_WIND.fullmatch, (*words, *pairs)))
    return named and _DERIVED.isdisjoint(words)


def infer_period(name: str, series: Sequence[np.ndarray]) -> float | None:
    """The value at which a sensor wraps, judged by its name and its values in some recordings."""
    extreme = max(np.abs(each).max(initial=0) for each in series)
    if sum(map(len, series)) < 2 or extreme > DEGREES + 1e-3:
        return None
    period = RADIANS if extreme <= RADIANS + 1e-3 else DEGREES
    turns = np.abs(np.concatenate([np.diff(each) for each in series])) / period
    wraps = np.count_nonzero(turns > 0.75)
    if names_direction(name):
        # Small values that never jump may be degrees, or radians yet to wrap.
        return period if period == DEGREES or wraps else None
    if not wraps:
        return None

    # Unwrapping would hide a spike, so both ends of the circle must be well visited.
    values = np.concatenate(series)
    low = 0.0 if values.min() >= 0 else -period / 2
    place = (np.unique(values) - low) / period
    on_circle = place[0] > -1e-3 and place[-1] < 1 + 1e-3 and np.ptp(place) > 0.97
    visited = min(np.count_nonzero(place < 0.1), np.count_nonzero(place > 0.9)) >= 5
    # A vane in a calm, or one that starts from 0, makes a few jumps that are no wraps.
    smooth = 5 * np.count_nonzero((turns > 0.25) & (turns <= 0.75)) <= wraps
    return period if on_circle and visited and smooth else None


def unwrap(values: np.ndarray, period: float, anchor: int) -> np.ndarray:
    """Angles without their jumps, with the one at position `anchor` left as it is."""
    if not len(values):
        return values
    turns = np.cumsum(np.round(np.diff(values, prepend=values[0]) / period))
    return np.asarray(values - period * (turns - turns[min(anchor, len(values) - 1)]))
