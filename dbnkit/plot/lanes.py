"""The paper's picture of a flight: switches, phases and sensors on one time axis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dbnkit.data.sequences import as_numpy, shortlist
from dbnkit.errors import DataError
from dbnkit.plot import traces
from dbnkit.plot.arguments import require, runs, series, stretches
from dbnkit.plot.style import INK, MUTED, PLAIN, SHADE, axes

_ROW, _TRACE, _GAP = 0.17, 0.62, 0.12  # inches, in a figure of the default size


def flight(
    recording: Mapping[str, Any],
    *,
    switches: Sequence[str] = (),
    sensors: Sequence[str] = (),
    phases: Any = None,
    scores: Any = None,
    threshold: float | None = None,
    events: Iterable[Any] = (),
    ax: Axes | None = None,
) -> Axes:
    """One recording in lanes: its switches, its phases, its sensors and its anomaly score.

    The lanes are `ax.child_axes`, from the top, and share the time axis of `ax`.

    Args:
        recording: `{channel: [T]}`, such as `recordings[i]`.
        switches: The discrete channels to show. One of 0s and 1s is dark where it is 1. Any
            other has its state written in each run that is long enough.
        sensors: The continuous channels to show.
        phases: `[T]` state numbers, as from `viterbi`, or `[T, states]` probabilities.
        scores: `[T]`, the per-step anomaly score.
        threshold: Drawn as a dashed line across the score.
        events: Stretches to tint: pairs `(start, end)`, or objects that have those two.
        ax: Where to draw.
    """
    require(recording, Mapping | pd.DataFrame, "one recording, as {channel: values}")
    states, readings = _channels(recording, switches, None), _channels(recording, sensors, float)
    beliefs = None if phases is None else _as_beliefs(phases)
    score = None if scores is None else series(scores, "`scores`")
    steps = _common_length({**states, **readings, "`phases`": beliefs, "`scores`": score})
    spans = stretches(events)
    heights = [
        *([_ROW * len(states)] if states else []),
        *([] if beliefs is None else [_ROW * min(max(beliefs.shape[1], 2), 12)]),
        *[_TRACE] * (len(readings) + (score is not None)),
    ]
    ax = axes(ax, 8, sum(heights) + _GAP * len(heights) + 0.55)
    lanes = iter(_stack(ax, heights))
    if states:
        _draw_switches(next(lanes), states)
    if beliefs is not None:
        traces.ribbons(next(lanes), beliefs, [f"phase {k}" for k in range(beliefs.shape[1])])
    for name, values in readings.items():
        lane = next(lanes)
        lane.plot(values, color=INK, linewidth=0.9)
        _name(lane, name)
    if score is not None:
        _name(traces.scores(score, threshold=threshold, ax=next(lanes)), "score")
    traces.tint(ax, spans)
    ax.set(xlim=(-0.5, steps - 0.5), xlabel="step", yticks=[])
    ax.spines["left"].set_visible(False)
    return ax


def _channels(recording: Any, names: Sequence[str], dtype: Any) -> dict[str, np.ndarray]:
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in recording]:
        raise DataError(f"The recording has no {shortlist(unknown)}, only {shortlist(recording)}.")
    return {name: series(recording[name], repr(name), dtype) for name in names}


def _as_beliefs(phases: Any) -> np.ndarray:
    if as_numpy(phases).ndim == 2:
        return as_numpy(phases)
    path = series(phases, "`phases`")
    return (path[:, None] == np.arange(np.nanmax(path, initial=0) + 1)).astype(float)


def _common_length(parts: dict[str, np.ndarray | None]) -> int:
    lengths = {name: len(values) for name, values in parts.items() if values is not None}
    if not lengths:
        raise DataError("There is nothing to draw. Name some `switches` or `sensors`.")
    if len(set(lengths.values())) > 1:
        raise DataError(f"The lanes differ in length: {lengths}. Take all from one recording.")
    return max(lengths.values())


def _stack(ax: Axes, heights: list[float]) -> list[Axes]:
    """Transparent axes inside `ax`, from the top down, with heights in these proportions."""
    top = total = sum(heights) + _GAP * (len(heights) - 0.5)
    lanes = []
    for height in heights:
        bounds = (0, (top - height) / total, 1, height / total)
        lane = ax.inset_axes(bounds, sharex=ax, facecolor="none")
        lane.spines[["top", "right", "bottom"]].set_visible(False)
        lane.xaxis.set_visible(False)
        lane.tick_params(labelsize=8, length=2)
        lanes.append(lane)
        top -= height + _GAP
    return lanes


def _name(lane: Axes, name: str) -> None:
    lane.set_ylabel(name, rotation=0, ha="right", va="center", fontsize=9, **PLAIN)
    lane.yaxis.set_major_locator(MaxNLocator(3))


def _draw_switches(lane: Axes, switches: dict[str, np.ndarray]) -> None:
    for row, values in enumerate(switches.values()):
        codes, states = pd.factorize(values)
        known = [(start, end) for start, end in runs(codes) if codes[start] >= 0]
        binary = set(states.tolist()) <= {0, 1}
        for start, end in known:
            state = values[start]
            if binary and not state:
                lane.hlines(row, start - 0.5, end - 0.5, color=MUTED, linewidth=0.6)
                continue
            face, edge = (MUTED, MUTED) if binary else (SHADE, INK)
            lane.barh(
                row, end - start, 0.76, left=start - 0.5, facecolor=face, edgecolor=edge, lw=0.5
            )
            text = f"{state:g}" if isinstance(state, float) else str(state)
            if not binary and (end - start) / len(values) > 0.012 * (len(text) + 1):
                middle = (start + end - 1) / 2
                lane.text(middle, row, text, size=7, ha="center", va="center_baseline", **PLAIN)
    lane.set_yticks(range(len(switches)), list(switches), **PLAIN)
    lane.set_ylim(len(switches) - 0.5, -0.5)
