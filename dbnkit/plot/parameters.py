"""What a CPD has learned."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.hold import Hold
from dbnkit.data.sequences import as_numpy
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import Ref, state_values
from dbnkit.plot.arguments import position, require, runs, series
from dbnkit.plot.style import INK, PLAIN, SHADE, axes, legend, next_line

_MOST_NUMBERS, _MOST_TICKS, _MOST_BARS, _LONGEST = 8, 12, 40, 2**17


def transitions(
    cpd: CPD, given: Mapping[str, Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """A transition matrix, with the last state down the side and the next along the bottom.

    Args:
        cpd: A `Categorical` that has its child's last value for a parent, or a `Hold` of one.
        given: A state for each other parent, such as `{"mode": 2}`. A lagged parent's key is
            written as it prints: `"mode[t-1]"`.
        ax: Where to draw.
    """
    table: Any = cpd.cpd if isinstance(cpd, Hold) else cpd
    require(table, Categorical, "a Categorical or a Hold of one, such as net['phase']")
    child = table.child
    if child.prev not in table.given:
        raise DeclarationError(f"{cpd!r} has no transitions: {child.prev!r} is not a parent.")
    chosen = _states(cpd, [ref for ref in table.given if ref != child.prev], given)
    probs = as_numpy(table.probs)[tuple(chosen.get(ref, slice(None)) for ref in table.given)]

    side = min(1.9 + 0.4 * child.size, 5)
    ax = axes(ax, side + 0.6 * (child.size > _MOST_NUMBERS), side)
    image = ax.imshow(probs, cmap="Blues", vmin=0, vmax=1, interpolation="none")
    if child.size > _MOST_NUMBERS:
        ax.figure.colorbar(image, ax.inset_axes((1.04, 0, 0.04, 1)), label="probability")
    else:
        for (row, column), p in np.ndenumerate(probs):
            text, ink = f"{p:.2f}" if p else "0", "white" if p > 0.6 else INK
            ax.text(column, row, text, color=ink, ha="center", va="center", fontsize="small")
    ticks = range(0, child.size, -(-child.size // _MOST_TICKS))
    names = [str(state_values(child)[tick]) for tick in ticks]
    crowded = len(names) * max(map(len, names)) > 24
    ax.set_xticks(ticks, names, rotation=90 * crowded, **PLAIN)
    ax.set_yticks(ticks, names, **PLAIN)
    ax.set_xlabel(repr(Ref(child)), **PLAIN)
    ax.set_ylabel(repr(child.prev), **PLAIN)
    ax.spines[:].set_visible(True)
    _title(ax, chosen)
    return ax


@torch.no_grad()
def durations(
    cpd: Countdown,
    given: Mapping[str, Any] | None = None,
    *,
    paths: Iterable[Any] = (),
    ax: Axes | None = None,
) -> Axes:
    """A law of run lengths, against a histogram. Call it again to add another law.

    Args:
        cpd: A `Countdown`, such as `net["duration"]`.
        given: A state for each of its discrete parents, such as `{"mode": 2}`. Covariates are taken
            at their training means.
        paths: `[T_i]` for each sequence: the values of its first parent, observed or decoded.
            The histogram counts their runs in the given state, or all of them if the law has no
            parent. Each sequence's last run is cut off, and is left out, as is a first one
            that was under way.
        ax: Where to draw.
    """
    require(cpd, Countdown, "a Countdown, such as net['duration']")
    chosen = _states(cpd, [ref for ref in cpd.given if not ref.continuous], given)
    state = np.ravel_multi_index(tuple(chosen.values()), cpd.parent_shape) if chosen else 0
    lengths = [length for path in paths for length in _run_lengths(path, chosen, cpd.under_way)]

    ax = axes(ax, 4.6, 2.8)
    grid = np.arange(1, max([_reach(cpd, int(state)), *lengths]) + 1)
    if lengths:
        width = -(-max(lengths) // min(_MOST_BARS, 5 + len(lengths) // 6))
        edges = np.arange(0.5, max(lengths) + width, width).tolist()
        label = f"{len(lengths):,} runs"
        ax.hist(lengths, edges, density=True, color=SHADE, edgecolor="white", label=label)
    probs = as_numpy(cpd.law_at().log_prob(np.full_like(grid, state), grid).exp())
    ax.plot(grid, probs, label=type(cpd.law).__name__, **next_line(ax))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="steps in a run", ylabel="probability")
    legend(ax)
    _title(ax, chosen)
    return ax


def _states(cpd: CPD, parents: list[Ref], given: Mapping[str, Any] | None) -> dict[Ref, int]:
    """The position of the state that the user chose for each of `parents`."""
    keys, given = {ref: _key(ref) for ref in parents}, {} if given is None else given
    if not isinstance(given, Mapping) or set(given) != set(keys.values()):
        example = {key: state_values(ref.variable)[0] for ref, key in keys.items()}
        cure = f"such as given={example}" if example else "so leave it out"
        raise DeclarationError(
            f"For {cpd!r}, `given` must choose the states of {list(keys.values())}, {cure}."
        )
    return {ref: position(ref.variable, given[key]) for ref, key in keys.items()}


def _key(ref: Ref) -> str:
    return repr(ref) if ref.lag else ref.variable.name


def _title(ax: Axes, chosen: dict[Ref, int]) -> None:
    parts = [f"{_key(ref)} = {state_values(ref.variable)[k]}" for ref, k in chosen.items()]
    if parts:
        ax.set_title(", ".join(parts), fontsize="medium", **PLAIN)


def _run_lengths(path: Any, chosen: dict[Ref, int], under_way: bool) -> list[int]:
    """The lengths of the whole runs in which the first parent has its chosen state."""
    values = series(path, "Each of `paths`", None)
    finished = runs(values)[int(under_way) : -1]
    if chosen:
        (variable, _), state = next(iter(chosen.items()))
        label = state_values(variable)[state]
        wanted = (label, state) if isinstance(label, str) else (label,)
        finished = [(start, end) for start, end in finished if values[start] in wanted]
    return [end - start for start, end in finished]


def _reach(cpd: Countdown, state: int) -> int:
    """About the length that only one run in a hundred gets to."""
    lengths = np.unique(np.geomspace(2, cpd.law.longest or _LONGEST, 120).astype(np.int64))
    for length in lengths:
        if cpd.law_at().log_survival(np.array([state]), np.array([length])).exp() < 0.01:
            break
    return int(length)
