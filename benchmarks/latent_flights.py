"""`latent_sms_var` beside `sms_var` on recorded flights, by the likelihood of held-out ones.

    python -m benchmarks.latent_flights FOLDER

Each flight is held out in turn, and the models are fitted to the others from one plain start. All
get the same standardised sensors, and are scored from the second step on.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import dbnkit as dk
from benchmarks.timing import print_row
from dbnkit.data import Encoder

PHASES, ITERATIONS = 3, 40


def with_learned_noise(modes: int, phases: int, sensors: int) -> dk.DBN:
    """`sms_var` with a variance for each sensor and phase, in place of the paper's identity."""
    *chains, var = dk.models.sms_var(modes, phases, sensors)
    return dk.DBN(*chains, dk.VARGaussian(var.child, var.given, noise="diagonal", floor=1e-3))


MODELS = {
    "`sms_var`": dk.models.sms_var,
    "`sms_var` with learned noise": with_learned_noise,
    "`latent_sms_var`, 4 states": partial(dk.models.latent_sms_var, states=4),
    "`latent_sms_var`, 12 states": partial(dk.models.latent_sms_var, states=12),
}


def held_out(declare: Callable[..., dk.DBN], flights: dk.Sequences, index: int) -> float:
    """Nats for each step of one flight."""
    others = [i for i in range(len(flights)) if i != index]
    encoder = Encoder.fit(flights[others])
    data = encoder.transform(flights)
    model = declare(encoder.modes, PHASES, len(encoder.sensors)).compile()
    model.fit(data[others], ITERATIONS, tol=1e-4, restarts=1)
    return float(model.log_predictive([data[index]])[0][1:].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    flights = dk.read(parser.parse_args().folder)
    warnings.simplefilter("ignore", dk.DbnkitWarning)
    print(f"{sum(flights.lengths):,} steps of {len(flights.sensors)} sensors")
    print_row(["Model", *(f"Flight {i + 1}" for i in range(len(flights))), "Median"], header=True)
    for name, declare in MODELS.items():
        scores = [held_out(declare, flights, index) for index in range(len(flights))]
        print_row([name, *(f"{score:.1f}" for score in (*scores, np.median(scores)))])


if __name__ == "__main__":
    main()
