"""Synthetic fleets with injected anomalies, after the study of Melnyk et al. (2016).

The generator is plain NumPy, and shares no code with dbnkit. As in the paper there are 5 switches,
3 phases and 4 sensors. As in the authors' demo, mean durations are uniform up to a third of the
flight, a tenth of the changes of mode are possible, and the VAR matrices are symmetric and stable.

Neither says how strong the anomalies were. These strengths were fixed before any detector was run,
and so were the laws of the eigenvalues (uniform within 0.9) and of the tables (flat Dirichlet).

    mode    three flips of one switch, of 2 to 5 steps each, which leave the sensors as they were
    phase   three stretches of 20 steps, each inside a run, that follow another phase's VAR
    sensor  three single readings, each off by 5 deviations of the noise
    long    one sensor's noise is biased by 0.7 deviations for 60 steps

In a `hard` world the phases are more alike: every eigenvalue lies between 0.2 and 0.98. A stretch
of the phase kind may then also cross a change of mode.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

KINDS = ("mode", "phase", "sensor", "long")
SWITCHES, PHASES, SENSORS = 5, 3, 4
MODES = 2**SWITCHES

Flight = dict[str, np.ndarray]


@dataclass(frozen=True)
class Injection:
    """Steps `start:end` of a flight were changed. `channel` is the sensor, or the bit of the mode
    that is the switch, or None for a change of phase."""

    flight: int
    start: int
    end: int
    channel: int | None


@dataclass(frozen=True)
class Fleet:
    """Simulated flights, the normal ones first.

    Attributes:
        sequences: `{"mode": [T], "sensors": [T, 4]}` for each flight.
        labels: `[N]`, true for an anomalous flight.
        injected: What was done to those.
        world: The parameters. `world.draw` gives fresh flights.
    """

    sequences: list[Flight]
    labels: np.ndarray
    injected: list[Injection]
    world: World

    def columns(self) -> dict[str, Flight]:
        """The flights as a recorder would give them: a column for each sensor and each switch."""
        return {
            str(number): {f"sensor_{i}": column for i, column in enumerate(flight["sensors"].T)}
            | {f"switch_{i}": flight["mode"] >> i & 1 for i in range(SWITCHES)}
            for number, flight in enumerate(self.sequences)
        }


class World:
    """The random parameters of one SMS-VAR, for flights of `steps` steps."""

    def __init__(self, seed: int, steps: int = 200, hard: bool = False) -> None:
        rng, self.steps, self.hard = np.random.default_rng([seed, 0]), steps, hard
        self.mean_duration = rng.uniform(1, steps / 3, MODES)
        self.next_mode = np.zeros((MODES, MODES))
        for mode, row in enumerate(self.next_mode):
            possible = rng.choice(np.delete(np.arange(MODES), mode), MODES // 10, replace=False)
            row[possible] = rng.dirichlet(np.ones(len(possible)))
        self.next_phase = rng.dirichlet(np.ones(PHASES), (MODES, PHASES))
        axes = np.linalg.qr(rng.normal(size=(PHASES, SENSORS, SENSORS))).Q
        eigenvalues = rng.uniform(*(0.2, 0.98) if hard else (-0.9, 0.9), (PHASES, 1, SENSORS))
        self.dynamics = axes * eigenvalues @ axes.mT

    def draw(self, kind: str, seed: int, normal: int = 100, anomalous: int = 10) -> Fleet:
        """Flights that are independent of those of any other `seed`."""
        if kind not in KINDS:
            raise ValueError(f"There is no kind {kind!r}. Choose from {', '.join(KINDS)}.")
        rng = np.random.default_rng([seed, 1])
        labels = np.arange(normal + anomalous) >= normal
        flights = [self._flight(kind if label else None, rng) for label in labels]
        injected = [Injection(i, *each) for i, (_, done) in enumerate(flights) for each in done]
        return Fleet([flight for flight, _ in flights], labels, injected, self)

    def _flight(self, kind: str | None, rng: np.random.Generator) -> tuple[Flight, list[tuple]]:
        mode, phase = self._runs(rng)
        noise, glitches = rng.normal(size=(self.steps, SENSORS)), np.zeros((self.steps, SENSORS))
        done: list[tuple] = []
        if kind == "mode":
            switch = int(rng.integers(SWITCHES))
            for start in _apart(np.arange(1, self.steps - 5), 5, rng):
                done.append((start, end := start + int(rng.integers(2, 6)), switch))
                mode[start:end] ^= 1 << switch
        elif kind == "phase":
            run = np.cumsum(np.diff(mode, prepend=-1) != 0)
            starts = _apart(1 + np.flatnonzero((run[:-21] == run[21:]) | self.hard), 20, rng)
            if len(starts) < 3:  # its runs are too short
                return self._flight(kind, rng)
            for start in starts:
                done.append((start, start + 20, None))
                phase[start : start + 20] += rng.integers(1, PHASES)
            phase %= PHASES
        elif kind == "sensor":
            for start in _apart(np.arange(1, self.steps), 1, rng):
                done.append((start, start + 1, sensor := int(rng.integers(SENSORS))))
                glitches[start, sensor] = rng.choice([-5, 5])
        elif kind == "long":
            start, sensor = int(rng.integers(1, self.steps - 59)), int(rng.integers(SENSORS))
            done.append((start, start + 60, sensor))
            noise[start : start + 60, sensor] += rng.choice([-0.7, 0.7])
        sensors = noise
        for step in range(1, self.steps):
            sensors[step] += self.dynamics[phase[step]] @ sensors[step - 1]
        return {"mode": mode, "sensors": sensors + glitches}, done

    def _runs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The mode and the phase, `[T]` each."""
        states: list[tuple[int, int]] = []
        mode, phase = rng.integers(MODES), rng.integers(PHASES)
        while len(states) < self.steps:
            states += [(mode, phase)] * (1 + rng.poisson(self.mean_duration[mode] - 1))
            mode = rng.choice(MODES, p=self.next_mode[mode])
            phase = rng.choice(PHASES, p=self.next_phase[mode, phase])
        modes, phases = np.array(states[: self.steps], np.int64).T.copy()
        return modes, phases


def fleet(kind: str, seed: int, normal: int = 100, anomalous: int = 10, steps: int = 200) -> Fleet:
    """One run of the study. For one seed, every kind has the same world and normal flights."""
    return World(seed, steps).draw(kind, seed, normal, anomalous)


def _apart(candidates: np.ndarray, length: int, rng: np.random.Generator) -> list[int]:
    """Up to three random starts of stretches of this length that do not touch, in order."""
    starts: list[int] = []
    while len(starts) < 3 and len(candidates):
        starts.append(int(rng.choice(candidates)))
        candidates = candidates[abs(candidates - starts[-1]) > length]
    return sorted(starts)
