"""The loops that need only the means, in the manner of `kalman_loops.py`.

Sequences that are alike share two matrices for each step, as `runtime/state_space/alike.py`
explains. The larger products take a *tile* of many vectors at once. It has them side by side, one
channel to a row, so that the innermost loops vectorise.
"""

from __future__ import annotations

from math import log, pi, sqrt

from numpy import ndarray as Array

from dbnkit.compiler.codegen.arithmetic import part, row
from dbnkit.compiler.codegen.kalman_loops import DIAGONAL, GAINS, NORMAL, WHITE, K, M, N, U

# The text from here on is what numba compiles.

TILE = 32  # vectors
READ, BACK = N + U + M, N + U + N  # the lengths of what F and G multiply
FILTER_MAP, SMOOTHER_MAP = (N + M) * READ + 1, N * BACK
JOINED = U + 2 * N + M  # the length of [u[t], z[t-1], z[t], y[t]]
TILES = 2 * JOINED * TILE


def add_multiple(out: Array, weight: float, other: Array) -> None:
    for k in range(READ):
        out[k] += weight * other[k]


def filter_map(F: Array, transition: Array, emission: Array, y: Array, work: Array) -> None:
    """F, and then the log of the innovation's density at 0, from what `filter_step` left in
    `work`. It does to the rows of a matrix what that did to the entries of one mean."""
    gains, white = part(work, 2 * NORMAL + M, GAINS), part(work, 2 * NORMAL + M + GAINS, WHITE)
    for i in range(FILTER_MAP):
        F[i] = 0.0
    for i in range(N):
        for k in range(N + U):
            F[i * READ + k] = transition[i * N + k if k < N else N * N + i * U + k - N]
    for i in range(M):
        if y[i] == y[i]:
            error = row(F, N + i, READ)
            error[N + U + i] = 1.0
            for k in range(U):
                error[N + k] = -emission[M * N + i * U + k]
            for j in range(0 if DIAGONAL else i):
                add_multiple(error, -white[M * (N + i) + j], row(F, N + j, READ))
    for i in range(M):
        if y[i] == y[i]:
            error, gain = row(F, N + i, READ), row(gains, i, N + 1)
            for k in range(N):
                add_multiple(error, -white[i * N + k], row(F, k, READ))
            for k in range(N):
                add_multiple(row(F, k, READ), gain[k], error)
            scale = 1.0 / sqrt(gain[N])
            for k in range(READ):
                error[k] *= scale
            F[FILTER_MAP - 1] -= log(2 * pi * gain[N]) / 2


def smoother_map(G: Array, transition: Array, work: Array) -> None:
    """G = [I - J A, -J B, J], from what `smooth` left in `work`."""
    J, rest = row(work, 3, NORMAL), row(work, 4, NORMAL)
    for i in range(N):
        for k in range(N):
            G[i * BACK + k], G[i * BACK + N + U + k] = rest[i * N + k], J[i * N + k]
        for k in range(U):
            total = 0.0
            for j in range(N):
                total -= J[i * N + j] * transition[N * N + j * U + k]
            G[i * BACK + N + k] = total


def filter_tile(
    count: int,
    steps: int,
    maps: Array,
    inputs: Array,
    values: Array,
    means: Array,
    evidence: Array,
    work: Array,
) -> None:
    """The filtered means and the evidence of `count` sequences, each of so many `steps`."""
    tile, out = part(work, 0, READ * TILE), part(work, READ * TILE, (N + M) * TILE)
    for i in range(N * TILE):
        tile[i] = 0.0
    for t in range(steps):
        F = row(maps, t, FILTER_MAP)
        for s in range(count):
            u, y = row(inputs, s * steps + t, U), row(values, s * steps + t, M)
            for k in range(U):
                tile[(N + k) * TILE + s] = u[k]
            for k in range(M):
                tile[(N + U + k) * TILE + s] = y[k] if y[k] == y[k] else 0.0
        for i in range(N + M):
            for s in range(count):
                total = 0.0
                for k in range(READ):
                    total += F[i * READ + k] * tile[k * TILE + s]
                out[i * TILE + s] = total
        for s in range(count):
            total = 0.0
            for i in range(N):
                means[(s * steps + t) * N + i] = tile[i * TILE + s] = out[i * TILE + s]
            for i in range(N, N + M):
                total += out[i * TILE + s] * out[i * TILE + s]
            evidence[s * steps + t] = F[FILTER_MAP - 1] - total / 2


def smooth_mean(G: Array, filtered: Array, u: Array, means: Array) -> None:
    """The first of two smoothed `means` in a row, from the second and its own `filtered` one."""
    for i in range(N):
        weights, total = row(G, i, BACK), 0.0
        for k in range(N):
            total += weights[k] * filtered[k] + weights[N + U + k] * means[N + k]
        for k in range(U):
            total += weights[N + k] * u[k]
        means[i] = total


def add_products(
    gram: Array,
    cases: Array,
    count: int,
    shift: int,
    weights: Array,
    inputs: Array,
    means: Array,
    stride: int,
    values: Array,
    origin: Array,
    work: Array,
) -> None:
    """Add w (v - origin) (v - origin)' of `count` cases to the lower triangle of `gram`. Each case
    is t K + regime, less the `shift`, and its v joins u[t], its joint mean and y[t]."""
    tile, weighted = row(work, 0, JOINED * TILE), row(work, 1, JOINED * TILE)
    for s in range(count):
        case = cases[s] + shift
        u, y = row(inputs, case // K, U), row(values, case // K, M)
        for k in range(U):
            tile[k * TILE + s] = u[k] - origin[k]
        for k in range(2 * N):
            tile[(U + k) * TILE + s] = means[case * stride + k] - origin[U + k]
        for k in range(M):
            tile[(U + 2 * N + k) * TILE + s] = y[k] - origin[U + 2 * N + k] if y[k] == y[k] else 0.0
        for k in range(JOINED):
            weighted[k * TILE + s] = weights[case] * tile[k * TILE + s]
    for i in range(JOINED):
        for k in range(i + 1):
            total = 0.0
            for s in range(count):
                total += weighted[i * TILE + s] * tile[k * TILE + s]
            gram[i * JOINED + k] += total
