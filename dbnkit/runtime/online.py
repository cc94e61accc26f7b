"""The forward algorithm, one step at a time, in constant time and memory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.program import Program
from dbnkit.compiler.step import initial_slices
from dbnkit.network.factors import Axes, Pattern, Table
from dbnkit.network.observations import Rows
from dbnkit.network.variables import Ref, is_derived
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.live_step import LiveStep
from dbnkit.runtime.state_space import online as state_space
from dbnkit.runtime.window import Window


class Turn(NamedTuple):
    """One step that was taken.

    Attributes:
        tables: All of the step's, by `LiveStep.tables`.
        before, after: The alpha on each side of it, each of which sums to 1.
        gain: `[n]` in float64, log p(its data | earlier data).
    """

    step: LiveStep
    rows: Rows
    tables: dict[Table, Tensor]
    before: Tensor
    after: Tensor
    gain: Tensor


class OnlineFilter:
    """Filters one sequence, or `n` in step, under the parameters as they are when it is made."""

    def __init__(self, engine: Engine, n: int | None = None) -> None:
        engine.place()
        self.engine = engine.frozen()
        self._window = Window(self.engine, n)
        self._steps: dict[Pattern, LiveStep] = {}
        self._last: Turn | None = None
        self._systems: dict[Axes, Any] = {}  # the Kalman filter's matrices, by what is labelled

    @property
    def time(self) -> int:
        """The number of steps so far."""
        return self._window.time

    def advance(self, values: Mapping[str, Any]) -> Turn:
        """Take the next step. If that raises an error, nothing has changed."""
        window, last = self._window.advanced(values), self._last
        rows, step = window.rows, self._step(window)
        if last is None:
            before = self.engine.sum.ones(rows.count)
        else:
            before = self.convert(last.after, last.step.program, step.program, rows, forwards=True)
        if self.engine.state_space:
            rows, tables = state_space.advance(step, rows, before, last, self._systems)
        else:
            tables = step.tables(rows)
        after, gain = step.forward(before, tables)
        for table in step.program.step.constants:
            gain = gain + tables[table]
        self._window, self._last = window, Turn(step, rows, tables, before, after, gain)
        return self._last

    def convert(
        self, message: Tensor, earlier: Program, later: Program, rows: Rows, forwards: bool
    ) -> Tensor:
        """Carry a message between two steps whose latent variables differ.

        A variable becomes latent when it goes missing, and stops being so once it has been seen
        for long enough. Either way its value at the seam is known.
        """
        if earlier is later or earlier.step.pattern.latent == later.step.pattern.latent:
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
                certain = self.engine.sum.one_hot(known(ref), size).view(size, *[1] * trailing, -1)
                message = message.unsqueeze(dim) + certain
            else:  # the age of a run may have outgrown its states
                padding = (0, 0) * trailing + (0, size - message.shape[dim])
                message = torch.nn.functional.pad(message, padding, value=-np.inf)
        return message

    def _step(self, window: Window) -> LiveStep:
        if (pattern := window.pattern) not in self._steps:
            time = min(pattern.time, initial_slices(self.engine.net, pattern))
            program = self.engine.program(replace(pattern, time=time))
            self._steps[pattern] = LiveStep(self.engine, program, window.rows)
        return self._steps[pattern]
