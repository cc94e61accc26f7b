"""Series in the compact forms that the page's script draws. Each has a bound on its size."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np
import pandas as pd

from dbnkit.data.parsing.tokens import canonical, rank

_MISSING = 2**16 - 1


def number(value: Any) -> Any:
    """A table's cell for JSON, which has no numbers that are not finite."""
    if not isinstance(value, float):
        return value
    if math.isfinite(value):
        return float(f"{value:.6g}")
    return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def curve(values: np.ndarray, most: int) -> dict[str, Any]:
    """`[T]` numbers as about `most` levels of 16 bits, evenly spread over the steps.

    A longer series keeps the least and the greatest value of each stretch, so no spike is lost.
    Infinite values are drawn at the finite extremes.
    """
    values = np.asarray(values, dtype=np.float64)
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    values = values.clip(low, high)
    if len(values) > most:
        starts = np.linspace(0, len(values), most // 2, endpoint=False).astype(int)
        values = _extremes(values, starts)
    unit = high / (_MISSING - 1) - low / (_MISSING - 1)
    levels = np.nan_to_num(np.rint((values - low) / (unit or 1)), nan=_MISSING).astype("<u2")
    return {"low": low, "unit": unit, "levels": base64.b64encode(levels.tobytes()).decode()}


def runs(values: np.ndarray, most: int) -> dict[str, Any]:
    """`[T]` states as their `labels`, and each run's `starts` and `codes`, -1 being missing.

    With more than `most` runs, each stretch keeps its rarest state and then its commonest, so no
    brief change is lost.
    """
    codes, distinct = pd.factorize(values)
    starts = np.flatnonzero(np.diff(codes, prepend=-2))
    kept = codes[starts]
    if len(starts) > most:
        by_count = np.bincount(codes + 1).argsort()
        starts = np.linspace(0, len(codes), most // 2 * 2, endpoint=False).astype(int)
        kept = by_count[_extremes(by_count.argsort()[codes + 1], starts[::2])] - 1
        changes = np.diff(kept, prepend=-2) != 0
        starts, kept = starts[changes], kept[changes]
    states = [None if code < 0 else canonical(distinct[code]) for code in kept]
    labels = sorted({state for state in states if state is not None}, key=rank)
    code_of = {state: code for code, state in enumerate(labels)}
    return {
        "labels": [str(label) for label in labels],
        "starts": starts.tolist(),
        "codes": [-1 if state is None else code_of[state] for state in states],
    }


def clock(times: np.ndarray, most: int) -> dict[str, Any]:
    """`[T]` seconds as at most `most` `steps` and their `seconds`, with straight lines between."""
    bends = 1 + np.flatnonzero(np.abs(np.diff(times, 2)) > 1e-6)
    steps = np.unique([0, *bends[:: math.ceil(len(bends) / most) or 1], len(times) - 1])
    return {"steps": steps.tolist(), "seconds": times[steps].round(3).tolist()}


def _extremes(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`[2 K]`: the least and then the greatest value of each of K stretches."""
    return np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], 1).ravel()
