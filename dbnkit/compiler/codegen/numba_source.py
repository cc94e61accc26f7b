"""Whole loops over time, as plain Python for numba to compile.

Each kernel takes the `count` sequences listed in `sequences`. Sequence s has the rows from
`offsets[s]` up to `offsets[s + 1]`, and comes to them with the alpha in row s of `first`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from dbnkit.compiler.codegen.nests import LOGS, MAXIMA, PLAIN, Arithmetic, Nests
from dbnkit.compiler.operations import Function
from dbnkit.compiler.program import Program, Query
from dbnkit.compiler.text import heading, indent, join
from dbnkit.network.factors import Table

PREAMBLE = """\
# Emitted by dbnkit, for numba. Each `loop` runs over time, and calls the `step` above it.
# Arrays are flat, and `row(array, t, n)` is the t-th stretch of n numbers in one.
# x[t] is the interface after step t, and e[t] is the data of that step.
from dbnkit.compiler.codegen.arithmetic import *
"""

# The time to compile a function grows far faster than its length, so a long step is cut up.
STAGE_LINES = 80

_FORWARD = """\
def loop(count, sequences, scratch, offsets, first, alphas, scales{arrays}):
    {setup}for n in range(count):
        s = sequences[n]
        alpha = row(first, s, {incoming})
        for t in range(offsets[s], offsets[s + 1]):
            after = row(alphas, t, {outgoing})
            step(alpha, after, scratch{arguments})
            scales[t] = rescale_{name}(after, {outgoing})
            alpha = after
"""

_FORWARD_PLAIN = """\
def loop(count, sequences, scratch, offsets, first, alphas, scales{arrays}):
    {setup}lost = part(scratch, {spare}, {outgoing})
    lost_before = part(scratch, {spare} + {outgoing}, {outgoing})
    for n in range(count):
        s = sequences[n]
        alpha = row(first, s, {incoming})
        _, doubt = rescale_plain(alpha, lost, 0.0, {incoming})
        for t in range(offsets[s], offsets[s + 1]):
            after = row(alphas, t, {outgoing})
            step(alpha, after, scratch{arguments})
            if doubt > 0.0:
                lost, lost_before = lost_before, lost
                step(lost_before, lost, scratch{arguments})
            scales[t], doubt = rescale_plain(after, lost, doubt, {outgoing})
            if not doubt < TOLERATED:
                scales[offsets[s]] = -1.0  # this sequence needs logs
                break
            alpha = after
"""

_BACKWARD = """\
def loop(count, sequences, scratch, offsets, first, alphas, scales, betas{arrays}):
    {setup}later = part(scratch, {spare}, {outgoing})
    gamma = part(scratch, {spare} + {outgoing}, {outgoing})
    for n in range(count):
        s = sequences[n]
        beta = row(betas, s, {widest})
        for t in range(offsets[s + 1] - 1, offsets[s] - 1, -1):
            combine_{name}(row(alphas, t, {outgoing}), beta, scales[t], later, gamma, {outgoing})
            alpha = row(alphas, t - 1, {outgoing}) if t > offsets[s] else row(first, s, {incoming})
            step(alpha, later, gamma, beta, scratch{arguments})
"""

_BACKTRACK = """\
def loop(count, sequences, scratch, offsets, alphas, messages, order, uniforms, path{arrays}):
    {setup}for n in range(count):
        s = sequences[n]
        message = row(messages, s, {widest})
        for t in range(offsets[s + 1] - 1, offsets[s] - 1, -1):
            state = choose_{name}(row(alphas, t, {outgoing}), message, order, {uniform}{outgoing})
            path[t] = state
            step(message, scratch{arguments})
"""


class Kernel(NamedTuple):
    """Source that defines `loop`, and how many numbers of `scratch` each call of that needs.

    After its own arguments, `loop` takes any outputs, then the program's tables, and then the
    list of non-zero entries of each sparse one: their number, followed by their indices.
    """

    source: str
    scratch: int


_KERNELS: WeakKeyDictionary[Function, dict[tuple, Kernel]] = WeakKeyDictionary()


def forward(program: Program, arithmetic: Arithmetic, sparse: tuple[Table, ...] = ()) -> Kernel:
    """Fills the rows of `alphas`, each rescaled, and `scales`."""
    template = _FORWARD_PLAIN if arithmetic is PLAIN else _FORWARD
    return _kernel(template, program, program.forward, arithmetic, sparse, "after")


def backward(
    program: Program,
    queries: Sequence[Query],
    arithmetic: Arithmetic,
    sparse: tuple[Table, ...] = (),
) -> Kernel:
    """Takes each sequence's row of `betas` from its end to its start, and fills an output for
    each query: a row for each row, or for a shared table one for each sequence."""
    function = program.posteriors(queries, recur=True)
    return _kernel(_BACKWARD, program, function, arithmetic, sparse, "earlier", *queries)


def backtrack(program: Program, arithmetic: Arithmetic, sparse: tuple[Table, ...] = ()) -> Kernel:
    """Takes each sequence's row of `messages` from its end to its start, and fills `path`."""
    return _kernel(_BACKTRACK, program, program.backtrack, arithmetic, sparse, "message")


def in_template(template: str, program: Program, function: Function, query: Query) -> Kernel:
    """A forward step on logs, with one more result, inside a loop that is written elsewhere."""
    return _kernel(template, program, function, LOGS, (), "after", query)


def _kernel(template: str, program: Program, function: Function, *options: Any) -> Kernel:
    kernels = _KERNELS.setdefault(function, {})
    if options not in kernels:
        kernels[options] = _generate(template, program, function, *options)
    return kernels[options]


def _generate(
    template: str,
    program: Program,
    function: Function,
    arithmetic: Arithmetic,
    sparse: tuple[Table, ...],
    result: str,
    *queries: Query,
) -> Kernel:
    outputs = [f"posterior_{index}" for index in range(len(queries))]
    nests = Nests(function, arithmetic, [result, *outputs], sparse)
    names, entries = nests.names, function.entries
    # What the loop passes to the step for each of the step's further parameters.
    passed = {
        output: f"row({output}, {'s' if getattr(query, 'shared', False) else 't'}, {entries(axes)})"
        for output, query, (_, axes) in zip(outputs, queries, function.results[1:], strict=True)
    }
    known = function.tables[: len(function.tables) - len(program.tables)]
    for given in function.tables[len(known) :]:
        name = names[given]
        passed[name] = f"row({name}, t, {entries(given.axes)})" if given.batched else name
    passed |= {f"nonzero_{name}": f"nonzero_{name}" for name in nests.sparse}
    arrays, shared = list(passed), [name for name, value in passed.items() if name == value]
    for dim, given in enumerate(known):
        stride = entries(program.step.outgoing[dim + 1 :])
        passed[names[given]] = f"(state // {stride} % {program.outgoing[dim]},)"

    views = [f"{name} = part(scratch, {join(where)})" for name, where in nests.scratch.items()]
    parameters = [*(names[message] for message in function.messages), result, "scratch", *passed]
    parts, body = _in_stages(nests.body, [*parameters, *nests.scratch])
    parts.append([f"def step({join(parameters)}):", *indent([*heading(function), *views, *body])])
    setup = f"prepare({join(['scratch', *shared])})"
    if nests.setup:
        parts.insert(0, [f"def {setup}:", *indent([*views, *nests.setup])])
    incoming, outgoing = entries(program.step.incoming), entries(program.step.outgoing)
    spare = sum(size for _, size in nests.scratch.values())
    loop = template.format(
        name=arithmetic.name,
        uniform="uniforms[t], " * (arithmetic is not MAXIMA),
        incoming=incoming,
        outgoing=outgoing,
        widest=max(incoming, outgoing),
        spare=spare,
        setup=f"{setup}\n    " * bool(nests.setup),
        arrays="".join(f", {name}" for name in arrays),
        arguments="".join(f", {value}" for value in passed.values()),
    )
    title = f"# {function.name}, on {arithmetic.name}{' probabilities' * (arithmetic is PLAIN)}\n"
    return Kernel(title + "\n\n\n".join([*map("\n".join, parts), loop]), spare + 2 * outgoing)


def _in_stages(body: list[str], arrays: list[str]) -> tuple[list[list[str]], list[str]]:
    """Functions that each fill some of a long step's arrays, and the lines that call them."""
    if len(body) < 2 * STAGE_LINES:
        return [], body
    stages: list[list[str]] = [[]]
    for line in body:
        if line.startswith("#") and len(stages[-1]) > STAGE_LINES:
            stages.append([])
        stages[-1].append(line)
    words = [set(re.findall(r"\w+", "\n".join(stage))) for stage in stages]
    calls = [f"stage_{i}({join(a for a in arrays if a in used)})" for i, used in enumerate(words)]
    return [
        [f"def {call}:", *indent(stage)] for call, stage in zip(calls, stages, strict=True)
    ], calls
