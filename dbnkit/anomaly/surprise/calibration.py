"""Set the scales of the recurrence from a fleet's signals, some of which may be anomalous.

The fleet is cut into blocks of about one length, as a rule whole sequences. Everything is
estimated from the blocks' maxima, first from their lower half alone. Blocks that are then far out
are set aside, and the estimate is repeated on the others.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.recurrence import (
    Calibration,
    FamilyCalibration,
    RunningBaseline,
    nats,
    sizes,
    steps_in,
)
from dbnkit.anomaly.surprise.signals import Family, Signals

WINDOWS = {
    "residual": (1, 4, 8, 16, 32, 64, 128, 256),
    "spread": (16, 64, 256),
    "level": (1, 16, 64, 256),
    "surprisal": (1, 4, 16, 64),
    "rival": (16, 64),
    "toggle": (1, 8, 64),
}
# A small fleet is cut into this many blocks, if each then has this many steps.
FEWEST_BLOCKS = SHORTEST_BLOCK = 32
# The fleet's mean and variance count for at least the first number of a sequence's own steps.
FEWEST_STEPS, FIXED = 16.0, 1e12
# A block with a higher score takes no part in setting the scales. That is 2% of normal ones.
SUSPECT = 4.0
# The number of blocks of a normal fleet that are expected to be left out of the threshold too.
REJECTED = 0.5
# The theory's scale of 1 counts for this many maxima.
PRIOR_MAXIMA = 30
ROUNDS = 3


class Block(NamedTuple):
    sequence: int
    start: int
    end: int


def cut(lengths: list[int]) -> tuple[list[Block], float]:
    """The blocks of some sequences, in order, and the length that they are near."""
    span = min(float(np.median(lengths)), sum(lengths) / FEWEST_BLOCKS)
    span = max(span, SHORTEST_BLOCK)
    blocks = []
    for sequence, steps in enumerate(lengths):
        edges = np.linspace(0, steps, max(1, round(steps / span)) + 1).astype(int).tolist()
        blocks += [Block(sequence, *ends) for ends in pairwise(edges)]
    return blocks, span


def calibrate(
    fleet: dict[int, Signals], blocks: list[Block], span: float
) -> tuple[Calibration, np.ndarray]:
    """The calibration, and `[blocks]`: which of them look normal under it."""
    normal = np.ones(len(blocks), bool)
    for attempt in range(ROUNDS):
        calibration, peaks = _estimate(fleet, blocks, span, normal, wary=not attempt)
        location, scale = _gumbel(peaks)
        normal = peaks <= max(location + SUSPECT * scale, np.median(peaks))

    # The wider the fleet is than its model says, the less a far-out block proves.
    misfit = np.median(np.concatenate([each.scale for each in calibration.by_family.values()]))
    limit = location + scale * misfit * max(np.log(len(blocks) / REJECTED), SUSPECT)
    location, scale = _tail(peaks[normal | (peaks <= limit)])
    # That law is a block's, and scores are to be a typical sequence's.
    typical = max(float(np.median([steps_in(signals) for signals in fleet.values()])), span)
    location += scale * np.log(typical / span)
    return replace(calibration, location=float(location), scale=float(scale), span=typical), normal


def _estimate(
    fleet: dict[int, Signals], blocks: list[Block], span: float, normal: np.ndarray, wary: bool
) -> tuple[Calibration, np.ndarray]:
    """One round, with each block's peak. A `wary` one comes before any has been set aside."""
    usual = [block for block, keep in zip(blocks, normal, strict=True) if keep]
    baselines, by_family = {}, {}
    adapted: dict[int, Signals] = {sequence: {} for sequence in fleet}
    for family in next(iter(fleet.values())):
        baselines[family] = _baseline(family, [fleet[i][family][:, a:b] for i, a, b in usual])
        windows = np.array(WINDOWS[family.kind])
        windows = windows[windows <= span]  # the fleet holds too few of any longer one
        for sequence, signals in fleet.items():
            adapted[sequence][family] = baselines[family].follow(signals[family]).signal
        maxima = []
        for sequence, start, end in usual:
            lead = min(start, windows[-1])
            signal = adapted[sequence][family][:, start - lead : end]
            maxima.append([size.max(1) for size in sizes(family, signal, windows, lead)])
        by_family[family] = _calibrate_family(family, windows, np.array(maxima), span, wary)

    calibration = Calibration(baselines, by_family, 0.0, 1.0, span)
    scores = {sequence: calibration.scores(signals) for sequence, signals in adapted.items()}
    peaks = np.array([scores[i][a:b].max() - calibration.allowance(b - a) for i, a, b in blocks])
    return calibration, peaks


def _baseline(family: Family, pieces: list[np.ndarray]) -> RunningBaseline:
    """Weigh the fleet against a sequence's own past by how much the pieces differ from each other,
    beyond what chance would give (empirical Bayes)."""
    counts = np.array([(~np.isnan(piece)).sum(1) for piece in pieces])
    means = np.array([np.nansum(piece, 1) for piece in pieces]) / counts.clip(1)
    squares = np.array([np.nansum(piece**2, 1) for piece in pieces]) / counts.clip(1)
    share = counts / counts.sum(0).clip(1)
    mean = (share * means).sum(0) * (family.kind in ("spread", "surprisal", "toggle"))
    enough = counts > 1
    moments = np.ma.array(squares - 2 * means * mean + mean**2, mask=~enough)
    variance = np.ma.median(moments, 0).filled(1.0).clip(0.05)
    if family.in_nats or not enough.any():
        return RunningBaseline(mean, variance, np.full(2, FIXED))
    logs = np.log((squares - means**2) / variance + 0.1)
    logs -= (share * logs).sum(0)
    offsets = ((means - mean) ** 2 / variance - 1 / counts.clip(1))[enough].mean()
    spreads = (logs**2 / 2 - 1 / counts.clip(1))[enough].mean()
    return RunningBaseline(
        mean, variance, 1 / np.clip([offsets, spreads], 1 / FIXED, 1 / FEWEST_STEPS)
    )


def _calibrate_family(
    family: Family, windows: np.ndarray, maxima: np.ndarray, span: float, wary: bool
) -> FamilyCalibration:
    """From the blocks' `maxima`, `[blocks, W, C]`. No unit is below that of white noise."""
    units = np.ones(maxima.shape[1:])
    if not family.in_nats:
        typical = np.median(maxima, 0) if wary else np.sqrt((maxima**2).mean(0))
        in_deviations = np.sqrt(2 * np.log1p(span / windows).clip(0.5))  # that of white noise
        white = np.sqrt(windows * (1 - 2 / np.pi if family.kind == "spread" else 1))
        units = np.maximum(typical / in_deviations[:, None], white[:, None])
    laws = [_gumbel(each) for each in nats(family, (maxima / units).max(2)).T]
    return FamilyCalibration(windows, units, *np.transpose(laws))


def _gumbel(maxima: np.ndarray) -> tuple[float, float]:
    """The location and scale of maxima, from their lower half, and then from all that are not far
    out by that. Where the model is right the scale is 1, so it is never taken for less."""
    usual = maxima
    for levels in ([0.1, 0.4], [0.2, 0.6], [0.3, 0.8]):
        (low, high), reduced = np.quantile(usual, levels), -np.log(-np.log(levels))
        scale = max((high - low) / (reduced[1] - reduced[0]), 1.0)
        location = high - scale * reduced[1]
        usual = maxima[maxima <= location + SUSPECT * scale]
    return location, scale


def _tail(maxima: np.ndarray) -> tuple[float, float]:
    """The Gumbel law whose upper third is that of the maxima."""
    start = np.quantile(maxima, 2 / 3)
    excess = maxima[maxima > start] - start
    scale = (excess.sum() + PRIOR_MAXIMA) / (len(excess) + PRIOR_MAXIMA)
    return start - scale * np.log(3), scale
