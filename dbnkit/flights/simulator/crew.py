"""The crew's decisions, once a second: modes, targets and configuration."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dbnkit.flights.simulator import airport
from dbnkit.flights.simulator.aircraft import FLIGHT_IDLE, Aircraft, wrap
from dbnkit.flights.simulator.airport import LEGS, Routes
from dbnkit.flights.simulator.habits import Habits
from dbnkit.flights.simulator.units import DEG, FPM, FT, KT, G

LANDING_FLAP = 3
# For each flap setting: the fastest at which the next may be selected, and the slowest to fly.
_NEXT_FLAP_BELOW = np.array([215, 185, 165, 0]) * KT
_SLOWEST = np.array([200, 165, 145, 0]) * KT
_GEAR_BELOW = 205 * KT


class Lateral(IntEnum):
    """The flight guidance system's roll modes."""

    HEADING = 0
    NAV = 1
    LOCALIZER = 2


class Vertical(IntEnum):
    """The flight guidance system's pitch modes."""

    ALTITUDE = 0
    SPEED = 1  # a selected vertical speed
    LEVEL_CHANGE = 2  # idle thrust, with the airspeed held by pitch
    GLIDESLOPE = 3
    GO_AROUND = 4


@dataclass(frozen=True)
class Intent:
    """What the crew means to do for the next second, each `[n]`. Events edit these arrays."""

    autopilot: np.ndarray
    director: np.ndarray
    autothrottle: np.ndarray
    armed: np.ndarray  # waiting to capture the localizer or the glide slope
    anti_ice: np.ndarray
    lateral: np.ndarray
    vertical: np.ndarray
    heading: np.ndarray
    height: np.ndarray
    climb: np.ndarray
    speed: np.ndarray
    flap: np.ndarray
    gear: np.ndarray
    airbrake: np.ndarray
    braking: np.ndarray
    glide_angle: np.ndarray
    flare_sink: np.ndarray  # the rate at which the flare aims to meet the runway
    retard: np.ndarray  # close the throttles to land
    extra_bank: np.ndarray
    extra_throttle: np.ndarray


class Crew:
    """`n` crews that follow their routes and clearances, each in its own way.

    Most of what a crew does is cued by `to_go`, the `[n]` distance left to fly to the threshold.
    """

    def __init__(self, aircraft: Aircraft, routes: Routes, habits: Habits) -> None:
        n = len(aircraft.mass)
        self._aircraft, self._routes, self._habits = aircraft, routes, habits
        self._flights = np.arange(n)
        self._leg, self._flap = np.zeros((2, n), dtype=int)
        self._gear, self._airbrake, self._manual = np.zeros((3, n), dtype=bool)
        self._lateral = np.full(n, Lateral.NAV)
        self._vertical = np.where(habits.level_change[0], Vertical.LEVEL_CHANGE, Vertical.SPEED)
        self._heading = aircraft.heading
        self._cleared = habits.levels[0]
        self.to_go = np.full(n, np.inf)

    def take_over(self, which: np.ndarray) -> None:
        """Have the flights in the mask `which` flown by hand from now on."""
        self._manual |= which

    def go_around(self, which: np.ndarray) -> None:
        """Have the flights in the mask `which` climb away and fly a circuit to land again."""
        self._vertical[which] = Vertical.GO_AROUND
        self._lateral[which] = Lateral.HEADING
        self._leg[which] = LEGS
        self._flap[which] = LANDING_FLAP - 1
        self.to_go[which] = np.inf

    def decide(self) -> Intent:
        """Look at the aircraft, and settle what to do for the next second."""
        aircraft, habits = self._aircraft, self._habits
        self._navigate()
        climb = self._descend()
        speed = self._configure()

        climbing_away = self._vertical == Vertical.GO_AROUND
        automatic = ~(self._manual | climbing_away | aircraft.touched)
        on_last_leg = self._leg % LEGS == LEGS - 1
        cloud_base, cloud_top = habits.icing
        return Intent(
            autopilot=automatic & (self.to_go > habits.autopilot_off),
            director=(self.to_go > habits.director_off) & (aircraft.ground_time < 5),
            autothrottle=automatic & (self.to_go > habits.autothrottle_off),
            armed=on_last_leg & (self._vertical != Vertical.GLIDESLOPE),
            anti_ice=(cloud_base < aircraft.height) & (aircraft.height < cloud_top),
            lateral=self._lateral.copy(),
            vertical=self._vertical.copy(),
            heading=self._heading.copy(),
            height=self._cleared.copy(),
            climb=climb,
            speed=speed,
            flap=self._flap.copy(),
            gear=self._gear.copy(),
            airbrake=self._airbrake | (aircraft.height < habits.airbrake_height),
            braking=habits.braking * (aircraft.ground_time > habits.braking_delay),
            glide_angle=np.full_like(speed, airport.GLIDE_ANGLE),
            flare_sink=habits.flare_sink.copy(),
            retard=(aircraft.height < habits.retard_height) | aircraft.touched,
            extra_bank=np.zeros_like(speed),
            extra_throttle=np.zeros_like(speed),
        )

    def _navigate(self) -> None:
        """Steer from waypoint to waypoint, and capture the localizer from the last leg."""
        aircraft, routes = self._aircraft, self._routes
        ahead = routes.waypoints[self._flights, self._leg] - aircraft.position
        distance = np.abs(ahead)
        to_go = distance + routes.beyond[self._flights, self._leg]
        established = self._lateral == Lateral.LOCALIZER
        self.to_go = np.minimum(self.to_go, np.where(established, -aircraft.position.real, to_go))

        on_last_leg = self._leg % LEGS == LEGS - 1
        vectored = (self.to_go < self._habits.vectors_from) | (self._leg >= LEGS)
        self._lateral[vectored & ~established] = Lateral.HEADING
        self._lateral[on_last_leg & (np.abs(aircraft.position.imag) < 600)] = Lateral.LOCALIZER

        # The navigation computer steers all the time; a controller gives a heading now and then.
        wind = aircraft.weather.steady_wind(aircraft.height)
        crosswind = (wind * ahead.conj()).imag / distance
        wanted = np.angle(ahead) - crosswind / aircraft.true_airspeed
        astray = np.abs(wrap(wanted - self._heading)) > 8 * DEG
        self._heading = np.where(astray | (self._lateral == Lateral.NAV), wanted, self._heading)
        self._heading = np.where(established, aircraft.heading, self._heading)

        following = routes.waypoints[self._flights, self._leg + ~on_last_leg]
        turn = np.abs(np.angle((following - aircraft.position - ahead) * ahead.conj()))
        radius = np.abs(aircraft.velocity) ** 2 / (G * np.tan(22 * DEG))
        lead = 700 + radius * np.tan(np.minimum(turn, 100 * DEG) / 2)
        self._leg += ~on_last_leg & (distance < lead)

    def _descend(self) -> np.ndarray:
        """Follow the clearances down to the glide slope. Returns the selected vertical speed."""
        aircraft, habits, mode = self._aircraft, self._habits, self._vertical
        step = (self.to_go < habits.cleared_at).sum(axis=0)
        missed = self._leg >= LEGS
        cleared = np.where(missed, airport.CIRCUIT_HEIGHT, habits.levels[step, self._flights])
        descent = np.where(
            habits.level_change[step, self._flights], Vertical.LEVEL_CHANGE, Vertical.SPEED
        )
        leaving = (cleared < self._cleared) & (mode < Vertical.GLIDESLOPE)
        mode[leaving] = descent[leaving]
        self._cleared = cleared

        mode[(mode == Vertical.GO_AROUND) & (aircraft.height > 1500 * FT)] = Vertical.SPEED
        near = np.abs(cleared - aircraft.height) < 15 + 10 * np.abs(aircraft.climb)
        mode[near & (mode < Vertical.GLIDESLOPE)] = Vertical.ALTITUDE
        on_slope = aircraft.height > airport.glide_height(aircraft.position) - 15
        mode[on_slope & (self._lateral == Lateral.LOCALIZER)] = Vertical.GLIDESLOPE
        return np.where(missed, 1200 * FPM, -habits.descent_rates[step, self._flights])

    def _configure(self) -> np.ndarray:
        """Work the flaps, gear and airbrake. Returns the airspeed to fly."""
        aircraft, habits = self._aircraft, self._habits
        due = (self.to_go < habits.flaps_at).sum(axis=0)
        self._flap += (due > self._flap) & (aircraft.airspeed < _NEXT_FLAP_BELOW[self._flap])
        self._gear |= (self.to_go < habits.gear_at) & (aircraft.airspeed < _GEAR_BELOW)

        climbing_away = self._vertical == Vertical.GO_AROUND
        in_circuit = (self._leg >= LEGS) & (due <= 1)
        self._gear &= ~(climbing_away & (aircraft.climb > 500 * FPM))
        self._flap[in_circuit & ~climbing_away & (aircraft.airspeed > 155 * KT)] = 1

        speed = habits.speeds[due, self._flights]
        speed = np.where((due == 0) & (self.to_go > habits.slow_at), habits.entry_speed, speed)
        speed = np.where(in_circuit, np.where(climbing_away, 145, 180) * KT, speed)

        # The airbrake comes out when idle thrust is not slowing the aircraft soon enough.
        excess = aircraft.airspeed - speed
        idle = aircraft.fan < FLIGHT_IDLE + 0.03
        stubborn = aircraft.path_acceleration > -0.25
        rushed = (self._vertical == Vertical.GLIDESLOPE) & (excess > 45 * KT)
        self._airbrake |= idle & ((stubborn & (excess > habits.airbrake_excess)) | rushed)
        self._airbrake &= (excess > 6 * KT) & (aircraft.fan < FLIGHT_IDLE + 0.12)
        return np.maximum(speed, _SLOWEST[self._flap])
