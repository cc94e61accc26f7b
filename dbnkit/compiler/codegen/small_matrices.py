"""The linear algebra of `kalman_loops.py`, on flat arrays of N by N numbers."""

from __future__ import annotations

from math import sqrt

from numpy import ndarray as Array

N, K, ROUNDING = 1, 1, 0.0  # which `kalman_source.py` replaces

# The text from here on is what numba compiles.


def multiply(out: Array, left: Array, right: Array) -> None:
    """out = left right, all N by N."""
    for i in range(N):
        for j in range(N):
            total = 0.0
            for k in range(N):
                total += left[i * N + k] * right[k * N + j]
            out[i * N + j] = total


def add_symmetric(out: Array, left: Array, right: Array) -> None:
    """out += left right', which is known to be symmetric."""
    for i in range(N):
        for j in range(i + 1):
            total = out[i * N + j]
            for k in range(N):
                total += left[i * N + k] * right[j * N + k]
            out[i * N + j] = out[j * N + i] = total


def decompose(matrix: Array, floor: Array, size: int) -> None:
    """matrix = L diag(d) L', in place: d on the diagonal, and L, whose own is 1, below it. A d that
    is not above its `floor` is 0, and so is its column."""
    for k in range(size):
        d = matrix[k * size + k] if matrix[k * size + k] > floor[k] else 0.0
        matrix[k * size + k], inverse = d, 1.0 / d if d else 0.0
        for i in range(size - 1, k, -1):
            ratio = matrix[i * size + k] * inverse
            for j in range(k + 1, i + 1):
                matrix[i * size + j] -= ratio * matrix[j * size + k]
            matrix[i * size + k] = ratio


def square_root(out: Array, normal: Array, floor: Array) -> None:
    """The Cholesky factor of a normal's covariance."""
    for i in range(N * N):
        out[i] = normal[N + i]
    for i in range(N):
        floor[i] = ROUNDING * abs(out[i * N + i])
    decompose(out, floor, N)
    for j in range(N):
        deviation = sqrt(out[j * N + j])
        for i in range(N):
            out[i * N + j] = out[i * N + j] * deviation if i > j else deviation * (i == j)


def mix(total: Array, normal: Array, share: float, size: int) -> None:
    """Collapse one more normal into a mixture's, of whose weight it has this `share`."""
    if K == 1 or share == 1.0:
        for i in range(size + size * size):
            total[i] = normal[i]
        return
    for i in range(size):
        gap = (1.0 - share) * (normal[i] - total[i])
        for j in range(size):
            at = size + i * size + j
            total[at] += share * (normal[at] - total[at] + gap * (normal[j] - total[j]))
    for i in range(size):
        total[i] += share * (normal[i] - total[i])
