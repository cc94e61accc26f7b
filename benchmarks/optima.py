"""How often a default fit ends as high as the parameters that the data were simulated from.

    python -m benchmarks.optima [FAMILY ...]

Each family is fitted, without labels, to 20 data sets from 20 random sets of parameters.
"""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import dbnkit as dk
from benchmarks.timing import chosen, duration, hardware, print_row

SETS, SEQUENCES, STEPS = 20, 10, 200
TOLERANCE = 0.01  # nats a step


def masked_chain(moves: np.ndarray, channels: int) -> dk.DBN:
    """A chain that stays where it is, or makes one of the `moves`."""
    state, stays = dk.Discrete("state", len(moves), hidden=True), np.eye(len(moves))
    return dk.DBN(
        dk.Categorical(state, [state.prev], mask=stays + moves > 0),
        dk.Gaussian(dk.Continuous("sensors", channels), [state]),
    )


models = dk.models
FAMILIES: dict[str, Callable[[], dk.DBN]] = {
    "hmm": partial(models.hmm, 5, 3),
    "ar_hmm": partial(models.ar_hmm, 4, 3),
    "hsmm": partial(models.hsmm, 4, 3),
    "factorial_hmm": partial(models.factorial_hmm, 3, 3),
    "coupled_hmm": partial(models.coupled_hmm, 3, 4),
    "hierarchical_hmm": partial(models.hierarchical_hmm, 3, 3),
    "input_output_hmm": partial(models.input_output_hmm, 3, 4, 3),
    "recurrent_ar_hmm": partial(models.recurrent_ar_hmm, 3, 2),
    "hamilton": partial(models.hamilton, order=2),
    "sms_var": partial(models.sms_var, 5, 4, 3),
    "overdispersed_sms_var": partial(models.overdispersed_sms_var, 5, 4, 3),
    "hidden_sms_var": partial(models.hidden_sms_var, 3, 3),
    "free_phase_var": partial(models.free_phase_var, 3, 4, 3),
    "mode_var": partial(models.mode_var, 5, 3),
    "smm": partial(models.smm, 5),
    "var": partial(models.var, 3),
    "gmm_hmm": partial(models.gmm_hmm, 3, 2),
    "glm_hmm": partial(models.glm_hmm, 3, 3, covariates=2),
    "hmm_mixture": partial(models.hmm_mixture, 3, 2),
    "left_to_right_hmm": partial(models.left_to_right_hmm, 6, 2),
    "additive_factorial_hmm": partial(models.additive_factorial_hmm, 3, 3),
    "ring": partial(masked_chain, np.roll(np.eye(6), 1, 1), 2),
    "ladder": partial(masked_chain, np.eye(6, k=1) + np.eye(6, k=-1), 2),
}


def randomise(net: dk.DBN, rng: np.random.Generator) -> dk.DBN:
    """Chains stay with a probability of 0.85 to 0.97, runs last 9 to 21 steps on average, means
    have a deviation of 2 against noise of 1, and dynamics are rotations that shrink by 0.9.
    A GLM's biases have a deviation of 1, and its weights one of 0.5."""
    for outer in net:
        cpd = getattr(outer, "cpd", outer)
        if isinstance(cpd, dk.Countdown):
            cpd.rate = rng.uniform(8, 20, cpd.parent_shape)
            continue
        shape, size = cpd.parent_shape, cpd.child.size
        if isinstance(cpd, dk.Categorical):
            weights = rng.exponential(size=(*shape, size)) * (cpd.probs.numpy() > 0)
            if outer.until is None and cpd.child.prev in cpd.given:
                before = np.indices(shape)[cpd.given.index(cpd.child.prev)]
                stays, stay = np.eye(size)[before], rng.uniform(0.85, 0.97, (*shape, 1))
                moves = weights * (1 - stays)
                weights = stay * stays + (1 - stay) * moves / moves.sum(-1)[..., None].clip(1e-99)
            if net.held_by(cpd.child):
                weights = np.stack([np.ones(shape), rng.uniform(0.02, 0.2, shape)], -1)
            cpd.probs = weights / weights.sum(-1, keepdims=True)
        elif isinstance(cpd, dk.Softmax):
            cpd.bias, cpd.weights = 4 * np.eye(size), rng.normal(0, 0.3, cpd.weights.shape)
        elif isinstance(cpd, dk.Gaussian):
            cpd.mean = rng.normal(0, 2, (*shape, size))
        elif isinstance(cpd, dk.VARGaussian):
            cpd.weights = 0.9 * np.linalg.qr(rng.normal(size=(*shape, size, size)))[0]
        elif isinstance(cpd, dk.GLM):
            cpd.bias = rng.normal(0, 1, cpd.bias.shape)
            cpd.weights = rng.normal(0, 0.5, cpd.weights.shape)
        elif hasattr(cpd, "effects"):
            cpd.effects.data = torch.from_numpy(rng.normal(0, 2, cpd.effects.shape))
        else:
            cpd.mean.data = torch.from_numpy(rng.normal(0, 2, cpd.mean.shape))
            cpd.coefficients.data = torch.from_numpy(rng.uniform(-0.4, 0.4, cpd.coefficients.shape))
    return net


@torch.no_grad()
def simulate(declare: Callable[[], dk.DBN], seed: int) -> tuple[list[dict], float]:
    """Data without labels, and their log-likelihood under the true parameters."""
    rng = np.random.default_rng(seed)
    truth = randomise(declare(), rng).compile()
    inputs = [
        {
            v.name: rng.normal(size=(STEPS, v.size))
            if isinstance(v, dk.Continuous)
            else rng.integers(v.size, size=STEPS)
            for v in truth.net.inputs
        }
        for _ in range(SEQUENCES)
    ]
    sample = truth.sample(SEQUENCES, STEPS, seed, inputs=inputs)
    variables = truth.net.variables.values()
    seen = [v.name for v in variables if not v.hidden and not isinstance(v, dk.Counter)]
    data = [{name: sequence[name].numpy() for name in seen} for sequence in sample]
    return data, float(truth.log_likelihood(data).sum())


def trial(declare: Callable[[], dk.DBN], data: list[dict], truth: float, **options) -> tuple:
    """Whether a fit came within the tolerance of the truth, and its seconds."""
    model, began = declare().compile(), time.perf_counter()
    found = model.fit(data, **options).log_likelihood
    return found > truth - TOLERANCE * SEQUENCES * STEPS, time.perf_counter() - began


def main() -> None:
    warnings.simplefilter("ignore", dk.DbnkitWarning)
    print(hardware())
    print_row(["Family", "Default", "Median time", "`restarts=1`", "Median time"], header=True)
    every: dict[int | None, list[tuple]] = {None: [], 1: []}

    def show(title: str, last: int) -> None:
        cells = [title]
        for found, times in (zip(*each[-last:], strict=True) for each in every.values()):
            cells += [f"{sum(found)} of {len(found)}", duration(statistics.median(times))]
        print_row(cells)

    for name in chosen(__doc__, FAMILIES, "family"):
        sets = [simulate(FAMILIES[name], seed) for seed in range(SETS)]
        trial(FAMILIES[name], *sets[0])  # which compiles its loops
        for restarts, results in every.items():
            results += [trial(FAMILIES[name], *each, restarts=restarts) for each in sets]
        show(f"`{name}`", SETS)
    show("All", len(every[1]))


if __name__ == "__main__":
    main()
