"""Set the scales of the recurrence from a fleet's signals, some of which may be anomalous.

The fleet is cut into blocks of about one length, as a rule whole sequences. Everything is
estimated from the blocks' maxima, in ways that a few far-out blocks cannot sway.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.baseline import RunningBaseline
from dbnkit.anomaly.surprise.families import Family, Signals, pooled, pools
from dbnkit.anomaly.surprise.recurrence import RULES, Calibration, FamilyCalibration, steps_in
from dbnkit.anomaly.surprise.windows import Windows
from dbnkit.network.variables import Variable

WINDOWS = {
    "residual": (1, 4, 8, 16, 32, 64, 128, 256),
    "spread": (16, 64, 256),
    "level": (1, 16, 64, 256),
    "pooled": (16, 64),
    "surprisal": (1, 4, 16, 64),
    "rival": (16,),
    "fault": (16, 64, 256),
    "toggle": (1, 8),
    "setting": (16, 64),
}
# A small fleet is cut into this many blocks, if each then has this many steps.
FEWEST_BLOCKS = SHORTEST_BLOCK = 32
# The fleet's mean and variance count for at least the first number of a sequence's own steps.
FEWEST_STEPS, FIXED = 16.0, 1e12
# A sequence's own variance counts as at least this share of the fleet's, or of the model's.
QUIETEST = 0.1
# A signal that has lately been this many of its deviations out is no longer learned from.
GATE = 4.0
# A change becomes the new normal after this many steps: the first where the fleet's own sequences
# differ widely, and the second where they are all alike.
PATIENCE = 512.0, 4096.0
# A block whose peak is this many Gumbel scales out is set aside. That is 0.25% of normal ones.
SUSPECT = 6.0
# The theory's scale of 1 counts for this many maxima.
PRIOR_MAXIMA = 10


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
    fleet: dict[int, Signals],
    blocks: list[Block],
    span: float,
    wandering: Mapping[Variable, np.ndarray],
) -> tuple[Calibration, np.ndarray]:
    """The calibration, and `[blocks]`: which of them look normal under it.

    `wandering` marks the channels of each continuous variable that training saw drift.
    """
    normal = np.ones(len(blocks), bool)
    for _ in range(2):
        calibration, peaks = _estimate(fleet, blocks, normal, span, wandering)
        location, scale = _gumbel(peaks, 1.0)
        # Blocks of one sequence go astray together, so among them only a few are outliers.
        kept = np.quantile(peaks, 0.5 if len(fleet) >= FEWEST_BLOCKS else 0.875)
        normal = peaks <= max(location + scale * max(SUSPECT, np.log(2 * len(blocks))), kept)
        if normal.all():
            break

    # That law is a block's, and scores are to be a typical sequence's.
    location, scale = _tail(peaks[normal])
    typical = max(float(np.median([steps_in(signals) for signals in fleet.values()])), span)
    location += scale * np.log(typical / span)
    return replace(calibration, location=float(location), scale=float(scale), span=typical), normal


def _estimate(
    fleet: dict[int, Signals],
    blocks: list[Block],
    normal: np.ndarray,
    span: float,
    wandering: Mapping[Variable, np.ndarray],
) -> tuple[Calibration, np.ndarray]:
    """The scales of the `normal` blocks, and every block's peak."""
    usual, first = list(compress(blocks, normal)), next(iter(fleet.values()))
    baselines, by_family = dict[Family, RunningBaseline](), {}
    adapted: dict[Family, dict[int, np.ndarray]] = {}
    for family in (*first, *pools({family: len(signal) for family, signal in first.items()})):
        if family.kind == "pooled":
            variance = baselines[family.errors].variance
            signals = {i: pooled(errors, variance) for i, errors in adapted[family.errors].items()}
            noise = 0.25**2 / len(variance)
        else:
            signals = {i: each[family] for i, each in fleet.items()}
            noise = 1 - 2 / np.pi if family.kind == "spread" else 1.0
        baseline = _baseline(family, [signals[i][:, a:b] for i, a, b in usual])
        if family.kind != "pooled":
            drifts = wandering[family.variable] if family.by_channel else np.False_
            baseline = _gated(family, baseline, signals, usual, drifts)
        baselines[family] = baseline
        adapted[family] = {i: baseline.follow(signal).signal for i, signal in signals.items()}
        by_family[family] = _calibrate_family(family, adapted[family], usual, span, noise)

    calibration = Calibration(baselines, by_family, 0.0, 1.0, span)
    scores = {i: calibration.scores(np.vstack([f[i] for f in adapted.values()])) for i in fleet}
    peaks = np.array([scores[i][a:b].max() - calibration.allowance(b - a) for i, a, b in blocks])
    return calibration, peaks


def ungated(mean: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> RunningBaseline:
    """A baseline that learns from every step. The `[2]` weights are those of all its signals."""
    ones = np.ones_like(mean)
    quietest, gate = QUIETEST / variance.clip(1), np.zeros((2, len(mean)))
    return RunningBaseline(mean, variance, np.outer(weights, ones), quietest, gate, FIXED * ones)


def _baseline(family: Family, pieces: list[np.ndarray]) -> RunningBaseline:
    """Weigh the fleet against a sequence's own past by how much the pieces differ from each other,
    beyond what chance would give (empirical Bayes)."""
    counts = np.array([(~np.isnan(piece)).sum(1) for piece in pieces])
    means = np.array([np.nansum(piece, 1) for piece in pieces]) / counts.clip(1)
    squares = np.array([np.nansum(piece**2, 1) for piece in pieces]) / counts.clip(1)
    share = counts / counts.sum(0).clip(1)
    mean = (share * means).sum(0) * (family.kind not in ("residual", "level", "rival", "fault"))
    enough = counts > 1
    moments = np.ma.array(squares - 2 * means * mean + mean**2, mask=~enough)
    variance = np.ma.median(moments, 0).filled(1.0).clip(0.05)
    if family.one_sided or not enough.any():
        return replace(ungated(mean, variance, np.full(2, FIXED)), quietest=np.ones_like(mean))
    logs = np.log((squares - means**2) / variance + 0.1)
    logs -= (share * logs).sum(0)
    offsets = ((means - mean) ** 2 / variance - 1 / counts.clip(1))[enough].mean()
    spreads = (logs**2 / 2 - 1 / counts.clip(1))[enough].mean()
    return ungated(mean, variance, 1 / np.clip([offsets, spreads], 1 / FIXED, 1 / FEWEST_STEPS))


def _gated(
    family: Family,
    baseline: RunningBaseline,
    signals: dict[int, np.ndarray],
    blocks: list[Block],
    drifts: np.ndarray | np.bool_,
) -> RunningBaseline:
    """The baseline that stops learning while a signal is far out, unless its channel `drifts`."""
    baseline = replace(baseline, weights=np.where(drifts, FEWEST_STEPS, baseline.weights))
    adapted = {i: baseline.follow(signal).signal for i, signal in signals.items()}
    sums = [np.add.reduceat(adapted[i][:, :b], range(a, b, 16), 1) for i, a, b in blocks]
    of_means = np.maximum(np.square(np.hstack(sums) / 16).mean(1), baseline.variance / 16)
    gate = ~drifts / (GATE**2 * np.stack([of_means, baseline.variance]))
    patience = np.clip(baseline.weights[0] / FEWEST_STEPS * PATIENCE[0], *PATIENCE)
    return replace(baseline, gate=gate, patience=patience.clip(max=PATIENCE[not family.in_nats]))


def _calibrate_family(
    family: Family, adapted: dict[int, np.ndarray], blocks: list[Block], span: float, noise: float
) -> FamilyCalibration:
    """No unit is below that of white noise with the variance `noise`."""
    lengths = np.array(WINDOWS[family.kind])
    # The fleet holds too few of any longer one, though a likelihood ratio may take in all there is.
    lengths = lengths[lengths <= span * (2 if family.kind == "fault" else 1)]
    lengths = lengths[lengths <= 64] if family.kind == "level" and family.source else lengths
    width = len(adapted[blocks[0].sequence])
    units = np.ones((width, len(lengths)))
    windows = Windows(lengths, units, np.full(width, family.one_sided))

    def largest(sequence: int, start: int, end: int) -> np.ndarray:
        lead = min(start, lengths[-1])
        return windows.sizes(adapted[sequence][:, start - lead : end], lead).max(2)

    maxima = np.array([largest(*block) for block in blocks])
    if not family.in_nats:
        typical = np.sqrt(np.square(maxima.clip(max=np.quantile(maxima, 0.9, axis=0))).mean(0))
        in_deviations = np.sqrt(2 * np.log1p(span / lengths).clip(0.5))  # that of white noise
        units = np.maximum(typical / in_deviations, np.sqrt(lengths * noise))
    surprisals = RULES.surprisal((maxima / units).max(1), family.in_nats)
    # Where the model is right the scale is 1, times the slope that is left past the knee.
    laws = [_gumbel(each, np.exp(-np.median(each) / RULES.knee)) for each in surprisals.T]
    return FamilyCalibration(lengths, units.T, *np.transpose(laws))


def _gumbel(maxima: np.ndarray, least_scale: float) -> tuple[float, float]:
    """The location and scale of maxima, from their lower half, and then from all that are not far
    out by that."""
    usual = maxima
    for levels in ([0.1, 0.4], [0.2, 0.6], [0.3, 0.8]):
        (low, high), reduced = np.quantile(usual, levels), -np.log(-np.log(levels))
        scale = max((high - low) / (reduced[1] - reduced[0]), least_scale)
        location = high - scale * reduced[1]
        usual = maxima[maxima <= location + 4 * scale]
    return location, scale


def _tail(maxima: np.ndarray) -> tuple[float, float]:
    """The Gumbel law whose upper third is that of the maxima."""
    start = np.quantile(maxima, 2 / 3)
    excess = maxima[maxima > start] - start
    scale = (excess.sum() + PRIOR_MAXIMA) / (len(excess) + PRIOR_MAXIMA)
    return start - scale * np.log(3), scale
