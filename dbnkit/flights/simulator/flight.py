"""One batch of flights, flown together from 10,000 ft to the end of the roll-out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dbnkit.flights.simulator.aircraft import Aircraft
from dbnkit.flights.simulator.airport import Routes
from dbnkit.flights.simulator.crew import Crew
from dbnkit.flights.simulator.events import KINDS, Cue
from dbnkit.flights.simulator.guidance import Guidance
from dbnkit.flights.simulator.habits import Habits
from dbnkit.flights.simulator.recorder import Recorder
from dbnkit.flights.simulator.units import NM
from dbnkit.flights.simulator.weather import Weather

SHORTEST, LONGEST = 600, 1500
NORMAL = ""
_ROLL_OUT = 20
_SUBSTEPS = 2


class Flight(NamedTuple):
    """A recording, as `[T]` arrays, and the steps `start:end` of its event, if it has one."""

    columns: dict[str, np.ndarray]
    span: tuple[int, int] | None


def fly(kinds: np.ndarray, rng: np.random.Generator) -> Iterator[Flight | None]:
    """Fly one flight for each of `kinds`, `[n]` names of events or `NORMAL`.

    Yields None for a flight to draw again: one that was shorter than `SHORTEST` or longer than
    `LONGEST`, or that never offered the moment for its event.
    """
    n = len(kinds)
    # A go-around adds ten minutes, which only the shorter arrivals leave room for.
    routes = Routes(rng.uniform(40, np.where(kinds == "go_around", 42, 70)) * NM, rng)
    weather = Weather(n, rng)
    habits = Habits(routes, weather, rng)
    aircraft = Aircraft(
        weather,
        habits.mass,
        position=routes.start,
        heading=np.angle(routes.waypoints[:, 0] - routes.start),
        airspeed=habits.entry_speed,
        climb=-habits.descent_rates[0],
    )
    crew = Crew(aircraft, routes, habits)
    guidance = Guidance(aircraft, habits.roughness, rng)
    recorder = Recorder(aircraft, LONGEST, rng)
    cues = {kind: Cue(kinds == kind, rng) for kind in KINDS if kind in kinds}

    lengths = np.zeros(n, dtype=int)
    for step in range(LONGEST):
        intent = crew.decide()
        for kind, cue in cues.items():
            cue.step = step
            KINDS[kind].script(cue, aircraft, crew, intent)
        impact = np.zeros(n)
        for _ in range(_SUBSTEPS):
            controls = guidance.steer(intent, 1 / _SUBSTEPS)
            aircraft.advance(controls, 1 / _SUBSTEPS)
            impact += aircraft.impact
        recorder.record(step, intent, controls, impact)
        lengths[(lengths == 0) & (aircraft.ground_time >= _ROLL_OUT)] = step + 1
        if lengths.all():
            break

    for i, (kind, length) in enumerate(zip(kinds, lengths, strict=True)):
        if length < SHORTEST or (kind != NORMAL and cues[kind].end[i] > length):
            yield None
        else:
            span = None if kind == NORMAL else (int(cues[kind].start[i]), int(cues[kind].end[i]))
            yield Flight(recorder.recording(i, length), span)
