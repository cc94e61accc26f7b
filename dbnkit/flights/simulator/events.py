"""The events. Each changes what a crew does for a while, and the aircraft shows the result.

An event is a function that is called every second, after the crew has decided and before the
controls move. Its strength is fixed here and stated in the manual; only its timing is drawn.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbnkit.flights.simulator.aircraft import FLIGHT_IDLE, Aircraft
from dbnkit.flights.simulator.airport import glide_height
from dbnkit.flights.simulator.crew import LANDING_FLAP, Crew, Intent, Lateral, Vertical
from dbnkit.flights.simulator.units import DEG, FPM, FT, KT, NM


class Cue:
    """The clock of one kind of event, which happens once to each flight in the mask `chosen`.

    `start` and `end` are `[n]` steps, infinite until they are reached.
    """

    def __init__(self, chosen: np.ndarray, rng: np.random.Generator) -> None:
        self.chosen = chosen
        self.step = 0
        self.start, self.end = np.full((2, len(chosen)), np.inf)
        self._luck = rng.random(len(chosen))

    @property
    def elapsed(self) -> np.ndarray:
        """Seconds since the event began, or 0 before it does."""
        return np.maximum(self.step - self.start, 0)

    def somewhere(self, low: float, high: float) -> np.ndarray:
        """Each flight's own point between `low` and `high`, the same at every step."""
        return low + (high - low) * self._luck

    def active(self, *, when: np.ndarray, until: np.ndarray) -> np.ndarray:
        """The mask of flights on which `when` has been true, and `until` has not been since."""
        self.end[until & (self.start < self.step) & np.isinf(self.end)] = self.step
        self.start[when & self.chosen & np.isinf(self.start)] = self.step
        return np.isfinite(self.start) & np.isinf(self.end)


Script = Callable[[Cue, Aircraft, Crew, Intent], None]


@dataclass(frozen=True)
class Kind:
    """A kind of event: what the crew does, and the channels in which that chiefly shows."""

    script: Script
    channels: tuple[str, ...]


KINDS: dict[str, Kind] = {}


def _shows_in(*channels: str) -> Callable[[Script], Script]:
    def register(script: Script) -> Script:
        KINDS[script.__name__] = Kind(script, channels)
        return script

    return register


@_shows_in("ALT", "IVV", "PTCH", "N1_1", "GO_AROUND_MODE", "GLIDESLOPE_MODE", "GEAR_DOWN")
def go_around(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Abandon the approach at 200 to 800 ft. The event ends on levelling off in the circuit."""
    low = aircraft.height < cue.somewhere(200, 800) * FT
    active = cue.active(when=low, until=intent.vertical == Vertical.ALTITUDE)
    crew.go_around(active & (cue.elapsed == 0))


@_shows_in("CAS", "TAS", "GS", "MACH", "PTCH", "AOAC")
def high_speed_in_approach(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Fly 25 kt too fast from selecting the landing flaps down to 300 ft."""
    active = cue.active(when=intent.flap == LANDING_FLAP, until=aircraft.height < 300 * FT)
    intent.speed[active] += 25 * KT
    intent.airbrake[active] = False


@_shows_in("CAS", "TAS", "GS", "MACH", "FLAP")
def fast_approach(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Keep 230 kt, too fast for flaps and gear, until 7 NM from the runway."""
    active = cue.active(when=intent.speed < 225 * KT, until=crew.to_go < 7 * NM)
    intent.speed[active] = 230 * KT
    intent.airbrake[active] = False


@_shows_in("IVV", "ALTR", "PTCH", "GLS")
def high_rate_of_descent(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Stop descending at 1,200 ft for 25 s, then dive back to the glide slope at 1,600 ft/min."""
    diving = cue.elapsed >= 25
    regained = diving & (aircraft.height < glide_height(aircraft.position) + 50 * FT)
    active = cue.active(when=aircraft.height < 1200 * FT, until=regained)
    crew.take_over(active)
    intent.vertical[active] = Vertical.SPEED
    intent.climb[active] = -1600 * FPM * diving[active]


@_shows_in("GLS", "IVV", "ALTR", "LOCALIZER_MODE", "GLIDESLOPE_MODE")
def glideslope_deviation(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Switch the approach modes off at 1,900 ft and fly level for 35 s, then regain the slope."""
    noticed = cue.elapsed >= 35
    regained = noticed & (aircraft.height < glide_height(aircraft.position) + 50 * FT)
    adrift = cue.active(when=aircraft.height < 1900 * FT, until=regained) & ~noticed
    intent.lateral[adrift] = Lateral.HEADING
    intent.vertical[adrift] = Vertical.SPEED
    intent.climb[adrift] = 0


@_shows_in("GLS", "RALT")
def low_path(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Fly two dots below the glide slope from 1,300 ft to 300 ft."""
    active = cue.active(when=aircraft.height < 1300 * FT, until=aircraft.height < 300 * FT)
    crew.take_over(active)
    intent.glide_angle[active] -= 0.72 * DEG


@_shows_in("ROLL", "AIL_1")
def bank_cycling(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Rock the wings by 10 degrees, four times in 48 s, from between 1,500 and 900 ft."""
    low = aircraft.height < cue.somewhere(900, 1500) * FT
    active = cue.active(when=low, until=cue.elapsed >= 48)
    crew.take_over(active)
    intent.extra_bank[active] = 10 * DEG * np.sin(2 * np.pi * cue.elapsed[active] / 12)


@_shows_in("FLAP", "PTCH", "AOAC", "LANDING_FLAPS")
def flaps_retracted(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Take the landing flaps in by a notch for 20 s, from between 1,100 and 700 ft."""
    low = aircraft.height < cue.somewhere(700, 1100) * FT
    intent.flap[cue.active(when=low, until=cue.elapsed >= 20)] = LANDING_FLAP - 1


@_shows_in("GEAR_DOWN")
def late_gear(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Leave the gear up from when it is due until 600 ft."""
    intent.gear[cue.active(when=intent.gear, until=aircraft.height < 600 * FT)] = False


@_shows_in("CAS", "TAS", "GS", "MACH", "PTCH", "AOAC")
def low_speed_at_touchdown(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Fly 15 kt too slowly from 300 ft to the runway."""
    active = cue.active(when=aircraft.height < 300 * FT, until=aircraft.ground_time > 1)
    intent.speed[active] -= 15 * KT


@_shows_in("PTCH", "AOAC")
def high_pitch_at_touchdown(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Hold the aircraft off the runway until its nose is 6 degrees up."""
    active = cue.active(when=aircraft.height < 50 * FT, until=aircraft.ground_time > 1)
    intent.flare_sink[active & (aircraft.pitch < 6 * DEG)] = -0.6


@_shows_in("VRTG", "IVV", "RALT", "ON_GROUND")
def bounced_landing(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Meet the runway at 700 ft/min, with no flare and the power on, then land again."""
    active = cue.active(when=aircraft.height < 80 * FT, until=aircraft.ground_time > 1)
    unflared = active & ~aircraft.touched
    intent.vertical[unflared] = Vertical.SPEED
    intent.climb[unflared] = -700 * FPM
    intent.flare_sink[unflared] = 700 * FPM
    intent.retard[unflared] = False
    rebounding = active & (aircraft.climb > 0) & (aircraft.height < 3 * FT)
    intent.flare_sink[rebounding] = -0.8  # the pull comes a moment too late


@_shows_in("LONG", "FPAC", "GS", "WHEEL_BRAKES")
def delayed_braking(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Leave the wheel brakes off from when they are due until 14 s after touchdown."""
    intent.braking[cue.active(when=intent.braking > 0, until=aircraft.ground_time > 14)] = 0


@_shows_in("AUTOPILOT", "HEADING_MODE", "NAV_MODE", "VERTICAL_SPEED_MODE", "ALTITUDE_MODE")
def unusual_switching(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Upset the autopilot, the roll mode and the pitch mode in turn, 4 s each, for 36 s."""
    active = cue.active(when=cue.step > cue.somewhere(30, 200), until=cue.elapsed >= 36)
    autopilot, roll, pitch = (active & (cue.elapsed // 4 % 3 == turn) for turn in range(3))
    intent.autopilot[autopilot] ^= True
    on_heading = intent.lateral[roll] == Lateral.HEADING
    intent.lateral[roll] = np.where(on_heading, Lateral.NAV, Lateral.HEADING)
    level = intent.vertical[pitch] == Vertical.ALTITUDE
    intent.vertical[pitch] = np.where(level, Vertical.SPEED, Vertical.ALTITUDE)
    intent.height[pitch] = aircraft.height[pitch]


@_shows_in("AUTOTHROTTLE", "PLA_1", "N1_1", "N2_1", "FF_1", "LONG", "FPAC")
def autothrottle_blip(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Drop the autothrottle for 2 to 5 s near idle, with the levers pushed up by 15% of N1."""
    idling = intent.autothrottle & (aircraft.fan < FLIGHT_IDLE + 0.05)
    due = idling & (cue.step > cue.somewhere(30, 330)) & (aircraft.climb < -500 * FPM)
    active = cue.active(when=due, until=cue.elapsed > cue.somewhere(1, 5))
    intent.autothrottle[active] = False
    intent.extra_throttle[active] = 0.15


@_shows_in("FLIGHT_DIRECTOR", "AUTOPILOT")
def flight_director_off(cue: Cue, aircraft: Aircraft, crew: Crew, intent: Intent) -> None:
    """Fly by hand without the flight director for 3 minutes, from 14 to 24 NM out."""
    active = cue.active(when=crew.to_go < cue.somewhere(14, 24) * NM, until=cue.elapsed >= 180)
    intent.director[active] = False
    intent.autopilot[active] = False
