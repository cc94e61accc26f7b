"""Run the methods on a study's fleets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.studies.fleets import Trial
from dbnkit.anomaly import Detector, step_log_likelihood, variance
from dbnkit.anomaly.methods import METHODS
from dbnkit.data import Recordings

TITLES = {"kl": "KL", "ll": "LL", "var": "VAR", "smm": "SMM", "mkad": "MKAD"}
TITLES |= {name: name for name in METHODS if name not in TITLES}
TITLES |= {"length": "length alone"}
"""The paper's methods in its order, dbnkit's own, and a control that ranks by duration."""

_BLOCK = 500  # flights scored at once, which bounds the memory


def measure(trials: Iterable[Trial], methods: Sequence[str]) -> pd.DataFrame:
    """One row for each flight of each trial and method: case, run, method, kind and score."""
    tables = []
    for trial in trials:
        score = _scorer(trial)
        starts = range(0, len(trial.flights), _BLOCK)
        for method in methods:
            scores = np.concatenate([score(method, trial.flights[s : s + _BLOCK]) for s in starts])
            keys = {"case": trial.case, "run": trial.run, "method": method}
            tables.append(pd.DataFrame({**keys, "kind": trial.kinds, "score": scores}))
    return pd.concat(tables, ignore_index=True)


def _scorer(trial: Trial) -> Callable[[str, Recordings], np.ndarray]:
    """Scores flights by any method, which is fitted when it is first needed."""

    @cache
    def fitted(method: str) -> Detector:
        # The paper's number of phases is for the paper's model. Other scores keep their defaults.
        phases = trial.phases if method == "kl" else None
        return Detector(method, phases=phases, restarts=1, seed=trial.run, progress=False).fit(
            trial.training
        )

    def score(method: str, flights: Recordings) -> np.ndarray:
        if method == "length":
            return np.array(flights.lengths, dtype=float)
        if method != "ll":
            return -fitted(method).score_samples(flights)
        model, encoder = fitted("kl").model_, fitted("kl").encoder_
        assert model is not None and encoder is not None
        return variance(step_log_likelihood(model, encoder.transform(flights))).numpy()

    return score
