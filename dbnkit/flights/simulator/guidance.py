"""The control loops that turn a crew's intent into deflections and thrust.

The autopilot and the pilot close the same loops. A pilot wanders about the target, more so
without the flight director, and moves the throttles in steps.
"""

import numpy as np

from dbnkit.flights.simulator import airport
from dbnkit.flights.simulator.aircraft import (
    AILERON_POWER,
    ELEVATOR_POWER,
    FLIGHT_IDLE,
    FULL_POWER,
    GROUND_IDLE,
    Aircraft,
    Controls,
    lag,
    slew,
    wrap,
)
from dbnkit.flights.simulator.crew import Intent, Lateral, Vertical
from dbnkit.flights.simulator.units import DEG, FPM, FT, G
from dbnkit.flights.simulator.weather import Drift

_FLARE_SECONDS = 4.0


class Guidance:
    """The autopilots, autothrottles and hands of `n` flights."""

    def __init__(self, aircraft: Aircraft, roughness: np.ndarray, rng: np.random.Generator) -> None:
        self._aircraft, self._roughness = aircraft, roughness
        self._wander = Drift((3, len(roughness)), memory=6.0, rng=rng)
        self._airspeed, self._drag = aircraft.airspeed, aircraft.drag
        self._climb, self._bank = aircraft.climb, aircraft.roll
        self._throttle = self._hand_throttle = aircraft.fan

    def steer(self, intent: Intent, dt: float) -> Controls:
        """The controls for the next `dt` seconds."""
        aircraft = self._aircraft
        # Smooth the gusts out of the readings, without lagging behind a true change of speed.
        expected = self._airspeed + aircraft.path_acceleration * dt
        self._airspeed = lag(expected, aircraft.airspeed, 4.0, dt)
        self._drag = lag(self._drag, aircraft.drag, 2.0, dt)
        acceleration = np.clip(0.08 * (intent.speed - self._airspeed), -0.6, 0.5)

        pitch_error, bank_error, throttle_error = self._wander.advance(dt) * self._roughness
        care = aircraft.height / (aircraft.height + 100)  # errors shrink as the runway nears
        by_hand = ~intent.autopilot * np.where(intent.director, 1, 2) * care
        pitch = self._pitch(intent, acceleration, dt)
        pitch += by_hand * pitch_error * 130 * FPM / aircraft.true_airspeed
        bank = self._roll(intent, dt) + 1.5 * DEG * by_hand * bank_error + intent.extra_bank

        pitch_rate = np.clip(1.0 * (pitch - aircraft.pitch), -2.5 * DEG, 3 * DEG)
        pitch_rate = np.where(aircraft.ground_time > 1, -1 * DEG, pitch_rate)
        roll_rate = np.clip(0.7 * (bank - aircraft.roll), -7 * DEG, 7 * DEG)
        # The rudder damps the yaw, and lines the nose up with the runway in the flare.
        aligning = (aircraft.height < 20 * FT) * -aircraft.heading
        return Controls(
            elevator=pitch_rate / ELEVATOR_POWER + aircraft.balance - aircraft.trim,
            aileron=roll_rate / AILERON_POWER,
            rudder=np.where(aircraft.on_ground, -0.4, 0.7) * aircraft.sideslip + 1.5 * aligning,
            throttle=self._power(intent, acceleration, 0.02 * throttle_error, dt),
            flap=intent.flap,
            gear=intent.gear,
            airbrake=intent.airbrake,
            braking=intent.braking * np.minimum(aircraft.ground_time / 7, 1),
        )

    def _pitch(self, intent: Intent, acceleration: np.ndarray, dt: float) -> np.ndarray:
        aircraft = self._aircraft
        speed, weight = aircraft.true_airspeed, aircraft.mass * G

        # With the thrust fixed, what is not spent on changing speed goes into height.
        surplus = (aircraft.thrust_at(aircraft.fan) - self._drag) / weight
        free_climb = speed * (surplus - acceleration / G)
        below = airport.glide_height(aircraft.position, intent.glide_angle) - aircraft.height
        correction = np.clip(0.12 * below, -500 * FPM, 500 * FPM) * (aircraft.height > 60 * FT)
        by_mode = {
            Vertical.ALTITUDE: 0.1 * (intent.height - aircraft.height),
            Vertical.SPEED: intent.climb,
            Vertical.LEVEL_CHANGE: np.clip(free_climb, -2400 * FPM, -700 * FPM),
            Vertical.GLIDESLOPE: correction - aircraft.velocity.real * np.tan(intent.glide_angle),
            Vertical.GO_AROUND: np.clip(free_climb, 1000 * FPM, 2200 * FPM),
        }
        climb = np.choose(intent.vertical, [by_mode[mode] for mode in Vertical])
        briskness = np.where(intent.vertical == Vertical.GO_AROUND, 0.15, 0.06) * G
        self._climb = slew(self._climb, climb, briskness * dt)

        flare = -intent.flare_sink - aircraft.height / _FLARE_SECONDS
        climb = np.maximum(self._climb, flare)
        gain = np.where(flare > self._climb, 1.5, 0.6)
        path = (climb + gain * (climb - aircraft.climb)) / speed
        return path + aircraft.alpha_for(weight / np.cos(aircraft.roll), self._airspeed)

    def _roll(self, intent: Intent, dt: float) -> np.ndarray:
        aircraft = self._aircraft
        speed = aircraft.true_airspeed
        seconds = np.minimum(3.5 + aircraft.height / 150, 7)  # tracking tightens on short final
        track = np.clip(-aircraft.position.imag / (3 * seconds * speed), -30 * DEG, 30 * DEG)
        error = np.where(
            intent.lateral == Lateral.LOCALIZER,
            track - np.angle(aircraft.velocity),
            wrap(intent.heading - aircraft.heading),
        )
        limit = np.minimum(3 * DEG + aircraft.height * DEG / 10, 25 * DEG)
        bank = np.clip(speed * error / (seconds * G), -limit, limit)
        self._bank = slew(self._bank, bank, 3 * DEG * dt)
        return self._bank

    def _power(
        self, intent: Intent, acceleration: np.ndarray, error: np.ndarray, dt: float
    ) -> np.ndarray:
        aircraft = self._aircraft
        path = self._climb / aircraft.true_airspeed
        needed = aircraft.fan_for(self._drag + aircraft.mass * (G * path + acceleration))
        slowing = intent.airbrake & (aircraft.height > 500 * FT)  # never push against the airbrake
        needed[slowing | (intent.vertical == Vertical.LEVEL_CHANGE)] = FLIGHT_IDLE
        needed[intent.vertical == Vertical.GO_AROUND] = FULL_POWER

        judged = np.where(needed > FLIGHT_IDLE, needed + error, FLIGHT_IDLE)
        moved = intent.autothrottle | (np.abs(judged - self._hand_throttle) > 0.04)
        self._hand_throttle = np.where(moved, judged, self._hand_throttle)
        by_hand = np.clip(self._hand_throttle + intent.extra_throttle, FLIGHT_IDLE, FULL_POWER)
        by_hand = np.where(intent.retard, GROUND_IDLE, by_hand)
        self._throttle = np.where(
            intent.autothrottle,
            slew(self._throttle, lag(self._throttle, needed, 2.0, dt), 0.03 * dt),
            slew(self._throttle, by_hand, 0.15 * dt),
        )
        return self._throttle
