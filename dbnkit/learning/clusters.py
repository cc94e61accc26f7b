"""Ways to sort a surrogate's units into clusters, and to mend a sorting that is nearly right.

A sorting is judged by its classification likelihood: that of the data given the labels, times that
of the labels as a Markov chain. So a split pays only if its halves lie well apart, or take turns.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dbnkit.learning.surrogate import Surrogate

# For each try at a split, how many units to either side share in the choice of a unit's half.
REACHES = np.array([0, 3, 0, 3, 3, 3, 8, 10**9, 10**9])[:, None]


class Split(NamedTuple):
    """Some units that could leave their cluster for a new one, and the nats that this gains."""

    gain: float
    units: np.ndarray


def kmeans(points: np.ndarray, weights: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """`[n]`: the cluster of each of the weighted `[n, channels]` points, from greedy k-means++.

    scikit-learn's would take longer to import than a small fit takes to run.
    """
    points = points + 1e-3 * rng.normal(size=points.shape)
    chosen = rng.permutation(len(points))[: max(1000, 50 * count)]
    sample, weights = points[chosen], weights[chosen]
    centres, nearest = np.empty((count, points.shape[1])), np.full(len(sample), 1e9)
    for index in range(count):
        odds = weights * nearest + 1e-12
        tried = sample[rng.choice(len(sample), 2 + int(np.log(count)), p=odds / odds.sum())]
        options = np.minimum(_distances(tried, sample), nearest)
        best = (options @ weights).argmin()
        centres[index], nearest = tried[best], options[best]
    for _ in range(10):
        members = np.eye(count)[_distances(sample, centres).argmin(1)].T * weights
        centres = (members @ sample + 1e-9 * centres) / (members.sum(1, keepdims=True) + 1e-9)
    return _distances(points, centres).argmin(1)


def divide(surrogate: Surrogate, count: int, rng: Generator) -> np.ndarray:
    """`[units]`: from one cluster, make the best split until there are `count`."""
    labels, splits = np.zeros(len(surrogate.sizes), int), dict[int, Split]()
    for new in range(1, count):
        splits |= {k: split(surrogate, labels, k, rng) for k in range(new) if k not in splits}
        labels[splits.pop(max(splits, key=lambda k: splits[k].gain)).units] = new
    return labels


def refine(surrogate: Surrogate, labels: np.ndarray, count: int) -> np.ndarray:
    """`[units]`: the labels after some Baum-Welch on a chain that may move between any clusters.

    To avoid a loop over time, all messages move on by two units in each iteration.
    """
    statistics, starts = surrogate.statistics, np.flatnonzero(surrogate.time == 0)
    alpha = gamma = (np.arange(count)[:, None] == labels) + 1e-6
    beta, pairs, score = np.ones_like(alpha), gamma[:, :-1] @ gamma[:, 1:].T, -np.inf
    for turn in range(25):
        moves = (pairs + 0.1) / (pairs + 0.1).sum(1, keepdims=True)
        logs = surrogate.eta(gamma @ statistics) @ statistics.T
        densities = np.exp((logs - (peaks := logs.max(0))).clip(-100))
        for _ in range(2):
            ahead = np.roll(moves.T @ alpha, 1, 1)
            ahead[:, starts] = 1 / count
            alpha = ahead * densities
            alpha /= (scales := alpha.sum(0))
            later = beta * densities
            later[:, starts] = 1.0
            beta = np.roll(moves @ (later / later.sum(0)), -1, 1)
        gamma, later = alpha * beta, (beta * densities)[:, 1:]
        gamma /= gamma.sum(0)
        pairs = moves * (alpha[:, :-1] @ (later / (moves.T @ alpha[:, :-1] * later).sum(0)).T)
        last, score = score, (np.log(scales) + peaks).sum() / len(surrogate.unit)
        if turn > 2 and score < last + 3e-4:
            break
    return gamma.argmax(0)


def split_and_merge(
    surrogate: Surrogate, labels: np.ndarray, count: int, rng: Generator
) -> Iterator[np.ndarray]:
    """Sortings in which two clusters have merged and a third has split, the most promising first.

    This is the cure for a state that has no data or doubles another, while a third stands for two.
    """
    if count < 3:
        return
    members = np.eye(count)[labels].T
    sums, entries = members @ surrogate.statistics, np.eye(count + 1)[surrogate.before(labels)]
    alone, entries = surrogate.log_likelihood(sums), members @ entries
    first, second = np.triu_indices(count, 1)
    loss = alone[first] + alone[second] - surrogate.log_likelihood(sums[first] + sums[second])
    loss += _log_probability(entries[first], entries[second])
    splits = [split(surrogate, labels, k, rng) for k in range(count)]
    moves = []
    for k, (gain, units) in enumerate(splits):
        pair = np.where((first == k) | (second == k), np.inf, loss).argmin()
        if gain > max(loss[pair] / 2, 0) + len(surrogate.unit) / 1000:
            moves.append((gain - loss[pair], first[pair], second[pair], units))
    for _, kept, freed, units in sorted(moves, key=lambda move: -move[0]):
        moved = np.where(labels == freed, kept, labels)
        moved[units] = freed
        yield moved


def kick(surrogate: Surrogate, labels: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """`[units]`: two clusters merged and one split, all at random."""
    kept, freed = rng.permutation(count)[:2]
    moved = np.where(labels == freed, kept, labels)
    moved[split(surrogate, moved, rng.choice(moved), rng, best=False).units] = freed
    return moved


def split(
    surrogate: Surrogate, labels: np.ndarray, cluster: int, rng: Generator, best: bool = True
) -> Split:
    """The `best` of several tries at halving a cluster, or any. Each is a few rounds of hard EM."""
    units = np.flatnonzero(labels == cluster)
    sizes, statistics = surrogate.sizes[units], surrogate.statistics[units]
    if len(units) < 2 or sizes.sum() < 2 * surrogate.least:
        return Split(-np.inf, units[::2])
    before, place = surrogate.before(labels)[units], np.arange(len(units))
    enters, total = before != cluster, statistics.sum(0)
    visit, edges = enters.cumsum() - 1, np.append(np.flatnonzero(enters), len(units))
    reaches = REACHES // max(1, int(np.median(sizes)))
    tries = np.arange(len(REACHES))[:, None]
    low = np.maximum(place - reaches, edges[visit]) + tries * (len(units) + 1)
    high = np.minimum(place + reaches + 1, edges[visit + 1]) + tries * (len(units) + 1)
    running = np.zeros((len(REACHES), len(units) + 1))

    def smoothed(evidence: np.ndarray) -> np.ndarray:
        """Each unit's sum over its neighbours in the same visit to the cluster."""
        evidence.cumsum(1, out=running[:, 1:])
        return running.take(high) - running.take(low)

    # The tries start from the level, from the spread, from chance and from the time.
    levels = surrogate.levels[units] - surrogate.levels[units].mean(0)
    widest = levels @ np.linalg.eigh(levels.T @ levels)[1][:, -1]
    anywhere = levels @ rng.normal(size=levels.shape[1])
    misfit, chance = statistics @ surrogate.eta(total) / sizes, rng.normal(size=(4, len(units)))
    hints = np.vstack([widest, widest, anywhere, misfit, chance, surrogate.time[units]])
    side = smoothed(hints - hints.mean(1, keepdims=True)) > 0
    for _ in range(4):
        sums = side @ statistics
        eta, share = surrogate.eta(np.stack([sums, total - sums])), side.mean(1, keepdims=True)
        odds = np.log((share + 0.01) / (1.01 - share))
        side = smoothed((eta[0] - eta[1]) @ statistics.T) + odds > 0

    sums, steps = side @ statistics, side @ sizes
    gain = surrogate.log_likelihood(np.stack([sums, total - sums])).sum(0)
    context = np.where(enters, before % (labels.max() + 2) + 2, np.roll(side, 1, 1))
    cells = (tries * (labels.max() + 4) + context) * 2 + side
    counts = np.bincount(cells.ravel(), minlength=len(tries) * (labels.max() + 4) * 2)
    gain += _log_probability(*counts.reshape(len(tries), -1, 2).transpose(2, 0, 1))
    gain[np.minimum(steps, sizes.sum() - steps) < surrogate.least] = -np.inf
    chosen = np.argmax(gain if best else rng.random(len(gain)) * np.isfinite(gain))
    gain = gain[chosen] - surrogate.log_likelihood(total) - len(total)
    return Split(gain, units[side[chosen] if gain > -np.inf else widest > 0])


def _log_probability(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`[...]`: that of choices between two labels, from their counts in `[..., contexts]`."""
    counts = np.stack([first, second]) + 1e-12
    return (counts * np.log(counts / counts.sum(0))).sum((0, -1))


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.square(first).sum(1)[:, None] + np.square(second).sum(1)
    return (squares - 2 * first @ second.T).clip(0)
