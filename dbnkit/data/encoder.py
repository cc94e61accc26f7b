"""From recordings to a model's variables: standardised sensors, and switches as one mode."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dbnkit.data import limits
from dbnkit.data.parsing.tokens import State, canonical, rank
from dbnkit.data.recordings import Recordings, require_channels
from dbnkit.data.sequences import Sequences, as_numpy, shortlist
from dbnkit.errors import DataError, DbnkitWarning

Combination = tuple[State | None, ...]

_UNSEEN_SHOWN = 5


class Encoder:
    """Standardises sensors and numbers the combinations of switches. Made by `Encoder.fit`.

    A missing switch keeps its last state. Until its first value it has the state in which most
    training recordings start, so a step's encoding never depends on later steps.

    Attributes:
        sensors: The names of the `D` sensors.
        switches: The names of the switches.
        centre: `[D]`, each sensor's mean.
        scale: `[D]`, each sensor's standard deviation, or 1 if it is constant.
        combinations: The switch states of each mode that was seen in training, sorted.
        initial: The state that each switch has until its first value.
    """

    def __init__(
        self,
        sensors: Iterable[str],
        switches: Iterable[str],
        centre: Any,
        scale: Any,
        combinations: Iterable[Iterable[State | None]],
        initial: Iterable[State | None],
    ) -> None:
        self.sensors = list(sensors)
        self.switches = list(switches)
        self.centre = np.array(centre, dtype=np.float64)
        self.scale = np.array(scale, dtype=np.float64)
        self.combinations = [tuple(states) for states in combinations]
        self.initial = tuple(initial)
        self._mode_of = {states: mode for mode, states in enumerate(self.combinations)}

    @classmethod
    def fit(cls, recordings: Recordings) -> Encoder:
        """Learn each sensor's centre and scale, and the switch combinations that occur."""
        if not isinstance(recordings, Recordings):
            raise DataError("An Encoder is fitted to Recordings. Make them with dbnkit.read.")
        if not any(recordings.lengths):
            raise DataError("There are no steps to learn from. Give at least one recording.")
        sensors, switches = recordings.sensors, recordings.switches
        centre, scale = _moments(recordings, sensors)
        initial = _usual_starts(recordings, switches)
        seen: set[Combination] = set()
        for recording in recordings if switches else ():
            seen.update(_runs(recording, switches, initial)[0])
            limits.check(
                len(seen),
                limits.MODES,
                f"or more combinations of the switches {shortlist(switches)}",
                "Name fewer switches, or make the busiest of them sensors.",
            )
        combinations = sorted(seen, key=lambda states: [rank(state) for state in states])
        return cls(sensors, switches, centre, scale, combinations, initial)

    @property
    def modes(self) -> int:
        """The number of modes. The last stands for every combination unseen in training."""
        return len(self.combinations) + 1

    def transform(self, recordings: Sequences) -> Sequences:
        """Encode recordings as `"sensors"`, `[T, D]` float64, and `"mode"`, `[T]` int64.

        Missing sensor values stay NaN. Without switches there is no `"mode"`, and without
        sensors no `"sensors"`. A state of a switch that training never saw raises a warning.
        """
        require_channels(recordings, [*self.sensors, *self.switches])
        encoded = []
        unseen: list[str] = []
        for id_, recording, _ in zip(recordings.ids, recordings, recordings.lengths, strict=True):
            variables = {}
            if self.sensors:
                variables["sensors"] = self._standardise(_matrix(recording, self.sensors, id_))
            if self.switches:
                combinations, lengths = _runs(recording, self.switches, self.initial)
                modes = np.array([self._mode(states) for states in combinations], dtype=np.int64)
                variables["mode"] = modes.repeat(lengths)
                if len(unseen) <= _UNSEEN_SHOWN and self.modes - 1 in modes:
                    unseen += [f"{id_}: {each}" for each in self._unseen(combinations, lengths)]
            encoded.append(variables)
        if unseen:
            more = " There are more such states." * (len(unseen) > _UNSEEN_SHOWN)
            warnings.warn(" ".join(unseen[:_UNSEEN_SHOWN]) + more, DbnkitWarning, stacklevel=2)
        return Sequences(encoded, recordings.ids)

    def stream(self) -> EncoderStream:
        """Start encoding one recording row by row, with the same values as `transform`."""
        return EncoderStream(self)

    def to_dict(self) -> dict[str, Any]:
        """The encoder as plain JSON values."""
        return {
            "sensors": list(self.sensors),
            "switches": list(self.switches),
            "centre": self.centre.tolist(),
            "scale": self.scale.tolist(),
            "combinations": [list(states) for states in self.combinations],
            "initial": list(self.initial),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Encoder:
        """The inverse of `to_dict`."""
        try:
            encoder = cls(**values)
        except (TypeError, ValueError, OverflowError) as error:
            raise DataError(f"The saved encoder is damaged ({error}). Fit it again.") from error
        widths = {len(states) for states in (*encoder.combinations, encoder.initial)}
        if not (
            all(isinstance(name, str) for name in encoder.sensors + encoder.switches)
            and all(isinstance(state, State | None) for state in encoder.initial)
            and encoder.centre.shape == encoder.scale.shape == (len(encoder.sensors),)
            and np.isfinite([encoder.centre, encoder.scale]).all()
            and (encoder.scale > 0).all()
            and widths == {len(encoder.switches)}
        ):
            raise DataError("The saved encoder is damaged: its parts disagree. Fit it again.")
        return encoder

    def __repr__(self) -> str:
        counts = f"{len(self.sensors)} sensors, {len(self.switches)} switches, {self.modes} modes"
        return f"<Encoder: {counts}>"

    def _standardise(self, values: np.ndarray) -> np.ndarray:
        # What lies a trillion deviations out is a recorder's fill value, not a reading.
        offsets = values - self.centre
        return np.where(abs(offsets) > 1e12 * self.scale, np.nan, offsets) / self.scale

    def _unseen(self, runs: Sequence[Combination], lengths: np.ndarray) -> Iterator[str]:
        """A sentence on each state in these runs that its switch never had in training."""
        for at, name in enumerate(self.switches):
            known = {None, *(states[at] for states in self.combinations)}
            own = np.array([states[at] for states in runs], dtype=object)
            for state in (state for state in dict.fromkeys(own) if state not in known):
                edges = np.diff((own == state).repeat(lengths), prepend=False, append=False)
                start, stop, *later = np.flatnonzero(edges).tolist()
                yield (
                    f"{name!r} was {state!r} in steps {start} to {stop - 1}"
                    f"{' and later' * bool(later)}, which training never saw."
                )

    def _mode(self, states: Combination) -> int:
        return self._mode_of.get(states, self.modes - 1)


class EncoderStream:
    """Encodes the rows of one recording as they arrive. Made by `Encoder.stream`.

    Attributes:
        states: The last state seen of each switch.
    """

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self.states = encoder.initial

    def __repr__(self) -> str:
        return f"EncoderStream({self._encoder!r})"

    def update(self, row: Mapping[str, Any]) -> dict[str, Any]:
        """Encode `{channel: value}` as `"sensors"`, `[D]` float64, and `"mode"`, an int."""
        encoder = self._encoder
        if absent := [name for name in encoder.sensors + encoder.switches if name not in row]:
            raise DataError(f"The row lacks the channel {shortlist(absent)}. Use None for missing.")
        step: dict[str, Any] = {}
        if encoder.sensors:
            values = _matrix({name: [row[name]] for name in encoder.sensors}, encoder.sensors, "")
            step["sensors"] = encoder._standardise(values[0])
        if encoder.switches:
            states = tuple(canonical(row[name]) for name in encoder.switches)
            self.states = _carry(states, self.states)
            step["mode"] = encoder._mode(self.states)
        return step


def _matrix(recording: Mapping[str, Any], sensors: Sequence[str], id_: str) -> np.ndarray:
    """A recording's sensors as `[T, D]`, with NaN for whatever is not finite."""
    matrix = np.empty((len(recording[sensors[0]]), len(sensors)))
    for column, name in enumerate(sensors):
        try:
            matrix[:, column] = as_numpy(recording[name])
        except (TypeError, ValueError) as error:
            place = f" of recording {id_!r}" if id_ else ""
            raise DataError(
                f"The sensor {name!r}{place} is not one number per step ({error}). "
                "If it holds states, make it a switch."
            ) from error
    matrix[np.isinf(matrix)] = np.nan
    return matrix


def _moments(recordings: Sequences, sensors: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's mean and standard deviation, merged recording by recording (Chan et al.)."""
    count, mean, squares = np.zeros((3, len(sensors)))
    for id_, recording in zip(recordings.ids, recordings, strict=True) if sensors else ():
        values = _matrix(recording, sensors, id_)
        missing = np.isnan(values)
        added = len(values) - missing.sum(axis=0)
        values[missing] = 0.0
        local = values.sum(axis=0) / np.maximum(added, 1)
        values -= local
        values[missing] = 0.0
        share = added / np.maximum(count + added, 1)
        squares += np.einsum("td,td->d", values, values) + (local - mean) ** 2 * count * share
        mean += (local - mean) * share
        count += added
    if empty := [name for name, seen in zip(sensors, count, strict=True) if not seen]:
        raise DataError(f"The sensor {shortlist(empty)} has no values at all. Leave it out.")
    scale = np.sqrt(squares / count)
    if huge := [name for name, size in zip(sensors, scale, strict=True) if not np.isfinite(size)]:
        raise DataError(
            f"The sensor {shortlist(huge)} has values too large to square. "
            "If they mark gaps, list them in the option missing."
        )
    rounding = 1e-11 * np.abs(mean)
    return mean, np.where(scale > rounding, scale, 1.0)


def _usual_starts(recordings: Sequences, switches: Sequence[str]) -> Combination:
    """The state in which most recordings first show each switch."""
    starts = {name: Counter[State]() for name in switches}
    for recording in recordings if switches else ():
        for name, counts in starts.items():
            states = map(canonical, as_numpy(recording[name]).flat)
            if (first := next((state for state in states if state is not None), None)) is not None:
                counts[first] += 1
    return tuple(
        min(counts, key=lambda state: (-counts[state], rank(state)), default=None)
        for counts in starts.values()
    )


def _runs(
    recording: Mapping[str, Any], switches: Sequence[str], initial: Combination
) -> tuple[list[Combination], np.ndarray]:
    """The switch states and the length of each stretch in which no switch changes."""
    columns = [as_numpy(recording[name]) for name in switches]
    changed = np.zeros(len(columns[0]), dtype=bool)
    changed[:1] = True
    for name, values in zip(switches, columns, strict=True):
        if values.ndim != 1:
            raise DataError(f"The switch {name!r} has shape {values.shape}. Give it shape [T].")
        differs = values[1:] != values[:-1]
        if values.dtype.kind == "f":
            differs &= ~np.isnan(values[1:])
        changed[1:] |= differs
    starts = np.flatnonzero(changed)

    combinations, states = [], initial
    for row in zip(*(_states(values[starts]) for values in columns), strict=True):
        states = _carry(row, states) if None in row else row
        combinations.append(states)
    return combinations, np.diff(starts, append=len(changed))


def _states(values: np.ndarray) -> list[State | None]:
    raw = values.tolist()
    if values.dtype.kind in "iu":
        return raw
    spelling = {value: canonical(value) for value in set(raw)}
    return [spelling[value] for value in raw]


def _carry(states: Combination, previous: Combination) -> Combination:
    return tuple(old if new is None else new for new, old in zip(states, previous, strict=True))
