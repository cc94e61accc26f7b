"""Filtering one step at a time, in constant time and memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen.torch_source import load
from dbnkit.compiler.operations import Function
from dbnkit.compiler.program import Program
from dbnkit.compiler.step import opening_steps
from dbnkit.network.factors import Axes, Table, View
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref, Variable, is_derived
from dbnkit.runtime.batch import cast
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.forward_backward import Step as StepFunction
from dbnkit.runtime.results import ByName
from dbnkit.runtime.semirings import normalised
from dbnkit.runtime.window import Window


class _Turn(NamedTuple):
    """One step, as far as a backward pass needs it."""

    program: Program
    rows: Rows
    tables: list[Tensor]
    before: Tensor
    after: Tensor


class Update(ByName):
    """`update[name]` is `[states]`: p(variable now | data so far). A stream of n sequences gives
    `[n, states]`, and likewise below.

    Attributes:
        step: The position of this step, from 0.
        log: The same beliefs as logs.
        log_predictive: log p(this step's data | earlier data).
        lagged: With a fixed lag k, p(variable k steps ago | data so far). None for the first k
            steps, and without a lag.
    """

    def __init__(
        self, step: int, logs: dict[Variable, Tensor], log_predictive: Tensor, lagged: Any
    ) -> None:
        super().__init__({variable: values.exp() for variable, values in logs.items()})
        self.step, self.log_predictive, self._logs = step, log_predictive, logs
        self.lagged = None if lagged is None else ByName({v: p.exp() for v, p in lagged.items()})

    @cached_property
    def log(self) -> ByName:
        return ByName(self._logs)


class Stream:
    """A filter that is fed one step at a time. Get one from `Model.stream`.

    It keeps the parameters that the model had when it was made. It is causal: an observed
    counter is scored through its hazard, and the total agrees with `Model.log_likelihood`.
    """

    def __init__(self, engine: Engine, n: int | None, lag: int) -> None:
        engine.place()
        self._engine, self._n, self._lag = engine.frozen(), n, lag
        self._ring = self._engine.sum
        self._window = Window(self._engine, n)
        self._turns: deque[_Turn] = deque(maxlen=lag + 1)
        self._programs: dict[tuple, Program] = {}
        self._steps: dict[tuple[Program, str], StepFunction] = {}
        self._total = torch.zeros(n or 1, dtype=torch.float64, device=engine.device)

    def __repr__(self) -> str:
        return f"Stream({self._window.time} steps so far, n={self._n}, lag={self._lag})"

    @property
    def log_likelihood(self) -> Tensor:
        """log p(data so far): a number, or `[n]`."""
        return self._for_caller(self._total.to(self._ring.dtype))

    @torch.no_grad()
    def update(self, values: Mapping[str, Any]) -> Update:
        """Take the next step and return the filtered beliefs.

        `values` holds a state or a `[channels]` vector for each variable, with a leading axis
        `[n]` if there are n sequences. NaN, None or -1 marks a missing value. A step that
        raises an error leaves the stream as it was.
        """
        window, ring = self._window.advanced(values), self._ring
        program, rows = self._program(window.view), window.rows
        before = ring.ones(rows.count)
        if self._turns:
            last = self._turns[-1]
            before = self._convert(last.after, last.program, program, rows, forwards=True)
        tables = [self._evaluate(table, rows) for table in program.tables if not table.shared]
        after = self._step(program, program.forward, rows)(before, *tables)
        mass = ring.mass(after)
        gain = sum((t.bind(rows).evaluate() for t in program.step.constants), mass.double())
        turn = _Turn(program, rows, tables, before, after - mass.clamp_min(ring.lowest))

        self._window, self._total = window, self._total + gain
        self._turns.append(turn)
        lagged = self._smooth_oldest() if len(self._turns) > self._lag > 0 else None
        log_predictive = self._for_caller(gain.to(ring.dtype))
        return Update(window.time - 1, self._beliefs(turn), log_predictive, lagged)

    def _smooth_oldest(self) -> dict[Variable, Tensor]:
        turns = list(self._turns)
        future = torch.zeros_like(turns[-1].after)
        for later, earlier in zip(turns[:0:-1], turns[-2::-1], strict=True):
            future = self._step(later.program, later.program.backward, later.rows)(
                future, *later.tables
            )
            future = self._convert(
                future, earlier.program, later.program, later.rows, forwards=False
            )
            future = self._ring.rescale(future)[0]
        return self._beliefs(turns[0], future)

    def _beliefs(self, turn: _Turn, *future: Tensor) -> dict[Variable, Tensor]:
        step, logs = turn.program.step, {}
        for variable in step.view.sizes:
            if is_derived(variable):
                continue
            refs = (Ref(variable),)
            if refs[0] in step.outgoing:
                joint = self._ring.sum_down(sum(future, turn.after), step.outgoing, refs)
            else:
                messages = [step.incoming, step.outgoing][: 1 + len(future)]
                run = self._step(turn.program, turn.program.marginal(messages, refs), turn.rows)
                joint = run(turn.before, *future, *turn.tables)
            logs[variable] = self._for_caller(normalised(joint).T)
        return logs

    def _convert(
        self, message: Tensor, earlier: Program, later: Program, rows: Rows, forwards: bool
    ) -> Tensor:
        """Carry a message between two steps whose latent variables differ.

        A variable becomes latent when it goes missing, and stops being so once it has been seen
        for long enough. Either way its value at the seam is known.
        """
        if earlier.step.view.latent == later.step.view.latent:
            return message
        sides: list[tuple[Axes, tuple[int, ...]]] = [
            (tuple(ref.earlier() for ref in earlier.step.outgoing), earlier.outgoing),
            (later.step.incoming, later.incoming),
        ]
        (source, _), (target, shape) = sides if forwards else sides[::-1]

        def known(ref: Ref) -> Tensor:
            return rows.tensor(rows.read(ref, rows.data.age if is_derived(ref.variable) else None))

        for dim, ref in reversed(list(enumerate(source))):
            if ref not in target:
                index = known(ref).expand(*message.shape[:dim], 1, *message.shape[dim + 1 :])
                message = message.gather(dim, index).squeeze(dim)
        for dim, (ref, size) in enumerate(zip(target, shape, strict=True)):
            trailing = message.ndim - dim - 1
            if ref not in source:
                certain = self._ring.one_hot(known(ref), size).view(size, *[1] * trailing, -1)
                message = message.unsqueeze(dim) + certain
            else:  # the age of a run may have outgrown its states
                padding = (0, 0) * trailing + (0, size - message.shape[dim])
                message = torch.nn.functional.pad(message, padding, value=-np.inf)
        return message

    def _program(self, view: View) -> Program:
        net = self._engine.net
        key = (view.latent, view.labelled, min(view.time, net.order))
        if key not in self._programs:
            time = min(view.time, opening_steps(net, view))
            self._programs[key] = self._engine.program(replace(view, time=time))
        return self._programs[key]

    def _step(self, program: Program, function: Function, rows: Rows) -> StepFunction:
        if (program, function) not in self._steps:
            shared = (self._evaluate(table, rows) for table in program.tables if table.shared)
            self._steps[program, function] = load(function)(self._ring, *shared)
        return self._steps[program, function]

    def _evaluate(self, table: Table, rows: Rows) -> Tensor:
        return cast(table.bind(rows).evaluate(), self._ring.dtype)

    def _for_caller(self, values: Tensor) -> Tensor:
        return values if self._n else values.squeeze(0)
