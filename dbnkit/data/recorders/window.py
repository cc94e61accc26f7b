"""Find take-off, touchdown and the last descent in a recording."""

from __future__ import annotations

import numpy as np

from dbnkit.errors import DataError

APPROACH_HEIGHT = 10_000.0
"""The altitude in feet at which an approach starts, unless another is given."""

_BOUNCE = 20.0  # Seconds. A shorter time in the air is no flight.
_FLYING_SPEED = 45.0  # Knots, below the stall speed of light aircraft.
_RUNWAY_BAND = 5.0  # Feet above the runway that still count as on it.
_CRUISE_BAND = 200.0  # Feet below a flight's highest point that still count as cruise.

_USE_WHOLE = "Set the option window to 'whole' to use it anyway."


def airborne_by_wheels(wheels: np.ndarray, altitude: np.ndarray) -> np.ndarray:
    """`[T]` booleans from a weight-on-wheels switch that is 1 or "air" in flight."""
    states = _filled(wheels).astype(object)
    return (states == 1) | (states == "air")


def airborne_by_speed(airspeed: np.ndarray, altitude: np.ndarray) -> np.ndarray:
    """`[T]` booleans: at flying speed, less the take-off run and the landing roll."""
    altitude = _filled(altitude)
    airborne = np.zeros(len(airspeed), dtype=bool)
    for start, stop in _stretches(_filled(airspeed).astype(np.float64) >= _FLYING_SPEED):
        fast = altitude[start:stop]
        has_left = np.maximum.accumulate(fast > fast[0] + _RUNWAY_BAND) | (start == 0)
        is_up = np.maximum.accumulate(fast[::-1] > fast[-1] + _RUNWAY_BAND)[::-1]
        airborne[start:stop] = has_left & (is_up | (stop == len(airspeed)))
    return airborne


def airborne_by_altitude(altitude: np.ndarray) -> np.ndarray:
    """`[T]` booleans, where nothing but the altitude is known and the recording ends landed."""
    altitude = _despiked(altitude)
    has_left = np.maximum.accumulate(np.abs(altitude - altitude[0]) > _RUNWAY_BAND)
    is_up = np.maximum.accumulate(altitude[::-1] > altitude[-1] + _RUNWAY_BAND)[::-1]
    return has_left & is_up


def flight(airborne: np.ndarray, rate: float) -> slice:
    """The steps from the first take-off up to the first contact of the last landing."""
    legs = [(start, stop) for start, stop in _stretches(airborne) if stop - start >= _BOUNCE * rate]
    if not legs:
        raise DataError(f"The aircraft never takes off, so there is no landing. {_USE_WHOLE}")
    if legs[-1][1] == len(airborne):
        raise DataError(f"The recording ends in the air, with no landing. {_USE_WHOLE}")
    return slice(legs[0][0], legs[-1][1])


def approach(altitude: np.ndarray, flown: slice, height: float) -> tuple[slice, bool]:
    """The steps of the last descent from `height` to touchdown, and whether it was reached.

    Go-arounds below `height` stay in. A flight that stays lower starts where it leaves its cruise.
    """
    profile = _despiked(altitude)[: flown.stop]
    if np.isnan(profile).all():
        raise DataError(f"The altitude has no values, so there is no approach. {_USE_WHOLE}")
    top = profile.max()
    reached = bool(top >= height)
    start = int(np.flatnonzero(profile >= (height if reached else top - _CRUISE_BAND))[-1]) + 1
    if start == flown.stop:
        cure = "Raise the option height." if reached else _USE_WHOLE
        raise DataError(
            f"There is no descent from {height:,.0f}: touchdown is at {profile[-1]:,.0f}. {cure}"
        )
    return slice(start, flown.stop), reached


def _stretches(mask: np.ndarray) -> list[list[int]]:
    """The start and stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _filled(values: np.ndarray) -> np.ndarray:
    """Each missing value replaced by the one before it, and leading ones by the first."""
    present = np.not_equal(values, np.array(None)) & (values == values)
    return values[
        np.maximum.accumulate(np.where(present, np.arange(len(values)), present.argmax()))
    ]


def _despiked(altitude: np.ndarray) -> np.ndarray:
    """A running median of five, which leaves a steady descent as it is."""
    padded = np.pad(_filled(altitude), 2, mode="edge")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
