"""A discrete variable that is a function of others."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.potentials import Fixed, grid
from dbnkit.cpds.samplers import Function
from dbnkit.errors import DeclarationError
from dbnkit.network.factors import Factor, Lookup, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Discrete, Given, Ref, state_values


class Deterministic(CPD):
    """child = function(*parents). It compiles to a gather or a scatter, not to a table.

    Args:
        child: A discrete variable.
        given: Discrete parents, at any lags.
        function: Takes one state of each parent and returns the child's. States are labels
            where the variable has them, and a counter's are its steps left. It is called once
            for every combination, here, so a saved model does not need it. An array
            `[*parents]` of the child's positions serves too.
        initial: `[*same-step parents, states]`, for the steps before every lagged parent exists.
    """

    _child_type = (Discrete,)
    _closed_form = True
    table: Tensor

    def __init__(
        self, child: Discrete, given: Given, function: Callable[..., Any] | Any, initial: Any = None
    ) -> None:
        super().__init__(child, given, initial)
        self._require_discrete_parents("Use Softmax for that.")
        if not self.given:
            raise DeclarationError(f"{self!r} needs at least one parent.")
        shape = self._check_size()
        states = self._tabulate(function) if callable(function) else np.asarray(function)
        if states.shape != shape or not np.isin(states, np.arange(child.states)).all():
            raise DeclarationError(
                f"{self._title('function')} must be a function, or an array {list(shape)} of "
                f"states from 0 to {child.states - 1}."
            )
        self.register_buffer("table", torch.tensor(states, dtype=torch.int64))
        self._arguments = ((child, self.given, states, initial), {})

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return (self.table[parents] == value).double().log()

    def _sampler(self) -> Function:
        return Function(self.parents, self.table.flatten())

    def _factor(self, pattern: Pattern) -> Factor:
        child, axes = Ref(self.child), pattern.axes(*self.parents)
        if not pattern.is_latent(child):
            return super()._factor(pattern)
        shared = len(axes) == len(self.parents)

        def bind(rows: Rows) -> Fixed:
            states = self.table[
                tuple(rows.tensor(grid(p, axes, pattern, rows)) for p in self.parents)
            ]
            return Fixed(states if shared else rows.to_rows(states))

        return Lookup(child, Table("state", self.child, axes, bind, shared, real=False))

    def _tabulate(self, function: Callable[..., Any]) -> np.ndarray:
        known = {value: state for state, value in enumerate(state_values(self.child))}
        states = []
        for values in itertools.product(*(state_values(ref.variable) for ref in self.given)):
            result = function(*values)
            result = result.item() if hasattr(result, "item") else result
            if not isinstance(result, str | int | float) or result not in known:
                raise DeclarationError(
                    f"{self._title('function')} gives {result!r} for {values}. It must give one "
                    f"of the states of {self.child!r}."
                )
            states.append(known[result])
        return np.array(states).reshape(self.parent_shape)
