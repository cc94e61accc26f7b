"""The air that each flight descends through."""

import numpy as np

from dbnkit.flights.simulator.airport import ELEVATION
from dbnkit.flights.simulator.units import DEG, FT, KT


class Drift:
    """Gauss-Markov noise of unit variance that forgets its past over `memory` seconds."""

    def __init__(self, shape: tuple[int, ...], memory: float, rng: np.random.Generator) -> None:
        self._memory = memory
        self._rng = rng
        self.value = rng.standard_normal(shape)

    def advance(self, dt: float) -> np.ndarray:
        """Move on by `dt` seconds, and return the new value."""
        kept = np.exp(-dt / self._memory)
        fresh = self._rng.standard_normal(self.value.shape)
        self.value = kept * self.value + np.sqrt(1 - kept**2) * fresh
        return self.value


class Weather:
    """Pressure, temperature, wind and turbulence for `n` flights. Every array is `[n]`."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self.runway_altitude = ELEVATION + rng.normal(0, 150 * FT, n)  # pressure altitude
        self.warmth = rng.uniform(-18, 15, n)  # kelvin above the standard atmosphere

        # The runway in use faces the wind, give or take a light tailwind.
        source = rng.normal(0, 50 * DEG, n)
        speed = np.minimum(8 * KT * rng.weibull(2, n), 20 * KT)
        speed = np.where(np.cos(source) < 0, np.minimum(speed, 5 * KT), speed)
        veer = rng.normal(25 * DEG, 30 * DEG, n)
        self.surface_wind = -speed * np.exp(1j * source)
        self._upper_wind = -(speed + rng.uniform(3, 25, n) * KT) * np.exp(1j * (source + veer))

        self._low_gusts = (0.3 + 0.1 * speed) * rng.uniform(0.6, 1.3, n)
        self._high_gusts = rng.uniform(0.08, 0.35, n)
        self._mixing_height = rng.uniform(500, 1300, n)
        self._eddies = Drift((3, n), memory=5.0, rng=rng)

    def air(self, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pressure and temperature at a height above the runway, relative to standard sea level."""
        standard = 1 - 2.2558e-5 * (self.runway_altitude + height)
        return standard**5.2559, standard + self.warmth / 288.15

    def steady_wind(self, height: np.ndarray) -> np.ndarray:
        """The complex velocity of the air without its gusts."""
        upper = height / (height + 500)
        return self.surface_wind + upper * (self._upper_wind - self.surface_wind)

    def gusts(self, height: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Move on by `dt` seconds, and return the horizontal (complex) and upward gusts."""
        along, across, up = self._eddies.advance(dt)
        mixed = 1 / (1 + (height / self._mixing_height) ** 4)
        strength = self._high_gusts + mixed * (self._low_gusts - self._high_gusts)
        return strength * (along + 1j * across), 0.7 * strength * up * height / (height + 30)
