"""The search for the best optimum.

Each start climbs by EM until it has little left to gain. It then tries the moves that EM cannot
make: relabelling its states, or merging two and splitting a third. A move that climbs higher is
kept, and the moves are tried again from there. New starts are made until enough of them agree.
"""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.cpds.regression.densities import Sufficient
from dbnkit.learning.em import Statistics
from dbnkit.learning.guesses import Guess
from dbnkit.learning.initialise import Initialiser
from dbnkit.learning.state_space.starts import StateInitialiser
from dbnkit.runtime.backends import LONG_FIT, LONG_FIT_TURNS
from dbnkit.shards import lengths_of

SAME = 1e-3  # nats a step within which two optima count as one
MOST_ITERATIONS, MOST_MOVES = 60, 3
# No new start is made once the search has passed over so many steps, times `max_iter`.
EFFORT = 5000


class Optimum(NamedTuple):
    """Where a climb ended. `height` is its objective for each step.

    It is not `sound` if a state has shrunk onto a few steps. The likelihood has no upper bound
    there, so any sound optimum is better.
    """

    sound: bool
    height: float
    parameters: Snapshot

    def beats(self, other: Optimum) -> bool:
        return (self.sound, self.height) > (other.sound, other.height + SAME)


class Search:
    """One search on the initialiser's sample, in climbs of at most `max_iter` iterations."""

    def __init__(
        self, initialiser: Initialiser | StateInitialiser, max_iter: int, bar: tqdm
    ) -> None:
        self.initialiser, self.sample, self.net = initialiser, initialiser.sample, initialiser.net
        self.limit, self.bar = min(max_iter, MOST_ITERATIONS), bar
        steps = sum(lengths_of(self.sample.sequences))
        self.turns, self.budget = 0, EFFORT * min(max_iter, 200) / max(steps, 1000)

    def run(self) -> list[float]:
        """Leave the network at the best optimum. Returns how far each other start fell short."""
        ends: list[Optimum] = []
        fewest, most = self.initialiser.starts
        for attempt in range(most):
            self.bar.set_postfix_str(f"searching, start {attempt + 1}")
            rival = ends[0].height if ends else -math.inf
            here = self._climb(self.initialiser.guess(attempt), rival)
            ends = sorted([*ends, self._improve(here, ends)], key=lambda end: end[:2], reverse=True)
            if attempt > 3 and self.initialiser.groups:  # the landscape is rugged
                ends[0] = self._kick(ends[0])
            shortfalls = [ends[0].height - end.height for end in ends if end.sound == ends[0].sound]
            settled = _settled(shortfalls) and len(ends) >= fewest
            if settled or (attempt > 1 and self.turns > self.budget):
                break
        ends[0].parameters.restore(self.net)
        return shortfalls[1:]

    def _improve(self, here: Optimum, known: list[Optimum]) -> Optimum:
        """Make moves while they gain. Those from a `known` optimum have been tried."""
        while not any(abs(here.height - end.height) < SAME for end in known):
            moves = self.initialiser.moves(self.initialiser.decode())
            for guess in islice(moves, MOST_MOVES):
                if (there := self._climb(guess, here.height)).beats(here):
                    break
            else:
                break
            here = there
        return here

    def _kick(self, best: Optimum) -> Optimum:
        """Make one move at random, and keep it if it gains."""
        best.parameters.restore(self.net)
        there = self._climb(self.initialiser.kick(self.initialiser.decode()), best.height)
        return self._improve(there, []) if there.beats(best) else best

    def _climb(self, guess: Guess, rival: float) -> Optimum:
        """EM from a guess, until it has little left to gain or no hope of passing a `rival`."""
        if self.turns > LONG_FIT_TURNS:
            self.sample.rebind(LONG_FIT)
        self.initialiser.start(guess)
        statistics: Statistics = {}
        heights: list[float] = []
        for estimate in self.initialiser.climb(self.sample, self.initialiser.cpds, [], self.limit):
            self.turns += 1
            statistics = estimate.statistics or statistics
            heights.append(estimate.objective / self.sample.steps)
            if len(heights) > 2 and _is_spent(heights, rival):
                break
        shrunk = any(map(_has_shrunk, statistics, statistics.values()))
        return Optimum(not shrunk, heights[-1], Snapshot(self.net))


def _is_spent(heights: list[float], rival: float) -> bool:
    """Whether a climb through these heights is nearly over, or will stay well below a `rival`.

    EM's gains shrink about geometrically, which tells how much is left. Their ratio is bounded,
    since the first few shrink faster than later ones, and on a plateau they hardly shrink at all.
    """
    first, second, third = heights[-3:]
    gain = third - second
    ratio = min(max(gain / (second - first), 0.7), 0.97) if second > first else 0
    left = gain * ratio / (1 - ratio)
    return left < SAME / 5 or third + 3 * left + 10 * gain < rival


@torch.no_grad()
def _has_shrunk(cpd: CPD, statistics: object) -> bool:
    if not isinstance(statistics, Sufficient):
        return False
    few = (statistics.count > 0.5) & (statistics.count < 2 * statistics.root.shape[-1])
    return bool(few.any() and cpd.concerns(statistics))


def _settled(shortfalls: list[float]) -> bool:
    """Whether enough starts agree: the first two, or up to five if other optima have been seen.

    Once there are many starts, near misses count too.
    """
    gaps = np.array(shortfalls)
    needed = 2 + (gaps[-1] > SAME) + (np.diff(gaps) > 5 * SAME).sum() // 2
    near = (gaps < 5 * SAME).sum() if len(gaps) > 5 else 0
    return bool((gaps < SAME).sum() >= min(needed, 5) or near >= needed)
