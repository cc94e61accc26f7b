"""What makes one normal flight unlike another: its load, its clearances and its crew's habits."""

import numpy as np

from dbnkit.flights.simulator.airport import ELEVATION, GLIDE_ANGLE, Routes
from dbnkit.flights.simulator.units import FPM, FT, KT, NM
from dbnkit.flights.simulator.weather import Weather


class Habits:
    """One draw for each flight. Arrays are `[n]`, or `[k, n]` for `k` successive choices.

    A name that ends in `_at`, `_from` or `_off` is a distance to fly to the threshold.
    """

    def __init__(self, routes: Routes, weather: Weather, rng: np.random.Generator) -> None:
        n = len(routes.start)

        def between(low: float, high: float) -> np.ndarray:
            return rng.uniform(low, high, n)

        def chance(probability: float) -> np.ndarray:
            return rng.random(n) < probability

        self.mass = between(29e3, 37e3)
        self.vectors_from = np.where(chance(0.85), between(15, 80) * NM, -np.inf)

        # Three clearances. One that comes before the last is reached leaves no level-off.
        high = rng.choice([7000, 8000, 9000], n) * FT - ELEVATION
        low = rng.choice([5000, 6000], n) * FT - ELEVATION
        self.levels = np.array([high, low, routes.platform])
        on_slope_at = routes.platform / np.tan(GLIDE_ANGLE)
        per_height = NM / (280 * FT)
        to_platform = on_slope_at + (low - routes.platform) * per_height + between(3, 12) * NM
        to_low = to_platform + (high - low) * per_height + between(-1, 10) * NM
        self.cleared_at = np.array([to_low, to_platform])
        self.descent_rates = (
            rng.integers([[13], [12], [10]], [[20], [19], [16]], (3, n)) * 100 * FPM
        )
        self.level_change = rng.random((3, n)) < between(0, 0.8)

        # The speed for each flap setting. The last allows for weight and for the wind.
        reference = 118 * KT * np.sqrt(self.mass / 34e3)
        margin = np.clip(-weather.surface_wind.real / 2, 5 * KT, 10 * KT) + between(-1, 3) * KT
        stepped = [rng.choice(knots, n) * KT for knots in ([200, 210], [170, 180], [150, 160])]
        self.speeds = np.array([*stepped, reference + margin])
        self.entry_speed = rng.choice([230, 240, 250], n, p=[0.1, 0.25, 0.65]) * KT
        self.slow_at = between(20, 38) * NM
        self.flaps_at = np.array([between(12, 20), between(7, 10), between(4.8, 6.5)]) * NM
        self.gear_at = self.flaps_at[2] + (0.4 + 5 * between(0, 1) ** 2) * NM
        self.airbrake_excess = between(15, 40) * KT
        self.airbrake_height = np.where(chance(0.8), between(40, 150), 1) * FT

        # Most pilots take over on the final approach, and a few fly the whole arrival by hand.
        self.autopilot_off = np.where(chance(0.88), between(0.7, 8), between(8, 35)) * NM
        soon_after = self.autopilot_off - between(0, 0.3) * NM
        self.autothrottle_off = np.where(chance(0.7), soon_after, between(0.3, 14) * NM)
        self.director_off = np.where(chance(0.1), between(0.1, 0.6) * NM, -np.inf)
        self.roughness = between(0.6, 1.4)

        cloud_base = np.where(chance(0.4), between(100, 1800), -1.0)
        icy = (weather.warmth < 0) & chance(0.6)
        self.icing = np.array([cloud_base, icy * (cloud_base + between(800, 3000)) - 1])

        self.flare_sink = between(0.3, 0.8)
        self.retard_height = between(10, 25) * FT
        self.braking_delay = between(2, 5)
        self.braking = between(1.0, 1.9)
