"""How often 95% intervals cover the truth, on simulated data.

    python -m benchmarks.coverage [DATA_SETS]

Each fit starts from the true parameters, so that its states keep their labels. An entry that is
left without an interval counts as a miss.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

import dbnkit as dk

STATE = dk.Discrete("state", 2, hidden=True)
X, Y = dk.Continuous("x", 1), dk.Continuous("y", 1)
STICKY = [[0.9, 0.1], [0.2, 0.8]]
SEQUENCES, STEPS = 40, 25


def gaussian_hmm() -> dk.DBN:
    covariance = [[[1, 0.5], [0.5, 1]], [[2, -0.3], [-0.3, 0.5]]]
    return dk.DBN(
        dk.Categorical(STATE, [STATE.prev], STICKY, initial=[0.5, 0.5]),
        dk.Gaussian(dk.Continuous("y", 2), [STATE], [[0, 0], [2, 2]], covariance),
    )


def switching_student_regression() -> dk.DBN:
    return dk.DBN(
        dk.Categorical(STATE, [STATE.prev], STICKY, initial="stationary"),
        dk.VARStudent(Y, [STATE, X], 0, [1, -1], [0, 4], [[1]], "tied", dof=4).tie("dof"),
        inputs=[X],
    )


def hidden_semi_markov() -> dk.DBN:
    left = dk.Counter("left", 15, hidden=True)
    return dk.DBN(
        dk.Hold(dk.Categorical(STATE, [STATE.prev], self_transitions=False), left),
        dk.Countdown(left, dk.durations.Poisson([3, 6]), [STATE]),
        dk.Gaussian(Y, [STATE], [0, 2.5], [1, 1]),
    )


def driven_transitions() -> dk.DBN:
    chain = dk.Softmax(STATE, [STATE.prev, X], [[0, 1], [0, -0.5]], [[0, -2], [0, 1.5]])
    return dk.DBN(
        chain.freeze("weights", "bias", where=[True, False]),
        dk.VARGaussian(Y, [STATE], 1, [0.5, 0.2], [0, 3], [1, 0.5]),
        inputs=[X],
    )


def trial(declare: Callable[[], dk.DBN], seed: int) -> pd.DataFrame:
    """A row for each free entry of one fit, which says whether its interval holds the truth."""
    model, truth = declare().compile(backend="numba"), declare()
    x = np.random.default_rng(seed).normal(size=(SEQUENCES, STEPS))
    inputs = [{"x": each} for each in x] if truth.inputs else None
    data = model.sample(SEQUENCES, STEPS, seed, inputs=inputs)
    data = data.drop(*(variable.name for variable in truth.hidden))
    model.fit(data, restarts=1, progress=False)
    table = model.summary(data).query("status != 'fixed'")
    true = [getattr(truth[r.variable], r.parameter)[r.entry].item() for r in table.itertuples()]
    return table.assign(covered=(table.lower <= true) & (true <= table.upper))


def main(data_sets: int = 80) -> None:
    torch.set_num_threads(1)
    print("| Model | Coverage | Of single entries | No interval | Warnings | Seconds |")
    print("|---|---|---|---|---|---|")
    for declare in (
        gaussian_hmm,
        switching_student_regression,
        hidden_semi_markov,
        driven_transitions,
    ):
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dk.DbnkitWarning)
            table = pd.concat(trial(declare, seed) for seed in range(data_sets))
        each = table.groupby(["variable", "parameter", "entry"]).covered.mean()
        print(
            f"| {declare.__name__.replace('_', ' ')} | {table.covered.mean():.1%} "
            f"| {each.min():.0%} to {each.max():.0%} | {table.lower.isna().mean():.1%} "
            f"| {len(caught)} | {time.process_time() - began:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
