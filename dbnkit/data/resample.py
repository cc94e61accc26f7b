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
from dbnkit.data.stepping import keeps_rate
from dbnkit.errors import DataError, DbnkitError

_CLASHING_SHARE = 0.2
_CLASHING_ROWS = 60
_FILL_VALUES = (-99_999, -32_768, -9_999, -7_999, -6_999, -999, 9_999, 32_767, 65_535, 99_999)


class Recording(NamedTuple):
    """`[T]` arrays by channel, the `[T]` seconds of their steps, and the units that are known."""

    channels: dict[str, np.ndarray]
    times: np.ndarray
    units: dict[str, str]


def resample(raw: RawSeries, options: ReadOptions) -> Recording:
    """A raw series' sensors and switches on the grid, cut to the window."""
    sensors, switches = options.sensors or (), options.switches or ()
    columns = _columns(raw, options)
    recorder = RECORDERS[options.recorder or TABLE.name]
    if recorder is TABLE and raw.recorder.repairs:
        raw.notices.append(
            f"This is a {raw.recorder.name} file, but was read as a plain table: "
            "its known faults stay in."
        )
    grid = _grid(raw, [columns[name] for name in sensors], options)
    kept = _window(raw, grid, options)
    if kept.stop - kept.start < 2:
        raise DataError(
            "There are fewer than two steps. Give each step a row, or raise the option rate."
        )

    channels = {}
    for name in sensors:
        at, values = raw.sensor(columns[name], repair_of(name, options))
        _note_fill_values(raw, name, values)
        if period := period_of(name, options):
            values = unwrap(values, period, int(np.searchsorted(grid.steps[at], kept.start)))
        channels[name] = _cut(grid.sensor(Samples(at, values)), kept)
    empty = [name for name in sensors if np.isnan(channels[name]).all()]
    if empty and len(empty) == len(sensors):
        raise DataError("No sensor has any value. Check the export, or leave it out.")
    if empty:
        raw.notices.append(f"There are no values of {shortlist(empty)}.")
    for name in switches:
        channels[name] = _cut(grid.switch(raw.switch(columns[name])), kept)

    usual = recorder.sensors or {}
    units = {name: usual.get(name) or raw.table.units.get(columns[name]) for name in sensors}
    known = {name: unit for name, unit in units.items() if unit}
    return Recording(channels, _cut(grid.times, kept), known)


def repair_of(sensor: str, options: ReadOptions) -> Repair | None:
    """What the options' recorder needs done to this sensor's samples."""
    repairs = RECORDERS[options.recorder or TABLE.name].repairs
    return next((repair for name, repair in repairs.items() if fold(name) == fold(sensor)), None)


def _columns(raw: RawSeries, options: ReadOptions) -> dict[str, str]:
    """The table's spelling of each channel. All that is wrong with them is raised at once."""
    names = (*(options.sensors or ()), *(options.switches or ()))
    columns = {name: found for name in names if (found := raw.table.find(name))}
    faults: list[DbnkitError] = []
    if absent := [name for name in names if name not in columns]:
        cure = "Add the channel, or fit without it."
        if not columns and raw.recorder.name not in (options.recorder, TABLE.name):
            cure = f"Its recorder is {raw.recorder.name}, not {options.recorder}: read it apart."
        elif not columns and not options.join:
            cure = "If it is one part of a recording in several files, set the option join."
        has = shortlist(raw.table.names)
        faults.append(
            DataError(f"It lacks the channel {shortlist(absent)}; its columns are {has}. {cure}")
        )
    for name, column in columns.items():
        try:
            raw.sensor(column) if name in (options.sensors or ()) else raw.switch(column)
        except DbnkitError as error:
            faults.append(error)
    raw.raise_faults(*faults)
    return columns


def _cut(values: np.ndarray, kept: slice) -> np.ndarray:
    """Some of the steps, without keeping the others in memory."""
    return values if kept == slice(0, len(values)) else values[kept].copy()


def _note_fill_values(raw: RawSeries, name: str, values: np.ndarray) -> None:
    """Point out an extreme that is a common mark for a lost sample, and far from the readings."""
    for fill in {values.min(initial=0), values.max(initial=0)}.intersection(_FILL_VALUES):
        others = values[values != fill]
        if len(others) and np.abs(others - fill).min() > 2 * np.ptp(others):
            raw.note(
                f"{name!r} reads {fill:.0f} in places. If that marks a lost sample, list it in the "
                "option missing."
            )


def _grid(raw: RawSeries, sensors: list[str], options: ReadOptions) -> Grid:
    if not len(raw.rows):
        raise DataError(
            f"No row has a time in {shortlist(raw.clock)}. Name another column in the option time."
        )
    rate = options.rate or 1.0
    if raw.seconds is None:
        if options.time is None:
            raw.notices.append("There is no time column, so each row is one step.")
        return Grid(np.arange(len(raw.rows)) / rate, options)

    _check_repeats(raw, raw.seconds, sensors, options)
    grid = Grid(raw.seconds, options, own_times=bool(raw.table.times))
    if not keeps_rate(grid.pace) and raw.recorder.rate != rate and not raw.table.times:
        sparse = bool(grid.pace > 1) and not options.hold
        raw.notices.append(
            f"Rows at {grid.spacing.rate:.4g} Hz were brought to {rate:.4g} Hz."
            + " The steps between them count as missing." * sparse
        )
    if grid.longest_gap >= max(2 * grid.pace, 2):
        fate = "was shortened to" if grid.longest_gap > options.max_gap else "was kept as"
        raw.notices.append(
            f"The longest gap, of {grid.longest_gap / rate:,.6g} s, {fate} "
            f"{min(grid.longest_gap, options.max_gap):,.0f} missing steps."
        )
    return grid


def _check_repeats(
    raw: RawSeries, seconds: np.ndarray, sensors: list[str], options: ReadOptions
) -> None:
    """Say so if times repeat, and refuse to merge what may be several sequences."""
    if not raw.in_order:
        raw.notices.append("The rows were sorted by time.")
    repeats = np.count_nonzero(np.diff(seconds) == 0)
    if not repeats:
        return
    raw.notices.append(f"Rows that repeat a time were merged: {repeats:,}.")
    for at, values in map(raw.sensor, sensors):
        clashes = (np.diff(seconds[at]) == 0) & (np.diff(values) != 0)
        if np.count_nonzero(clashes) <= np.clip(_CLASHING_SHARE * len(at), 2, _CLASHING_ROWS):
            continue
        if key := _interleaving_key(raw, seconds, options):
            raise DataError(
                f"Each time comes once for each value of {key!r}, so this may be a table of "
                f"several sequences. Set the option id to {key!r}, or exclude that column. If it "
                "names the channel that a row holds, set the option tags."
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
