"""Sequences of sensors and switches, with the story of how they were read."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dbnkit.data.options import ReadOptions
from dbnkit.data.sequences import Sequences, shortlist
from dbnkit.errors import DataError


class Skipped(NamedTuple):
    """A file, or one sequence of a long table, that could not be used."""

    id: str
    path: str
    reason: str


class Recordings(Sequences):
    """Recordings on a regular time grid, each with one `[T]` array per channel.

    As they come from `read`, sensors are float64 in the recorder's units, with NaN for missing.
    A switch is float64 too if all its states are numbers, on and off being 1 and 0. Otherwise it
    is an object array with words in lower case, and None for missing.

    Attributes:
        sensors: The continuous channels. By default, every array that is not a switch.
        switches: The discrete channels.
        units: The unit of each channel that has one.
        times: For each recording, `[T]` seconds since its start. Without a clock, the step number.
        options: The options with which `read` treats new files in the same way.
        skipped: What could not be used, and why.
        notices: What was inferred, repaired or passed over, in sentences.
    """

    def __init__(
        self,
        sequences: Iterable[Mapping[str, Any]],
        ids: Iterable[str] | None = None,
        *,
        sensors: Iterable[str] | None = None,
        switches: Iterable[str] = (),
        units: Mapping[str, str] | None = None,
        times: Iterable[Any] | None = None,
        options: ReadOptions | None = None,
        skipped: Iterable[Skipped] = (),
        notices: Iterable[str] = (),
    ) -> None:
        super().__init__(sequences, ids)
        self.switches = list(switches)
        if sensors is None:
            sensors = (name for name in self.names if name not in self.switches)
        self.sensors = list(sensors)
        require_channels(self, [*self.sensors, *self.switches])
        self.units = dict(units or {})
        self.skipped = list(skipped)
        self.notices = list(notices)
        as_given = ReadOptions(recorder="table", window="whole", angles=(), radians=())
        self.options = self._with_roles(options or as_given)

        lengths = self.lengths
        if times is None:
            times = (np.arange(length) / (self.options.rate or 1.0) for length in lengths)
        self.times = [np.asarray(seconds, dtype=np.float64) for seconds in times]
        if [len(seconds) for seconds in self.times] != lengths:
            raise DataError("The times do not fit the recordings. Give one time for each step.")

    def _with_roles(self, options: ReadOptions) -> ReadOptions:
        return dataclasses.replace(
            options, sensors=tuple(self.sensors), switches=tuple(self.switches)
        )

    def _contents(self) -> str:
        skipped = f"; {len(self.skipped):,} skipped" if self.skipped else ""
        return f"{len(self.sensors)} sensors, {len(self.switches)} switches{skipped}"

    def _keys(self, position: int, length: int) -> dict[str, Any]:
        keys = super()._keys(position, length)
        return keys if "time" in self[position] else {**keys, "time": self.times[position]}

    def _part(self, positions: Sequence[int], names: Sequence[str]) -> Self:
        part = super()._part(positions, names)
        part.sensors = [name for name in self.sensors if name in names]
        part.switches = [name for name in self.switches if name in names]
        part.units = {name: unit for name, unit in self.units.items() if name in names}
        part.times = [self.times[position] for position in positions]
        part.options = part._with_roles(self.options)
        return part


def has_clock(recordings: Recordings, times: np.ndarray) -> bool:
    """Whether the `times` of one of them are seconds, and not just the numbers of its steps."""
    return bool(recordings.options.rate) or not np.array_equal(times, np.arange(len(times)))


def require_channels(recordings: Sequences, channels: Sequence[str]) -> None:
    """Refuse recordings of which one lacks a channel."""
    for id_, recording in zip(recordings.ids, recordings._typical(), strict=False):
        if absent := [name for name in channels if name not in recording]:
            raise DataError(
                f"Recording {id_!r} lacks the channel {shortlist(absent)}. "
                "Add it, or fit a model without it."
            )
