"""Enumeration, and the approximate smoothers that dbnkit does not use, in NumPy.

They serve one model, on `[N, T, M]` of data. The regime s is a Markov chain with an even start:

    x[0] ~ N(0, I)      x[t] ~ N(A[s] x[t-1] + b[s], Q[s])      y[t] ~ N(C x[t], R)
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, slogdet, solve
from scipy.special import logsumexp, softmax


class SLDS(NamedTuple):
    transitions: np.ndarray
    A: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    R: np.ndarray


class Posterior(NamedTuple):
    """`pairs` is p(s[t-1], s[t]), `[N, T - 1, K, K]`. `mean` and `covariance` are those of
    (x[t-1], x[t]) given s[t], `[N, T - 1, K, 2 D]` and `[N, T - 1, K, 2 D, 2 D]`."""

    objective: np.ndarray
    pairs: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def regimes(self) -> np.ndarray:
        """`[N, T - 1, K]`, from the second step on."""
        return self.pairs.sum(2)

    @property
    def states(self) -> np.ndarray:
        """`[N, T - 1, D]`, likewise."""
        return np.einsum("ntk,ntkd->ntd", self.regimes, np.split(self.mean, 2, -1)[1])


def enumeration(model: SLDS, y: np.ndarray) -> Posterior:
    """The exact posterior: a joint normal for each of the K^T paths."""
    (_, steps, _), regimes = y.shape, len(model.A)
    paths = np.array(list(itertools.product(range(regimes), repeat=steps)))
    chosen = np.eye(regimes)[paths]
    log_evidence, mean, covariance = _given_regimes(model, y[:, None], chosen)
    log_joint = log_evidence + np.log(model.transitions[paths[:, :-1], paths[:, 1:]]).sum(1)
    weights = softmax(log_joint, 1)
    pairs = np.einsum("np,pti,ptj->ntij", weights, chosen[:, :-1], chosen[:, 1:])
    shares = np.einsum("np,ptk->ntkp", weights, chosen[:, 1:])
    shares /= shares.sum(-1, keepdims=True).clip(1e-300)
    centre = np.einsum("ntkp,nptd->ntkd", shares, mean)
    gaps = mean.transpose(0, 2, 1, 3)[:, :, None] - centre[:, :, :, None]
    spread = (shares[..., None] * gaps).mT @ gaps + np.einsum(
        "ntkp,ptde->ntkde", shares, covariance
    )
    return Posterior(logsumexp(log_joint, 1) - np.log(regimes), pairs, centre, spread)


def variational(model: SLDS, y: np.ndarray) -> Posterior:
    """Ghahramani and Hinton's q(s) q(x). The objective is its bound. Each sequence takes the higher
    of two: one reached by annealing from even regimes, and one from Kim's smoother."""
    pairs = kim(model, y).pairs
    first = _variational(model, y, np.full_like(pairs, 1 / pairs[0, 0].size), heat=99)
    second = _variational(model, y, pairs, heat=0)
    better = first.objective > second.objective
    return Posterior(*(np.where(better, a.T, b.T).T for a, b in zip(first, second, strict=True)))


def _variational(model: SLDS, y: np.ndarray, pairs: np.ndarray, heat: float) -> Posterior:
    regimes, residual = len(model.b), _residual_maps(model)
    for turn in range(20):
        gamma = np.concatenate([pairs[:, :1].sum(3), pairs.sum(2)], 1)
        log_evidence, mean, covariance = _given_regimes(model, y, gamma)
        errors = _apply(residual, mean[:, :, None]) - model.b
        spread = np.einsum("kde,ntef,kgf,kdg->ntk", residual, covariance, residual, inv(model.Q))
        logs = _log_normal(errors, model.Q) - spread / 2
        temperature = 1 + heat / 2**turn
        log_mass, pairs = _forward_backward(model.transitions, logs / temperature)
        bound = log_evidence + log_mass - (gamma[:, 1:] * logs).sum((1, 2))
    return Posterior(bound, pairs, *(np.stack([x] * regimes, 2) for x in (mean, covariance)))


def kim(model: SLDS, y: np.ndarray, corrected: bool = False) -> Posterior:
    """Kim's filter and his smoother, or Barber's expectation correction at the smoothed mean."""
    count, (regimes, size) = len(y), model.b.shape
    start = np.zeros((count, regimes, size)), np.eye(size) * np.ones((count, regimes, 1, 1))
    mean, covariance, logs = _condition(model, *start, y[:, 0, None])
    total, filtered = logs[:, 0], [(softmax(logs, 1), mean, covariance)]
    for values in y.swapaxes(0, 1)[1:]:
        alpha, *belief = filtered[-1]
        *branches, logs = _condition(model, *_predict(model, *belief), values[:, None, None])
        logs = logs + np.log(alpha[..., None].clip(1e-300) * model.transitions)
        total = total + logsumexp(logs, (1, 2))
        filtered.append((softmax(logs, (1, 2)).sum(1), *_collapse(softmax(logs, 1), *branches, 1)))

    (gamma, mean, covariance), found = filtered[-1], []
    for alpha, old_mean, old_covariance in filtered[-2::-1]:
        expected, doubt = _predict(model, old_mean, old_covariance)
        logs = np.log(alpha[..., None].clip(1e-300) * model.transitions)
        logs += corrected * _log_normal(mean[:, None] - expected, doubt)
        back, gain = softmax(logs, 1), solve(doubt, model.A @ old_covariance[:, :, None]).mT
        earlier = old_mean[:, :, None] + _apply(gain, mean[:, None] - expected)
        spread = old_covariance[:, :, None] + gain @ (covariance[:, None] - doubt) @ gain.mT
        cross = gain @ covariance[:, None]
        both = np.concatenate([earlier, mean[:, None] + 0 * earlier], -1)
        blocks = np.block([[spread, cross], [cross.mT, covariance[:, None] + 0 * cross]])
        pairs = back * gamma[:, None]
        found.append((pairs, *_collapse(back, both, blocks, 1)))
        gamma = pairs.sum(2)
        mean, covariance = _collapse(pairs / gamma[..., None].clip(1e-300), earlier, spread, 2)
    return Posterior(total, *(np.stack(each[::-1], 1) for each in zip(*found, strict=True)))


def maximised(model: SLDS, posterior: Posterior) -> SLDS:
    """The M-step of the transitions and the dynamics."""
    size, counts = model.b.shape[1], posterior.pairs.sum((0, 1))
    shares = (posterior.regimes / counts.sum(0)).reshape(-1, len(counts))
    mean, covariance = (x.reshape(-1, *x.shape[2:]) for x in posterior[2:])
    mean, covariance = _collapse(shares, mean, covariance, 0)
    weights = solve(covariance[:, :size, :size], covariance[:, :size, size:]).mT
    return model._replace(
        transitions=counts / counts.sum(1, keepdims=True),
        A=weights,
        b=mean[:, size:] - _apply(weights, mean[:, :size]),
        Q=covariance[:, size:, size:] - weights @ covariance[:, :size, size:],
    )


def _given_regimes(model: SLDS, y: np.ndarray, gamma: np.ndarray) -> tuple:
    """log of the integral over x of exp E[log p(x, y | s)], for s with the marginals `gamma`, and
    the moments of each (x[t-1], x[t]). It solves the unrolled normal in its canonical form."""
    steps, size, residual = gamma.shape[-2], model.b.shape[1], _residual_maps(model)
    pulls, seen = residual.mT @ inv(model.Q), model.C.T @ inv(model.R)
    precision = np.kron(np.eye(steps), seen @ model.C) + np.zeros((len(gamma), 1, 1))
    precision[:, :size, :size] += np.eye(size)
    shift = np.zeros(precision.shape[:2])
    windows = [slice(t * size, (t + 2) * size) for t in range(steps - 1)]
    for window, shares in zip(windows, gamma.swapaxes(0, 1)[1:], strict=True):
        precision[:, window, window] += np.tensordot(shares, pulls @ residual, 1)
        shift[:, window] += shares @ _apply(pulls, model.b)
    shift = shift + (y @ seen.T).reshape(*y.shape[:-2], -1)
    covariance = inv(precision)
    mean = _apply(covariance, shift)
    constant = _log_normal(y, model.R).sum(-1) + gamma[:, 1:].sum(1) @ _log_normal(model.b, model.Q)
    volume = (steps - 1) * size * np.log(2 * np.pi) - slogdet(precision)[1]
    return (
        constant + ((shift * mean).sum(-1) + volume) / 2,
        np.stack([mean[..., window] for window in windows], -2),
        np.stack([covariance[:, window, window] for window in windows], 1),
    )


def _forward_backward(transitions: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tables = np.log(transitions) + logs.swapaxes(0, 1)[:, :, None]
    alphas = [np.full_like(logs[:, 0], -np.log(len(transitions)))]
    for table in tables:
        alphas.append(np.logaddexp.reduce(alphas[-1][..., None] + table, 1))
    beta, pairs = np.zeros_like(alphas[0]), []
    for alpha, table in zip(alphas[-2::-1], tables[::-1], strict=True):
        pairs.append(softmax(alpha[..., None] + table + beta[:, None], (1, 2)))
        beta = np.logaddexp.reduce(table + beta[:, None], 2)
    return logsumexp(alphas[-1], 1), np.stack(pairs[::-1], 1)


def _predict(model: SLDS, mean: np.ndarray, covariance: np.ndarray) -> tuple:
    spread = model.A @ covariance[:, :, None] @ model.A.mT + model.Q
    return _apply(model.A, mean[:, :, None]) + model.b, spread


def _condition(model: SLDS, mean: np.ndarray, covariance: np.ndarray, y: np.ndarray) -> tuple:
    error, spread = y - mean @ model.C.T, model.C @ covariance @ model.C.T + model.R
    gain = solve(spread, model.C @ covariance).mT
    left = covariance - gain @ spread @ gain.mT
    return mean + _apply(gain, error), left, _log_normal(error, spread)


def _collapse(shares: np.ndarray, mean: np.ndarray, covariance: np.ndarray, axis: int) -> tuple:
    centre = (shares[..., None] * mean).sum(axis, keepdims=True)
    outer = (mean - centre)[..., None] * (mean - centre)[..., None, :]
    return centre.squeeze(axis), (shares[..., None, None] * (covariance + outer)).sum(axis)


def _residual_maps(model: SLDS) -> np.ndarray:
    return np.concatenate([-model.A, np.eye(model.b.shape[1]) + 0 * model.A], -1)


def _log_normal(error: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    distance = (error * _apply(inv(covariance), error)).sum(-1)
    return -(distance + slogdet(2 * np.pi * covariance)[1]) / 2


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
