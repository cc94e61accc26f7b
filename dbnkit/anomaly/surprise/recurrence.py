"""The causal recurrence from signals to scores.

Each signal is taken relative to its sequence's own past, and summed over trailing windows. A sum
becomes evidence, in nats, on a scale that the fleet sets. A step's score pools all the evidence.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.signals import Family, Signals

# Sums are judged as Student t variables with this many degrees of freedom.
FREEDOM = 100.0
# A sequence's own variance counts as at least this share of the fleet's, or of the model's.
QUIETEST = 0.1
# The Pareto shape of the tail of a sum that is far wider than the model says.
HEAVIEST = 0.25
# Long sequences are scored this many steps at a time.
SLICE = 2**12


class Followed(NamedTuple):
    """C signals over T steps, beside their sequence's own past.

    Attributes:
        signal: `[C, T]`, on the fleet's scale. A gap is 0.
        mean, variance_ratio: `[C, T]`, the sequence's own mean, and its variance over the fleet's.
        totals: `[3, C, 1]`, from which later steps go on.
    """

    signal: np.ndarray
    mean: np.ndarray
    variance_ratio: np.ndarray
    totals: np.ndarray


@dataclass(frozen=True)
class RunningBaseline:
    """What C signals are like in the fleet, and how far one sequence may differ from it.

    A sequence's mean and variance are estimated as it goes, from the fleet's and from its own
    steps. If the fleet's sequences are all alike, the weights are large and nothing moves.

    Attributes:
        mean, variance: `[C]`, the fleet's.
        weights: `[2]`, the number of steps for which each of the two counts, or `[2, C, 1]`.
    """

    mean: np.ndarray
    variance: np.ndarray
    weights: np.ndarray

    def follow(self, signal: np.ndarray, totals: np.ndarray | None = None) -> Followed:
        """Take `[C, T]` steps: a sequence's first, or those that come after some `totals`."""
        totals = np.zeros((3, 1, 1)) if totals is None else totals
        seen = ~np.isnan(signal)
        centred = np.where(seen, signal - self.mean[:, None], 0.0)
        count, total = totals[0] + seen.cumsum(1), totals[1] + centred.cumsum(1)
        offset = total / (count + self.weights[0])
        centred = (centred - offset) * seen
        squares = totals[2] + (centred**2).cumsum(1)
        ratio = (squares / self.variance[:, None] + self.weights[1]) / (count + self.weights[1])
        totals = np.stack([count[:, -1:], total[:, -1:], squares[:, -1:]])
        ratio = ratio.clip(QUIETEST / self.variance[:, None].clip(1))
        return Followed(centred / np.sqrt(ratio), self.mean[:, None] + offset, ratio, totals)


@dataclass(frozen=True)
class FamilyCalibration:
    """Turns one family's sums, over W windows, into evidence.

    Attributes:
        windows: `[W]` lengths, in rising order.
        units: `[W, C]`, the deviation of each sum. It is 1 for signals that are in nats already.
        location, scale: `[W]`. They bring the largest value that a normal sequence reaches in
            each window to one law, so that all windows and families raise false alarms alike.
    """

    windows: np.ndarray
    units: np.ndarray
    location: np.ndarray
    scale: np.ndarray

    def evidence(self, family: Family, signal: np.ndarray, skip: int = 0) -> np.ndarray:
        """`[W, T - skip]`, for each window's strongest signal of `[C, T]`."""
        sums = zip(sizes(family, signal, self.windows, skip), self.units, strict=True)
        return self.weigh(family, np.stack([(size / unit[:, None]).max(0) for size, unit in sums]))

    def by_signal(self, family: Family, signal: np.ndarray, skip: int = 0) -> np.ndarray:
        """`[C, W, T - skip]`: the evidence of every signal."""
        sums = np.stack(list(sizes(family, signal, self.windows, skip)), axis=1)
        return self.weigh(family, sums / self.units.T[..., None])

    def weigh(self, family: Family, standard: np.ndarray) -> np.ndarray:
        return weigh(nats(family, standard), self.location[:, None], self.scale[:, None])


@dataclass(frozen=True)
class Calibration:
    """All that the recurrence needs.

    A normal sequence of `span` steps reaches a score above s with probability 1 - exp(-exp(-s)).

    Attributes:
        location, scale: What brings the pooled evidence to that law.
    """

    baselines: dict[Family, RunningBaseline]
    by_family: dict[Family, FamilyCalibration]
    location: float
    scale: float
    span: float

    @property
    def memory(self) -> int:
        """The longest window."""
        return max(int(each.windows[-1]) for each in self.by_family.values())

    def scores(self, adapted: Signals, skip: int = 0) -> np.ndarray:
        """`[T - skip]`, from signals that have been through their baselines."""
        evidence = [each.evidence(f, adapted[f], skip) for f, each in self.by_family.items()]
        return self.pool(np.concatenate(evidence))

    def pool(self, evidence: np.ndarray) -> np.ndarray:
        """The score, from the evidence of every family and window along the first axis."""
        peak = evidence.max(0)
        return self.rescale(peak + np.log(np.exp(evidence - peak).sum(0)))

    def rescale(self, evidence: np.ndarray) -> np.ndarray:
        return (evidence - self.location) / self.scale

    def allowance(self, steps: int) -> float:
        """How much higher the peak of a normal sequence is for having this many steps.

        A very short one earns only so much: its windows never fill.
        """
        return float(np.log(max(steps / self.span, 1 / 8)))


class Scorer:
    """Scores one sequence, any number of steps at a time, in constant memory.

    Attributes:
        recent: The latest steps of each signal, after its baseline: enough to fill every window.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        widths = {family: len(each.mean) for family, each in calibration.baselines.items()}
        self._totals = {family: np.zeros((3, width, 1)) for family, width in widths.items()}
        self.recent = {family: np.zeros((width, 0)) for family, width in widths.items()}

    def update(self, signals: Signals) -> np.ndarray:
        """The scores, `[T]`, of the next T steps."""
        starts = range(0, steps_in(signals), SLICE)
        return np.concatenate([self._advance(part(signals, at, at + SLICE)) for at in starts])

    def _advance(self, signals: Signals) -> np.ndarray:
        calibration, earlier = self._calibration, steps_in(self.recent)
        for family, baseline in calibration.baselines.items():
            new, *_, self._totals[family] = baseline.follow(signals[family], self._totals[family])
            self.recent[family] = np.concatenate([self.recent[family], new], axis=1)
        scores = calibration.scores(self.recent, earlier)
        self.recent = part(self.recent, -calibration.memory, None)
        return scores


def sizes(
    family: Family, signal: np.ndarray, windows: np.ndarray, skip: int = 0
) -> Iterator[np.ndarray]:
    """For each window, `[C, T - skip]`: the size of the sum that ends at each step. Nats count
    only when there are too many of them."""
    pad, steps = int(windows[-1]), signal.shape[1]
    totals = np.zeros((len(signal), pad + steps))
    np.cumsum(signal, axis=1, out=totals[:, pad:])
    for window in windows:
        sums = totals[:, pad + skip :] - totals[:, pad + skip - window : pad + steps - window]
        yield np.maximum(sums, 0, out=sums) if family.in_nats else np.abs(sums, out=sums)


def nats(family: Family, standard: np.ndarray) -> np.ndarray:
    """The surprisal of sums that are measured in their units, up to a constant."""
    return standard if family.in_nats else student_nats(standard)


def student_nats(standard: np.ndarray) -> np.ndarray:
    return FREEDOM / 2 * np.log1p(standard**2 / FREEDOM)


def weigh(surprisal: np.ndarray, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Maxima that are wider than the model says are taken to have a heavier tail too."""
    excess, shape = (surprisal - location) / scale, np.maximum(HEAVIEST * (1 - 1 / scale), 1e-12)
    return np.minimum(excess, np.log1p(shape * np.maximum(excess, 0)) / shape)


def part(signals: Signals, start: int, end: int | None) -> Signals:
    return {family: signal[:, start:end] for family, signal in signals.items()}


def steps_in(signals: Signals) -> int:
    return next(iter(signals.values())).shape[1]
