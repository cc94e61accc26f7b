"""What the rest of the fleet was doing at the same point of its recordings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from dbnkit.data import Encoder, Recordings
from dbnkit.data.sequences import as_numpy

QUANTILES = (0.05, 0.5, 0.95)
ALIGNMENTS = ("stretched to the same length", "aligned at the end", "aligned at the start")

_MOST_PEERS = 200
_LEAST_PEERS = 3  # for a band
_LEAST_VOTES = 20  # for a share


class Peers:
    """A sample of the fleet, laid beside one recording in whichever way gives the narrowest band.

    Approaches line up best at their end. A recording is never one of its own peers.
    """

    def __init__(self, fleet: Recordings, encoder: Encoder) -> None:
        self.fleet, self.encoder, self._lengths = fleet, encoder, np.array(fleet.lengths)
        drawn = np.random.default_rng(0).permutation(np.flatnonzero(self._lengths))
        self._sample = drawn[: _MOST_PEERS + 1]
        self._loaded = {peer: fleet[peer] for peer in self._sample.tolist()}  # it may be on disk
        self.enough = len(self._sample) > _LEAST_PEERS

    @property
    def description(self) -> str:
        if not self.enough:
            return "the training data's mean and two deviations, as there are too few recordings"
        others = len(self._sample) - 1
        spread = "range" if others <= 10 else "5th to 95th percentile"  # see _quantiles
        return f"the {spread} and dashed median of {others} other recordings, {self.alignment}"

    @cached_property
    def alignment(self) -> str:
        typical = sorted(self._sample, key=self._lengths.__getitem__)[len(self._sample) // 2]
        steps = np.linspace(0, self._lengths[typical] - 1, 30)

        def width(alignment: str) -> float:
            low, _, high = self._band(typical, self.encoder.sensors, steps, alignment)
            widths = (high - low) / self.encoder.scale[:, None]
            return float(np.nanmean(widths)) if np.isfinite(widths).any() else np.inf

        return min(ALIGNMENTS, key=width)

    def band(self, position: int, steps: np.ndarray) -> np.ndarray:
        """`[3, D, K]`: each sensor's low, middle and high at K steps of a recording.

        It is NaN where too few peers have a value.
        """
        if self.enough:
            return self._band(position, self.encoder.sensors, steps, self.alignment)
        levels = self.encoder.centre + np.outer([-2, 0, 2], self.encoder.scale)
        return np.repeat(levels[..., None], len(steps), axis=-1)

    def agreement(self, position: int, steps: np.ndarray) -> np.ndarray:
        """`[S, K]`: the share of the peers that have each switch as this recording has it.

        It is NaN where the switch is missing, or too few peers are there.
        """
        shares = np.full((len(self.encoder.switches), len(steps)), np.nan)
        if not self.enough:
            return shares
        places = self._places(position, steps, self.alignment)
        for share, name in zip(shares, self.encoder.switches, strict=True):
            own = as_numpy(self.fleet[position][name])[np.rint(steps).astype(int)]
            same, present = np.zeros((2, len(steps)))
            for peer, (at, within) in places.items():
                same += within & (as_numpy(self._loaded[peer][name])[at] == own)
                present += within
            np.divide(same, present, out=share, where=pd.notna(own) & (present >= _LEAST_VOTES))
        return shares

    def _band(
        self, position: int, sensors: Sequence[str], steps: np.ndarray, alignment: str
    ) -> np.ndarray:
        places = self._places(position, steps, alignment)
        absent = np.array([~within for _, within in places.values()])
        band = np.empty((len(QUANTILES), len(sensors), len(steps)))
        for column, name in enumerate(sensors):
            readings = [as_numpy(self._loaded[peer][name])[at] for peer, (at, _) in places.items()]
            values = np.array(readings, dtype=np.float64)
            band[:, column] = _quantiles(np.where(absent | np.isinf(values), np.nan, values))
        return band

    def _places(
        self, position: int, steps: np.ndarray, alignment: str
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each peer, its `[K]` matching steps, and whether it really reaches them."""
        peers = self._sample[self._sample != position][:_MOST_PEERS]
        own, last = self._lengths[position] - 1, self._lengths[peers, None] - 1
        matching = (steps * last / max(own, 1), steps + last - own, steps + 0 * last)
        wanted = np.rint(matching[ALIGNMENTS.index(alignment)]).astype(int)
        at = wanted.clip(0, last)
        return dict(zip(peers.tolist(), zip(at, at == wanted, strict=True), strict=True))


def _quantiles(values: np.ndarray) -> np.ndarray:
    """`[3, K]` from `[peers, K]`, by nearest rank. `np.nanquantile` would loop over K."""
    counts = np.isfinite(values).sum(axis=0)
    ranks = np.rint(np.outer(QUANTILES, counts - 1)).astype(int)
    found = np.take_along_axis(np.sort(values, axis=0), ranks, axis=0)
    return np.where(counts >= _LEAST_PEERS, found, np.nan)
