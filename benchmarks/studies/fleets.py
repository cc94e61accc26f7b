"""The fleets of each study. A run's number is its seed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks import synthetic
from dbnkit.data import Recordings
from dbnkit.flights import simulator

NORMAL = "normal"
SHARES = (5, 10, 15, 20, 30, 40, 50)
SIMULATED_PHASES = 5  # the paper's choice for real flights


@dataclass(frozen=True)
class Trial:
    """One fleet to rank.

    Attributes:
        kinds: For each flight, its kind of anomaly or `NORMAL`. No method sees these.
        training: The flights to fit to, anomalous ones included.
    """

    case: str
    run: int
    flights: Recordings
    kinds: list[str]
    phases: int
    training: Recordings


def kinds(runs: int) -> Iterator[Trial]:
    """100 normal synthetic flights, and 10 with one kind of anomaly."""
    for kind in synthetic.KINDS:
        for run in range(runs):
            yield _synthetic(kind, run, kind, synthetic.fleet(kind, run))


def shares(runs: int) -> Iterator[Trial]:
    """100 synthetic flights, of which a growing share has mode anomalies."""
    for share in SHARES:
        for run in range(runs):
            fleet = synthetic.fleet("mode", run, normal=100 - share, anomalous=share)
            yield _synthetic(f"{share}%", run, "mode", fleet)


def labelled(runs: int) -> Iterator[Trial]:
    """100 normal simulated approaches, and 10 with one kind of event."""
    for kind in ("go_around", "autothrottle_blip"):
        for run in range(runs):
            fleet = simulator.simulate(110, events={kind: 10}, seed=run)
            yield _simulated(kind, run, fleet, fleet.recordings)


def top(flights: int) -> Iterator[Trial]:
    """Simulated approaches, of which 61 in 20,000 go around and 10 have each other event.

    Every method is fitted to the same twentieth of them, or to 100 if that is more. Events fall at
    random positions, so the first flights are a random sample.
    """
    events = dict.fromkeys(simulator.EVENTS, 10) | {"go_around": 61}
    scaled = {kind: max(count * flights // 20_000, 1) for kind, count in events.items()}
    fleet = simulator.simulate(flights, events=scaled, seed=0)
    yield _simulated("fleet", 0, fleet, fleet.recordings[: max(flights // 20, 100)])


def _synthetic(case: str, run: int, kind: str, fleet: synthetic.Fleet) -> Trial:
    columns = [
        {"mode": flight["mode"], **{f"sensor_{i}": y for i, y in enumerate(flight["sensors"].T)}}
        for flight in fleet.sequences
    ]
    flights = Recordings(columns, switches=["mode"])
    labels = np.where(fleet.labels, kind, NORMAL).tolist()
    return Trial(case, run, flights, labels, synthetic.PHASES, flights)


def _simulated(case: str, run: int, fleet: simulator.Fleet, training: Recordings) -> Trial:
    kind_of = {event.id: event.kind for event in fleet.events}
    labels = [kind_of.get(id_, NORMAL) for id_ in fleet.recordings.ids]
    return Trial(case, run, fleet.recordings, labels, SIMULATED_PHASES, training)
