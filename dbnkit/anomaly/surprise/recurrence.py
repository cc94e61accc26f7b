"""The causal recurrence from signals to scores.

Each signal is taken relative to its sequence's own past, and summed over trailing windows. A sum
becomes evidence, in nats, on a scale that the fleet sets. A step's score pools all the evidence.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.baseline import Followed, RunningBaseline
from dbnkit.anomaly.surprise.families import Family, Signals, pooled
from dbnkit.anomaly.surprise.windows import Windows

# Long sequences are scored this many steps at a time.
SLICE = 2**12


class Rules(NamedTuple):
    """The constants of the recurrence. A saved detector keeps those with which it was fitted.

    Attributes:
        knee, knee_of_nats: Beyond so many nats, a sum's surprisal grows only as its logarithm.
            The second is for signals that are in nats already.
        heaviest: The Pareto shape of the tail of a sum that is far wider than the model says.
        temperature: At 1, a step's score is near its strongest evidence. Above, agreement counts.
        ended: See `Windows`.
        unseen: The least score of a step at which a switch has a state that training never saw.
    """

    knee: float
    knee_of_nats: float
    heaviest: float
    temperature: float
    ended: float
    unseen: float

    def surprisal(self, sizes: np.ndarray, in_nats: np.ndarray | bool) -> np.ndarray:
        """That of sums which are measured in their units, up to a constant."""
        knee = np.where(in_nats, self.knee_of_nats, self.knee)
        return knee * np.log1p(np.where(in_nats, sizes, sizes**2 / 2) / knee)

    def evidence(
        self, surprisal: np.ndarray, location: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        excess = (surprisal - location) / scale
        if not self.heaviest:
            return excess
        shape = np.maximum(self.heaviest * (1 - 1 / scale), 1e-12)
        return np.minimum(excess, np.log1p(shape * np.maximum(excess, 0)) / shape)


# For a fleet that bears its model out, and for any other.
TRUSTING = Rules(
    knee=50.0, knee_of_nats=50.0, heaviest=0.0, temperature=1.0, ended=2.5, unseen=30.0
)
CAUTIOUS = TRUSTING._replace(knee=6.0, knee_of_nats=6.0, temperature=2.0)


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


@dataclass(frozen=True)
class Calibration:
    """All that the recurrence needs. It works on all N signals at once, family below family.

    A normal sequence of `span` steps reaches a score above s with probability 1 - exp(-exp(-s)).

    Attributes:
        baselines, by_family: In one order, with the pooled families last.
        location, scale: What brings the pooled evidence to that law.
    """

    baselines: dict[Family, RunningBaseline]
    by_family: dict[Family, FamilyCalibration]
    location: float
    scale: float
    span: float
    rules: Rules

    @property
    def memory(self) -> int:
        """The longest window."""
        return int(self._windows.lengths[-1])

    @cached_property
    def rows(self) -> dict[Family, slice]:
        edges = np.cumsum([0, *(len(each.mean) for each in self.baselines.values())]).tolist()
        return dict(zip(self.baselines, map(slice, edges, edges[1:]), strict=True))

    def follow(self, signals: Signals, state: np.ndarray | None = None) -> Followed:
        """Put signals through their baselines, and add the pooled ones: `[N, T]`."""
        plain = [signals[family] for family in self.rows if family.kind != "pooled"]
        followed = self._baseline.follow(np.concatenate(plain), state)
        pools = [
            pooled(followed.signal[self.rows[f.errors]], self.baselines[f.errors].variance) - b.mean
            for f, b in self.baselines.items()
            if f.kind == "pooled"
        ]
        return followed._replace(signal=np.concatenate([followed.signal, *pools]))

    def scores(self, adapted: np.ndarray, skip: int = 0) -> np.ndarray:
        """`[T - skip]`, from `[N, T]` signals that have been through their baselines."""
        (family, window), in_nats, location, scale = self._terms
        strongest = self._windows.sizes(adapted, skip, self._families)[family, window]
        evidence = self.rules.evidence(self.rules.surprisal(strongest, in_nats), location, scale)
        peak, heat = evidence.max(0), self.rules.temperature
        return self._rescale(peak + heat * np.log(np.exp((evidence - peak) / heat).sum(0)))

    def by_signal(self, family: Family, adapted: np.ndarray, skip: int = 0) -> np.ndarray:
        """`[C, W, T - skip]`: the score that each of a family's sums would give by itself."""
        own, rows = self.by_family[family], self.rows[family]
        windows = Windows(own.windows, own.units.T, self._windows.one_sided[rows], self.rules.ended)
        surprisal = self.rules.surprisal(windows.sizes(adapted[rows], skip), family.in_nats)
        law = own.location[:, None], own.scale[:, None]
        return self._rescale(self.rules.evidence(surprisal, *law))

    def allowance(self, steps: int) -> float:
        """How much higher the peak of a normal sequence is for having this many steps.

        A very short one earns only so much: its windows never fill.
        """
        return float(np.log(max(steps / self.span, 1 / 8)))

    def _rescale(self, evidence: np.ndarray) -> np.ndarray:
        return (evidence - self.location) / self.scale

    @cached_property
    def _baseline(self) -> RunningBaseline:
        return RunningBaseline.joined([b for f, b in self.baselines.items() if f.kind != "pooled"])

    @cached_property
    def _families(self) -> np.ndarray:
        """`[N]`: the position of each signal's family."""
        return np.repeat(range(len(self.rows)), [len(b.mean) for b in self.baselines.values()])

    @cached_property
    def _windows(self) -> Windows:
        lengths = np.unique(np.concatenate([each.windows for each in self.by_family.values()]))
        units = np.full((len(self._families), len(lengths)), np.inf)
        for family, each in self.by_family.items():
            units[self.rows[family], lengths.searchsorted(each.windows)] = each.units.T
        one_sided = np.array([family.one_sided for family in self.rows])[self._families]
        return Windows(lengths, units, one_sided, self.rules.ended)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, ...]:
        """For each window of each family: their two positions, and its law as columns."""
        families = self.by_family.values()
        family = np.repeat(range(len(families)), [len(each.windows) for each in families])
        windows, location, scale = (
            np.concatenate([getattr(each, name) for each in families])
            for name in ("windows", "location", "scale")
        )
        in_nats = np.array([each.in_nats for each in self.by_family])[family]
        positions = np.stack([family, self._windows.lengths.searchsorted(windows)])
        return positions, in_nats[:, None], location[:, None], scale[:, None]


class Scorer:
    """Scores one sequence, any number of steps at a time, in constant memory.

    Attributes:
        recent: `[N, steps]`, the latest steps after their baselines: enough to fill every window.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._state: np.ndarray | None = None
        self.recent = np.zeros((sum(len(b.mean) for b in calibration.baselines.values()), 0))

    def update(self, signals: Signals) -> np.ndarray:
        """The scores, `[T]`, of the next T steps."""
        starts = range(0, steps_in(signals), SLICE)
        parts = ({f: each[:, at : at + SLICE] for f, each in signals.items()} for at in starts)
        return np.concatenate([self._advance(part) for part in parts])

    def _advance(self, signals: Signals) -> np.ndarray:
        calibration, earlier = self._calibration, self.recent.shape[1]
        new, *_, self._state = calibration.follow(signals, self._state)
        adapted = np.concatenate([self.recent, new], axis=1)
        self.recent = adapted[:, -calibration.memory :]
        return calibration.scores(adapted, earlier)


def steps_in(signals: Signals) -> int:
    return next(iter(signals.values())).shape[1]
