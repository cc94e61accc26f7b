"""dbnkit beside dynamax, hmmlearn and pomegranate, on the same simulated data in one run.

    pip install ".[benchmarks]"
    python -m benchmarks.speed [JOB ...]

Wherever the model is the same, the likelihoods must agree before anything is timed.
"""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path

import dbnkit as dk
from benchmarks import workloads
from benchmarks.contenders import Dbnkit, Dynamax, Hmmlearn, Pomegranate
from benchmarks.timing import best_times, chosen, duration, hardware, per_iteration, print_row

OURS = ("dbnkit", "torch")
PEERS = {"dynamax": Dynamax, "hmmlearn": Hmmlearn, "pomegranate": Pomegranate}
HMMS = {
    "8": (500, 1000, 8, 8),
    "64": (100, 500, 64, 4),
    "long": (1, 500_000, 4, 2),
    "wide": (1, 50_000, 32, 2),
    "one-way": (1, 10_000, 32, 2, True),
    "small": (10, 200, 3, 2),
}


def ours(net: dk.DBN, data: list[dict], backend: str = "auto") -> dict:
    return {
        "dbnkit": Dbnkit(net, data, backend=backend),
        "torch": Dbnkit(net, data, backend="torch"),
    }


def contenders(job, peers, net=None, data=None, same_model=True, backend="auto") -> dict:
    net, data = net or job.network(), data or job.data
    found = ours(net, data, backend)
    found |= {name: PEERS[name](job) for name in peers}
    expected = (found["dbnkit"] if same_model else Dbnkit(job.network(), job.data)).log_likelihood()
    for name in peers:
        if not math.isclose(total := found[name].log_likelihood(), expected, rel_tol=1e-7):
            raise SystemExit(f"{name} has a log-likelihood of {total}, and dbnkit of {expected}.")
    return found


def em(found: dict) -> dict:
    times = per_iteration({name: contender.em for name, contender in found.items()})
    return {name: each for name, (each, _) in times.items()} | {"set-up": times["dbnkit"][1]}


def query(found: dict, name: str) -> dict:
    calls = {contender: getattr(each, name)() for contender, each in found.items()}
    calls["dbnkit"]()
    return best_times(calls)


def sms_var(whole: bool) -> dict:
    job, modes = workloads.flights(200, 1000)
    data = [{"mode": mode, "sensors": y} for mode, y in zip(modes, job.values, strict=True)]
    net = dk.models.sms_var(32, 5, 31)
    net["sensors"].weights = job.weights
    found = contenders(job, ["dynamax"], net, data, same_model=False)
    return best_times({name: each.em(20) for name, each in found.items()}) if whole else em(found)


def ar_hmm() -> dict:
    return em(contenders(workloads.flights(200, 1000)[0], ["dynamax"]))


def hmm(size: str, task: str) -> dict:
    # pomegranate loops over time in Python, and takes minutes on one long sequence.
    peers = [name for name in PEERS if HMMS[size][0] > 1 or name != "pomegranate"]
    found = contenders(workloads.hmm(*HMMS[size]), peers)
    return em(found) if task == "em" else query(found, task)


def small(task: str) -> dict:
    """One call is too short to time, so each contender makes many."""
    found = contenders(workloads.hmm(*HMMS["small"]), ["hmmlearn"], backend="numba")
    if task == "em":
        return em(found)
    calls = {name: each.viterbi() for name, each in found.items()}
    times = best_times(
        {n: lambda call=call: [call() for _ in range(100)] for n, call in calls.items()}
    )
    return {name: total / 100 for name, total in times.items()}


def structure(declare: Callable[[], dk.DBN], n: int, steps: int) -> dict:
    """No peer has these models."""
    return em(ours(declare(), workloads.regimes(n, steps)))


def per_row(starts: dict[str, Callable], rows: list) -> dict:
    """The time of one update of a stream, from a new one's start."""

    def follow(start: Callable) -> None:
        live = start()
        for row in rows:
            live.update(row)

    times = best_times({name: partial(follow, start) for name, start in starts.items()})
    return {name: total / len(rows) for name, total in times.items()}


def stream(net: dk.DBN, sequence: dict) -> dict:
    rows = [dict(zip(sequence, row, strict=True)) for row in zip(*sequence.values(), strict=True)]
    return per_row({name: each.model.stream for name, each in ours(net, []).items()}, rows)


def stream_flight() -> dict:
    job, modes = workloads.flights(1, 2000, runs=60)
    return stream(dk.models.sms_var(32, 5, 31), {"mode": modes[0], "sensors": job.values[0]})


def monitor() -> dict:
    from dbnkit.flights.simulator import simulate

    fleet = simulate(21, seed=0).recordings
    with tempfile.TemporaryDirectory() as folder:
        dk.anomaly.Detector().fit(fleet[1:]).save(file := Path(folder, "model.dbn"))
        backends = zip(OURS, ("auto", "torch"), strict=True)
        starts = {n: dk.anomaly.Detector.load(file, backend=b).stream for n, b in backends}
    return per_row(starts, fleet[:1].to_frame().to_dict("records"))


def factorial() -> dict:
    net, flat = workloads.factorial(32, 200, chains=4, states=6)
    # pomegranate is left out: it would hold 6,400 tables of 1,296 x 1,296 at once.
    found = contenders(flat, ["dynamax", "hmmlearn"], net)
    return query(found, "smooth")


COLD = {
    "dbnkit": (
        "import dbnkit as dk, dbnkit.model",
        "dk.models.hmm(3, 2).compile().fit([{'sensors': y} for y in values], 20, None)",
    ),
    "dynamax": (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        "from dynamax.hidden_markov_model import GaussianHMM",
        "model = GaussianHMM(3, 2); given = jax.numpy.asarray(values)\n"
        "start = model.initialize(method='kmeans', emissions=given)\n"
        "model.fit_em(*start, given, num_iters=20, verbose=False)[1].block_until_ready()",
    ),
}


def first_fit() -> dict:
    """From the declaration to the fitted model, in a new process that has done its imports, and
    has nothing in its cache."""

    def cold(imports: str, work: str) -> float:
        script = (
            f"import time\nfrom benchmarks.workloads import hmm\n{imports}\n"
            f"values = hmm(10, 200, 3, 2).values\nbegan = time.perf_counter()\n{work}\n"
            "print(time.perf_counter() - began)"
        )
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"DBNKIT_CACHE_DIR": cache}
            return float(subprocess.check_output([sys.executable, "-c", script], env=environment))

    return {name: min(cold(*parts) for _ in range(3)) for name, parts in COLD.items()}


STRUCTURES = {
    "hsmm": ("HSMM", partial(dk.models.hsmm, 4, 3, limit=100)),
    "hidden-sms-var": ("Hidden SMS-VAR", partial(dk.models.hidden_sms_var, 3, 3)),
    "hierarchical": ("Hierarchical HMM", partial(dk.models.hierarchical_hmm, 4, 3)),
}
SIZES = {
    "8": "8 states",
    "64": "64 states",
    "long": "one long sequence",
    "wide": "one sequence, 32 states",
    "one-way": "left to right",
}
JOBS: dict[str, tuple[str, Callable[[], dict]]] = {
    "sms-var": ("SMS-VAR EM iteration, beside an AR-HMM's", partial(sms_var, whole=False)),
    "sms-var-fit": ("The same, a whole fit of 20 iterations", partial(sms_var, whole=True)),
    "ar-hmm": ("AR-HMM EM iteration", ar_hmm),
    **{f"em-{k}": (f"HMM EM iteration, {v}", partial(hmm, k, "em")) for k, v in SIZES.items()},
    "em-small": ("HMM EM iteration, small, with numba", partial(small, "em")),
    **{f"viterbi-{k}": (f"Viterbi, {v}", partial(hmm, k, "viterbi")) for k, v in SIZES.items()},
    "viterbi-small": ("Viterbi, small, with numba", partial(small, "viterbi")),
    "factorial": ("Factorial smoothing, beside the flattened model", factorial),
    "first-fit": ("Declaration to fitted model, with compilation", first_fit),
    **{
        f"{key}-{n}": (f"{title} EM iteration, {n} x {steps:,}", partial(structure, net, n, steps))
        for key, (title, net) in STRUCTURES.items()
        for n, steps in ((1, 5000), (20, 500))
    },
    "stream-hmm": (
        "A stream's step, HMM",
        lambda: stream(dk.models.hmm(4, 3), *workloads.regimes(1, 2000)),
    ),
    "stream-hsmm": (
        "A stream's step, HSMM",
        lambda: stream(STRUCTURES["hsmm"][1](), *workloads.regimes(1, 2000)),
    ),
    "stream-sms-var": ("A stream's step, SMS-VAR", stream_flight),
    "monitor": ("A monitor's row", monitor),
}


def main() -> None:
    jobs = chosen(__doc__, JOBS, "job")
    libraries = ("torch", "numba", "jax", *PEERS)
    print(hardware() + "; " + ", ".join(f"{name} {version(name)}" for name in libraries))
    columns = ["dbnkit", "set-up", "torch", *PEERS]
    print_row(["Job", *columns, "Ratio"], header=True)
    for title, measure in map(JOBS.__getitem__, jobs):
        times = measure()
        cells = [duration(times[name]) if name in times else "" for name in columns]
        peers = [times[name] for name in PEERS if name in times]
        print_row([title, *cells, f"{min(peers) / times['dbnkit']:.3g}x" if peers else ""])


if __name__ == "__main__":
    main()
