"""Smoothers and learning methods for switching state-space models, against enumeration.

    python -m benchmarks.switching [smoothing] [learning] [turning] [random]

The first two parts simulate sequences of 8 steps, whose 256 paths can be summed exactly, from
models with 2 regimes, 2 states and 3 sensors. The others fit `slds` and `ar_hmm` to longer ones.
"""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
import torch

import dbnkit as dk
from benchmarks import switching_rivals as rivals
from benchmarks.optima import randomise
from benchmarks.switching_rivals import SLDS
from benchmarks.timing import chosen, print_row

NOISES = 0.3, 1.0, 3.0  # the sensors' deviation, where the state's is about 0.3 a step
RIVALS = {
    "Kim's smoother": rivals.kim,
    "Expectation correction": partial(rivals.kim, corrected=True),
    "Structured variational": rivals.variational,
}


class Beliefs(NamedTuple):
    """The parts of a `Posterior` that are compared."""

    objective: np.ndarray
    regimes: np.ndarray
    states: np.ndarray


def simulate(seed: int, noise: float, sequences: int, steps: int = 8) -> tuple[SLDS, np.ndarray]:
    rng = np.random.default_rng(seed)
    truth = SLDS(
        transitions=0.8 * np.eye(2) + 0.1,
        A=0.9 * np.linalg.qr(rng.normal(size=(2, 2, 2)))[0],
        b=rng.normal(0, 0.3, (2, 2)),
        Q=0.1 * np.eye(2) * rng.uniform(0.5, 2, (2, 1, 1)),
        C=rng.normal(size=(3, 2)),
        R=noise**2 * np.eye(3),
    )
    sample = network(truth).compile().sample(sequences, steps, seed)
    return truth, np.stack([each["y"].numpy() for each in sample])


def network(model: SLDS) -> dk.DBN:
    """Only what `rivals.maximised` learns is left free."""
    s, x = dk.Discrete("s", 2, hidden=True), dk.Continuous("x", 2, hidden=True)
    dynamics = dk.VARGaussian(x, [s], 1, model.A, model.b, model.Q)
    return dk.DBN(
        dk.Categorical(s, [s.prev], model.transitions).freeze("initial"),
        dynamics.freeze("initial_mean", "initial_covariance"),
        dk.LinearGaussian(dk.Continuous("y", 3), [x], model.C, covariance=model.R).freeze(),
    )


def in_dbnkit(model: SLDS, values: np.ndarray) -> Beliefs:
    found = network(model).compile().smooth([{"y": each} for each in values])
    regimes, states = (torch.stack(found[name])[:, 1:].numpy() for name in "sx")
    return Beliefs(found.log_likelihood.numpy(), regimes, states)


def smoothing() -> None:
    """Mean absolute errors, over 10 models and 20 sequences of each."""
    print_row(["Noise", "Method", "Log-likelihood", "Regime's probability", "State's mean"], True)
    for noise in NOISES:
        cases = [simulate(seed, noise, 20) for seed in range(10)]
        exact = [rivals.enumeration(*case) for case in cases]
        for name, method in {"dbnkit": in_dbnkit, **RIVALS}.items():
            pairs = zip((method(*case) for case in cases), exact, strict=True)
            errors = [
                [
                    abs(getattr(found, part) - getattr(right, part)).mean()
                    for part in Beliefs._fields
                ]
                for found, right in pairs
            ]
            print_row([noise, name, *(f"{error:.4f}" for error in np.mean(errors, 0))])


def learning(turns: int = 20) -> None:
    """EM with each E-step, from near the truth, on 100 sequences of each of 3 models. It prints by
    how many nats the exact log-likelihood ends below that which exact EM reaches."""
    print_row(["Noise", "dbnkit", *RIVALS], header=True)
    for noise in NOISES:
        gaps = []
        for seed in range(3):
            truth, values = simulate(seed, noise, 100)
            start = truth._replace(
                transitions=0.4 * np.eye(2) + 0.3, A=0.7 * truth.A, Q=3 * truth.Q
            )
            ends = [_fitted_by_dbnkit(start, values, turns)]
            for method in (*RIVALS.values(), rivals.enumeration):
                ends.append(start)
                for _ in range(turns):
                    ends[-1] = rivals.maximised(ends[-1], method(ends[-1], values))
            *reached, best = (rivals.enumeration(end, values).objective.sum() for end in ends)
            gaps.append(best - np.array(reached))
        print_row([noise, *(f"{gap:.2f}" for gap in np.mean(gaps, 0))])


def _fitted_by_dbnkit(start: SLDS, values: np.ndarray, turns: int) -> SLDS:
    net = network(start)
    net.compile().fit([{"y": each} for each in values], turns, tol=None)
    found = net["s"].probs, net["x"].weights, net["x"].bias, net["x"].covariance
    return SLDS(*(each.numpy() for each in found), start.C, start.R)


def turning(net: dk.DBN, rng: np.random.Generator) -> dk.DBN:
    """The state turns left, goes straight or turns right, and is shaken with a deviation of 0.3."""
    angles = np.array([-0.4, 0.0, 0.4])[:, None, None]
    net["regime"].probs = 0.925 * np.eye(3) + 0.025
    net["state"].weights = 0.95 * (np.cos(angles) * np.eye(2) + np.sin(angles) * [[0, -1], [1, 0]])
    net["state"].covariance = 0.09 * np.eye(2)
    net["sensors"].weights = rng.normal(size=(10, 2))
    return net


def labelled_well(family: Callable, seed: int, noise: float, steps: int = 500) -> list[float]:
    """The share of the steps of 20 held-out sequences that get their true regime from the true
    `slds(3, 2, 10)`, from that after EM on 20 others, and from default fits of `slds` and
    `ar_hmm` to those."""
    net = family(dk.models.slds(3, 2, 10), np.random.default_rng(seed))
    net["sensors"].covariance = noise**2 * np.eye(10)
    truth = net.compile()
    sample = truth.sample(40, steps, seed)
    train, test = sample[:20].select("sensors"), sample[20:].select("sensors")
    regimes, shares = torch.cat([each["regime"] for each in sample[20:]]), []
    nets = copy.deepcopy(net), dk.models.slds(3, 2, 10), dk.models.ar_hmm(3, 10)
    fitted = [net.compile() for net in nets]
    for model in fitted:
        model.fit(train, tol=1e-6)
    for model, name in zip((truth, *fitted), [*["regime"] * 3, "state"], strict=True):
        found = torch.cat(model.smooth(test)[name]).argmax(1)
        table = torch.bincount(3 * regimes + found, minlength=9).view(3, 3)
        shares.append(
            max(table[range(3), order].sum() for order in permutations(range(3))) / len(found)
        )
    return [float(share) for share in shares]


def labelling(family: Callable, noises: tuple[float, ...]) -> None:
    titles = "True parameters", "EM from those", "Fitted `slds`", "Fitted `ar_hmm`"
    print_row(["Noise", *titles], header=True)
    for noise in noises:
        shares = np.array([labelled_well(family, seed, noise) for seed in range(3)])
        print_row([noise, *(", ".join(f"{x:.1%}" for x in each) for each in shares.T)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", dk.DbnkitWarning)
    parts = {"smoothing": smoothing, "learning": learning}
    parts["turning"] = partial(labelling, turning, (0.3, 1.0, 2.0))
    parts["random"] = partial(labelling, randomise, (1.0, 2.0))
    for part in chosen(__doc__, parts, "part"):
        parts[part]()
