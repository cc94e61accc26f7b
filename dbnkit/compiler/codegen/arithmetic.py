"""The functions that generated loops call. They are plain Python, which numba compiles with them.

Arrays are flat. Compiled, they are bare pointers, so every function is told their size.

**Plain probabilities** are several times faster than logs, but a faint state can underflow and
then turn out to matter. So beside alpha the loop carries `lost`, an upper bound on all that it has
dropped, in units of FAINT. The bound goes through the same step as alpha. If it ever grows beyond
NEGLIGIBLE, the sequence is done again in logs. If not, no probability is off by more than that.
"""

from __future__ import annotations

from math import exp, inf, log, log1p

from numpy import ndarray as Array

FAINT = 1e-280
NEGLIGIBLE = 1e-100
TOLERATED = NEGLIGIBLE / FAINT


def part(array: Array, start: int, size: int) -> Array:
    return array[start : start + size]


def row(array: Array, index: int, size: int) -> Array:
    return part(array, index * size, size)


def larger(first: float, second: float) -> float:
    return first if first > second else second


def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second)). NaN in either gives NaN."""
    high, low = (first, second) if first > second else (second, first)
    if low < high - 40.0 or (low == -inf and high == -inf):
        return high
    return high + log1p(exp(low - high))


def rescale_plain(alpha: Array, lost: Array, doubt: float, size: int) -> tuple[float, float]:
    """Make alpha sum to 1, and move its faint entries to `lost`, which counts only if `doubt`
    is above 0. Returns the old sum, and the new doubt: the sum of `lost`."""
    total, faint = 0.0, 0
    for i in range(size):
        total += alpha[i]
        faint += alpha[i] < FAINT
    if not FAINT <= total < inf:
        return total, inf
    inverse, new_doubt = 1.0 / total, 0.0
    if faint == 0 and doubt == 0.0:
        for i in range(size):
            alpha[i] *= inverse
        return total, 0.0
    for i in range(size):
        kept = 0.0 if alpha[i] < FAINT else alpha[i]
        bound = (lost[i] if doubt > 0.0 else 0.0) + (2.0 if kept == 0.0 else 0.0)
        # Beside an entry that is so much larger, the bound is just a rounding error.
        bound = bound * inverse if bound > kept * TOLERATED else 0.0
        alpha[i], lost[i] = kept * inverse, bound
        new_doubt += bound
    return total, new_doubt


def rescale_logs(alpha: Array, size: int) -> float:
    """Make alpha sum to 1, and return the log of its old sum."""
    peak, total = -inf, 0.0
    for i in range(size):
        peak = peak if peak >= alpha[i] or peak != peak else alpha[i]
    if peak == -inf:
        return peak
    for i in range(size):
        if not alpha[i] < peak - 40.0:
            total += exp(alpha[i] - peak)
    scale = peak + log(total)
    for i in range(size):
        alpha[i] -= scale
    return scale


def rescale_maxima(alpha: Array, size: int) -> float:
    """Bring the largest entry to log 1, and return what it was."""
    peak = -inf
    for i in range(size):
        peak = larger(peak, alpha[i])
    if peak > -inf:
        for i in range(size):
            alpha[i] -= peak
    return peak


def combine_plain(
    alpha: Array, beta: Array, scale: float, later: Array, gamma: Array, size: int
) -> None:
    """gamma = alpha beta, and later = beta / scale. Where alpha is 0, beta could overflow."""
    inverse = 1.0 / scale
    for i in range(size):
        gamma[i] = alpha[i] * beta[i]
        later[i] = beta[i] * inverse if alpha[i] > 0.0 else 0.0


def combine_logs(
    alpha: Array, beta: Array, scale: float, later: Array, gamma: Array, size: int
) -> None:
    for i in range(size):
        gamma[i] = alpha[i] + beta[i]
        later[i] = beta[i] - scale if alpha[i] > -inf else -inf


def choose_maxima(alpha: Array, message: Array, order: Array, size: int) -> int:
    """The best state under alpha times `message`. `order` says where each state is stored."""
    best, chosen = -inf, 0
    for state in range(size):
        score = alpha[order[state]] + message[order[state]]
        if score > best:
            best, chosen = score, state
    return chosen


def choose_plain(alpha: Array, message: Array, order: Array, uniform: float, size: int) -> int:
    """A state drawn in proportion to that product, which overwrites `message`."""
    for i in range(size):
        message[i] *= alpha[i]
    return _invert(message, order, uniform, size)


def choose_logs(alpha: Array, message: Array, order: Array, uniform: float, size: int) -> int:
    for i in range(size):
        message[i] += alpha[i]
    rescale_maxima(message, size)
    for i in range(size):
        message[i] = exp(message[i])
    return _invert(message, order, uniform, size)


def choose_softmax(logits: Array, uniform: float, size: int) -> int:
    """A state drawn in proportion to exp(logits), which overwrites them."""
    rescale_logs(logits, size)
    for state in range(size - 1):
        uniform -= exp(logits[state])
        if uniform < 0.0:
            return state
    return size - 1


def search(edges: Array, level: float, size: int) -> int:
    """The first state whose cumulative probability lies above `level`."""
    state = 0
    while edges[state] <= level and edges[state] < edges[size - 1]:
        state += 1
    return state


def add_product(
    out: Array, matrix: Array, vector: Array, stretch: float, rows: int, columns: int
) -> None:
    """out += stretch * matrix @ vector."""
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            total += matrix[i * columns + j] * vector[j]
        out[i] += stretch * total


def _invert(weights: Array, order: Array, uniform: float, size: int) -> int:
    total, chosen = 0.0, 0
    for i in range(size):
        total += weights[i]
    left = uniform * total
    for state in range(size):
        if weights[order[state]] > 0.0:
            left, chosen = left - weights[order[state]], state
            if left < 0.0:
                break
    return chosen
