"""Settle the options that were left open, from a sample of a fleet's recordings."""

from __future__ import annotations

import dataclasses
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from dbnkit.data.angles import DEGREES, RADIANS, infer_period
from dbnkit.data.joining import advise_joining
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.tokens import fold
from dbnkit.data.raw_series import RawSeries, Samples
from dbnkit.data.recorders.catalogue import RECORDERS, TABLE, Recorder
from dbnkit.data.recorders.window import APPROACH_HEIGHT
from dbnkit.data.roles import common, infer_roles
from dbnkit.data.sequences import shortlist
from dbnkit.data.spacing import Spacing, channel_spacing
from dbnkit.data.stepping import keeps_rate
from dbnkit.errors import DataError

_LISTED = 40
_BRIEF_STEPS = 20


def infer_options(
    sample: Sequence[RawSeries], options: ReadOptions, notices: list[str]
) -> ReadOptions:
    """The options with recorder, roles, angles, rate and window filled in."""
    count = Counter(raw.recorder.name for raw in sample)
    usual = max(count, key=lambda name: (count[name], name != TABLE.name))
    recorder = RECORDERS[options.recorder or usual]
    sample = [raw for raw in sample if raw.recorder is recorder] or sample
    if not options.resolved:
        unknown = [
            name for name in options.exclude if not any(raw.table.find(name) for raw in sample)
        ]
        if unknown:
            notices.append(f"There is no column {shortlist(unknown)} to exclude.")
        if clock := dict.fromkeys(name for raw in sample for name in raw.clock):
            notices.append(f"Time is read from {shortlist(clock)}.")
        if not options.join and (advice := advise_joining(sample)):
            notices.append(advice)
        options = _with_roles(sample, options, recorder, notices)
        options = _with_angles(sample, options, recorder, notices)
        options = _with_clock(sample, options)

    window = options.window or (recorder.window if options.height is None else "approach")
    altitude, height = options.altitude, options.height
    if window != "whole" and not (altitude := altitude or recorder.altitude):
        raise DataError(f"The window {window!r} needs the altitude. Set the option altitude.")
    if window == "approach" and height is None:
        height = APPROACH_HEIGHT
    rate = options.rate or _usual_rate(sample, options, recorder) or _rate(sample, options)
    return dataclasses.replace(
        options, recorder=recorder.name, rate=rate, window=window, height=height, altitude=altitude
    )


def _with_roles(
    sample: Sequence[RawSeries], options: ReadOptions, recorder: Recorder, notices: list[str]
) -> ReadOptions:
    given = {"sensors": options.sensors, "switches": options.switches}
    found: dict[str, list[str]] = {}
    exclude = options.exclude
    if recorder.sensors is not None:
        named = (*(options.sensors or ()), *(options.switches or ()), *exclude)
        taken = set(map(fold, named))
        for role, usual in {"sensors": recorder.sensors, "switches": recorder.switches}.items():
            if given[role] is None:
                wanted = [name for name in usual or () if fold(name) not in taken]
                found[role] = common(wanted, sample)
                if absent := [name for name in wanted if name not in found[role]]:
                    notices.append(f"Left out {shortlist(absent, _LISTED)}: not recorded.")
        if recorder.configurable and "sensors" in found:
            idle = [name for name in found["sensors"] if not _varies(name, sample)]
            if 0 < len(idle) < len(found["sensors"]):
                found["sensors"] = [name for name in found["sensors"] if name not in idle]
                notices.append(f"Left out {shortlist(idle, _LISTED)}: always the same.")
    elif None in given.values():
        roles = infer_roles(sample, options, recorder)
        inferred = {"sensors": roles.sensors, "switches": roles.switches}
        found = {role: names for role, names in inferred.items() if given[role] is None}
        exclude += tuple(roles.labels)
        notices += [
            f"Left out {shortlist(names, _LISTED)}: {reason}."
            for reason, names in roles.left_out.items()
        ]

    source = "inferred" if recorder.sensors is None else f"usual for {recorder.name}"
    for role, names in found.items():
        notices.append(f"{role.capitalize()} ({source}): {shortlist(names, _LISTED) or 'none'}.")
    settled = options.updated(**found, exclude=exclude)
    if not settled.sensors and not settled.switches:
        why = "".join(f"{notice} " for notice in notices if notice.startswith("Left out"))
        sample[0].raise_faults(
            DataError(
                f"No sensor or switch was found among {shortlist(sample[0].table.names)}. "
                f"{why}Name them in the options sensors and switches."
            )
        )
    return settled


def _with_angles(
    sample: Sequence[RawSeries], options: ReadOptions, recorder: Recorder, notices: list[str]
) -> ReadOptions:
    sensors = options.sensors or ()
    spelled = {fold(name): name for name in sensors}
    periods: dict[str, float | None] = {}
    for period, names in {DEGREES: options.angles, RADIANS: options.radians}.items():
        for name in names or ():
            if fold(name) not in spelled:
                raise DataError(f"The angle {name!r} is no sensor. They are {shortlist(sensors)}.")
            periods[spelled[fold(name)]] = period

    if options.angles is None and options.radians is None:
        for name in sensors:
            if recorder.angles is not None:
                periods[name] = DEGREES if fold(name) in map(fold, recorder.angles) else None
            elif series := [samples.values for raw in sample for samples in _sensors(raw, [name])]:
                periods[name] = infer_period(name, series)
        if unwrapped := [name for name in periods if periods[name]]:
            notices.append(f"Unwrapped as angles: {shortlist(unwrapped, _LISTED)}.")
    return options.updated(
        angles=[name for name in periods if periods[name] == DEGREES],
        radians=[name for name in periods if periods[name] == RADIANS],
    )


def _with_clock(sample: Sequence[RawSeries], options: ReadOptions) -> ReadOptions:
    """The commonest clock, and whether the rate that was asked for is above that of most rows."""
    (clock, unit), _ = Counter((raw.clock, raw.clock_unit) for raw in sample).most_common(1)[0]
    hold = options.hold
    if hold is None and options.rate:
        spacings = (Spacing.of(raw.seconds) for raw in sample if raw.seconds is not None)
        paces = [spacing.seconds * options.rate for spacing in spacings if spacing]
        pace = statistics.median_low(paces or [1])
        hold = bool(pace > 1 and not keeps_rate(pace))
    return dataclasses.replace(options, clock=clock, clock_unit=unit, hold=bool(hold))


def _varies(name: str, sample: Sequence[RawSeries]) -> bool:
    series = (values for raw in sample for _, values in _sensors(raw, [name]))
    return any(len(values) and np.ptp(values) for values in series)


def _usual_rate(
    sample: Sequence[RawSeries], options: ReadOptions, recorder: Recorder
) -> float | None:
    """The recorder's rate, or that of the fastest sensor if the logs would have hardly a step."""
    timed = [(raw, raw.seconds) for raw in sample if raw.seconds is not None and len(raw.rows)]
    longest = max((seconds[-1] for _, seconds in timed), default=0)
    if not recorder.configurable or longest * (recorder.rate or 0) >= _BRIEF_STEPS:
        return recorder.rate
    sensors = options.sensors or ()
    spacings = (Spacing.of(own[at]) for raw, own in timed for at, _ in _sensors(raw, sensors))
    return max((spacing.rate for spacing in spacings if spacing), default=recorder.rate)


def _rate(sample: Sequence[RawSeries], options: ReadOptions) -> float | None:
    """The rate of the median sensor in the median recording, or None without a clock."""
    spacings = []
    for raw in sample:
        if raw.seconds is None or (rows := Spacing.of(raw.seconds)) is None:
            continue
        sampled = _sensors(raw, options.sensors or ())
        own_times = bool(raw.table.times)
        channels = [channel_spacing(raw.seconds, at, rows, own_times) for at, _ in sampled]
        if channels or not options.sensors:
            spacings.append(statistics.median_high(channels or [rows]))
    return statistics.median_high(spacings).rate if spacings else None


def _sensors(raw: RawSeries, names: Sequence[str]) -> Iterator[Samples]:
    """The samples of those sensors that can be read. Faults are reported later."""
    for found in filter(None, map(raw.table.find, names)):
        try:
            yield raw.sensor(found)
        except DataError:
            continue
