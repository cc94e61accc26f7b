"""A network's linear-Gaussian CPDs as lines of torch, which join them into one state-space model.

Each variable is written as a linear map of what it comes from: the inputs, the state, and white
noise. Stacking those maps gives the matrices that the Kalman filter needs, on either back end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dbnkit.compiler.gaussian import LinearCPD, StateSpace
from dbnkit.compiler.text import Names, execute, indent, join, labels
from dbnkit.network.factors import Axes
from dbnkit.network.variables import Ref

PREAMBLE = """\
# Below, a variable is a matrix `[selectors' states, channels, sources]`: a map of its sources.
# A law is a CPD's bias, weights, and the Cholesky factor of its noise.
from dbnkit.compiler.codegen.gaussian_source import sources
"""

_LOADED: WeakKeyDictionary[StateSpace, dict[int | None, Callable[..., Tensor]]] = (
    WeakKeyDictionary()
)


def source(space: StateSpace) -> str:
    """All the functions of a network."""
    stages = [transition(space, time) for time in reversed(space.stages)]
    return "\n\n".join(
        [heading(space) + PREAMBLE, *stages, *[emission(space)] * bool(space.emissions)]
    )


def heading(space: StateSpace) -> str:
    interface = labels(space.interface)
    return (
        f"# The hidden continuous variables make up the state z[t] = [{labels(space.state)}].\n"
        f"# The Gaussian interface, which later steps depend on, is {{{interface}}}.\n"
    )


def transition(space: StateSpace, time: int) -> str:
    """The function of the laws of `space.at(time)` that gives [B, A, G], where G G' = Q."""
    name = "transition" if time == space.stages[-1] else f"transition_at_{time}"
    cpds, earlier = space.at(time), tuple(ref.earlier() for ref in space.state)
    drawn = [cpd.child for cpd in cpds]
    kept = [ref if ref.lag or ref.variable in drawn else ref.earlier() for ref in space.state]
    purpose = "z[t] = B u[t] + A z[t-1] + G noise. Returns [B, A, G]."
    return _function(name, purpose, cpds, (*space.inputs, *earlier), kept)


def emission(space: StateSpace) -> str:
    """The function of the laws of `space.emissions` that gives [D, C, H], where H H' = R."""
    purpose = "y[t] = D u[t] + C z[t] + H noise. Returns [D, C, H]."
    children = [Ref(cpd.child, -1) for cpd in space.emissions]  # as inputs they have other names
    return _function("emission", purpose, space.emissions, (*space.inputs, *space.state), children)


def load(space: StateSpace, time: int | None) -> Callable[..., Tensor]:
    """The function of the transition at that `time`, or for None that of the emission."""
    if time not in (loaded := _LOADED.setdefault(space, {})):
        text = emission(space) if time is None else transition(space, time)
        loaded[time] = execute(text, {"torch": torch, "sources": sources})[
            text[4 : text.index("(")]
        ]
    return loaded[time]


def sources(like: Tensor, *sizes: int) -> Sequence[Tensor]:
    """The maps that pick out each of some sources, of these sizes: the rows of an identity."""
    identity = torch.eye(sum(sizes), dtype=like.dtype, device=like.device)
    return identity.expand(len(like), -1, -1).split(list(sizes), 1)


def _function(name: str, purpose: str, cpds: list[LinearCPD], given: Axes, out: list[Ref]) -> str:
    names, body = Names(logs=False), []

    def word(ref: Ref, role: str | None = None) -> str:
        role = role or ("z" if ref.variable.hidden else "y" if ref.lag < 0 else "u")
        return f"{role}{names[ref][1:]}"

    children = [Ref(cpd.child, 0 if cpd.child.hidden else -1) for cpd in cpds]
    for cpd, child in zip(cpds, children, strict=True):
        terms, parents = ["bias @ one"], [word(ref) for ref in cpd.regressors]
        if parents:
            joined = parents[0] if len(parents) == 1 else f"torch.cat([{join(parents)}], 1)"
            terms.append(f"weights @ {joined}")
        terms.append(f"factor @ {word(child, 'noise')}")
        body += [
            f"bias, weights, factor = {word(child, 'law')}",
            f"{word(child)} = {' + '.join(terms)}",
        ]
    origins = ["one", *map(word, given), *(word(child, "noise") for child in children)]
    sizes = [1, *(ref.variable.size for ref in (*given, *children))]
    lines = [
        f'"""{purpose}"""',
        f"{join(origins)} = sources(like, {join(sizes)})",
        *body,
        f"return torch.cat([{join(map(word, out))}], 1)",
    ]
    parameters = join(["like", *(word(child, "law") for child in children)])
    return "\n".join([f"def {name}({parameters}):", *indent(lines), ""])
