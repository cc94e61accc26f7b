"""Simulate a labelled fleet."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from dbnkit.data import Recordings
from dbnkit.errors import DataError, TooLargeError
from dbnkit.flights.simulator.events import KINDS
from dbnkit.flights.simulator.flight import NORMAL, Flight, fly
from dbnkit.flights.simulator.recorder import SENSORS, SWITCHES

EVENTS: tuple[str, ...] = tuple(KINDS)
"""The kinds of event that `simulate` can inject."""

_BATCH = 2500
_MOST_FLIGHTS = 100_000


@dataclass(frozen=True)
class Event:
    """An injected event.

    Attributes:
        id: The flight that it happened on.
        kind: One of `EVENTS`.
        start, end: Its cause acts on steps `start:end`. The recovery may outlast them.
        channels: The sensors and switches in which it chiefly shows.
    """

    id: str
    kind: str
    start: int
    end: int
    channels: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """Simulated flights, and the truth about them.

    Attributes:
        recordings: `n` flights at 1 Hz, each with a `[T]` array for every sensor and switch.
        events: The injected events, in the order of their flights. A flight has one at most.
    """

    recordings: Recordings
    events: tuple[Event, ...]

    @property
    def labels(self) -> np.ndarray:
        """`[n]` booleans: whether each flight has an event."""
        eventful = {event.id for event in self.events}
        return np.array([id_ in eventful for id_ in self.recordings.ids])

    def __repr__(self) -> str:
        return f"Fleet({len(self.recordings)} simulated flights, {len(self.events)} with an event)"


def simulate(n: int, *, events: Mapping[str, int] | None = None, seed: int = 0) -> Fleet:
    """Simulate `n` approaches of 600 to 1,500 s, from 10,000 ft to 20 s after touchdown.

    Args:
        n: The number of flights, normal and eventful together. At most 100,000.
        events: For kinds in `EVENTS`, how many of the flights have that event. They fall at
            random positions in the fleet.
        seed: The same arguments always give the same fleet.
    """
    counts = {} if events is None else events
    _check(n, counts, seed)
    rng = np.random.default_rng(seed)
    kinds = [kind for kind in EVENTS for _ in range(counts.get(kind, 0))]
    kinds = rng.permutation(kinds + [NORMAL] * (n - len(kinds))).tolist()
    flights = _fly_all(kinds, rng)

    ids = [f"simulated-{i:05d}" for i in range(n)]
    recordings = Recordings(
        [flight.columns for flight in flights],
        ids=ids,
        sensors=list(SENSORS),
        switches=list(SWITCHES),
        units={name: sensor.unit for name, sensor in SENSORS.items()},
    )
    injected = (
        Event(id_, kind, *flight.span, KINDS[kind].channels)
        for id_, kind, flight in zip(ids, kinds, flights, strict=True)
        if flight.span is not None
    )
    return Fleet(recordings, tuple(injected))


def _fly_all(kinds: list[str], rng: np.random.Generator) -> list[Flight]:
    """Fly in batches, to bound the working memory, until every flight has a recording."""
    flown: dict[int, Flight] = {}
    while waiting := [i for i in range(len(kinds)) if i not in flown][:_BATCH]:
        attempts = fly(np.array([kinds[i] for i in waiting]), rng)
        flown |= {i: flight for i, flight in zip(waiting, attempts, strict=True) if flight}
    return [flown[i] for i in range(len(kinds))]


def _check(n: int, counts: Mapping[str, int], seed: int) -> None:
    _check_whole("n", n, least=1)
    _check_whole("seed", seed, least=0)
    if n > _MOST_FLIGHTS:
        raise TooLargeError(
            f"{n:,} flights are past the limit of {_MOST_FLIGHTS:,}, which take about 15 GB. "
            "Simulate several smaller fleets with different seeds."
        )
    if not isinstance(counts, Mapping):
        raise DataError(
            f"events is {counts!r}. Map each kind to a number of flights, as in {{'go_around': 3}}."
        )
    for kind, count in counts.items():
        if kind not in KINDS:
            raise DataError(f"There is no event {kind!r}. Choose from {', '.join(EVENTS)}.")
        _check_whole(f"events[{kind!r}]", count, least=0)
    if (total := sum(counts.values())) > n:
        raise DataError(
            f"{total} events do not fit in {n} flights, as a flight has one at most. "
            "Raise n or ask for fewer events."
        )


def _check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} is {value!r}. Give a whole number, {least} or more.")
