"""Everything that the page draws for one of the top recordings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from dbnkit.anomaly import Assessment
from dbnkit.data.recordings import has_clock
from dbnkit.data.sequences import as_numpy
from dbnkit.report import findings, packing
from dbnkit.report.findings import Finding
from dbnkit.report.peers import Peers

MOST_SENSORS = 32
MOST_SWITCHES = 24
MOST_EVENTS = 8

_SHOWN_SENSORS = 4
_AFTERMATH = 5  # steps
_KNOTS = 300
_MOST_LEVELS = 20_000
_MOST_RUNS = 1000  # in one lane
_SWITCH_RUNS = 7200  # in all the switches' lanes together


def card(
    position: int,
    found: Assessment,
    peers: Peers,
    hidden: Mapping[str, np.ndarray],
    watched: Iterable[str],
    levels: int,
) -> dict[str, Any]:
    """The findings and the series of the recording at `position`.

    Args:
        hidden: The `[T]` Viterbi path of each hidden variable.
        watched: The sensors that the score depends on.
        levels: How many values its curves may hold between them.
    """
    fleet, encoder = peers.fleet, peers.encoder
    recording, times = fleet[position], found.times[position]
    sensors = {name: _finite(recording[name]) for name in encoder.sensors}
    switches = {name: as_numpy(recording[name]) for name in encoder.switches}
    scale = dict(zip(encoder.sensors, encoder.scale, strict=True))

    each = max(levels // (min(len(sensors), MOST_SENSORS) + 1), 100)
    knots = np.linspace(0, len(times) - 1, min(len(times), _KNOTS, each // 10))
    points = min(each - 3 * len(knots), _MOST_LEVELS)
    bands = dict(zip(sensors, peers.band(position, knots).swapaxes(0, 1), strict=True))
    departures = _departures(sensors, bands, knots, scale, fleet.units)

    events = [event for event in found.events if event.id == found.ids[position]]
    events.sort(key=lambda event: -event.score)
    told = [findings.of_event(event, fleet.units) for event in events[:MOST_EVENTS]]
    if not events:
        if found.steps is not None and len(times) > 1:
            peak = 1 + int(found.steps[position][1:].argmax())
            seen = {name: sensors[name] for name in watched}
            told.append(findings.at_peak(peak, seen, switches, scale, fleet.units))
        told += departures[:1]
        if rare := findings.rare_state(switches, knots, peers.agreement(position, knots)):
            told.append(rare)

    named = _by_responsibility(told)
    # The first sensor is there for orientation: in flight data it is usually the altitude.
    shown = [*encoder.sensors[:1], *[name for name in named if name in sensors][:_SHOWN_SENSORS]]
    stirred = _stirred(sensors, scale, told[0]) if events else []
    order = list(
        dict.fromkeys([*shown, *named, *stirred, *_by_responsibility(departures), *sensors])
    )
    shown += [name for name in order if name in sensors][:3]
    kept = set(sorted(switches, key=lambda name: name not in named)[:MOST_SWITCHES])
    return {
        "id": found.ids[position],
        "length": len(times),
        "clock": packing.clock(times, _MOST_RUNS) if has_clock(fleet, times) else None,
        "findings": [asdict(each) for each in told],
        "events": len(events),
        "score": None if found.steps is None else packing.curve(found.steps[position], points),
        "hidden": [
            {"name": name, **packing.runs(path, _MOST_RUNS)} for name, path in hidden.items()
        ],
        "switches": [
            {"name": name, **packing.runs(states, min(_SWITCH_RUNS // len(kept), _MOST_RUNS))}
            for name, states in switches.items()
            if name in kept
        ],
        "sensors": [
            {
                "name": name,
                "unit": fleet.units.get(name, ""),
                "shown": name in shown,
                "values": packing.curve(sensors[name], points),
                "band": [packing.curve(edge, len(knots)) for edge in bands[name]],
            }
            for name in [name for name in order if name in sensors][:MOST_SENSORS]
        ],
    }


def _departures(
    sensors: Mapping[str, np.ndarray],
    bands: Mapping[str, np.ndarray],
    knots: np.ndarray,
    scale: Mapping[str, float],
    units: Mapping[str, str],
) -> list[Finding]:
    """Each sensor's greatest departure from its `[3, K]` band, the greatest first."""
    found = []
    for name, values in sensors.items():
        band = np.array([np.interp(np.arange(len(values)), knots, edge) for edge in bands[name]])
        if departure := findings.outside_band(name, values, band, scale[name], units.get(name)):
            found.append(departure)
    return [finding for _, finding in sorted(found, key=lambda each: -each[0])]


def _stirred(
    sensors: Mapping[str, np.ndarray], scale: Mapping[str, float], finding: Finding
) -> list[str]:
    """The two sensors that swing most in a finding and just after it: what a switch set off."""

    def swing(name: str) -> float:
        values = sensors[name][max(finding.start - 1, 0) : finding.end + _AFTERMATH]
        return float(np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) / scale[name])

    return sorted(sensors, key=swing, reverse=True)[:2]


def _by_responsibility(told: list[Finding]) -> list[str]:
    """Every finding's first channel, then every finding's second, and so on."""
    placed = [pair for finding in told for pair in enumerate(finding.channels)]
    return list(dict.fromkeys(name for _, name in sorted(placed, key=lambda pair: pair[0])))


def _finite(values: Any) -> np.ndarray:
    readings = as_numpy(values).astype(np.float64)
    return np.where(np.isinf(readings), np.nan, readings)
