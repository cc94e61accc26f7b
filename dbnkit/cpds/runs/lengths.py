"""What is asked of a law of run lengths, and the weighted runs to which it is fitted.

Every probability that a counter needs is a ratio of two *terms*, of three kinds. For a duration D,
each kind is the one before it, summed over the lengths from k on:

    EXACTLY      P(D = k)
    AT_LEAST     P(D >= k)
    STEPS_FROM   the expected number of a run's steps from its k-th on. At k = 1 it is E[D].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

EXACTLY, AT_LEAST, STEPS_FROM = range(3)
LONGEST = 2**32


class Lengths:
    """A distribution on 1, 2, 3, ... for each flat `state` of the parents. All arrays are `[n]`."""

    def log_term(self, kind: int, state: np.ndarray, length: np.ndarray) -> Tensor:
        raise NotImplementedError

    def log_prob(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        """log P(duration = length)."""
        return self.log_term(EXACTLY, state, length)

    def log_survival(self, state: np.ndarray, length: np.ndarray) -> Tensor:
        """log P(duration >= length)."""
        return self.log_term(AT_LEAST, state, length)


@dataclass(frozen=True)
class Remainder(Lengths):
    """What is left of a run that is met at a random moment: P(r) = P(D >= r) / E[D].

    So each of its terms is the next kind of the `law`'s, over the mean.
    """

    law: Lengths

    def log_term(self, kind: int, state: np.ndarray, length: np.ndarray) -> Tensor:
        log_mean = self.law.log_term(STEPS_FROM, state, np.ones_like(length))
        return self.law.log_term(kind + 1, state, length) - log_mean


@dataclass(frozen=True)
class Runs:
    """A law's sufficient statistics, `[n]` each: its log-likelihood is the sum of `weight` times
    the log of each term. A term that divides has a negative weight."""

    kind: np.ndarray
    state: np.ndarray
    length: np.ndarray
    weight: np.ndarray

    def __add__(self, other: Runs) -> Runs:
        """All the terms of both, with those that are alike counted together."""
        both = self.then(other)
        kind, state, length, which = distinct(both.kind, both.state, both.length)
        return Runs(kind, state, length, np.bincount(which, both.weight, len(kind)))

    def then(self, other: Runs) -> Runs:
        return type(self)(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def by_kind(self) -> dict[int, Self]:
        """Any without weight are left out."""
        used = self.weight != 0
        return {
            kind: type(self)(*(each[used & (self.kind == kind)] for each in vars(self).values()))
            for kind in kinds_in(self.kind[used])
        }


def distinct(kind: np.ndarray, state: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
    """The kinds, states and lengths of the distinct terms, sorted by kind, and the place of each
    given term among them."""
    keys = kind * 2**61 + state * LONGEST + length
    found, which = np.unique(keys, return_inverse=True)
    return found // 2**61, *np.divmod(found % 2**61, LONGEST), which.reshape(keys.shape)


def kinds_in(kind: np.ndarray) -> list[int]:
    """In rising order. There is always one, so that a sum over them is a tensor."""
    return np.flatnonzero(np.bincount(kind)).tolist() or [AT_LEAST]
