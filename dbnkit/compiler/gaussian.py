"""The linear-Gaussian part of a network, as one state-space model.

The *state* z[t] joins the hidden continuous variables, with as much of their past as any CPD needs.
The *inputs* u[t] join a 1 and the observed continuous parents, and y[t] joins the observed
children. Given the *selectors*, which are the discrete parents of those CPDs,

    z[t] = B u[t] + A z[t-1] + noise of covariance Q
    y[t] = D u[t] + C z[t]   + noise of covariance R

This module decides what stands where. `codegen/gaussian_source.py` writes out the matrices.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dbnkit.compiler.program import braces
from dbnkit.compiler.step import Step
from dbnkit.cpds.filtered import regime_axes
from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.regression.base import Regression
from dbnkit.cpds.softmax import Softmax
from dbnkit.errors import TooLargeError
from dbnkit.network.dbn import DBN
from dbnkit.network.factors import Axes, Pattern, Table
from dbnkit.network.variables import Ref, Variable

# A `Regression`, or the stationary start of one: it has `regressors` and `coefficients`.
LinearCPD = Any


class StateSpace:
    """The layout of a network's Gaussian part.

    Attributes:
        dynamics: The CPDs of the hidden continuous variables, parents first.
        emissions: Those of their observed continuous children.
        recurrent: The `Softmax` CPDs that read them.
        alone: Whether the network has no CPDs but the `dynamics` and the `emissions`.
        interface: The Gaussian interface: the hidden continuous variables with a child in a later
            step, as far back as a message must carry them.
        state, inputs: The references that make up z[t], and u[t] after its 1.
        spans: Each linear CPD, the initial laws too, with the steps at which it holds.
        stages: The steps at which A, B or Q change their form. The last form holds for ever.
        states_of: For each linear CPD, its parents' flat state under each one of all the selectors.
    """

    def __init__(self, net: DBN, memory_limit: int) -> None:
        self.net, self.selectors = net, net.selectors
        involved = [getattr(cpd, "cpd", cpd) for cpd in net.ancestral() if cpd.hidden_continuous]
        linear = [cpd for cpd in involved if isinstance(cpd, Regression)]
        self.dynamics = [cpd for cpd in linear if cpd.child.hidden]
        self.emissions = [cpd for cpd in linear if not cpd.child.hidden]
        self.recurrent = [cpd for cpd in involved if isinstance(cpd, Softmax)]
        self.alone = len(linear) == len(list(net))

        hidden = [cpd.child for cpd in self.dynamics]
        read = [ref for cpd in involved for ref in cpd.parents if ref.continuous]
        later = [ref.earlier(-1) for ref in read if ref.lag] + [Ref(v) for v in hidden if v.static]
        self.interface = _back_to(hidden, later)
        emitted = (ref for cpd in self.emissions for ref in cpd.parents)
        self.state = _back_to(hidden, [*map(Ref, hidden), *self.interface, *emitted])
        self.inputs = tuple(dict.fromkeys(ref for ref in read if not ref.variable.hidden))

        self.spans: dict[LinearCPD, tuple[int, float]] = {}
        for cpd in linear:
            link: LinearCPD = cpd
            stop = 1 if cpd.child.static else math.inf
            while link is not None:
                self.spans[link], link, stop = (link.order, stop), link.opening, link.order
        edges = {edge for cpd, span in self.spans.items() if cpd.child.hidden for edge in span}
        self.stages = sorted(int(edge) for edge in edges - {math.inf})

        self.check_memory(memory_limit)
        every = dict(zip(self.selectors, all_states(self.selectors), strict=True))
        zero = np.zeros(math.prod(ref.variable.size for ref in self.selectors), np.int64)
        self.states_of = {
            cpd: flat_state([every[r] for r in cpd.given if r in every], cpd.parent_shape, zero)
            for cpd in self.spans
        }

    @property
    def size(self) -> int:
        """The length of z."""
        return width(self.state)

    @property
    def channels(self) -> int:
        """The length of y."""
        return width(Ref(cpd.child) for cpd in self.emissions)

    @property
    def singular(self) -> list[Regression]:
        """The CPDs whose noise is zero in some direction."""
        return [cpd for cpd in self.spans if isinstance(cpd, Regression) and cpd.singular]

    def span_of(self, variable: Variable) -> tuple[int, float]:
        """The steps at which an observed child of the state is scored."""
        return self.spans[self.net[variable]]

    def at(self, time: int) -> list[LinearCPD]:
        """The CPDs that draw hidden variables at this step. A static one is drawn only once."""
        spans = self.spans.items()
        return [cpd for cpd, (start, stop) in spans if cpd.child.hidden and start <= time < stop]

    def approximations(self, unknown: Collection[Variable]) -> tuple[str, ...]:
        """What is not exact when these discrete variables are unknown at some steps."""
        found = []
        if selectors := [
            r for r in self.selectors if r.variable in unknown and not r.variable.static
        ]:
            found.append(
                f"Kim's filter (GPB2) keeps one normal for each state of {_listed(selectors)}, and "
                "the smoother mixes those backwards"
            )
        if self.recurrent:
            found.append(
                f"the Softmax of {_listed(Ref(cpd.child) for cpd in self.recurrent)} is averaged "
                "over the filtered state, and does not inform that state"
            )
        return tuple(found)

    def check_memory(self, limit: int, pattern: Pattern | None = None, steps: int = 0) -> int:
        """Refuse matrices that cannot fit, together with the beliefs at so many `steps`. Returns
        the bytes of one step's."""
        size, regimes = self.size, pattern.regimes if pattern else 1
        states = math.prod(ref.variable.size for ref in self.selectors)
        matrices = 24 * states * (len(self.stages) * 2 * size**2 + (size + self.channels) ** 2)
        per_step = 8 * regimes * (6 * size * (size + 1) + 2 * regimes)
        if (needed := matrices + steps * per_step) > limit:
            what = f"a sequence of {steps:,} steps" if steps else "it"
            raise TooLargeError(
                f"The state {braces([*map(repr, self.state)])} has {size:,} channels and "
                f"{states:,} sets of matrices, so {what} "
                f"would need {needed:,} bytes; the limit is {limit:,}. Use fewer channels, lags "
                "or discrete parents, or raise `memory_limit` in compile."
            )
        return per_step

    def with_gaussian_clique(self, step: Step) -> Step:
        """A step of the discrete variables with the continuous ones added, for plans and pictures.

        One Kalman step takes them all at once, together with the regimes on either side.
        """
        before = tuple(ref.earlier() for ref in self.interface)
        clique = tuple(dict.fromkeys((*regime_axes(step.pattern), *before, *self.state)))
        factors = [Table("normal", self.dynamics[0].child, clique, _unbound)]
        for cpd in self.recurrent:
            axes = (*step.pattern.axes(*cpd.parents, Ref(cpd.child)), *cpd.hidden_continuous)
            factors.append(Table("p", cpd.child, axes, _unbound))
        position = list(self.net.variables.values()).index

        def ordered(*refs: Ref) -> Axes:
            return tuple(sorted(set(refs), key=lambda ref: (-ref.lag, position(ref.variable))))

        return replace(
            step,
            axes=ordered(*step.axes, *clique),
            incoming=ordered(*step.incoming, *before),
            outgoing=ordered(*step.outgoing, *self.interface),
            factors=(*step.factors, *factors),
        )


def width(refs: Iterable[Ref]) -> int:
    """The number of channels in all."""
    return sum(ref.variable.size for ref in refs)


def all_states(refs: Axes) -> np.ndarray:
    """`[refs, joint states]`: the state of each in every joint one."""
    sizes = [ref.variable.size for ref in refs]
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes))


def columns(layout: Axes, ref: Ref) -> slice:
    """Where the channels of `ref` stand in a vector that joins those of `layout`."""
    start = width(layout[: layout.index(ref)])
    return slice(start, start + ref.variable.size)


def _back_to(variables: list[Variable], refs: list[Ref]) -> Axes:
    """Each of the `variables` at every lag from 0 to its longest among the `refs`."""
    depths = {v: max((lag for w, lag in refs if w == v), default=-1) for v in variables}
    return tuple(Ref(v, lag) for v, depth in depths.items() for lag in range(depth + 1))


def _listed(refs: Iterable[Ref]) -> str:
    return " and ".join(map(repr, refs))


def _unbound(rows: object) -> None:
    raise TypeError("This table is only drawn.")
