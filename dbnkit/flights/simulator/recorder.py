"""The flight recorder: its channels, their noise and their resolution."""

from typing import NamedTuple

import numpy as np

from dbnkit.flights.simulator import airport
from dbnkit.flights.simulator.aircraft import FLAP_SETTINGS, Aircraft, Controls, lag, wrap
from dbnkit.flights.simulator.crew import LANDING_FLAP, Intent, Lateral, Vertical
from dbnkit.flights.simulator.units import DEG, FPM, FT, KT, G


class Sensor(NamedTuple):
    """A channel's unit, and in that unit the deviations of its errors and its resolution."""

    unit: str
    noise: float  # drawn anew every second
    bias: float  # drawn once for a flight
    resolution: float


SENSORS = {
    "ALT": Sensor("FEET", 0.6, 0, 1),
    "ALTR": Sensor("FT/MIN", 45, 0, 16),
    "IVV": Sensor("FT/MIN", 5, 0, 1),
    "RALT": Sensor("FEET", 0.4, 0, 0.125),
    "CAS": Sensor("KNOTS", 0.12, 0.3, 0.0625),
    "TAS": Sensor("KNOTS", 0.12, 0.3, 0.0625),
    "GS": Sensor("KNOTS", 0.06, 0, 0.125),
    "MACH": Sensor("MACH", 2e-4, 0, 6.25e-5),
    "PTCH": Sensor("DEG", 0.02, 0.1, 0.011),
    "ROLL": Sensor("DEG", 0.04, 0.15, 0.011),
    "AOAC": Sensor("DEG", 0.12, 0.2, 0.044),
    "DA": Sensor("DEG", 0.02, 0.1, 0.044),
    "LONG": Sensor("G", 0.001, 0.003, 0.0005),
    "LATG": Sensor("G", 0.002, 0.004, 0.0005),
    "VRTG": Sensor("G", 0.005, 0.004, 0.0023),
    "FPAC": Sensor("G", 0.001, 0, 0.001),
    "N1_1": Sensor("%RPM", 0.04, 0.3, 0.03125),
    "N2_1": Sensor("%RPM", 0.04, 0.4, 0.03125),
    "FF_1": Sensor("LBS/HR", 4, 12, 8),
    "EGT_1": Sensor("DEG", 0.3, 10, 0.5),
    "PLA_1": Sensor("DEG", 0.04, 0.8, 0.088),
    "ELEV_1": Sensor("DEG", 0.025, 0.4, 0.02),
    "AIL_1": Sensor("DEG", 0.015, 0.6, 0.02),
    "RUDD": Sensor("DEG", 0.05, 0.2, 0.02),
    "PTRM": Sensor("DEG", 0.005, 0.7, 0.02),
    "CCPC": Sensor("COUNTS", 4, 15, 1),
    "FLAP": Sensor("COUNTS", 0.3, 8, 1),
    "ABRK": Sensor("DEG", 0.005, 0.02, 0.015),
    "LOC": Sensor("DDM", 0.0015, 0, 0.0002),
    "GLS": Sensor("DDM", 0.003, 0, 0.0004),
    "WS": Sensor("KNOTS", 0.1, 0, 1),
}

SWITCHES = (
    "AUTOPILOT",
    "FLIGHT_DIRECTOR",
    "AUTOTHROTTLE",
    "HEADING_MODE",
    "NAV_MODE",
    "LOCALIZER_MODE",
    "ALTITUDE_MODE",
    "VERTICAL_SPEED_MODE",
    "LEVEL_CHANGE_MODE",
    "GLIDESLOPE_MODE",
    "GO_AROUND_MODE",
    "APPROACH_ARMED",
    "GEAR_DOWN",
    "LANDING_FLAPS",
    "AIRBRAKE",
    "ANTI_ICE",
    "WHEEL_BRAKES",
    "ON_GROUND",
)

_NOISE, _BIAS, _RESOLUTION = np.array([sensor[1:] for sensor in SENSORS.values()], np.float32).T
_STRUT_SECONDS = 0.5  # how long the landing gear takes to stop a descent


class Recorder:
    """Records `n` flights for up to `steps` seconds."""

    def __init__(self, aircraft: Aircraft, steps: int, rng: np.random.Generator) -> None:
        n = len(aircraft.mass)
        self._aircraft, self._rng = aircraft, rng
        self._sensors = np.empty((steps, n, len(SENSORS)), dtype=np.float32)
        self._switches = np.empty((steps, n, len(SWITCHES)), dtype=np.int8)
        self._baro_climb, self._heat, self._wind = aircraft.climb, aircraft.fan, aircraft.wind

    def record(self, step: int, intent: Intent, controls: Controls, impact: np.ndarray) -> None:
        """Write one row. `impact` is the `[n]` descent that the runway stopped in this second."""
        readings = self._read_sensors(intent, controls, impact)
        self._sensors[step] = np.array([readings[name] for name in SENSORS], dtype=np.float32).T
        positions = self._read_switches(intent, impact)
        self._switches[step] = np.array([positions[name] for name in SWITCHES]).T

    def recording(self, flight: int, length: int) -> dict[str, np.ndarray]:
        """One flight as measured, with a `[length]` array for each channel."""
        bias = _BIAS * self._rng.standard_normal(len(SENSORS), dtype=np.float32)
        noise = _NOISE * self._rng.standard_normal((length, len(SENSORS)), dtype=np.float32)
        measured = self._sensors[:length, flight] + bias + noise
        sensors = (np.rint(measured / _RESOLUTION) * _RESOLUTION).T.copy()
        switches = self._switches[:length, flight].T.copy()
        return dict(zip([*SENSORS, *SWITCHES], [*sensors, *switches], strict=True))

    def _read_sensors(
        self, intent: Intent, controls: Controls, impact: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Readings before noise. Offsets and scales follow the DASHlink aircraft's recorder."""
        aircraft, weather = self._aircraft, self._aircraft.weather
        self._baro_climb = lag(self._baro_climb, aircraft.climb, 1.0, dt=1)
        self._heat = lag(self._heat, aircraft.fan, 5.0, dt=1)
        self._wind = lag(self._wind, aircraft.wind, 4.0, dt=1)
        fan = aircraft.fan
        localizer, glideslope = _beam_deviations(aircraft.position, aircraft.height)
        return {
            "ALT": (weather.runway_altitude + aircraft.height) / FT,
            "ALTR": self._baro_climb / FPM,
            "IVV": aircraft.climb / FPM,
            "RALT": np.minimum((aircraft.height - airport.terrain(aircraft.position)) / FT, 5500),
            "CAS": aircraft.airspeed / KT,
            "TAS": aircraft.true_airspeed / KT,
            "GS": np.abs(aircraft.velocity) / KT,
            "MACH": aircraft.mach,
            "PTCH": aircraft.pitch / DEG,
            "ROLL": aircraft.roll / DEG,
            "AOAC": aircraft.alpha / DEG - 5,
            "DA": wrap(np.angle(aircraft.velocity) - aircraft.heading) / DEG,
            "LONG": aircraft.long_load,
            "LATG": aircraft.side_load,
            "VRTG": aircraft.normal_load + impact / (_STRUT_SECONDS * G),
            "FPAC": aircraft.path_acceleration / G,
            "N1_1": 100 * fan,
            "N2_1": np.interp(fan, [0.26, 0.34, 0.63, 0.9], [50, 61, 80, 92]),
            "FF_1": aircraft.pressure * (300 + 1600 * fan**2 + 1200 * fan**4),
            "EGT_1": 370 + 240 * self._heat**3 + 1.5 * weather.warmth + 15 * intent.anti_ice,
            "PLA_1": 2 + 73 * controls.throttle,
            "ELEV_1": -3 - controls.elevator / DEG,
            "AIL_1": 82 + controls.aileron / DEG,
            "RUDD": controls.rudder / DEG,
            "PTRM": 4 + aircraft.trim / DEG,
            "CCPC": 2200 + 50 * controls.elevator / DEG,
            "FLAP": np.interp(aircraft.flap, FLAP_SETTINGS, [100, 2480, 3050, 3700]),
            "ABRK": 120 - 60 * aircraft.airbrake,
            "LOC": localizer,
            "GLS": glideslope,
            "WS": np.abs(self._wind) / KT,
        }

    def _read_switches(self, intent: Intent, impact: np.ndarray) -> dict[str, np.ndarray]:
        guided = intent.autopilot | intent.director  # with both off, no mode is shown
        return {
            "AUTOPILOT": intent.autopilot,
            "FLIGHT_DIRECTOR": intent.director,
            "AUTOTHROTTLE": intent.autothrottle,
            "HEADING_MODE": guided & (intent.lateral == Lateral.HEADING),
            "NAV_MODE": guided & (intent.lateral == Lateral.NAV),
            "LOCALIZER_MODE": guided & (intent.lateral == Lateral.LOCALIZER),
            "ALTITUDE_MODE": guided & (intent.vertical == Vertical.ALTITUDE),
            "VERTICAL_SPEED_MODE": guided & (intent.vertical == Vertical.SPEED),
            "LEVEL_CHANGE_MODE": guided & (intent.vertical == Vertical.LEVEL_CHANGE),
            "GLIDESLOPE_MODE": guided & (intent.vertical == Vertical.GLIDESLOPE),
            "GO_AROUND_MODE": guided & (intent.vertical == Vertical.GO_AROUND),
            "APPROACH_ARMED": guided & intent.armed,
            "GEAR_DOWN": intent.gear,
            "LANDING_FLAPS": intent.flap == LANDING_FLAP,
            "AIRBRAKE": intent.airbrake,
            "ANTI_ICE": intent.anti_ice,
            "WHEEL_BRAKES": intent.braking > 0,
            "ON_GROUND": self._aircraft.on_ground | (impact > 0),
        }


def _beam_deviations(position: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The localizer and glide slope signals in DDM, positive to the right and above.

    Both saturate far from the beam. The glide slope fades out off course and over the runway.
    """
    bearing = np.arctan2(position.imag, airport.LOCALIZER_ANTENNA - position.real)
    distance = np.abs(airport.GLIDESLOPE_ANTENNA - position)
    above = np.arctan2(height, distance) - airport.GLIDE_ANGLE
    reception = np.clip(3 - np.abs(bearing) / (15 * DEG), 0, 1) * np.minimum(height / 15, 1) ** 2
    localizer = 0.38 * np.tanh(0.155 / 0.38 * bearing / (2 * DEG))
    glideslope = 0.7 * np.tanh(0.175 / 0.7 * above / (0.72 * DEG))
    return localizer, glideslope * reception
