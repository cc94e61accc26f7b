"""The flight dynamics of a four-engined regional jet: a point mass with attitude and actuators."""

from dataclasses import dataclass

import numpy as np

from dbnkit.flights.simulator.units import DEG, FT, KT, G
from dbnkit.flights.simulator.weather import Weather

WING_AREA = 77.3
SEA_LEVEL_DENSITY = 1.225
LIFT_SLOPE = 0.11 / DEG
FLAP_SETTINGS = np.array([0.0, 18.0, 24.0, 33.0])
_FLAP_LIFT = np.array([0.18, 0.65, 1.0, 1.52])
_FLAP_DRAG = np.array([0.024, 0.05, 0.07, 0.11])

# Engine power is the fan speed N1, as a fraction of its rated value.
GROUND_IDLE, FLIGHT_IDLE, FULL_POWER = 0.26, 0.34, 0.9
_STATIC_THRUST = 135e3
_RAM_DRAG = 0.75

# Rates of pitch and roll, a second, for each unit of control deflection.
ELEVATOR_POWER, AILERON_POWER = 0.6, 0.7
_ABSORBED_SINK = 2.7  # a faster arrival bounces
_RESTITUTION = 0.55


@dataclass(frozen=True)
class Controls:
    """What acts on the aircraft, each `[n]`. Positive deflections are nose up and to the right."""

    elevator: np.ndarray
    aileron: np.ndarray
    rudder: np.ndarray
    throttle: np.ndarray  # the fan speed that the levers ask for
    flap: np.ndarray  # an index into FLAP_SETTINGS
    gear: np.ndarray
    airbrake: np.ndarray
    braking: np.ndarray  # deceleration asked of the wheel brakes


def lag(value: np.ndarray, target: np.ndarray, seconds: float, dt: float) -> np.ndarray:
    """`value` after `dt` seconds of a first-order response to `target`."""
    return target + (value - target) * np.exp(-dt / seconds)


def slew(value: np.ndarray, target: np.ndarray, step: np.ndarray | float) -> np.ndarray:
    """`value` moved towards `target` by no more than `step`."""
    return np.minimum(np.maximum(target, value - step), value + step)


def wrap(angle: np.ndarray) -> np.ndarray:
    """The same angle between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


class Aircraft:
    """`n` aircraft, trimmed in a descent through 10,000 ft. Every attribute is `[n]`, in SI units.

    `position`, `velocity` and `wind` are horizontal and complex; `height` is above the runway.
    """

    def __init__(
        self,
        weather: Weather,
        mass: np.ndarray,
        position: np.ndarray,
        heading: np.ndarray,
        airspeed: np.ndarray,
        climb: np.ndarray,
    ) -> None:
        n = len(mass)
        self.weather, self.mass = weather, mass
        self.position, self.heading, self.climb = position, heading, climb
        self.height = 10_000 * FT - weather.runway_altitude
        self.roll, self.roll_rate, self.pitch_rate, self.pitch = np.zeros((4, n))
        self.flap, self.gear, self.airbrake, self.spoilers = np.zeros((4, n))
        self.long_load, self.side_load, self.path_acceleration = np.zeros((3, n))
        self.normal_load = np.ones(n)
        self.impact = np.zeros(n)  # vertical speed lost to the runway in the last step
        self.ground_time = np.zeros(n)  # seconds of unbroken contact with it
        self.touched = np.zeros(n, dtype=bool)

        pressure, temperature = weather.air(self.height)
        true_airspeed = airspeed * np.sqrt(temperature / pressure)
        self.velocity = true_airspeed * np.exp(1j * heading) + weather.steady_wind(self.height)
        self._meet_air(0.0)
        self.pitch = self.air_path + self.alpha_for(mass * G, airspeed)
        self._meet_air(0.0)
        self.fan = self.fan_for(self.drag + mass * G * self.air_path)
        self.trim = self.balance

    @property
    def on_ground(self) -> np.ndarray:
        """Whether there is weight on the wheels."""
        return self.ground_time > 0

    @property
    def balance(self) -> np.ndarray:
        """The elevator plus trim that holds the pitch steady."""
        return 0.6 * self.alpha + 0.12 * DEG * self.flap

    def alpha_for(self, lift: np.ndarray, airspeed: np.ndarray) -> np.ndarray:
        """The angle of attack that gives `lift` at a calibrated airspeed."""
        force = 0.5 * SEA_LEVEL_DENSITY * WING_AREA * airspeed**2
        return (lift / force - self._flap_lift) / LIFT_SLOPE

    def thrust_at(self, fan: np.ndarray | float) -> np.ndarray:
        """The net thrust of all engines at a fan speed."""
        return _STATIC_THRUST * self.pressure * fan * (fan - _RAM_DRAG * self.mach)

    def fan_for(self, thrust: np.ndarray) -> np.ndarray:
        """The fan speed, between flight idle and full power, that comes nearest to `thrust`."""
        half = _RAM_DRAG * self.mach / 2
        fan = half + np.sqrt(np.maximum(half**2 + thrust / (_STATIC_THRUST * self.pressure), 0))
        return np.clip(fan, FLIGHT_IDLE, FULL_POWER)

    def advance(self, controls: Controls, dt: float) -> None:
        """Fly for `dt` seconds."""
        self._actuate(controls, dt)
        self._translate(controls, dt)
        self._rotate(controls, dt)
        self._meet_air(dt)

    def _actuate(self, controls: Controls, dt: float) -> None:
        self.fan = slew(self.fan, lag(self.fan, controls.throttle, 1.5, dt), 0.08 * dt)
        self.flap = slew(self.flap, FLAP_SETTINGS[controls.flap], 1.0 * dt)
        self.gear = slew(self.gear, controls.gear, dt / 10)
        self.airbrake = slew(self.airbrake, controls.airbrake, dt / 5)
        self.spoilers = slew(self.spoilers, self.ground_time > 1, dt / 2)
        # Trim runs in bursts, to take a lasting load off the elevator.
        loaded = (np.abs(controls.elevator) > 0.7 * DEG) & ~self.touched
        self.trim = self.trim + loaded * np.sign(controls.elevator) * 0.15 * DEG * dt

    def _translate(self, controls: Controls, dt: float) -> None:
        # Specific forces along, above and across the airflow.
        thrust = self.thrust_at(self.fan)
        along = (thrust - self.drag) / self.mass
        above = (self.lift + thrust * self.alpha) / self.mass
        across = -0.8 * self._force * self.sideslip / self.mass
        banked = (above + 1j * across) * np.exp(1j * self.roll)
        tilted = (along + 1j * banked.real) * np.exp(1j * self.air_path)
        horizontal = (tilted.real + 1j * banked.imag) * np.exp(1j * (self.heading + self.sideslip))

        # Tyres brake the aircraft and steer it to the centre line.
        friction = (0.15 + controls.braking) * (self.velocity.real > 35 * KT)
        steering = -0.5 * self.velocity.imag - 0.05 * self.position.imag
        horizontal = np.where(
            self.on_ground, horizontal.real - friction + 1j * steering, horizontal
        )

        climb = self.climb + (tilted.imag - G) * dt
        height = self.height + (self.climb + climb) / 2 * dt
        contact = (height <= 0) | (self.on_ground & (self.climb <= 0))
        arriving = contact & ~self.on_ground
        rebound = (arriving & (-climb > _ABSORBED_SINK)) * _RESTITUTION * -climb
        self.impact = arriving * (rebound - climb)
        self.climb = np.where(contact, rebound, climb)
        self.height = np.where(contact, 0, height)
        self.ground_time = contact * (self.ground_time + dt)
        self.touched = self.touched | contact
        self.position = self.position + (self.velocity + horizontal * dt / 2) * dt
        self.velocity = self.velocity + horizontal * dt

        # What accelerometers fixed to the airframe feel, in g.
        level = horizontal * np.exp(-1j * self.heading)
        pitched = (level.real + 1j * np.where(contact, G, tilted.imag)) * np.exp(-1j * self.pitch)
        rolled = (pitched.imag + 1j * level.imag) * np.exp(-1j * self.roll)
        self.long_load = pitched.real / G
        self.normal_load, self.side_load = rolled.real / G, rolled.imag / G
        self.path_acceleration = np.where(contact, level.real, along - G * np.sin(self.air_path))

    def _rotate(self, controls: Controls, dt: float) -> None:
        pitching = ELEVATOR_POWER * (controls.elevator + self.trim - self.balance)
        self.pitch_rate = lag(self.pitch_rate, pitching, 0.3, dt)
        self.pitch = self.pitch + self.pitch_rate * dt
        self.pitch = np.where(self.on_ground, np.maximum(self.pitch, 0), self.pitch)

        rolling = AILERON_POWER * controls.aileron - 0.4 * self.sideslip
        self.roll_rate = lag(self.roll_rate, rolling, 0.5, dt)
        self.roll = np.where(self.on_ground, 0.5 * self.roll, self.roll + self.roll_rate * dt)

        turning = G * np.tan(self.roll) / self.true_airspeed
        yawing = turning + 0.6 * self.sideslip + 0.3 * controls.rudder
        self.heading = wrap(self.heading + np.where(self.on_ground, -self.heading, yawing) * dt)

    def _meet_air(self, dt: float) -> None:
        """Work out the airflow and its forces for the present state."""
        gust, updraught = self.weather.gusts(self.height, dt)
        self.wind = self.weather.steady_wind(self.height) + gust
        self.pressure, temperature = self.weather.air(self.height)
        flow = self.velocity - self.wind
        level_speed = np.abs(flow)
        self.air_path = np.arctan2(self.climb - updraught, level_speed)
        self.true_airspeed = level_speed / np.cos(self.air_path)
        self.airspeed = self.true_airspeed * np.sqrt(self.pressure / temperature)
        self.mach = self.true_airspeed / (340.3 * np.sqrt(temperature))
        self.alpha = self.pitch - self.air_path
        self.sideslip = wrap(np.angle(flow) - self.heading)

        ground_effect = 1 / (1 + (self.height / 6) ** 2)
        self._flap_lift = np.interp(self.flap, FLAP_SETTINGS, _FLAP_LIFT) + 0.1 * ground_effect
        lift = (self._flap_lift + LIFT_SLOPE * self.alpha) * (1 - 0.8 * self.spoilers)
        drag = np.interp(self.flap, FLAP_SETTINGS, _FLAP_DRAG)
        drag += 0.02 * self.gear + 0.04 * self.airbrake + 0.05 * self.spoilers
        drag += 0.045 * lift**2 * (1 - 0.5 * ground_effect)
        self._force = 0.5 * SEA_LEVEL_DENSITY * WING_AREA * self.airspeed**2
        self.lift, self.drag = self._force * lift, self._force * drag
