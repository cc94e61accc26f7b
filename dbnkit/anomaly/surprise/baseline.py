"""The running baseline: a recording's own offset and noise, learned while all is well."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from dbnkit.compiler.codegen import native
from dbnkit.compiler.codegen.arithmetic import larger, row


class Followed(NamedTuple):
    """C signals over T steps, beside their sequence's own past.

    Attributes:
        signal: `[C, T]`, on the fleet's scale. A gap is 0.
        mean, variance_ratio: `[C, T]`, the sequence's own mean, and its variance over the fleet's.
        state: `[C, 8]`, from which later steps go on.
    """

    signal: np.ndarray
    mean: np.ndarray
    variance_ratio: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class RunningBaseline:
    """What C signals are like in the fleet, and how far one sequence may differ from it.

    A sequence has a hidden offset and a hidden variance for each signal. They are estimated as it
    goes, from the fleet's values and from those of its own steps that look sound. If the fleet's
    sequences are all alike, the weights are large and nothing moves.

    Attributes:
        mean, variance: `[C]`, the fleet's.
        weights: `[2, C]`, the number of steps for which each of the two counts.
        quietest: `[C]`, the least ratio of a sequence's variance to the fleet's.
        gate: `[2, C]`. A step looks as likely faulty as sound when the square of the recent mean,
            times the first, or the recent mean square, times the second, reaches 1.
        patience: `[C]`, the faulty steps after which a change is taken for the new normal.
    """

    mean: np.ndarray
    variance: np.ndarray
    weights: np.ndarray
    quietest: np.ndarray
    gate: np.ndarray
    patience: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[RunningBaseline]) -> RunningBaseline:
        fields = cls.__dataclass_fields__
        return cls(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in fields))

    def follow(self, signal: np.ndarray, state: np.ndarray | None = None) -> Followed:
        """Take `[C, T]` steps: a sequence's first, or those that come after some `state`."""
        if state is None:
            state = np.zeros((len(signal), 8))
            state[:, 0], state[:, 1], state[:, 2:4] = self.mean, 1.0, self.weights.T
        adapted, means, ratios = (np.empty(signal.shape) for _ in range(3))
        found = Followed(adapted, means, ratios, state.copy())
        native.run(_SOURCE, np.ascontiguousarray(signal, float), self._laws, *found, *signal.shape)
        return found

    @cached_property
    def _laws(self) -> np.ndarray:
        return np.column_stack([self.variance, self.quietest, *self.gate, self.patience])


def loop(
    signal: np.ndarray,
    laws: np.ndarray,
    adapted: np.ndarray,
    means: np.ndarray,
    ratios: np.ndarray,
    states: np.ndarray,
    width: int,
    steps: int,
) -> None:
    """The recurrence, which numba compiles. Arrays are flat. A step must wait for the divisions of
    the step before, so the signals take turns."""
    for t in range(steps):
        for c in range(width):
            law, state, at = row(laws, c, 5), row(states, c, 8), c * steps + t
            mean, ratio, mean_weight, ratio_weight = state[0], state[1], state[2], state[3]
            value, adapted[at] = signal[at], 0.0
            if value == value:
                error = (value - mean) / sqrt(larger(ratio, law[1]))
                recent = state[4] + (error - state[4]) / 8
                recent_square = state[5] + (error * error - state[5]) / 8
                far = larger(recent * recent * law[2], recent_square * law[3])
                sound = 1 / (1 + far * far)  # the share of this step that is learned from
                sound_steps, away = state[6] + sound, larger(state[7] + 1 - 2 * sound, 0.0)
                # A signal that has hardly ever looked sound is given up on sooner.
                if away > law[4] or away > 32 + 8 * sound_steps:
                    sound = 1.0
                    mean_weight, ratio_weight = min(mean_weight, 64.0), min(ratio_weight, 64.0)
                mean_weight, ratio_weight = mean_weight + sound, ratio_weight + sound
                mean += sound * (value - mean) / mean_weight
                ratio += sound * ((value - mean) ** 2 / law[0] - ratio) / ratio_weight
                adapted[at] = (value - mean) / sqrt(larger(ratio, law[1]))
                state[0], state[1], state[2], state[3] = mean, ratio, mean_weight, ratio_weight
                state[4], state[5], state[6], state[7] = recent, recent_square, sound_steps, away
            means[at], ratios[at] = mean, larger(ratio, law[1])


_SOURCE = "from __future__ import annotations\nfrom math import sqrt\n" + inspect.getsource(loop)
