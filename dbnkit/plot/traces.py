"""Results along the time axis of one sequence."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dbnkit.data.sequences import as_numpy
from dbnkit.errors import DataError
from dbnkit.network.values import missing_value
from dbnkit.network.variables import Continuous, Variable, state_values
from dbnkit.plot.arguments import channel_name, entry, position, require, series, stretches
from dbnkit.plot.style import BLUE, HIGHLIGHT, INK, PLAIN, RED, axes, legend, next_line
from dbnkit.runtime.results import Beliefs, Forecast

_MOST_RIBBONS, _RIBBON = 12, "#5ba3cf"


def posterior(
    beliefs: Beliefs,
    variable: str | Variable,
    sequence: int | str = 0,
    *,
    path: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One ribbon for each state, as thick as its probability. Many states become a heat map.
    A static variable has one bar for each state. A hidden continuous one has a line for the mean of
    each channel, in a band of two deviations either way.

    Args:
        beliefs: What `filter`, `smooth` or `predict` returned.
        variable: One of its variables.
        sequence: A position or an id.
        path: `[T]` states, or `[T, channels]`, to draw on top as a line, such as the truth or a
            Viterbi path.
        ax: Where to draw.
    """
    require(beliefs, Beliefs, "the result of `filter`, `smooth` or `predict`")
    variable, index = entry(beliefs, variable, sequence)
    probs = as_numpy(beliefs[variable][index])
    if isinstance(variable, Continuous):
        return _bands(variable, probs, as_numpy(beliefs.covariance(variable)[index]), path, ax)
    if variable.static:
        return _bars(variable, probs, ax)
    states = [] if path is None else _positions(variable, series(path, "`path`", None))
    if len(states) not in (0, len(probs)):
        raise DataError(f"`path` has {len(states)} steps, and the sequence has {len(probs)}.")
    ax = axes(ax, 7, 0.8 + 0.3 * min(variable.size, 8))
    ribbons(ax, probs, state_values(variable))
    if states:
        ax.plot(states, drawstyle="steps-mid", color=INK, linewidth=1)
    ax.set_xlabel("step")
    ax.set_ylabel(variable.name, **PLAIN)
    return ax


def scores(
    values: Any,
    *,
    threshold: float | None = None,
    events: Iterable[Any] = (),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The per-step anomaly score of one sequence. Call it again to add another.

    Args:
        values: `[T]`. An infinite score is marked at the top of the axes.
        threshold: Drawn as a dashed line.
        events: Stretches to tint: pairs `(start, end)`, or objects that have those two.
        label: Its name in the legend.
        ax: Where to draw.
    """
    trace, spans = series(values, "The score"), stretches(events)
    ax = axes(ax, 7, 2)
    style = next_line(ax)
    ax.plot(trace, linewidth=1.1, label=label, **style)
    if (infinite := np.flatnonzero(trace == np.inf)).size:
        top = ax.get_xaxis_transform()
        ax.plot(infinite, [0.96] * len(infinite), "^", color=style["color"], transform=top)
    if threshold is not None:
        ax.axhline(threshold, color=RED, linestyle="--", linewidth=1, label="threshold")
    tint(ax, spans)
    ax.set(xlabel="step", ylabel="score", xmargin=0)
    if label is not None:
        legend(ax)
    return ax


def forecast(
    result: Forecast,
    variable: str | Variable,
    sequence: int | str = 0,
    *,
    channel: int | str = 0,
    history: Any = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The mean and the central interval of one channel, or the ribbons of a discrete variable.

    Steps are counted from the last one that was seen, which is 0.

    Args:
        result: What `Model.forecast` returned.
        variable: One of its variables.
        sequence: A position or an id.
        channel: A position or a name.
        history: `[T, channels]` or `[T]`: the last readings, to draw before the forecast.
        level: The share of the simulated futures that the band holds.
        ax: Where to draw.
    """
    require(result, Forecast, "the result of `Model.forecast`")
    variable, index = entry(result, variable, sequence)
    expected = as_numpy(result[variable][index])
    if variable.static:
        raise DataError(f"{variable.name!r} is static, so it has no future to draw.")
    if not isinstance(variable, Continuous):
        ax = axes(ax, 7, 0.8 + 0.3 * min(variable.size, 8))
        ribbons(ax, expected, state_values(variable), first=1)
        name = variable.name
    else:
        column, ahead = position(variable, channel), np.arange(1, len(expected) + 1)
        low, high = as_numpy(result.interval(variable, level)[index])[..., column]
        ax = axes(ax, 7, 2.6)
        if history is not None:
            past = as_numpy(history)
            past = series(
                past[:, column] if past.shape[1:] == (variable.size,) else past, "`history`"
            )
            ax.plot(np.arange(1 - len(past), 1), past, color=INK, linewidth=1, label="seen")
        ax.plot(ahead, expected[:, column], "--", color=BLUE, label="mean")
        band = f"{100 * level:g}% interval"
        ax.fill_between(ahead, low, high, color=BLUE, alpha=0.22, linewidth=0, label=band)
        legend(ax, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        name = channel_name(variable, column)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="steps ahead", xmargin=0)
    ax.set_ylabel(name, **PLAIN)
    return ax


def _bands(
    variable: Continuous, mean: np.ndarray, covariance: np.ndarray, path: Any, ax: Axes | None
) -> Axes:
    reach, ax = 2 * np.sqrt(covariance.diagonal(0, -2, -1)), axes(ax, 7, 2.6)
    ax.set_ylabel(variable.name, **PLAIN)
    if variable.static:
        ax.errorbar(range(variable.size), mean, reach, fmt="o", color=BLUE)
        ax.set_xticks(range(variable.size), list(map(str, state_values(variable))), **PLAIN)
        return ax
    for channel, (middle, margin) in enumerate(zip(mean.T, reach.T, strict=True)):
        [line] = ax.plot(middle, label=channel_name(variable, channel), **next_line(ax))
        ends = middle - margin, middle + margin
        ax.fill_between(range(len(mean)), *ends, color=line.get_color(), alpha=0.22, linewidth=0)
    if path is not None:
        if (values := as_numpy(path)).size != mean.size or len(values) != len(mean):
            raise DataError(
                f"`path` has shape {list(values.shape)}; it must be {list(mean.shape)}."
            )
        ax.plot(values, color=INK, linewidth=0.7)
    if variable.size > 1:
        legend(ax, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    ax.set(xlabel="step", xmargin=0)
    return ax


def _bars(variable: Variable, probs: np.ndarray, ax: Axes | None) -> Axes:
    ax = axes(ax, 4, 0.8 + 0.3 * min(variable.size, 8))
    ax.barh(range(variable.size), probs, color=_RIBBON)
    _name_rows(ax, state_values(variable))
    ax.set(xlim=(0, 1), xlabel="probability")
    ax.set_ylabel(variable.name, **PLAIN)
    return ax


def _positions(variable: Variable, path: np.ndarray) -> list[float]:
    """The row of each state, and NaN where it is missing."""
    blanks = (None, missing_value(variable))
    return [np.nan if s != s or s in blanks else position(variable, s) for s in path.tolist()]


def ribbons(ax: Axes, probs: np.ndarray, states: Sequence[Any], first: int = 0) -> None:
    """Draw `[T, states]` of probabilities, from step `first` on."""
    edges = np.arange(len(probs) + 1) + first - 0.5
    if len(states) > _MOST_RIBBONS:
        extent = (edges[0], edges[-1], len(states) - 0.5, -0.5)
        ax.imshow(probs.T, cmap="Blues", vmin=0, aspect="auto", extent=extent, interpolation="none")
    else:
        for row, half in enumerate(0.44 * np.vstack([probs, probs[-1]]).T):
            ax.fill_between(edges, row - half, row + half, step="post", color=_RIBBON, lw=0)
    _name_rows(ax, states)
    ax.set_xlim(edges[0], edges[-1])


def _name_rows(ax: Axes, states: Sequence[Any]) -> None:
    shown = range(0, len(states), -(-len(states) // _MOST_RIBBONS))
    ax.set_yticks(shown, [str(states[row]) for row in shown], **PLAIN)
    ax.set_ylim(len(states) - 0.5, -0.5)


def tint(ax: Axes, spans: Iterable[tuple[int, int]]) -> None:
    """Mark steps `start:end` behind everything else."""
    for start, end in spans:
        ax.axvspan(start - 0.5, end - 0.5, color=HIGHLIGHT, zorder=0)
