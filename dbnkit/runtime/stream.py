"""What users see of online filtering: the stream, and the beliefs that each step gives."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from dbnkit.network.variables import Ref, Variable, is_derived
from dbnkit.runtime.batch import cast
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.online import OnlineFilter, Turn
from dbnkit.runtime.results import ByName

Beliefs = Callable[[bool], dict[Variable, Tensor]]  # as logs, or as probabilities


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
        self, step: int, beliefs: Beliefs, log_predictive: Tensor, lagged: Beliefs | None
    ) -> None:
        super().__init__(beliefs(False))
        self.step, self.log_predictive, self._beliefs = step, log_predictive, beliefs
        self.lagged = None if lagged is None else ByName(lagged(False))

    @cached_property
    def log(self) -> ByName:
        return ByName(self._beliefs(True))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"log": self.log, "_beliefs": None}


class Stream:
    """A filter that is fed one step at a time. Get one from `Model.stream`.

    It keeps the parameters that the model had when it was made. It is causal: an observed
    counter is scored through its hazard, and the total agrees with `Model.log_likelihood`.
    """

    def __init__(self, engine: Engine, n: int | None, lag: int) -> None:
        self._filter, self._n, self._lag = OnlineFilter(engine, n), n, lag
        self._semiring = engine.sum
        self._turns: deque[Turn] = deque(maxlen=lag + 1)
        self._total = torch.zeros(n or 1, dtype=torch.float64, device=engine.device)

    def __repr__(self) -> str:
        return f"Stream({self._filter.time} steps so far, n={self._n}, lag={self._lag})"

    @property
    def log_likelihood(self) -> Tensor:
        """log p(data so far): a number, or `[n]`."""
        return self._for_caller(self._total)

    def update(self, values: Mapping[str, Any]) -> Update:
        """Take the next step and return the filtered beliefs.

        `values` holds a state or a `[channels]` vector for each variable, with a leading axis
        `[n]` if there are n sequences. NaN, None or -1 marks a missing value. A static variable
        is given at the first step, and may be repeated or left out afterwards. A step that raises
        an error leaves the stream as it was.
        """
        turn = self._filter.advance(values)
        self._total = self._total + turn.gain
        self._turns.append(turn)
        lagged = self._smooth_oldest() if len(self._turns) > self._lag > 0 else None
        beliefs, gain = partial(self._beliefs, turn, ()), self._for_caller(turn.gain)
        return Update(self._filter.time - 1, beliefs, gain, lagged)

    def _smooth_oldest(self) -> Beliefs:
        turns = list(self._turns)
        beta = torch.zeros_like(turns[-1].after)
        for later, earlier in zip(turns[:0:-1], turns[-2::-1], strict=True):
            programs = earlier.step.program, later.step.program
            beta = later.step.run(later.step.program.backward, later.tables, beta)
            beta = self._filter.convert(beta, *programs, later.rows, forwards=False)
            beta = self._semiring.rescale(beta)[0]
        return partial(self._beliefs, turns[0], (beta,))

    def _beliefs(self, turn: Turn, beta: tuple[Tensor, ...], logs: bool) -> dict[Variable, Tensor]:
        program, found = turn.step.program, {}
        step, gamma = program.step, self._normalised(sum(beta, turn.after), logs)
        for variable in step.pattern.sizes:
            if is_derived(variable):
                continue
            if (ref := Ref(variable)) in step.outgoing:
                others = [
                    dim - len(step.outgoing) for dim, x in enumerate(step.outgoing) if x != ref
                ]
                found[variable] = (
                    (gamma.logsumexp if logs else gamma.sum)(others) if others else gamma
                )
            else:
                function = program.marginal([step.incoming, step.outgoing][: 1 + len(beta)], (ref,))
                joint = turn.step.run(function, turn.tables, turn.before, *beta)
                found[variable] = self._normalised(joint, logs)
        return found

    def _normalised(self, message: Tensor, logs: bool) -> Tensor:
        """`[*axes, n]` of logs as a belief `[n, *axes]`, or `[*axes]` for a single sequence."""
        rows = message.movedim(-1, 0) if self._n else message
        flat = rows.reshape(self._n, -1) if self._n else rows.flatten()
        flat = flat.log_softmax(-1) if logs else flat.softmax(-1)
        return flat.view(rows.shape if self._n else rows.shape[:-1])

    def _for_caller(self, values: Tensor) -> Tensor:
        return cast(values if self._n else values[0], self._semiring.dtype)
