"""The loops over time of Kim's filter and smoother, as plain Python for numba to compile.

Each `loop` takes `count` sequences, of which sequence s has the steps from `starts[s]` up to
`stops[s]`. With more than one regime, the filter calls the network's emitted discrete `step`.
"""

from __future__ import annotations

import functools
import inspect
from typing import Any, NamedTuple

from dbnkit.compiler.codegen import kalman_loops, kalman_means, numba_source, small_matrices
from dbnkit.compiler.codegen.numba_source import Kernel
from dbnkit.compiler.program import Program
from dbnkit.compiler.text import execute
from dbnkit.network.factors import Axes

_MARK = "# The text from here on is what numba compiles.\n"
_SHARED = "count, starts, stops, work, inputs, stages, states, offsets, transitions, beliefs"
_FILTERS = f"{_SHARED}, values, emissions, shares, evidence, prior"

_KALMAN_STEP = """\
is_new = t == starts[s] or not is_like_the_last(t, values, states)
            filter_step(
                before, prior, part(transitions, stages[t] * STAGE, STAGE), emissions, offsets,
                states[t], row(values, t, M), row(inputs, t, U), is_new,
                row(beliefs, t, K * NORMAL), row(shares, t, K), row(evidence, t, K * K), work,
            )"""

# Fills `beliefs`, `shares` and `evidence`, for one regime, and maybe the `maps` of the means.
FILTER = f"""\
def loop({_FILTERS}, nothing, maps, wants_maps):
    for s in range(count):
        before = nothing
        for t in range(starts[s], stops[s]):
            {_KALMAN_STEP}
            before = row(beliefs, t, NORMAL)
            if wants_maps:
                filter_map(
                    row(maps, t, FILTER_MAP),
                    row(transitions, stages[t] * S + states[t], TRANSITION),
                    row(emissions, states[t], EMISSION), row(values, t, M), work,
                )
"""

# The braces are filled in by `numba_source`, and the brackets here.
_SWITCHING_FILTER = f"""\
def loop({_FILTERS}, scratch, alphas, pairs, marginal, innovations<arrays>{{arrays}}):
    {{setup}}after = part(scratch, {{spare}}, {{outgoing}})
    for s in range(count):
        alpha = row(alphas, s, {{incoming}})
        for t in range(starts[s], stops[s]):
            before = row(beliefs, t - 1, K * NORMAL)<recurrences>
            step(alpha, after, scratch{{arguments}})  # the innovations are still log 1
            for entry in range(<entries>):
                prior[pairs[entry]] = marginal[t * <entries> + entry]
            {_KALMAN_STEP}
            for entry in range(<entries>):
                innovations[t * <entries> + entry] = evidence[t * K * K + pairs[entry]]
            step(alpha, after, scratch{{arguments}})
            rescale_logs(after, {{outgoing}})
            for i in range({{outgoing}}):
                alpha[i] = after[i]
"""

_RECURRENCE = """
            table, cases = row(table_{0}, t, {1}), row(cases_{0}, t, {1})
            recurrence(table, cases, {1}, logits_{0}, {2}, row(inputs, t, U), before, work)"""

# Turns filtered `beliefs` into smoothed ones, or into draws, and may fill `joints` and `maps`.
SMOOTHER = f"""\
def loop({_SHARED}, pairs, joints, wants_joints, noise, wants_draws, maps, wants_maps):
    for s in range(count):
        for t in range(stops[s] - 1, starts[s] - 1, -1):
            later = row(beliefs, t, K * NORMAL)
            if wants_draws:
                draw(later, row(noise, t, N), work)
            if t > starts[s]:
                smoother_step(
                    row(beliefs, t - 1, K * NORMAL), later, row(pairs, t, K * K),
                    part(transitions, stages[t] * STAGE, STAGE), offsets, states[t],
                    row(inputs, t, U), row(joints, t, K * JOINT), wants_joints, work,
                )
                if wants_maps:
                    transition = row(transitions, stages[t] * S + states[t], TRANSITION)
                    smoother_map(row(maps, t, SMOOTHER_MAP), transition, work)
"""

# These two take the sequences from `first` up to `last`, which are alike and have so many `steps`.
FILTER_MEANS = """\
def loop(first, last, steps, work, maps, inputs, values, means, evidence):
    for s in range(first, last, TILE):
        count = min(TILE, last - s)
        at, size = s * steps, count * steps
        filter_tile(
            count, steps, maps, part(inputs, at * U, size * U), part(values, at * M, size * M),
            part(means, at * N, size * N), part(evidence, at, size), work,
        )
"""

# Four sequences take turns, so that none waits for its own last result.
SMOOTH_MEANS = """\
def loop(first, last, steps, work, maps, inputs, filtered, means):
    for four in range(first, last, 4):
        for t in range(steps - 1, -1, -1):
            for s in range(four, min(four + 4, last)):
                at = s * steps + t
                if t == steps - 1:
                    for i in range(N):
                        means[at * N + i] = filtered[at * N + i]
                else:
                    G, u = row(maps, t + 1, SMOOTHER_MAP), row(inputs, at + 1, U)
                    smooth_mean(G, row(filtered, at, N), u, part(means, at * N, 2 * N))
"""

# Adds to the `grams` of some groups of cases, which recur in so many `copies`, a `period` apart.
PRODUCTS = """\
def loop(groups, edges, cases, copies, period, stride, work, weights, inputs, means, values, origin,
         grams):
    for group in range(groups):
        gram = row(grams, group, JOINED * JOINED)
        for copy in range(copies):
            for first in range(edges[group], edges[group + 1], TILE):
                count = min(TILE, edges[group + 1] - first)
                add_products(
                    gram, part(cases, first, count), count, copy * period,
                    weights, inputs, means, stride, values, origin, work,
                )
"""


class Sizes(NamedTuple):
    """The constants of the loops, under the names that `kalman_loops.py` explains."""

    N: int
    M: int
    U: int
    K: int
    S: int
    DIAGONAL: bool
    ROUNDING: float
    AGREEMENT: float
    KNOWN: float


@functools.lru_cache(256)
def library(sizes: Sizes) -> tuple[str, int]:
    """The functions that the loops call, and how many numbers of `work` they need."""
    constants = "".join(f"{name} = {value!r}\n" for name, value in sizes._asdict().items())
    modules = small_matrices, kalman_loops, kalman_means
    parts = (inspect.getsource(module).partition(_MARK)[2] for module in modules)
    text = f"from math import pi, sqrt\n\n{constants}{''.join(parts)}\n\n"
    namespace: dict[str, Any] = execute(text, {"Array": None})
    return text, max(namespace["WORK"], namespace["TILES"])


def switching_filter(program: Program, axes: Axes, recurrent: list[tuple[int, int]]) -> Kernel:
    """`FILTER`, by turns with a steady program whose table of innovations has these `axes`.

    Each `recurrent` table is given by its entries and its classes. The loop takes three arrays for
    each, and after those the array `marginal` again and the program's tables.
    """
    function = program.forward_with(axes)
    arrays = (f", table_{i}, cases_{i}, logits_{i}" for i in range(len(recurrent)))
    lines = (_RECURRENCE.format(i, *sizes) for i, sizes in enumerate(recurrent))
    template = _SWITCHING_FILTER.replace("<arrays>", "".join(arrays))
    template = template.replace("<recurrences>", "".join(lines))
    template = template.replace("<entries>", str(function.entries(axes)))
    return numba_source.in_template(template, program, function, axes)
