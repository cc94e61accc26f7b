"""One program's step for a stream, where calls cost far more than arithmetic.

A stream's parameters never change. So a table that depends on discrete values alone is remembered,
some others have a short way in NumPy, and the step itself may be a compiled loop of one turn.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen import native, numba_source
from dbnkit.compiler.codegen.nests import LOGS
from dbnkit.compiler.operations import Function
from dbnkit.compiler.program import Program
from dbnkit.cpds.special import readable
from dbnkit.network.factors import Table
from dbnkit.network.observations import Rows
from dbnkit.network.soft import Likelihoods
from dbnkit.network.variables import Continuous, Variable
from dbnkit.runtime.backends import STREAM, STREAM_STEPS, choose_route
from dbnkit.runtime.batch import cast
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.loop_arrays import from_rows, nonzero_entries, to_rows

MOST_REMEMBERED = 4096


class LiveStep:
    """It serves the `rows` that it is first given, and any later ones of the same pattern."""

    def __init__(self, engine: Engine, program: Program, rows: Rows) -> None:
        self.engine, self.program, self.step, self.count = engine, program, program.step, rows.count
        self.shared = {t: self._evaluate(t, rows) for t in program.tables if t.shared}
        self._varying = [table for table in program.tables if not table.shared]
        self._prepared: dict[Function, Callable[..., Tensor]] = {}
        self._remembered: dict[tuple, np.ndarray] = {}
        self._on_host = (
            bool(engine.passes) and readable(probe := engine.sum.ones(1)) and probe.is_cpu
        )
        self._keys = {
            table: self._inputs(table) for table in (*self._varying, *self.step.constants)
        }
        self._turns, self._patience = 0, 0 if engine.backend == "numba" else STREAM_STEPS

    def tables(self, rows: Rows) -> dict[Table, Tensor]:
        """Every table of the step, the constant ones too."""
        return self.shared | {table: self._table(table, rows) for table in self._keys}

    def forward(self, alpha: Tensor, tables: dict[Table, Tensor]) -> tuple[Tensor, Tensor]:
        """The next alpha, which sums to 1, and `[n]` in float64: the log of its mass before."""
        self._turns += 1
        semiring = self.engine.sum
        if self._turns > self._patience and self._compiled:
            return self._forward_compiled(alpha, tables)
        alpha = self.run(self.program.forward, tables, alpha)
        mass = semiring.mass(alpha)
        return alpha - mass.clamp_min(semiring.lowest), mass.double()

    def run(self, function: Function, tables: dict[Table, Tensor], *messages: Tensor) -> Tensor:
        """Apply any function of the program to these tables, in torch."""
        usual = all(tables[table] is logs for table, logs in self.shared.items())
        if (step := self._prepared.get(function) if usual else None) is None:
            step = self.program.load(function)(
                self.engine.sum, *(tables[table] for table in self.shared)
            )
            self._prepared |= {function: step} if usual else {}
        return step(*messages, *(tables[table] for table in self._varying))

    def _table(self, table: Table, rows: Rows) -> Tensor:
        if self._on_host and table.quick and (found := table.quick(rows)) is not None:
            return cast(torch.from_numpy(found), self.engine.dtype)
        if (inputs := self._keys[table]) is None:
            return self._evaluate(table, rows)
        data = rows.data
        columns = (*(data.columns.get(v) for v in inputs), *data.ran_out.values())
        key = (table, min(data.time[0], 0), *(c is None or c.tobytes() for c in columns))
        if key not in self._remembered:
            if len(self._remembered) >= MOST_REMEMBERED:
                self._remembered.clear()
            self._remembered[key] = self._evaluate(table, rows).numpy().copy()
        return torch.from_numpy(self._remembered[key])

    @torch.no_grad()
    def _evaluate(self, table: Table, rows: Rows) -> Tensor:
        return cast(table.bind(rows).evaluate(), self.engine.dtype)

    def _inputs(self, table: Table) -> list[Variable] | None:
        """The discrete variables on whose recent values a table depends, if that is all."""
        net, variable = self.engine.net, table.variable
        parents = [] if variable in net.inputs else [ref.variable for ref in net[variable].parents]
        inputs = list(dict.fromkeys([variable, *parents, *net.held_by(variable)]))
        inputs += [Likelihoods(variable)] * (table.role == "seen")
        discrete = not table.timed and not any(isinstance(v, Continuous) for v in inputs)
        return inputs if discrete and self.count == 1 and self._on_host else None

    @cached_property
    def _compiled(self) -> bool:
        engine, ones = self.engine, np.ones(self.count, np.int64)
        usual = (
            engine.backend == "numba"
            or self.step.pattern.latent == engine.complete_pattern().latent
        )
        return usual and choose_route(engine.backend, engine.device, self.program, ones, STREAM)[0]

    @cached_property
    def _loop(self) -> tuple[str, tuple, dict[Table, np.ndarray], list[np.ndarray]]:
        """Its source, its leading arguments, the shared tables, and their non-zero entries."""
        shared = {t: to_rows(self.step, t.axes, logs) for t, logs in self.shared.items()}
        listed = nonzero_entries(self.program, shared, LOGS)
        kernel = numba_source.forward(self.program, LOGS, tuple(listed))
        offsets = np.arange(self.count + 1)
        leading = self.count, offsets, np.empty(kernel.scratch), offsets
        return kernel.source, leading, shared, list(listed.values())

    def _forward_compiled(
        self, alpha: Tensor, tables: dict[Table, Tensor]
    ) -> tuple[Tensor, Tensor]:
        (source, leading, shared, listed), step = self._loop, self.step
        arrays = [
            shared[table] if table.shared else to_rows(step, table.axes, tables[table])
            for table in self.program.tables
        ]
        after, mass = np.empty((self.count, self.program.states)), np.empty(self.count)
        native.run(
            source, *leading, to_rows(step, step.incoming, alpha), after, mass, *arrays, *listed
        )
        return cast(from_rows(step, step.outgoing, after), self.engine.dtype), torch.from_numpy(
            mass
        )
