"""Per-switch chains: a Markov chain for each switch by itself.

A mode is a combination of all the switches, and a fleet of modest size shows new combinations all
the time. That one switch went to a state that it never takes, or came straight back, is far rarer,
and can be learned from every step of the fleet.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbnkit.data.encoder import Combination, Encoder, _runs
from dbnkit.network.variables import Discrete

# The key under which a sequence carries its switches' codes, `[T, switches]`. No network has it.
SWITCHES = Discrete("all switches", 1)
# The pseudo-count of every outcome.
PRIOR = 0.5


class Codebook:
    """Numbers the states of all switches in one series. Each has a last code for any new state.

    Attributes:
        owners: `[codes]`, the switch to which each code belongs.
        unseen: `[switches]`, the code of each one's new states.
    """

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self._codes: list[dict[Any, int]] = []
        owners: list[int] = []
        for switch, states in enumerate(zip(*encoder.combinations, strict=True)):
            known = dict.fromkeys([*states, ...])
            self._codes.append({state: len(owners) + i for i, state in enumerate(known)})
            owners += [switch] * len(known)
        self.owners = np.array(owners)
        self.unseen = np.array([codes[...] for codes in self._codes])

    def state(self, code: int) -> Any:
        """The state that a code stands for, unless it is a new one."""
        return next(state for state, own in self._codes[self.owners[code]].items() if own == code)

    def encode(self, combinations: Iterable[Combination]) -> np.ndarray:
        """`[n, switches]`."""
        rows = [
            [codes.get(state, codes[...]) for codes, state in zip(self._codes, each, strict=True)]
            for each in combinations
        ]
        return np.array(rows, np.min_scalar_type(len(self.owners)))

    def read(self, recording: Mapping[str, Any]) -> np.ndarray:
        """`[T, switches]`."""
        combinations, lengths = _runs(recording, self._encoder.switches, self._encoder.initial)
        return self.encode(combinations).repeat(lengths, axis=0)


@dataclass(frozen=True)
class SwitchChains:
    """A Markov chain for each switch: the surprisal, `[codes]`, of each state's being kept, of its
    being left, and of its being the one entered when its switch changes."""

    keep: np.ndarray
    leave: np.ndarray
    enter: np.ndarray

    @classmethod
    def fit(cls, fleet: Sequence[np.ndarray], owners: np.ndarray) -> SwitchChains:
        kept, left, entered = counts = np.full((3, len(owners)), PRIOR)
        for codes in fleet:
            changed = codes[1:] != codes[:-1]
            cases = codes[1:][~changed], codes[:-1][changed], codes[1:][changed]
            counts += [np.bincount(each, minlength=len(owners)) for each in cases]
        changes = np.bincount(owners, entered)[owners]
        return cls(np.log1p(left / kept), np.log1p(kept / left), np.log(changes / entered))

    def surprisal(self, codes: np.ndarray) -> np.ndarray:
        """`[switches, T]`, for codes `[T, switches]`. The first step counts as no change."""
        now, before = codes.T, np.concatenate([codes[:1], codes[:-1]]).T
        return np.where(now == before, self.keep[now], self.leave[before] + self.enter[now])
