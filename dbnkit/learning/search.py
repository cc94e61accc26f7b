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
from tqdm import tqdm

from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.learning.em import iterate
from dbnkit.learning.guesses import Guess
from dbnkit.learning.initialise import Initialiser
from dbnkit.runtime.backends import LONG_FIT, LONG_FIT_TURNS
from dbnkit.shards import lengths_of

SAME = 1e-3  # nats a step within which two optima count as one
MOST_STARTS, MOST_ITERATIONS, MOST_MOVES = 32, 60, 3
# No new start is made once the search has passed over this many steps in all.
EFFORT = 1_000_000


class Optimum(NamedTuple):
    """Where a climb ended. `height` is its objective for each step."""

    height: float
    parameters: Snapshot


class Search:
    """One search on the initialiser's sample, in climbs of at most `max_iter` iterations."""

    def __init__(self, initialiser: Initialiser, max_iter: int, bar: tqdm) -> None:
        self.initialiser, self.sample, self.net = initialiser, initialiser.sample, initialiser.net
        self.limit, self.bar = min(max_iter, MOST_ITERATIONS), bar
        self.turns, self.cost = 0, max(sum(lengths_of(self.sample.sequences)), 1000)

    def run(self) -> list[float]:
        """Leave the network at the best optimum. Returns how far each other start fell short."""
        ends: list[Optimum] = []
        for attempt in range(MOST_STARTS):
            self.bar.set_postfix_str(f"searching, start {attempt + 1}")
            here = self._climb(
                self.initialiser.guess(attempt), ends[0].height if ends else -math.inf
            )
            ends = sorted([*ends, self._improve(here, ends)], key=lambda end: -end.height)
            if attempt > 3 and self.initialiser.groups:  # the landscape is rugged
                ends[0] = self._kick(ends[0])
            shortfalls = [ends[0].height - end.height for end in ends]
            if _settled(shortfalls) or (attempt > 1 and self.turns * self.cost > EFFORT):
                break
        ends[0].parameters.restore(self.net)
        return shortfalls[1:]

    def _improve(self, here: Optimum, known: list[Optimum]) -> Optimum:
        """Make moves while they gain. Those from a `known` optimum have been tried."""
        while not any(abs(here.height - end.height) < SAME for end in known):
            moves = self.initialiser.moves(self.initialiser.decode())
            for guess in islice(moves, MOST_MOVES):
                if (there := self._climb(guess, here.height)).height > here.height + SAME:
                    break
            else:
                break
            here = there
        return here

    def _kick(self, best: Optimum) -> Optimum:
        """Make one move at random, and keep it if it gains."""
        best.parameters.restore(self.net)
        there = self._climb(self.initialiser.kick(self.initialiser.decode()), best.height)
        return self._improve(there, []) if there.height > best.height + SAME else best

    def _climb(self, guess: Guess, rival: float) -> Optimum:
        """EM from a guess, until it has little left to gain or no hope of passing a `rival`."""
        if self.turns > LONG_FIT_TURNS:
            self.sample.rebind(LONG_FIT)
        self.initialiser.start(guess)
        height, gain, steps = -math.inf, math.inf, self.sample.steps
        for turn, estimate in enumerate(
            iterate(self.sample, self.initialiser.cpds, [], self.limit)
        ):
            self.turns += 1
            last, gain, height = (
                gain,
                estimate.objective / steps - height,
                estimate.objective / steps,
            )
            if turn > 1:
                ratio = min(max(gain / last, 0.7), 0.97) if last > 0 else 0
                left = gain * ratio / (1 - ratio)  # if the gains go on shrinking as they do now
                if left < SAME / 5 or height + 3 * left + 10 * gain < rival:
                    break
        return Optimum(height, Snapshot(self.net))


def _settled(shortfalls: list[float]) -> bool:
    """Whether enough starts agree: the first two, or more the more other optima have been seen.

    In the end, near misses count too.
    """
    others = int((np.diff(shortfalls) > 5 * SAME).sum())
    needed = 2 + (shortfalls[-1] > SAME) + others // 2
    return sum(each < SAME * (1 if len(shortfalls) < 6 else 5) for each in shortfalls) >= needed
