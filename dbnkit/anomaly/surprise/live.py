"""The twin of `recurrence.Scorer` for one step at a time, with all families in one array."""

from __future__ import annotations

import numpy as np

from dbnkit.anomaly.surprise.recurrence import Calibration, RunningBaseline, student_nats, weigh
from dbnkit.anomaly.surprise.signals import Signals


class LiveScorer:
    """Scores the steps of one sequence as they come."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration, self._families = calibration, list(calibration.by_family)
        baselines = [calibration.baselines[family] for family in self._families]
        families = list(calibration.by_family.values())
        widths = [len(each.mean) for each in baselines]
        self._starts = np.cumsum([0, *widths[:-1]])
        self._baseline = RunningBaseline(
            np.concatenate([each.mean for each in baselines]),
            np.concatenate([each.variance for each in baselines]),
            np.repeat([each.weights for each in baselines], widths, 0).T[..., None],
        )
        self._totals = np.zeros((3, sum(widths), 1))
        self._recent, self._steps = np.zeros((calibration.memory, sum(widths))), 0

        # Every window is summed for every signal. Each family then reads its own.
        windows = np.unique(np.concatenate([each.windows for each in families]))
        self._covers = (np.arange(calibration.memory, 0, -1) <= windows[:, None]).astype(float)
        self._units = np.ones((len(windows), sum(widths)))
        for each, start, width in zip(families, self._starts, widths, strict=True):
            self._units[windows.searchsorted(each.windows), start : start + width] = each.units
        self._window = np.concatenate([windows.searchsorted(each.windows) for each in families])
        self._family = np.repeat(range(len(families)), [len(each.windows) for each in families])
        self._location = np.concatenate([each.location for each in families])
        self._scale = np.concatenate([each.scale for each in families])
        self._in_nats = np.array([family.in_nats for family in self._families])
        self._one_sided = self._in_nats.repeat(widths)

    @property
    def recent(self) -> Signals:
        """The latest steps of each signal, after its baseline: enough to fill every window."""
        parts = np.split(self._recent[-self._steps :].T, self._starts[1:])
        return dict(zip(self._families, parts, strict=True))

    def update(self, signals: Signals) -> float:
        """The score of the next step, whose signals are `[width, 1]`."""
        signal = np.concatenate([signals[family] for family in self._families])
        adapted, *_, self._totals = self._baseline.follow(signal, self._totals)
        self._recent, self._steps = np.concatenate([self._recent[1:], adapted.T]), self._steps + 1
        sums = self._covers @ self._recent / self._units
        sizes = np.maximum(sums, np.where(self._one_sided, 0.0, -sums))
        strongest = np.maximum.reduceat(sizes, self._starts, 1)
        nats = np.where(self._in_nats, strongest, student_nats(strongest))[
            self._window, self._family
        ]
        return float(self._calibration.pool(weigh(nats, self._location, self._scale)))
