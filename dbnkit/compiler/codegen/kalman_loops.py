"""Kim's filter and smoother over single numbers: the fast twin of `runtime/state_space/kalman.py`.

This is plain Python. `kalman_source.py` copies its text under a network's own constants,
and numba compiles that. Arrays are flat, as in `arithmetic.py`. A *normal* is a mean followed by a
covariance, and a *law* is a matrix, a map of the inputs and a covariance, one after another.

The channels of y are made independent and then taken one at a time (Durbin and Koopman, section
6.4), so the filter inverts no matrix.
"""

from __future__ import annotations

from math import exp, inf, log, pi, sqrt

from numpy import ndarray as Array

from dbnkit.compiler.codegen.arithmetic import log_add, part, row
from dbnkit.compiler.codegen.small_matrices import (
    add_symmetric,
    decompose,
    mix,
    multiply,
    square_root,
)

N, M, U = 1, 1, 1  # the lengths of z, y and u
K, S = 1, 1  # the regimes, and the states of all the selectors
DIAGONAL = False  # whether R is
ROUNDING, AGREEMENT, KNOWN = 0.0, 0.0, 0.0  # as in the twin

# The text from here on is what numba compiles.

NORMAL, JOINT = N + N * N, 2 * N + 4 * N * N
TRANSITION, EMISSION = N * (N + U + N), M * (N + U + M)
STAGE = S * TRANSITION
WHITE = M * (N + M)  # C and R's decomposition, for the channels that are present
GAINS = M * (N + 1)  # for each channel, its gain and the variance of its innovation
WORK = 8 * NORMAL + JOINT + M + GAINS + K * (WHITE + 1)


def predict(out: Array, belief: Array, transition: Array, u: Array, AP: Array) -> None:
    """out = N(A m + B u, A P A' + Q). It leaves A P in `AP`."""
    for i in range(N):
        total = 0.0
        for k in range(N):
            total += transition[i * N + k] * belief[k]
        for k in range(U):
            total += transition[N * N + i * U + k] * u[k]
        out[i] = total
    for i in range(N * N):
        out[N + i] = transition[N * (N + U) + i]
    multiply(AP, transition, part(belief, N, N * N))
    add_symmetric(part(out, N, N * N), AP, transition)


def decorrelate(white: Array, emission: Array, y: Array, floor: Array) -> None:
    """With R = L diag(d) L' for the channels that `y` has, white = L^-1 C, and then L and d."""
    C, R = part(white, 0, M * N), part(white, M * N, M * M)
    for i in range(M):
        for j in range(i if DIAGONAL else 0, i + 1):
            R[i * M + j] = emission[M * (N + U + i) + j] if y[i] == y[i] and y[j] == y[j] else 0.0
        floor[i] = ROUNDING * R[i * M + i]
    if not DIAGONAL:
        decompose(R, floor, M)
    for i in range(M):
        for k in range(N):
            C[i * N + k] = emission[i * N + k]
            for j in range(0 if DIAGONAL else i):
                C[i * N + k] -= R[i * M + j] * C[j * N + k]


def centre(out: Array, white: Array, emission: Array, y: Array, u: Array) -> None:
    """out = L^-1 (y - D u), with 0 for a missing channel."""
    for i in range(M):
        total = y[i]
        for k in range(U):
            total -= emission[M * N + i * U + k] * u[k]
        for j in range(0 if DIAGONAL else i):
            total -= white[M * (N + i) + j] * out[j]
        out[i] = total if y[i] == y[i] else 0.0


def condition(
    belief: Array, white: Array, centred: Array, y: Array, gains: Array, work: Array
) -> float:
    """Condition on each channel in turn, in place, and note its `gains`. Returns log p(y)."""
    P, Pc, prior = part(belief, N, N * N), row(work, 0, N), row(work, 1, N)
    log_prob = 0.0
    for k in range(N):
        prior[k] = abs(P[k * N + k])
    for channel in range(M):
        if y[channel] != y[channel]:
            continue
        c, noise = row(white, channel, N), white[M * (N + channel) + channel]
        expected, variance = 0.0, noise
        for i in range(N):
            total = 0.0
            for k in range(N):
                total += P[i * N + k] * c[k]
            Pc[i], expected, variance = total, expected + c[i] * belief[i], variance + c[i] * total
        error = centred[channel] - expected
        if noise == 0.0:  # it may be predicted with certainty
            spread, trace, size = 0.0, 0.0, abs(y[channel]) + abs(expected)
            for k in range(N):
                spread, trace = spread + c[k] * c[k] * prior[k], trace + prior[k]
            if variance <= ROUNDING * (spread + ROUNDING * (size * size + trace)):
                log_prob -= inf if abs(error) > AGREEMENT * (size + sqrt(spread)) else 0.0
                continue
        log_prob -= (error * error / variance + log(2 * pi * variance)) / 2
        gain = row(gains, channel, N + 1)
        gain[N] = variance
        for i in range(N):
            gain[i] = Pc[i] / variance
            belief[i] += gain[i] * error
        for i in range(N):  # Joseph's form: first (I - k c') P, and then the rest
            total = noise * gain[i]
            for k in range(N):
                P[i * N + k] -= gain[i] * Pc[k]
                total -= P[i * N + k] * c[k]
            for k in range(N):
                P[i * N + k] += total * gain[k]
    for i in range(N):
        for k in range(i):
            P[i * N + k] = P[k * N + i] = (P[i * N + k] + P[k * N + i]) / 2
    return log_prob


def smooth(
    joint: Array, filtered: Array, transition: Array, u: Array, later: Array, work: Array
) -> None:
    """The normal of z[t-1] and z[t] joined. That of z[t-1] alone is left first in `work`."""
    out, predicted = row(work, 0, NORMAL), row(work, 1, NORMAL)
    X, J, rest = row(work, 2, NORMAL), row(work, 3, NORMAL), row(work, 4, NORMAL)
    L, Q = part(predicted, N, N * N), part(transition, N * (N + U), N * N)
    V, cross = part(out, N, N * N), row(work, 5, NORMAL)
    predict(predicted, filtered, transition, u, X)
    for i in range(N):
        J[i] = KNOWN * Q[i * N + i] + ROUNDING * L[i * N + i]
    decompose(L, J, N)
    for i in range(N):  # solve L diag(d) L' J' = A P
        for j in range(i):
            for k in range(N):
                X[i * N + k] -= L[i * N + j] * X[j * N + k]
    for i in range(N - 1, -1, -1):
        inverse = 1.0 / L[i * N + i] if L[i * N + i] else 0.0
        for k in range(N):
            J[k * N + i] = X[i * N + k] * inverse
            for j in range(i + 1, N):
                J[k * N + i] -= L[j * N + i] * J[k * N + j]
    multiply(rest, J, transition)
    for i in range(N):
        out[i] = filtered[i]
        for k in range(N):
            out[i] += J[i * N + k] * (later[k] - predicted[k])
            rest[i * N + k], V[i * N + k] = (i == k) - rest[i * N + k], 0.0
    multiply(X, rest, part(filtered, N, N * N))
    add_symmetric(V, X, rest)
    multiply(cross, J, part(later, N, N * N))
    multiply(X, J, Q)
    for i in range(N * N):
        X[i] += cross[i]
    add_symmetric(V, X, J)
    for i in range(N):
        joint[i], joint[N + i] = out[i], later[i]
        upper, lower = row(joint, 1 + i, 2 * N), row(joint, 1 + N + i, 2 * N)
        for k in range(N):
            upper[k], upper[N + k] = V[i * N + k], cross[i * N + k]
            lower[k], lower[N + k] = cross[k * N + i], later[N + i * N + k]


def recurrence(
    table: Array,
    cases: Array,
    entries: int,
    logits: Array,
    classes: int,
    u: Array,
    beliefs: Array,
    work: Array,
) -> None:
    """A Softmax's table: the log of its mean over the cubature points of z[t-1]."""
    root = row(work, 1, NORMAL)
    for entry in range(entries):
        table[entry] = 0.0
    for regime in range(K):
        belief = row(beliefs, regime, NORMAL)
        square_root(root, belief, work)
        for entry in range(entries):
            if cases[entry] < 0 or cases[entry] // classes % K != regime:
                continue
            state, value, table[entry] = cases[entry] // classes // K, cases[entry] % classes, -inf
            for point in range(2 * N):
                mass, own, reach = -inf, 0.0, sqrt(N) if point < N else -sqrt(N)
                for each in range(classes):
                    weights, logit = row(logits, state * classes + each, U + N), 0.0
                    for k in range(U):
                        logit += weights[k] * u[k]
                    for k in range(N):
                        logit += weights[U + k] * (belief[k] + reach * root[k * N + point % N])
                    mass, own = log_add(mass, logit), logit if each == value else own
                table[entry] = log_add(table[entry], own - mass - log(2 * N))


def is_like_the_last(t: int, values: Array, states: Array) -> bool:
    """Whether a step has the same observed selectors and gaps as the one before."""
    alike = states[t] == states[t - 1]
    for i in range(t * M, t * M + M):
        alike &= (values[i] == values[i]) == (values[i - M] == values[i - M])
    return alike


def filter_step(
    before: Array,
    prior: Array,
    transitions: Array,
    emissions: Array,
    offsets: Array,
    state: int,
    y: Array,
    u: Array,
    is_new: bool,
    after: Array,
    shares: Array,
    evidence: Array,
    work: Array,
) -> None:
    """See `kim.filter_step`. Unless the step `is_new`, `work` has its emissions decorrelated."""
    branch, spare = row(work, 0, NORMAL), row(work, 1, NORMAL)
    centred, gains = part(work, 2 * NORMAL, M), part(work, 2 * NORMAL + M, GAINS)
    for j in range(K):
        emission, total = row(emissions, state + offsets[j], EMISSION), row(after, j, NORMAL)
        white = part(work, 2 * NORMAL + M + GAINS + j * WHITE, WHITE)
        if is_new:
            decorrelate(white, emission, y, centred)
        centre(centred, white, emission, y, u)
        shares[j] = -inf
        for i in range(NORMAL):
            total[i] = 0.0
        for i in range(K):
            evidence[i * K + j] = -inf
            if prior[i * K + j] > -inf:
                transition = row(transitions, state + offsets[j], TRANSITION)
                predict(branch, row(before, i, NORMAL), transition, u, spare)
                evidence[i * K + j] = condition(branch, white, centred, y, gains, spare)
                weight = prior[i * K + j] + evidence[i * K + j]
                if weight > -inf:
                    shares[j] = log_add(shares[j], weight)
                    mix(total, branch, exp(weight - shares[j]), N)


def smoother_step(
    beliefs: Array,
    later: Array,
    pairs: Array,
    transitions: Array,
    offsets: Array,
    state: int,
    u: Array,
    joints: Array,
    wants_joints: int,
    work: Array,
) -> None:
    """See `kim.smoother_step`. It overwrites the filtered `beliefs` of the step before."""
    filtered, joint = row(work, 7, NORMAL), part(work, 8 * NORMAL, JOINT)
    columns = part(work, 8 * NORMAL + JOINT, K)
    for j in range(K):
        columns[j] = 0.0
    for i in range(K):
        belief, mass = row(beliefs, i, NORMAL), 0.0
        mix(filtered, belief, 1.0, N)
        for j in range(K):
            weight = pairs[i * K + j]
            if weight > 0.0:
                transition = row(transitions, state + offsets[j], TRANSITION)
                smooth(joint, filtered, transition, u, row(later, j, NORMAL), work)
                mass, columns[j] = mass + weight, columns[j] + weight
                mix(belief, work, weight / mass, N)
                if wants_joints:
                    mix(row(joints, j, JOINT), joint, weight / columns[j], 2 * N)
    for j in range(K * wants_joints):
        for i in range(0 if columns[j] else JOINT):
            joints[j * JOINT + i] = 0.0


def draw(beliefs: Array, noise: Array, work: Array) -> None:
    """Replace each regime's belief with a draw from it."""
    for j in range(K):
        belief, root = row(beliefs, j, NORMAL), row(work, 1, NORMAL)
        square_root(root, belief, work)
        for i in range(N):
            for k in range(N):
                belief[i] += root[i * N + k] * noise[k]
                belief[N + i * N + k] = 0.0
