"""What was understood of some recordings, as text for a terminal."""

from __future__ import annotations

import numpy as np

from dbnkit.data.angles import period_of
from dbnkit.data.options import ReadOptions
from dbnkit.data.parsing.tokens import State, canonical, rank
from dbnkit.data.recordings import Recordings
from dbnkit.data.sequences import as_numpy

_SHOWN = 8
_SKIPPED_SHOWN = 20


def describe(recordings: Recordings) -> str:
    """The recordings' number, rate and window, each column's role and gaps, and all notices."""
    options, lengths = recordings.options, recordings.lengths or [0]
    facts: list[tuple[str, ...]] = [
        ("Recordings", f"{len(recordings):,} read, {len(recordings.skipped):,} skipped"),
        ("Recorder", options.recorder or "table"),
        ("Rate", f"{options.rate:.6g} Hz" if options.rate else "one step to a row"),
        ("Window", _window(options)),
        ("Steps", f"{min(lengths):,} to {max(lengths):,} each, {sum(lengths):,} in all"),
    ]
    columns: list[tuple[str, ...]] = [("Column", "Role", "Unit", "Missing", "Values")]
    for name in (*recordings.sensors, *recordings.switches):
        arrays = [as_numpy(values) for values in recordings[name]]
        if name in recordings.switches:
            role, (missing, values) = "switch", _states(arrays)
        else:
            role = "sensor (angle)" if period_of(name, options) else "sensor"
            missing, values = _range(arrays)
        share = f"{missing / max(sum(lengths), 1):.1%}"
        columns.append((name, role, recordings.units.get(name, ""), share, values))

    skipped = [f"{each.id}: {each.reason}" for each in recordings.skipped[:_SKIPPED_SHOWN]]
    if len(recordings.skipped) > _SKIPPED_SHOWN:
        skipped.append(f"and {len(recordings.skipped) - _SKIPPED_SHOWN:,} more")
    sections = [_aligned(facts), _aligned(columns)]
    for title, lines in {"Skipped": skipped, "Notices": recordings.notices}.items():
        if lines:
            sections.append("\n".join([title, *(f"  {_visible(line)}" for line in lines)]))
    return "\n\n".join(sections)


def _window(options: ReadOptions) -> str:
    if options.window == "approach":
        return f"the last descent from {options.altitude} = {options.height:,.0f} to touchdown"
    return "take-off to touchdown" if options.window == "flight" else "the whole recording"


def _range(arrays: list[np.ndarray]) -> tuple[int, str]:
    missing, low, high = 0, np.inf, -np.inf
    for values in arrays:
        known = values[np.isfinite(values)].astype(np.float64)
        missing += len(values) - len(known)
        low, high = known.min(initial=low), known.max(initial=high)
    return missing, f"{low:.6g} to {high:.6g}" if low <= high else ""


def _states(arrays: list[np.ndarray]) -> tuple[int, str]:
    missing = 0
    states: set[State | None] = set()
    for values in arrays:
        present = values[np.not_equal(values, np.array(None)) & (values == values)]
        missing += len(values) - len(present)
        states.update(map(canonical, set(present.tolist())))
    shown = [str(state) for state in sorted(states - {None}, key=rank)]
    rest = f", … ({len(shown):,} states)" if len(shown) > _SHOWN else ""
    return missing, ", ".join(shown[:_SHOWN]) + rest


def _aligned(rows: list[tuple[str, ...]]) -> str:
    cells = [[_visible(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _visible(text: str) -> str:
    """Text from a file, with its control characters escaped so that a terminal shows them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
