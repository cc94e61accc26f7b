"""MKAD's kernel: sequences spelled as words, and compared by their longest common subsequences."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from rapidfuzz.distance import LCSseq
from rapidfuzz.process import cdist

ALPHABET = 10
BREAKPOINTS = np.array([NormalDist().inv_cdf(k / ALPHABET) for k in range(1, ALPHABET)])

Words = Sequence[Sequence[str]]
"""For each channel, the word of each sequence."""


def sax(sensors: np.ndarray, window: int) -> np.ndarray:
    """Standardised `[T, D]` readings as `[ceil(T / window), D]` letters.

    A window's mean gets one of `ALPHABET` letters, which are equally likely for a standard normal.
    A window without any reading gets one more.
    """
    starts, present = np.arange(0, len(sensors), window), ~np.isnan(sensors)
    totals = np.add.reduceat(np.where(present, sensors, 0.0), starts)
    counts = np.add.reduceat(present, starts, dtype=np.int64)
    return np.where(counts, np.digitize(totals / np.maximum(counts, 1), BREAKPOINTS), ALPHABET)


def to_word(letters: np.ndarray) -> str:
    """`[L]` small whole numbers as text, which rapidfuzz compares 64 letters at a time."""
    return letters.astype("<u2").tobytes().decode("utf-16-le")


def to_letters(word: str) -> np.ndarray:
    """The inverse of `to_word`."""
    return np.frombuffer(word.encode("utf-16-le"), "<u2")


def kernel(rows: Words, columns: Words, weights: Sequence[float]) -> np.ndarray:
    """`[rows, columns]`: the weighted sum over channels of |LCS(a, b)| / sqrt(|a| |b|).

    If `rows` is `columns`, each pair is compared only once.
    """
    total = np.zeros((len(rows[0]), len(columns[0])))
    for left, right, weight in zip(rows, columns, weights, strict=True):
        shared = cdist(left, right, scorer=LCSseq.similarity, dtype=np.float64)
        shared *= weight * _norms(left)[:, None]
        shared *= _norms(right)
        total += shared
        del shared  # or it would still be held while the next is made
    return total


def _norms(words: Sequence[str]) -> np.ndarray:
    return np.array([max(len(word), 1) for word in words]) ** -0.5
