"""The airport at which every flight lands, and the routes to it.

A position is a complex number of metres from the runway's threshold: the real axis points along
the runway and the imaginary axis to its right, so that an angle is a heading relative to it.
"""

import numpy as np

from dbnkit.flights.simulator.units import DEG, FT, NM

ELEVATION = 800 * FT
GLIDE_ANGLE = 3 * DEG
GLIDESLOPE_ANTENNA = 300.0
LOCALIZER_ANTENNA = 3000.0

LEGS = 5
CIRCUIT_HEIGHT = 2200 * FT
_CIRCUIT = NM * np.array([1.3, 1.3 + 3.5j, -9.7 + 3.5j, -9.7 + 1.2j, -7.5])


def glide_height(position: np.ndarray, angle: np.ndarray | float = GLIDE_ANGLE) -> np.ndarray:
    """The height `[n]` of a straight path to the touchdown zone, abeam each position `[n]`."""
    return (GLIDESLOPE_ANTENNA - position.real) * np.tan(angle)


def terrain(position: np.ndarray) -> np.ndarray:
    """The height `[n]` of the ground above the runway: low hills that flatten towards it."""
    x, y = position.real, position.imag
    hills = 12 * np.sin(x / 1900 + y / 2700) + 4 * np.sin(x / 410 - y / 530)
    return hills * np.clip((np.abs(position) - 3000) / 8000, 0, 1)


class Routes:
    """A route for each flight: `LEGS` legs to the localizer, and as many for a missed approach.

    Attributes:
        start: `[n]`, where the flight passes 10,000 ft.
        waypoints: `[n, 2 * LEGS]`, the end of each leg.
        beyond: `[n, 2 * LEGS]`, the distance to fly from each waypoint to the threshold.
        platform: `[n]`, the height from which the flight meets the glide slope.
    """

    def __init__(self, length: np.ndarray, rng: np.random.Generator) -> None:
        n = len(length)
        self.platform = rng.choice([3000, 3500, 4000], n, p=[0.3, 0.2, 0.5]) * FT - ELEVATION
        final = self.platform / np.tan(GLIDE_ANGLE) + rng.uniform(1.5, 4, n) * NM

        # Legs are laid backwards from the localizer: intercept, base, downwind and two vectors.
        # `around` runs from nearly straight in (0) to a full circuit from the far side (1).
        side, around = rng.choice([-1, 1], n), rng.uniform(0, 1, n)
        turns = [rng.uniform(20, 30, n), 60 * around, 90 * around**2]
        turns += [rng.uniform(-35, 25, n) * (rng.random(n) < 0.7) for _ in range(2)]
        tracks = -side * np.cumsum(turns, axis=0) * DEG
        intercept, base = rng.uniform(3, 4, n) * NM, rng.uniform(3.5, 6, n) * NM
        rest = (length - final - intercept - base) * rng.dirichlet([8, 8, 8], n).T
        legs = np.vstack([intercept, base, rest]) * np.exp(1j * tracks)
        points = np.vstack([-final, -final - np.cumsum(legs, axis=0)]).T[:, ::-1]

        arrival = points[:, 1:]
        circuit = _CIRCUIT.real + 1j * side[:, None] * _CIRCUIT.imag
        self.start = points[:, 0]
        self.waypoints = np.hstack([arrival, circuit])
        self.beyond = np.hstack([_distance_beyond(arrival), _distance_beyond(circuit)])


def _distance_beyond(waypoints: np.ndarray) -> np.ndarray:
    legs = np.abs(np.diff(waypoints, axis=1, append=0))
    return np.cumsum(legs[:, ::-1], axis=1)[:, ::-1]
