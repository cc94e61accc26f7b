"""A variable that keeps its value for the length of a run."""

from __future__ import annotations

from typing import Any

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parametrised import Parametrised
from dbnkit.cpds.potentials import Fixed, grid
from dbnkit.cpds.samplers import Held, Sampler
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Factor, Gated, Link, Pattern, Table, only_where
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Counter, Discrete, Ref, Variable


class Hold(CPD):
    """The child keeps its value, and is redrawn from `cpd` after a step at which `until` ran out.

    The first step is drawn from `cpd` too. The parameters of `cpd` can be read, set, frozen and
    tied through the Hold.

    Args:
        cpd: The CPD of a discrete child.
        until: A counter, which runs out at 1, or a two-state variable, which has run out when
            it is in its second state.
    """

    _child_type = (Discrete,)
    until: Variable

    def __init__(self, cpd: CPD, until: Counter | Discrete) -> None:
        if not isinstance(cpd, CPD) or isinstance(cpd, Hold):
            raise DeclarationError(f"Hold takes a CPD that is not itself a Hold, not {cpd!r}.")
        if not (isinstance(until, Counter) or (isinstance(until, Discrete) and until.states == 2)):
            raise DeclarationError(
                f"{cpd.child.name!r} can be held until a Counter or a two-state Discrete runs "
                f"out, and {until!r} is neither."
            )
        if until == cpd.child:
            raise DeclarationError(f"{until.name!r} cannot be held until it runs out itself.")
        super().__init__(cpd.child, cpd.given)
        self.cpd, self.until = cpd, until
        self.parents = tuple(dict.fromkeys((*cpd.parents, cpd.child.prev, until.prev)))
        self.order = max(cpd.order, 1)

    def __repr__(self) -> str:
        return f"Hold({self.cpd!r}, until={self.until.name})"

    def factors(self, pattern: Pattern) -> list[Factor | Gated]:
        redrawn: list = self.cpd.factors(pattern)
        if not pattern.is_latent(self.until.prev):
            redrawn = [only_where(f, lambda rows: rows.ran_out(self.until)) for f in redrawn]
            if not pattern.is_latent(Ref(self.child)):
                return [*redrawn, self._unchanged(pattern)]
        if pattern.time == 0:
            return redrawn
        return [Gated(self.until, tuple(redrawn), (self._unchanged(pattern),))]

    def sampler(self, time: int, steps: int) -> Sampler:
        inner = self.cpd.sampler(time, steps)
        return Held((self.child.prev, self.until.prev), inner) if time else inner

    def kalman_selectors(self) -> list[Ref]:
        return self.cpd.kalman_selectors()

    def locate(self, name: str) -> tuple[Parametrised, str] | None:
        inner = self._modules.get("cpd")
        return inner.locate(name) if isinstance(inner, CPD) else None

    def parameters_by_name(self) -> dict[str, Any]:
        return self.cpd.parameters_by_name()

    def _opening(self, initial: None) -> None:
        return None

    def _unchanged(self, pattern: Pattern) -> Factor:
        old, new = self.child.prev, Ref(self.child)
        axes = pattern.axes(old, new)
        if len(axes) == 2:
            return Link(old, new)

        def bind(rows: Rows) -> Fixed:
            if not pattern.is_latent(self.until.prev):
                rows = rows.where(~rows.ran_out(self.until))
            return Fixed.allowing(
                rows, grid(old, axes, pattern, rows) == grid(new, axes, pattern, rows)
            )

        return Table("held", self.child, axes, bind)
