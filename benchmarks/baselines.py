"""Simple detectors that share no code with dbnkit, to set its figures beside.

Each takes `[T, D]` arrays to learn from and others to score, with standardised channels, and gives
each step a distance. `scores` averages those over the last 16 steps, so all are causal.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

from benchmarks.labelled import Case

Arrays = list[np.ndarray]
WINDOW, NEIGHBOURS, RIDGE = 16, 5, 1e-3


def pca(sound: Arrays, others: Arrays) -> Arrays:
    """The distance from the components that hold 95% of the variance, or from all but the last."""
    steps = np.concatenate(sound)
    fit = PCA().fit(steps)
    kept = min(fit.explained_variance_ratio_.cumsum().searchsorted(0.95) + 1, steps.shape[1] - 1)
    return [np.linalg.norm(fit.transform(each)[:, kept:], axis=1) for each in others]


def mahalanobis(sound: Arrays, others: Arrays) -> Arrays:
    steps = np.concatenate(sound)
    whiten = np.linalg.cholesky(np.linalg.inv(_gram(steps) / len(steps)))
    return [np.linalg.norm(each @ whiten, axis=1) for each in others]


def neighbours(sound: Arrays, others: Arrays) -> Arrays:
    """The mean distance to the nearest steps of training. If all recordings are of one length,
    whole ones are compared, as far as they have come, in units of each step's own spread."""
    if len(sound) > NEIGHBOURS and len({len(each) for each in (*sound, *others)}) == 1:
        spread = np.std(sound, axis=0)[:, None] + RIDGE
        pairs = zip(np.stack(others, 1) / spread, np.stack(sound, 1) / spread, strict=True)
        squares = np.cumsum([cdist(*pair, "sqeuclidean") for pair in pairs], axis=0)
        return list(np.sqrt(np.sort(squares)[..., :NEIGHBOURS]).mean(-1).T)
    index = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(np.concatenate(sound))
    return [index.kneighbors(each)[0].mean(1) for each in others]


def var(sound: Arrays, others: Arrays) -> Arrays:
    """The Mahalanobis distance of the error of one VAR(1)."""
    before = np.concatenate([each[:-1] for each in sound])
    weights = np.linalg.solve(_gram(before), before.T @ np.concatenate([s[1:] for s in sound]))
    errors = ([each[1:] - each[:-1] @ weights for each in group] for group in (sound, others))
    return [np.append(0.0, each) for each in mahalanobis(*errors)]


BASELINES: dict[str, Callable[[Arrays, Arrays], Arrays]] = {
    "PCA": pca,
    "Mahalanobis": mahalanobis,
    "nearest neighbours": neighbours,
    "whitened VAR error": var,
}


def scores(name: str, case: Case) -> Arrays:
    """`[T]` for each of a case's other recordings. Switches count as numbers, and a gap takes the
    last value seen."""
    channels = [*case.sound.sensors, *case.sound.switches]
    sound, others = (
        [pd.DataFrame({c: each[c] for c in channels}, dtype=float).ffill() for each in recordings]
        for recordings in (case.sound, case.others)
    )
    steps = pd.concat(sound)
    centre, scale = steps.mean(), steps.std().replace(0, 1)
    standard = ([((t - centre) / scale).fillna(0).to_numpy() for t in g] for g in (sound, others))
    return [pd.Series(d).rolling(WINDOW, 1).mean().to_numpy() for d in BASELINES[name](*standard)]


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows + RIDGE * len(rows) * np.eye(rows.shape[1])
