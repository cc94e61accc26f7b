"""How well scores agree with labels. Higher scores must mean more anomalous.

`labels` and `scores` are `[N]`, or lists of `[T_i]`, whose steps are then pooled. Every step counts
as it was scored: finding one step of a fault earns nothing for its other steps.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dbnkit.data.sequences import as_numpy
from dbnkit.errors import DataError

__all__ = ["auc", "average_precision", "delays", "false_alarms", "roc"]


def auc(labels: Any, scores: Any) -> float:
    """The chance that an anomalous case scores above a normal one. A tie counts for half."""
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(*_ranked(labels, scores)))


def roc(labels: Any, scores: Any) -> tuple[np.ndarray, np.ndarray]:
    """The false-positive and true-positive rates at the corners of the ROC curve."""
    from sklearn.metrics import roc_curve

    return roc_curve(*_ranked(labels, scores))[:2]


def average_precision(labels: Any, scores: Any) -> float:
    """The mean, over the anomalous cases, of the precision of a threshold at their score."""
    from sklearn.metrics import average_precision_score

    return float(average_precision_score(*_ranked(labels, scores)))


def delays(labels: Any, alarms: Any) -> np.ndarray:
    """For each stretch of labelled steps, the steps before its first alarm, or NaN without one."""
    found = [
        alarm[start:end].argmax() if alarm[start:end].any() else np.nan
        for label, alarm in _paired(labels, alarms)
        for start, end in stretches(label)
    ]
    return np.array(found, dtype=np.float64)


def false_alarms(labels: Any, alarms: Any) -> int:
    """The number of stretches of alarm that begin at an unlabelled step."""
    pairs = _paired(labels, alarms)
    return sum(int((~label[stretches(alarm)[:, 0]]).sum()) for label, alarm in pairs)


def stretches(mask: np.ndarray) -> np.ndarray:
    """`[n, 2]`: the start and the exclusive end of each run of true values in `[T]`."""
    return np.flatnonzero(np.diff(mask.astype(bool), prepend=False, append=False)).reshape(-1, 2)


def _paired(labels: Any, values: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    marks, numbers = (
        [as_numpy(each) for each in (given if len(given) and np.ndim(given[0]) else [given])]
        for given in (labels, values)
    )
    if [each.shape for each in marks] != [each.shape for each in numbers]:
        raise DataError("The labels and the scores differ in shape. Give one label for each score.")
    if not all(np.isin(each, (0, 1)).all() for each in marks):
        raise DataError("Labels must be 1 or True for anomalous, and 0 or False for normal.")
    return [(mark.astype(bool), number) for mark, number in zip(marks, numbers, strict=True)]


def _ranked(labels: Any, scores: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pooled labels, and the scores as ranks, since scikit-learn refuses infinite ones."""
    marks, numbers = map(np.concatenate, zip(*_paired(labels, scores), strict=True))
    if marks.all() or not marks.any():
        raise DataError("All the labels are the same. Give both normal and anomalous cases.")
    if np.isnan(numbers).any():
        raise DataError("Some scores are NaN. Leave those cases out.")
    return marks, np.unique(numbers, return_inverse=True)[1]
