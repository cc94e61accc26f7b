"""Kalman smoothing and EM beside dynamax and statsmodels, and how their cost grows with length.

    python -m benchmarks.kalman [peers] [growth]

The data are simulated from a model of 4 states and 8 channels, with full noise matrices. All work
in float64, and are compiled beforehand. statsmodels has no EM for this model, so its figure for an
iteration is that of the E-step's smoother alone. dynamax and dbnkit both work out the covariances
once for a batch of equally long sequences without gaps. dynamax then copies them for each sequence,
which dbnkit does only once they are read, and so outside this timing.
"""

import copy
import tracemalloc
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import dbnkit as dk
from benchmarks.timing import Timed, best_times, chosen, duration, hardware, print_row

STATES, CHANNELS = 4, 8
TITLES = "Smoothing", "An EM iteration"
SIZES = [(200, 1_000), (1, 100_000)]


class Job(NamedTuple):
    A: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    R: np.ndarray
    values: np.ndarray  # [sequences, steps, channels]

    def network(self) -> dk.DBN:
        state = dk.Continuous("state", STATES, hidden=True)
        start = {"initial_mean": np.zeros(STATES), "initial_covariance": np.eye(STATES)}
        return dk.DBN(
            dk.VARGaussian(state, [], 1, self.A, np.zeros(STATES), self.Q, **start),
            dk.LinearGaussian(
                dk.Continuous("sensors", CHANNELS), [state], self.C, np.zeros(CHANNELS), self.R
            ),
        )


def simulate(sequences: int, steps: int) -> Job:
    rng = np.random.default_rng(0)
    Q, R = (np.cov(rng.normal(size=(size, 4 * size))) for size in (STATES, CHANNELS))
    A = 0.95 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    job = Job(A, Q, rng.normal(size=(CHANNELS, STATES)), R, np.empty(0))
    sample = job.network().compile().sample(sequences, steps, seed=0)
    return job._replace(values=np.stack([each["sensors"].numpy() for each in sample]))


class Dbnkit:
    def __init__(self, job: Job) -> None:
        self.net, self.data = job.network(), [{"sensors": values} for values in job.values]
        self.model = self.net.compile()

    def smooth(self) -> np.ndarray:
        return self.model.smooth(self.data)["state"][0].numpy()

    def em(self, turns: int = 1) -> None:
        report = copy.deepcopy(self.net).compile().fit(self.data, turns, tol=None)
        assert len(report.history) == turns

    def times(self, turns: int = 6) -> tuple[float, float]:
        """Smoothing, and what one more iteration adds to a fit."""
        runs = {"smooth": self.smooth, "one": self.em, "more": partial(self.em, 1 + turns)}
        smooth, one, more = best_times(runs, 3, patience=4.0).values()
        return smooth, (more - one) / turns


class Dynamax:
    def __init__(self, job: Job) -> None:
        import jax
        from dynamax.linear_gaussian_ssm import LinearGaussianSSM

        jax.config.update("jax_enable_x64", True)
        model, array = LinearGaussianSSM(STATES, CHANNELS), jax.numpy.asarray
        parameters, properties = model.initialize(
            dynamics_weights=array(job.A),
            dynamics_covariance=array(job.Q),
            emission_weights=array(job.C),
            emission_covariance=array(job.R),
        )

        def smooth(parameters, values):
            found = model.smoother(parameters, values)
            return found.smoothed_means, found.smoothed_covariances

        def iterate(parameters, values):
            statistics, _ = jax.vmap(model.e_step, (None, 0))(parameters, values)
            return model.m_step(parameters, properties, statistics, None)

        self.wait, self.given = jax.block_until_ready, (parameters, array(job.values))
        self._smooth, self._iterate = jax.jit(jax.vmap(smooth, (None, 0))), jax.jit(iterate)

    def smooth(self) -> np.ndarray:
        return np.asarray(self.wait(self._smooth(*self.given))[0][0])

    def em(self) -> None:
        self.wait(self._iterate(*self.given))


class Statsmodels:
    def __init__(self, job: Job) -> None:
        from statsmodels.tsa.statespace import kalman_smoother as library

        self.states = library.SMOOTHER_STATE | library.SMOOTHER_STATE_COV
        self.pairs, self.smoothers = self.states | library.SMOOTHER_STATE_AUTOCOV, []
        for values in job.values:
            smoother = library.KalmanSmoother(CHANNELS, STATES, STATES)
            smoother.bind(values)
            smoother["transition"], smoother["state_cov"] = job.A, job.Q
            smoother["design"], smoother["obs_cov"] = job.C, job.R
            smoother["selection"] = np.eye(STATES)
            smoother.initialize_known(np.zeros(STATES), np.eye(STATES))
            self.smoothers.append(smoother)

    def smooth(self) -> np.ndarray:
        return [each.smooth(self.states).smoothed_state.T for each in self.smoothers][0]  # noqa: RUF015

    def em(self) -> None:
        for each in self.smoothers:
            each.smooth(self.pairs)


def peers() -> None:
    print_row(["Job", "dbnkit", "dynamax", "statsmodels", "Against the faster"], header=True)
    for size in SIZES:
        job = simulate(*size)
        ours, *others = every = [kind(job) for kind in (Dbnkit, Dynamax, Statsmodels)]
        for other in others:
            np.testing.assert_allclose(other.smooth(), ours.smooth(), atol=1e-5)
        for each in every[:2]:
            each.em()  # which compiles
        theirs = [best_times({1: each.smooth, 2: each.em}, 3, 3.0).values() for each in others]
        for title, *times in zip(TITLES, ours.times(), *theirs, strict=True):
            name, ratio = f"{title}, {size[0]} x {size[1]:,}", min(times[1:]) / times[0]
            print_row([name, *map(duration, times), f"{ratio:.1f}x"])


def growth() -> None:
    print_row(["Job", "Time", "At ten times", "Memory", "At ten times"], header=True)
    both = [Dbnkit(simulate(1, steps)) for steps in (100_000, 1_000_000)]
    peak_bytes(both[0].em)  # which compiles the loops, and loads the profiler
    memory = [(peak_bytes(each.smooth), peak_bytes(each.em)) for each in both]
    times = [each.times(turns=2) for each in both]
    for title, short, long, little, much in zip(TITLES, *times, *memory, strict=True):
        cells = duration(short), f"{long / short:.1f}x", f"{little / 2**20:,.0f} MiB"
        print_row([f"{title}, 1 x 100,000", *cells, f"{much / little:.1f}x"])


def peak_bytes(run: Timed) -> int:
    """The most that NumPy holds during a call, plus the most that torch does."""
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
        in_numpy = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = profile.profiler.kineto_results.events()
    changes = sorted((each.start_ns(), each.nbytes()) for each in events if each.nbytes())
    return in_numpy + int(np.cumsum([change for _, change in changes]).max())


if __name__ == "__main__":
    parts = {"peers": peers, "growth": growth}
    names = chosen(__doc__, parts, "part")
    print(hardware())
    for part in names:
        parts[part]()
