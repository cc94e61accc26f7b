"""Make one recording from one raw series: roles, grid, window and angles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dbnkit.data.angles import period_of, unwrap
from dbnkit.data.grid import Grid
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.table import as_text
from dbnkit.data.parsing.tokens import fold
from dbnkit.data.raw_series import RawSeries, Samples
from dbnkit.data.recorders import window
from dbnkit.data.recorders.catalogue import RECORDERS, TABLE
from dbnkit.data.recorders.repairs import Repair
from dbnkit.data.sequences import shortlist
from dbnkit.errors import DataError

_CLASHING_SHARE = 0.2
_CLASHING_ROWS = 60


class Recording(NamedTuple):
    """`[T]` arrays by channel, the `[T]` seconds of their steps, and the units that are known."""

    channels: dict[str, np.ndarray]
    times: np.ndarray
    units: dict[str, str]


def resample(raw: RawSeries, options: ReadOptions) -> Recording:
    """A raw series' sensors and switches on the grid, cut to the window."""
    sensors, switches = options.sensors or (), options.switches or ()
    columns = _columns(raw, (*sensors, *switches))
    recorder = RECORDERS[options.recorder or TABLE.name]
    if recorder is TABLE and raw.recorder.repairs:
        raw.notices.append(
            f"This is a {raw.recorder.name} file, but was read as a plain table: "
            "its known faults stay in."
        )
    samples = {name: raw.sensor(columns[name], repair_of(name, options)) for name in sensors}
    grid = _grid(raw, samples, options)
    kept = _window(raw, grid, options)
    if kept.stop - kept.start < 2:
        raise DataError(
            "There are fewer than two steps. Give each step a row, or raise the option rate."
        )

    channels = {}
    for name, (at, values) in samples.items():
        if period := period_of(name, options):
            values = unwrap(values, period, int(np.searchsorted(grid.steps[at], kept.start)))
        channels[name] = grid.sensor(Samples(at, values))[kept].copy()
    empty = [name for name in sensors if np.isnan(channels[name]).all()]
    if empty and len(empty) == len(sensors):
        raise DataError("No sensor has any value. Check the export, or leave it out.")
    if empty:
        raw.notices.append(f"There are no values of {shortlist(empty)}.")
    for name in switches:
        channels[name] = grid.switch(raw.switch(columns[name]))[kept].copy()

    usual = recorder.sensors or {}
    units = {name: usual.get(name) or raw.table.units.get(columns[name]) for name in sensors}
    known = {name: unit for name, unit in units.items() if unit}
    return Recording(channels, grid.times[kept].copy(), known)


def repair_of(sensor: str, options: ReadOptions) -> Repair | None:
    """What the options' recorder needs done to this sensor's samples."""
    repairs = RECORDERS[options.recorder or TABLE.name].repairs
    return next((repair for name, repair in repairs.items() if fold(name) == fold(sensor)), None)


def _columns(raw: RawSeries, names: tuple[str, ...]) -> dict[str, str]:
    columns = {name: found for name in names if (found := raw.table.find(name))}
    if absent := [name for name in names if name not in columns]:
        raise DataError(
            f"It lacks the channel {shortlist(absent)}; its columns are "
            f"{shortlist(raw.table.names)}. Add the channel, or fit without it."
        )
    return columns


def _grid(raw: RawSeries, sensors: dict[str, Samples], options: ReadOptions) -> Grid:
    if not len(raw.rows):
        raise DataError(
            f"No row has a time in {shortlist(raw.clock)}. Name another column in the option time."
        )
    rate = options.rate or 1.0
    channels = len(sensors) + len(options.switches or ())
    if raw.seconds is None:
        if options.time is None:
            raw.notices.append("There is no time column, so each row is one step.")
        return Grid(np.arange(len(raw.rows)) / rate, rate, options.max_gap, channels)

    _check_repeats(raw, raw.seconds, sensors, options)
    grid = Grid(raw.seconds, rate, options.max_gap, channels)
    pace = grid.spacing.seconds * rate
    if not 0.8 < pace < 1.25 and raw.recorder.rate != rate:
        raw.notices.append(f"Rows at {grid.spacing.rate:.4g} Hz were brought to {rate:.4g} Hz.")
    if grid.longest_gap >= max(2 * pace, 2):
        fate = "was shortened to" if grid.longest_gap > options.max_gap else "was kept as"
        raw.notices.append(
            f"The longest gap, of {grid.longest_gap / rate:,.6g} s, {fate} "
            f"{min(grid.longest_gap, options.max_gap):,.0f} missing steps."
        )
    return grid


def _check_repeats(
    raw: RawSeries, seconds: np.ndarray, sensors: dict[str, Samples], options: ReadOptions
) -> None:
    """Say so if times repeat, and refuse to merge what may be several sequences."""
    if not raw.in_order:
        raw.notices.append("The rows were sorted by time.")
    repeats = np.count_nonzero(np.diff(seconds) == 0)
    if not repeats:
        return
    raw.notices.append(f"Rows that repeat a time were merged: {repeats:,}.")
    for at, values in sensors.values():
        clashes = (np.diff(seconds[at]) == 0) & (np.diff(values) != 0)
        if np.count_nonzero(clashes) <= np.clip(_CLASHING_SHARE * len(at), 2, _CLASHING_ROWS):
            continue
        if key := _interleaving_key(raw, seconds, options):
            raise DataError(
                f"Each time comes once for each value of {key!r}, so this may be a table of "
                f"several sequences. Set the option id to {key!r}, or exclude that column."
            )
        if raw.in_order:  # The clock is merely coarser than the rows.
            return
        place = raw.table.place(raw.rows[at[clashes.argmax() + 1]])
        raise DataError(
            f"The time in {shortlist(raw.clock)} starts again, with other values, in {place}. "
            "If these are several sequences, set the option id; if it is no clock, set time."
        )


def _interleaving_key(raw: RawSeries, seconds: np.ndarray, options: ReadOptions) -> str | None:
    """A column of few values that tells apart all rows with the same time."""
    _, moments, crowds = np.unique(seconds, return_inverse=True, return_counts=True)
    ruled_out = set(map(raw.table.find, (*options.exclude, *raw.clock)))
    for name in (name for name in raw.table.distinct_names if name not in ruled_out):
        cells = as_text(raw.table.column(name).take(raw.rows)).fill_null("")
        codes = cells.dictionary_encode().indices.to_numpy()
        few = codes.max() < min(2 * crowds.max(), len(codes) / 2)
        if few and len(np.unique(moments * len(codes) + codes)) == len(codes):
            return name
    return None


def _window(raw: RawSeries, grid: Grid, options: ReadOptions) -> slice:
    if options.window == "whole":
        return slice(0, len(grid.times))

    def column(name: str | None) -> str:
        if not (found := raw.table.find(name or "")):
            raise DataError(
                f"It lacks the channel {name!r}, by which the {options.window} is found. "
                "Add it, or set the option window to 'whole'."
            )
        return found

    recorder = RECORDERS[options.recorder or TABLE.name]
    altitude = grid.sensor(raw.sensor(column(options.altitude)))
    if recorder.airborne is None:
        airborne = window.airborne_by_altitude(altitude)
    else:
        name = column(recorder.air_signal)
        is_sensor = recorder.air_signal in (recorder.sensors or {})
        signal = grid.sensor(raw.sensor(name)) if is_sensor else grid.switch(raw.switch(name))
        airborne = recorder.airborne(signal, altitude)

    flown = window.flight(airborne, options.rate or 1.0)
    if options.height is None:
        return flown
    descent, reached = window.approach(altitude, flown, options.height)
    if not reached:
        raw.notices.append(
            f"The flight stays below {options.height:,.0f}, so its approach starts from its top."
        )
    return descent
