"""The sentences about a recording: the detector's events, or else clues read off the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np

from dbnkit.anomaly.evaluation import stretches
from dbnkit.anomaly.events import Event
from dbnkit.data.parsing.tokens import canonical

RARE = 0.05
_MOST_NAMED = 3


@dataclass(frozen=True)
class Finding:
    """What to see in steps `start:end`, and best at `peak`. Each of `readings` is a channel, and
    what was odd about it."""

    start: int
    end: int
    peak: int
    sentence: str
    channels: Sequence[str]
    readings: Sequence[tuple[str, str]] = field(default_factory=list)


def of_event(event: Event, units: Mapping[str, str]) -> Finding:
    """The sentence speaks of the first channel, and the readings of the others."""

    def reading(name: str, observed: Any, expected: Any, gap: Any, spread: Any) -> tuple[str, str]:
        unit = units.get(name)
        if not spread:
            return name, f"{_shown(observed, unit)}, expected {_shown(expected, unit)}"
        return (
            name,
            f"off by {_shown(float(f'{gap:.2g}'), unit)}, {gap / spread:,.1f} times the usual",
        )

    rows = zip_longest(event.channels, event.observed, event.expected, event.gaps, event.spreads)
    readings = [reading(*row) for row in rows][1:]
    start, end, peak = map(int, (event.start, event.end, event.peak))
    return Finding(start, end, peak, event.sentence, event.channels, readings)


def at_peak(
    peak: int,
    sensors: Mapping[str, np.ndarray],
    switches: Mapping[str, np.ndarray],
    scale: Mapping[str, float],
    units: Mapping[str, str],
) -> Finding:
    """The switches that changed at the score's peak, and the sensors that moved furthest."""
    before = max(peak - 1, 0)
    states = {name: (canonical(x[before]), canonical(x[peak])) for name, x in switches.items()}
    changed = [name for name, pair in states.items() if None not in pair and pair[0] != pair[1]]
    moves = {name: abs(y[peak] - y[before]) / scale[name] for name, y in sensors.items()}
    moved = sorted((name for name in moves if moves[name] > 0), key=lambda name: -moves[name])

    parts = [f"{name} went from {states[name][0]} to {states[name][1]}" for name in changed]
    if len(parts) > _MOST_NAMED:
        parts[_MOST_NAMED - 1 :] = [f"{len(parts) - _MOST_NAMED + 1} more switches changed"]
    where = f", where {', '.join(parts)}" if parts else ""

    def jump(name: str) -> str:
        old, new = sensors[name][[before, peak]]
        return f"{name} ({_shown(old)} to {_shown(new, units.get(name))})"

    jumps = f" {' and '.join(map(jump, moved[:2]))} moved most." if moved else ""
    sentence = f"The score peaks at step {peak}{where}.{jumps}"
    return Finding(peak, peak + 1, peak, sentence, [*changed, *moved[:2]])


def outside_band(
    name: str, values: np.ndarray, band: np.ndarray, scale: float, unit: str | None
) -> tuple[float, Finding] | None:
    """The stretch of `[T]` values with most area outside a `[3, T]` band, and that area."""
    low, middle, high = band
    width = high - low + 0.1 * scale  # where the fleet is of one mind, a hair's breadth is no news
    found = []
    for side, excess in (("above", values - high), ("below", low - values)):
        excess = np.nan_to_num(excess / width).clip(0)
        spans, area = stretches(excess > 0), np.r_[0, np.square(excess).cumsum()]
        if len(spans):
            areas = area[spans[:, 1]] - area[spans[:, 0]]
            start, end = spans[areas.argmax()].tolist()
            worst = start + int(excess[start:end].argmax())
            sentence = (
                f"{_when(start, end)}, {name} lay {side} the band: {_shown(values[worst], unit)} "
                f"at the furthest, where {_shown(middle[worst])} is usual."
            )
            found.append((float(areas.max()), Finding(start, end, worst, sentence, [name])))
    return max(found, key=lambda each: each[0], default=None)


def rare_state(
    switches: Mapping[str, np.ndarray], steps: np.ndarray, agreement: np.ndarray
) -> Finding | None:
    """The longest stretch in which a switch had a state that hardly any peer had.

    `agreement` is `[S, K]`, at the K `steps`.
    """
    found: list[tuple[int, int, str]] = []
    for (name, states), shares in zip(switches.items(), agreement, strict=True):
        nearest = np.rint(np.interp(np.arange(len(states)), steps, np.arange(len(steps))))
        knots = nearest.astype(int)
        rare = (shares[knots] < RARE) & (states == states[np.rint(steps).astype(int)][knots])
        run = np.r_[0, np.cumsum(states[1:] != states[:-1])]
        for parity in (0, 1):  # neighbouring runs are different states, and never one stretch
            spans = stretches(rare & (run % 2 == parity)).tolist()
            found += [(start, end, name) for start, end in spans]
    if not found:
        return None
    start, end, name = max(found, key=lambda each: each[1] - each[0])
    sentence = (
        f"{_when(start, end)}, {name} was {canonical(switches[name][start])}, "
        f"which is so in under {RARE:.0%} of the other recordings at that point."
    )
    return Finding(start, end, start, sentence, [name])


def _when(start: int, end: int) -> str:
    return f"At step {start}" if end - start == 1 else f"From step {start} to {end - 1}"


def _shown(value: Any, unit: str | None = None) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    digits = f"{value:,.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return f"{digits} {unit}" if unit else digits
