"""The functions of one step, as operations. Each is scheduled when it is first asked for.

Below, x[t] is the interface after step t, and e[t] is the data of that step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

from dbnkit.compiler.codegen import torch_source
from dbnkit.compiler.operations import Function, Message, Op, without
from dbnkit.compiler.schedule import Scheduler
from dbnkit.compiler.step import Step
from dbnkit.errors import TooLargeError
from dbnkit.network.factors import Axes, Lookup, Table
from dbnkit.network.variables import Discrete, Ref, Variable

# A posterior that smoothing can give: that of some latent references, or of a table's entries.
Query = Axes | Table
Results = Callable[[Scheduler], list[tuple[Op, Axes]]]


class Program:
    """Everything that the runtime can ask of one kind of step.

    Attributes:
        incoming, outgoing: The shapes of the interface before and after the step.
        states: The number of entries of the latter.
        table_entries: The number that each row has in the tables that are not shared.
    """

    def __init__(self, step: Step, passes: frozenset[str], suffix: str = "") -> None:
        self.step, self.passes, self.suffix, self.tables = step, passes, suffix, step.tables
        self.incoming, self.outgoing = step.shape(step.incoming), step.shape(step.outgoing)
        self.states = math.prod(self.outgoing)
        self.table_entries = sum(math.prod(step.shape(t.axes)) for t in self.tables if not t.shared)
        self._functions: dict[tuple, Function] = {}
        self._loaded: dict[Function, Callable[..., Any]] = {}

    def load(self, function: Function) -> Callable[..., Any]:
        """One of the functions below, emitted as torch. Given a semiring and the shared tables, it
        returns the step proper."""
        if function not in self._loaded:
            self._loaded[function] = torch_source.define(function)
        return self._loaded[function]

    def emit(self, hidden: Sequence[Variable]) -> None:
        """Load all that smoothing the `hidden` variables and fitting every table will call."""
        singles = [(Ref(variable),) for variable in hidden]
        answers = [self.posteriors(queries) for queries in (singles, self.counted) if queries]
        for function in (self.forward, self.backward, *answers):
            self.load(function)
        if self.incoming and self.incoming == self.outgoing and "scan" in self.passes:
            self.load(self.transfer)

    @property
    def counted(self) -> list[Table]:
        """The tables of probabilities, whose expected counts EM needs: the shared ones first."""
        return sorted((table for table in self.tables if table.real), key=lambda t: not t.shared)

    @cached_property
    def forward(self) -> Function:
        purpose = "alpha[t] = sum over x[t-1] of alpha[t-1] p(x[t], e[t] | x[t-1])."
        alpha = Message("alpha", self.step.incoming)
        return self._marginal("forward", purpose, [alpha], self.step.outgoing)

    @cached_property
    def backward(self) -> Function:
        purpose = "beta[t-1] = sum over x[t] of p(x[t], e[t] | x[t-1]) beta[t]."
        beta = Message("beta", self.step.outgoing)
        return self._marginal("backward", purpose, [beta], self.step.incoming)

    @cached_property
    def backtrack(self) -> Function:
        """Its first tables are the state of each outgoing axis."""
        step = self.step
        known = [Table("state", ref.variable, (), _unbound, real=False) for ref in step.outgoing]
        telling = [
            f for f in step.factors if not isinstance(f, Table) or without(f.axes, step.outgoing)
        ]
        factors = [*telling, *map(Lookup, step.outgoing, known)]
        return self._function(
            "backtrack",
            "p(x[t], e[t] | x[t-1]) for one known x[t], up to a constant.",
            [],
            lambda schedule: [(schedule.marginal(factors, step.incoming), step.incoming)],
            known,
        )

    def forward_with(self, keep: Axes) -> Function:
        """`forward`, and as a second result the step's marginal over `keep`."""
        alpha = Message("alpha", self.step.incoming)
        return self._marginal("forward", self.forward.purpose, [alpha], self.step.outgoing, keep)

    @cached_property
    def transfer(self) -> Function:
        origin, step = Ref(Discrete("origin", math.prod(self.incoming)), -1), self.step
        purpose = "The forward step from every state of the interface at once."
        alpha = Message("alpha", (origin, *step.incoming))
        return self._marginal("transfer", purpose, [alpha], (origin, *step.outgoing))

    def marginal(self, messages: Sequence[Axes], keep: Axes) -> Function:
        """The marginal over `keep` of the step's factors, times messages over the given axes."""
        given = [Message("message", axes) for axes in messages]
        return self._marginal("marginal", "A marginal of the step.", given, keep)

    def posteriors(self, queries: Sequence[Query], recur: bool = False) -> Function:
        """A result for each query, from alpha[t-1], beta[t] and gamma[t] = p(x[t] | all data).

        Beta must be scaled so that the step's whole mass is 1. A shared table's result is summed
        over the rows. With `recur`, beta[t-1] comes first, and shares their work.
        """
        if (key := ("posteriors", recur, *queries)) in self._functions:
            return self._functions[key]
        step = self.step
        alpha, beta = Message("alpha", step.incoming), Message("beta", step.outgoing)
        gamma = Message("gamma", step.outgoing)

        def answer(schedule: Scheduler, query: Query) -> tuple[Op, Axes]:
            axes = query.axes if isinstance(query, Table) else query
            if isinstance(query, Table) and (query.shared or query not in step.factors):
                return schedule.counts([alpha, beta], query), axes
            if not without(axes, step.outgoing):
                return schedule.marginal([gamma], axes), axes
            return schedule.marginal([alpha, beta, *step.factors], axes), axes

        def results(schedule: Scheduler) -> list[tuple[Op, Axes]]:
            earlier = [schedule.marginal([beta, *step.factors], step.incoming)] if recur else []
            return [(op, step.incoming) for op in earlier] + [answer(schedule, q) for q in queries]

        purpose = "Posteriors within the step, from alpha[t-1], beta[t] and gamma[t]."
        function = self._function("posteriors", purpose, [alpha, beta, gamma], results)
        return self._functions.setdefault(key, replace(function, lists=True))

    def check_memory(self, steps: int, itemsize: int, limit: int, what: str) -> None:
        """Refuse a job whose messages over `steps` steps, or whose largest tensor, cannot fit."""
        # The interface is checked first, since a huge one would make triangulation slow too.
        entries, axes = self.states, self.step.outgoing
        needed = entries * steps * itemsize
        if needed <= limit:
            entries, axes = self.forward.largest
            needed += 4 * entries * itemsize
        if needed > limit:
            raise TooLargeError(
                f"The clique {braces([*map(repr, axes)])} takes {_bytes(entries * itemsize)} at "
                f"each step, so {what} would need {_bytes(needed)}; the limit is {_bytes(limit)}. "
                "Use fewer chains, states or lags, or raise `memory_limit` in compile."
            )

    def _marginal(self, name: str, purpose: str, messages: list[Message], *kept: Axes) -> Function:
        def results(schedule: Scheduler) -> list[tuple[Op, Axes]]:
            return [
                (schedule.marginal([*messages, *self.step.factors], keep), keep) for keep in kept
            ]

        key = (name, kept, *(message.axes for message in messages))
        if key not in self._functions:
            self._functions[key] = self._function(name, purpose, messages, results)
        return self._functions[key]

    def _function(
        self,
        name: str,
        purpose: str,
        messages: list[Message],
        results: Results,
        extra: Sequence[Table] = (),
    ) -> Function:
        schedule = Scheduler(self.step, self.passes)
        found = results(schedule)
        return Function(
            name + self.suffix,
            purpose,
            self.step.pattern.size,
            tuple(messages),
            tuple(map(schedule.given, (*extra, *self.tables))),
            schedule.needed_for(op for op, _ in found),
            tuple(found),
            tuple(dict.fromkeys(table.variable for table in self.step.constants)),
        )


def braces(names: Sequence[str]) -> str:
    return "{" + ", ".join(names[:48]) + ", ..." * (len(names) > 48) + "}"


def _bytes(count: int) -> str:
    return f"{count:,} bytes" if count < 10**18 else f"10^{math.log10(count):.0f} bytes"


def _unbound(rows: object) -> NoReturn:
    raise TypeError("This table is given by the caller, not read from the data.")
