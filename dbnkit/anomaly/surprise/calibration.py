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
from dbnkit.anomaly.surprise.recurrence import (
    CAUTIOUS,
    TRUSTING,
    Calibration,
    FamilyCalibration,
    Rules,
    steps_in,
)
from dbnkit.anomaly.surprise.windows import Windows
from dbnkit.network.variables import Variable

WINDOWS = {
    "residual": (1, 4, 8, 16, 32, 64, 128, 256),
    "spread": (16, 64, 256),
    "level": (1, 16, 64, 256),
    "swing": (16, 64),
    "pooled": (16, 64),
    "surprisal": (1, 4, 16, 64),
    "rival": (16,),
    "fault": (16, 64, 256),
    "toggle": (1, 8),
    "setting": (16, 64),
}
# The type in which a fleet's signals are kept, which halves their memory.
KEPT = np.float32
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
# Blocks are set aside beyond the peak that one sound fleet in this many would reach.
FLEETS = 10
# The theory's scale of 1 counts for this many maxima.
PRIOR_MAXIMA = 10
# The quantiles that measure how widely the higher maxima are spread.
UPPER = 0.5, 0.95
# A fleet shows its tail at the quantile that has this many blocks beyond it, if that is in range.
BEYOND, TAIL = 7, (0.9, 0.97)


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
    normal, rules, sums = np.ones(len(blocks), bool), None, dict[Family, _Sums]()
    for sifted in (False, True):
        if not sifted or not normal.all():
            sums.clear()  # they take as much memory as the fleet
            sums = _measure(fleet, list(compress(blocks, normal)), span, wandering)
        rules = rules or (TRUSTING if _bears_out(sums, len(fleet)) else CAUTIOUS)
        baselines = {family: each.baseline for family, each in sums.items()}
        laws = {family: _laws(family, each, rules, sifted) for family, each in sums.items()}
        calibration = Calibration(baselines, laws, 0.0, 1.0, span, rules)
        adapted = ((i, np.vstack([each.adapted[i] for each in sums.values()])) for i in fleet)
        scores = {i: calibration.scores(signals) for i, signals in adapted}
        peaks = np.array(
            [scores[i][a:b].max() - calibration.allowance(b - a) for i, a, b in blocks]
        )
        location, scale = _gumbel(peaks, 1.0)
        # Blocks of one sequence go astray together, so among them only a few are outliers.
        kept = np.quantile(peaks, 0.5 if len(fleet) >= FEWEST_BLOCKS else 0.875)
        normal = peaks <= max(location + scale * max(np.log(FLEETS * len(blocks)), 6), kept)

    # That law is a block's, and scores are to be a typical sequence's.
    location, scale = _tail(peaks[normal])
    typical = max(float(np.median([steps_in(signals) for signals in fleet.values()])), span)
    location += scale * np.log(typical / span)
    return replace(calibration, location=float(location), scale=float(scale), span=typical), normal


class _Sums(NamedTuple):
    """One family's C signals in B blocks, over W windows.

    Attributes:
        adapted: `[C, T]` for each sequence, after the baseline.
        units: `[C, W]`, the deviation of each sum.
        maxima: `[B, C, W]`, the largest of each.
        white: `[W]`, half the square of the largest sum that white noise reaches, in its units.
    """

    baseline: RunningBaseline
    adapted: dict[int, np.ndarray]
    windows: np.ndarray
    units: np.ndarray
    maxima: np.ndarray
    white: np.ndarray

    @property
    def largest(self) -> np.ndarray:
        """`[B, W]`: the largest sum of any signal, in its units."""
        return (self.maxima / self.units).max(1)

    def widened(self, level: float) -> _Sums:
        """With units in which no signal's maxima have a higher quantile than white noise has."""
        reach = np.sqrt(2 * (self.white - np.log(-np.log(level))))
        return self._replace(
            units=np.maximum(self.units, np.quantile(self.maxima, level, axis=0) / reach)
        )


def _measure(
    fleet: dict[int, Signals],
    blocks: list[Block],
    span: float,
    wandering: Mapping[Variable, np.ndarray],
) -> dict[Family, _Sums]:
    first, found = next(iter(fleet.values())), dict[Family, _Sums]()
    for family in (*first, *pools({family: len(signal) for family, signal in first.items()})):
        if family.kind == "pooled":
            errors, variance = found[family.errors].adapted, found[family.errors].baseline.variance
            signals = {i: pooled(each, variance) for i, each in errors.items()}
            noise = 0.25**2 / len(variance)
        else:
            signals = {i: each[family] for i, each in fleet.items()}
            noise = 1 - 2 / np.pi if family.kind in ("spread", "swing") else 1.0
        baseline = _baseline(family, [signals[i][:, a:b] for i, a, b in blocks])
        if family.kind != "pooled":
            drifts = wandering[family.variable] if family.by_channel else np.False_
            baseline = _gated(family, baseline, signals, blocks, drifts)
        adapted = {i: baseline.follow(each).signal.astype(KEPT) for i, each in signals.items()}
        found[family] = _Sums(baseline, adapted, *_sum(family, adapted, blocks, span, noise))
    return found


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
    blocks = blocks[:: max(len(blocks) // FEWEST_BLOCKS, 1)]  # which are enough for a variance
    adapted = {i: baseline.follow(signals[i]).signal for i in {block.sequence for block in blocks}}
    sums = [np.add.reduceat(adapted[i][:, :b], range(a, b, 16), 1) for i, a, b in blocks]
    of_means = np.maximum(np.square(np.hstack(sums) / 16).mean(1), baseline.variance / 16)
    gate = ~drifts / (GATE**2 * np.stack([of_means, baseline.variance]))
    patience = np.clip(baseline.weights[0] / FEWEST_STEPS * PATIENCE[0], *PATIENCE)
    return replace(baseline, gate=gate, patience=patience.clip(max=PATIENCE[not family.in_nats]))


def _sum(
    family: Family, adapted: dict[int, np.ndarray], blocks: list[Block], span: float, noise: float
) -> tuple[np.ndarray, ...]:
    """The last four fields of `_Sums`. No unit is below that of white noise of variance `noise`."""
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
    white = np.log1p(span / lengths).clip(0.5)
    if family.kind == "setting":
        # Crews differ over some switches, and agree over others. One block alone is no habit.
        second = np.sort(maxima, axis=0)[-2:][0]
        units = np.maximum(np.sqrt(np.square(maxima.clip(max=second)).mean(0)), 1.0)
    elif not family.in_nats:
        typical = np.sqrt(np.square(maxima.clip(max=np.quantile(maxima, 0.9, axis=0))).mean(0))
        units = np.maximum(typical / np.sqrt(2 * white), np.sqrt(lengths * noise))
    return lengths, units, maxima, white


def _bears_out(sums: dict[Family, _Sums], sequences: int) -> bool:
    """Whether the model alone describes a fleet, so that a far-out sum means what it says.

    It does if the fleet is large and needs no view, and if even the higher maxima are spread as
    theory has it. That is asked of a quarter of the windows, since anomalies widen the others.
    """
    viewed = any(family.source and family.kind == "level" for family in sums)
    sizes = [each.largest for family, each in sums.items() if not family.in_nats]
    if sequences < FEWEST_BLOCKS or viewed or not sizes:
        return False
    scales = [_through(each**2 / 2, UPPER, 0.0)[1] for each in np.hstack(sizes).T]
    return bool(np.quantile(scales, 0.25) < 1.5)


def _laws(family: Family, sums: _Sums, rules: Rules, sifted: bool) -> FamilyCalibration:
    """The Gumbel law of each window's maxima. Once `sifted`, they hold no far-out block."""
    level, upper = min(1 - BEYOND / len(sums.maxima), TAIL[1]), None
    if sifted and family.kind in ("surprisal", "toggle", "setting"):
        upper = UPPER  # a switch's evidence comes in lumps, which the lower maxima do not foretell
    elif sifted and rules is CAUTIOUS and level > TAIL[0]:
        # Some channels have heavy tails, and would drown out the others. A large fleet shows which.
        upper, sums = (UPPER[0], level), sums if family.in_nats else sums.widened(level)
    laws = []
    for maxima in rules.surprisal(sums.largest, family.in_nats).T:
        # Where the model is right the scale is 1, times the slope that is left past the knee.
        least = np.exp(-np.median(maxima) / rules.knee)
        candidates = [_gumbel(maxima, least), *([_through(maxima, upper, least)] if upper else [])]
        laws.append(max(candidates, key=lambda law: law[1]))
    return FamilyCalibration(sums.windows, sums.units.T, *np.transpose(laws))


def _gumbel(maxima: np.ndarray, least_scale: float) -> tuple[float, float]:
    """The location and scale of maxima, from their lower half, and then from all that are not far
    out by that."""
    usual = maxima
    for levels in ((0.1, 0.4), (0.2, 0.6), (0.3, 0.8)):
        location, scale = _through(usual, levels, least_scale)
        usual = maxima[maxima <= location + 4 * scale]
    return location, scale


def _through(
    maxima: np.ndarray, levels: tuple[float, float], least_scale: float
) -> tuple[float, float]:
    """The Gumbel law that shares two quantiles with the maxima, or else the higher one."""
    (low, high), reduced = np.quantile(maxima, levels), -np.log(-np.log(levels))
    scale = max((high - low) / (reduced[1] - reduced[0]), least_scale)
    return high - scale * reduced[1], scale


def _tail(maxima: np.ndarray) -> tuple[float, float]:
    """The Gumbel law whose upper third is that of the maxima. Its scale is at least 1."""
    start = np.quantile(maxima, 2 / 3)
    excess = maxima[maxima > start] - start
    scale = max((excess.sum() + PRIOR_MAXIMA) / (len(excess) + PRIOR_MAXIMA), 1.0)
    return start - scale * np.log(3), scale
