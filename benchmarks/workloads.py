"""Simulated data for the speed benchmarks, drawn in NumPy from known parameters."""

from dataclasses import dataclass

import numpy as np

import dbnkit as dk


@dataclass
class Switching:
    """An HMM, or with `weights` an AR-HMM, and `[N, T, D]` values drawn from it."""

    initial: np.ndarray
    transitions: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray | None
    values: np.ndarray

    @property
    def data(self) -> list[dict]:
        return [{"sensors": values} for values in self.values]

    def network(self) -> dk.DBN:
        declare = dk.models.hmm if self.weights is None else dk.models.ar_hmm
        net = declare(*self.means.shape)
        net["state"].initial, net["state"].probs = self.initial, self.transitions
        net["sensors"].covariance = self.covariances
        if self.weights is None:
            net["sensors"].mean = self.means
        else:
            net["sensors"].bias, net["sensors"].weights = self.means, self.weights
        return net


def sticky(rng: np.random.Generator, states: int, stay: float = 0.9) -> np.ndarray:
    return stay * np.eye(states) + (1 - stay) * rng.dirichlet(np.full(states, 5.0), states)


def chain(rng: np.random.Generator, transitions: np.ndarray, n: int, steps: int) -> np.ndarray:
    """`[n, steps]` states from an even start."""
    edges, draws = transitions.cumsum(1)[:, :-1], rng.random((steps, n, 1))
    states = np.empty((steps, n), np.int64)
    states[0] = rng.integers(len(transitions), size=n)
    for t in range(1, steps):
        states[t] = (draws[t] > edges[states[t - 1]]).sum(1)
    return states.T


def hmm(n: int, steps: int, states: int, channels: int, one_way: bool = False) -> Switching:
    """With `one_way`, each state leads only to the next, and the data visit all for as long."""
    rng = np.random.default_rng(0)
    transitions, means = sticky(rng, states), 2 * rng.normal(size=(states, channels))
    if one_way:
        transitions = np.eye(states) + np.eye(states, k=1) * states / steps
        transitions /= transitions.sum(1, keepdims=True)
    path = np.arange(steps) * states // steps if one_way else chain(rng, transitions, n, steps)
    values = means[path] + rng.normal(size=(n, steps, channels))
    noise = np.tile(np.eye(channels), (states, 1, 1))
    return Switching(np.full(states, 1 / states), transitions, means, noise, None, values)


def regimes(n: int, steps: int) -> list[dict]:
    """Three channels that stay near one of four means for about 20 steps at a time."""
    rng = np.random.default_rng(0)
    means = 2 * rng.normal(size=(4, 3))
    runs = ((rng.integers(1, 4, steps).cumsum() % 4, 1 + rng.poisson(20, steps)) for _ in range(n))
    return [
        {"sensors": means[np.repeat(*run)[:steps]] + rng.normal(size=(steps, 3))} for run in runs
    ]


def flights(
    n: int,
    steps: int,
    phases: int = 5,
    sensors: int = 31,
    runs: int = 30,
    modes: int = 32,
    seed: int = 0,
) -> tuple[Switching, np.ndarray]:
    """Flights whose phase changes only with the mode. Returns them, and the `[n, steps]` modes.

    The dynamics are the same for every seed.
    """
    weights = np.random.default_rng(0).normal(size=(phases, sensors, sensors))
    weights *= 0.9 / np.abs(np.linalg.eigvals(weights)).max(1)[:, None, None]
    rng, run = np.random.default_rng([1, seed]), np.zeros((n, steps), np.int64)
    for flight in run:
        flight[1 + rng.choice(steps - 1, runs - 1, replace=False)] = 1
    run = run.cumsum(1)
    mode = np.take_along_axis(rng.integers(1, modes, size=(n, runs)).cumsum(1) % modes, run, 1)
    phase = np.take_along_axis(rng.integers(phases, size=(n, runs)), run, 1)
    values = rng.normal(size=(n, steps, sensors))
    for t in range(1, steps):
        values[:, t] += (values[:, t - 1] @ weights.swapaxes(1, 2))[phase[:, t], np.arange(n)]
    start, noise = np.full(phases, 1 / phases), np.tile(np.eye(sensors), (phases, 1, 1))
    transitions = sticky(rng, phases, 1 - runs / steps)
    return Switching(start, transitions, np.zeros((phases, sensors)), noise, weights, values), mode


def factorial(n: int, steps: int, chains: int, states: int) -> tuple[dk.DBN, Switching]:
    """A factorial HMM with 4 channels, and the same model flattened to one chain."""
    rng, net = np.random.default_rng(0), dk.models.factorial_hmm(states, 4, chains)
    transitions, means = np.ones((1, 1)), np.zeros((1, 4))
    for index in range(chains):
        net[f"chain_{index}"].probs = own = sticky(rng, states)
        transitions = np.kron(transitions, own)
        means = (means[:, None] + rng.normal(size=(states, 4))).reshape(-1, 4)
    net["sensors"].mean = means.reshape(*[states] * chains, 4)
    values = means[chain(rng, transitions, n, steps)] + rng.normal(size=(n, steps, 4))
    start, noise = np.full(len(means), 1 / len(means)), np.tile(np.eye(4), (len(means), 1, 1))
    return net, Switching(start, transitions, means, noise, None, values)
