"""Multiple kernel anomaly detection (Das et al., 2010), as Melnyk et al. (2016) describe it."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from dbnkit.anomaly.methods import Method, Scores
from dbnkit.anomaly.mkad_kernel import Words, kernel, sax, to_letters, to_word
from dbnkit.data import Sequences
from dbnkit.errors import TooLargeError

if TYPE_CHECKING:
    from dbnkit.model import Model

SWITCH_WEIGHT = 0.5  # the paper's alpha
NU = 0.1  # at most this share of the fleet falls outside the SVM's boundary
WORD_LENGTH = 100  # of a typical sensor, which on the paper's 200 steps gives its window of 2

MOST_SEQUENCES = 10_000
MOST_STEPS = 15_000_000

_BLOCK = 1000
_CURE = "Fit it to a sample, and score them all with that model; or choose another score."


class MKAD(Method):
    """A one-class SVM on a kernel between whole sequences. It scores no single steps.

    The kernel is the normalised LCS of two sequences' modes, averaged with the mean normalised LCS
    of their sensors' SAX words. The score is the distance beyond the SVM's boundary.

    Support vectors on the boundary would all tie at zero, so a support vector's likeness to itself
    is left out. That orders the ties by their weights, as if each were a new sequence.
    """

    takes_model = False

    window: int
    support: Words
    coefficients: np.ndarray  # [S], summing to 1
    own: np.ndarray  # [S]: the coefficient, or 0 where the fleet has two such sequences
    offset: float

    def default_model(self) -> None:
        return None

    def fit(self, model: Model | None, data: Sequences) -> None:
        from sklearn.svm import OneClassSVM

        _require_room(data)
        self.window = max(math.ceil(np.median(data.lengths) / WORD_LENGTH), 1)
        words = self._spell(data)
        svm = OneClassSVM(kernel="precomputed", nu=NU, tol=1e-6)
        svm.fit(kernel(words, words, self._weights))

        total = svm.dual_coef_.sum()
        self.coefficients, self.offset = svm.dual_coef_[0] / total, float(svm.offset_[0] / total)
        self.support = [[channel[i] for i in svm.support_] for channel in words]
        copies = Counter(zip(*words, strict=True))
        self.own = self.coefficients * [copies[s] == 1 for s in zip(*self.support, strict=True)]

    def score(self, model: Model | None, data: Sequences) -> Scores:
        own = dict(zip(zip(*self.support, strict=True), self.own, strict=True))
        blocks = []
        for start in range(0, len(data), _BLOCK):
            words = self._spell(data[start : start + _BLOCK])
            likeness = kernel(words, self.support, self._weights) @ self.coefficients
            blocks.append(likeness - [own.get(each, 0.0) for each in zip(*words, strict=True)])
        return Scores(self.offset - np.concatenate(blocks), None)

    def state(self) -> dict[str, Any]:
        return {
            "window": self.window,
            "letters": to_letters("".join(word for channel in self.support for word in channel)),
            "lengths": np.array([[len(word) for word in channel] for channel in self.support]),
            "coefficients": self.coefficients,
            "own": self.own,
            "offset": self.offset,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.window, self.offset = int(state["window"]), float(state["offset"])
        self.coefficients, self.own = state["coefficients"], state["own"]
        lengths, text = state["lengths"], to_word(state["letters"])
        if not (
            self.window >= 1
            and lengths.shape == (len(self._weights), *self.coefficients.shape)
            and lengths.min() >= 0
            and lengths.sum() == len(text)
            and self.own.shape == self.coefficients.shape == lengths.shape[1:2]
            and np.isfinite([self.offset, *self.coefficients, *self.own]).all()
        ):
            raise ValueError("the parts of its MKAD disagree")
        ends = lengths.cumsum().reshape(lengths.shape)
        spans = np.stack([ends - lengths, ends], axis=-1)
        self.support = [[text[start:end] for start, end in channel] for channel in spans]

    @property
    def _weights(self) -> list[float]:
        """One for the modes, if there are switches, then one for each sensor. They sum to 1."""
        assert self.encoder is not None
        sensors, switched = len(self.encoder.sensors), bool(self.encoder.switches)
        share = SWITCH_WEIGHT if sensors and switched else float(switched)
        return [share] * switched + [(1 - share) / sensors for _ in range(sensors)]

    def _spell(self, data: Sequences) -> Words:
        spelled = []
        for sequence in data:
            channels = [sequence["mode"]] if "mode" in sequence else []
            if "sensors" in sequence:
                channels.extend(sax(sequence["sensors"], self.window).T)
            spelled.append([to_word(letters) for letters in channels])
        return [list(channel) for channel in zip(*spelled, strict=True)]


def _require_room(data: Sequences) -> None:
    """The kernel's memory is quadratic in the sequences, and its time in the steps of modes."""
    if len(data) > MOST_SEQUENCES:
        raise TooLargeError(
            f"MKAD's kernel for {len(data):,} sequences would take {16e-9 * len(data) ** 2:,.1f} "
            f"GB to build, and the limit is {MOST_SEQUENCES:,} sequences. {_CURE}"
        )
    if "mode" in data.names and (steps := sum(data.lengths)) > MOST_STEPS:
        raise TooLargeError(
            f"MKAD compares every step's switches with every other's. There are {steps:,} steps, "
            f"and the limit is {MOST_STEPS:,}. {_CURE}"
        )
