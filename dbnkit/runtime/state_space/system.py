"""The matrices of a state-space model under the present parameters, and the data laid out for them.

There is one set of matrices for each joint state of the selectors. A step's flat state is the sum
of an observed part, which the data give, and a latent part, which the regime gives.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen import gaussian_source
from dbnkit.compiler.gaussian import LinearCPD, StateSpace, all_states, columns, width
from dbnkit.cpds.base import CPD
from dbnkit.cpds.potentials import flat_state
from dbnkit.cpds.special import like
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Observations
from dbnkit.network.variables import Ref
from dbnkit.runtime.state_space.diffuse import check_start
from dbnkit.runtime.state_space.groups import Groups
from dbnkit.runtime.state_space.kalman import Affine, times

Laws = dict[CPD, tuple[Tensor, ...]]  # coefficients, each with a first axis for the CPD's states

FEWEST_ALIKE = 4  # sequences that share their covariances


class Series:
    """Some observations as the filter reads them. Arrays have a row for each step.

    Attributes:
        regimes: K, the number of joint states of the latent selectors.
        labelled: The hidden variables whose values are given somewhere. They are emitted first,
            without noise.
        measured: What makes up y.
        values, inputs: y, with NaN for what is missing or only conditioned on, and u.
        state, stage: The observed part of the selectors' flat state, and the transition's form.
        offsets: `[K]`, the latent part of that state under each regime.
        states_of: That of the state space, on the device.
        compiled: Whether the loops over time are to be compiled.
        copies, period: If the sequences are alike and may `share` their covariances, their number
            and their length. Otherwise 1, and all the steps. See `alike.py`.
    """

    def __init__(
        self,
        space: StateSpace,
        pattern: Pattern,
        data: Observations,
        device: torch.device,
        compiled: bool = False,
        share: bool = False,
    ) -> None:
        self.space, self.compiled, self.stride = space, compiled, data.stride
        self.time, self.lengths = data.time, data.lengths
        self.starts = data.lengths.cumsum() - data.lengths

        def tensor(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device)

        def read(ref: Ref, source: dict = data.columns) -> np.ndarray:
            """Where a lag reaches back beyond the first step, nothing depends on what is read."""
            column = source[ref.variable]
            return np.roll(column, ref.lag * data.stride, axis=0) if ref.lag else column

        def scored(cpd: CPD) -> np.ndarray:
            start, stop = space.spans[cpd]
            start, column = 0 if cpd.child.hidden else start, data.columns[cpd.child]
            if start or stop < math.inf:
                return np.where(
                    ((data.time >= start) & (data.time < stop))[:, None], column, np.nan
                )
            return column

        given = (cpd for cpd in space.dynamics if cpd.child in data.columns)
        labelled = [cpd for cpd in given if not np.isnan(data.columns[cpd.child]).all()]
        self.labelled = tuple(Ref(cpd.child) for cpd in labelled)
        self.measured = (*self.labelled, *(Ref(cpd.child) for cpd in space.emissions))
        parts = [np.empty((len(data.time), 0)), *map(scored, [*labelled, *space.emissions])]
        self.values = tensor(parts[1] if len(parts) == 2 else np.concatenate(parts, 1))

        inputs = [tensor(np.ones((len(data.time), 1)))]
        for ref in space.inputs:
            column = tensor(read(ref, data.carried))
            reader = next(cpd for cpd in space.net if cpd.hidden_continuous and ref in cpd.parents)
            inputs.append(
                torch.where(column.isnan(), getattr(reader, "cpd", reader).stand_in(ref), column)
            )
        self.inputs = torch.cat(inputs, 1) if space.inputs else inputs[0]

        sizes, latent = (
            [ref.variable.size for ref in space.selectors],
            pattern.axes(*space.selectors),
        )
        regimes = dict(zip(latent, all_states(latent), strict=True))
        seen = [0 if ref in regimes else read(ref).clip(0) for ref in space.selectors]
        unseen = [regimes.get(ref, 0) for ref in space.selectors]
        self.state = tensor(flat_state(seen, sizes, np.zeros_like(data.time)))
        self.offsets = tensor(flat_state(unseen, sizes, np.zeros(1, np.int64)))
        self.stage = tensor(sum((data.time >= edge for edge in space.stages[1:]), 0 * data.time))
        self.regimes = len(self.offsets)
        self.states_of = {cpd: tensor(states) for cpd, states in space.states_of.items()}
        self.copies = len(self.lengths) if share and compiled and self._are_alike(data) else 1
        self.period = len(self.time) // self.copies

    @cached_property
    def groups(self) -> Groups:
        """Those of the first `period` steps."""
        arrays = self.stage, self.state, self.values
        stage, state, values = (each[: self.period].cpu().numpy() for each in arrays)
        return Groups.of(stage, state, values, self.regimes)

    @cached_property
    def level(self) -> Tensor:
        """The mean of y."""
        return self.values[: self.period].nanmean(0).nan_to_num()

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.values.device)

    def _are_alike(self, data: Observations) -> bool:
        """Whether they are, and are so many that the shared matrices save time and memory."""
        space, count, steps = self.space, len(self.lengths), self.lengths[0]
        if self.regimes > 1 or self.labelled or space.recurrent or (self.lengths != steps).any():
            return False
        if count < max(FEWEST_ALIKE, (1 + space.channels / space.size) ** 2 / 6):
            return False
        gaps = [np.isnan(data.columns[v]) for v, _ in self.measured if data.gappy(v)]
        selectors = [data.columns[v] for v, _ in space.selectors]
        return all((x.reshape(count, -1) == x[:steps].ravel()).all() for x in gaps + selectors)


class System(NamedTuple):
    """The matrices for each of the S states of the selectors. Offsets are still maps of the inputs.

    Attributes:
        transitions: A, B and Q, `[stages, S, ...]`.
        emissions: C, D and R, `[S, ...]`.
        logits: For each recurrent `Softmax`, `[its parents' states, classes, u and z[t-1]]`.
    """

    transitions: Affine
    emissions: Affine
    logits: dict[CPD, Tensor]

    @classmethod
    def of(cls, series: Series, laws: Laws) -> System:
        """Run the emitted code, and add a channel without noise for each labelled one."""
        space, size, inputs = series.space, series.space.size, series.inputs.shape[1]
        probe = series.inputs.new_empty(math.prod(ref.variable.size for ref in space.selectors))

        def run(time: int | None, cpds: list[LinearCPD]) -> Tensor:
            by_state = ([x[series.states_of[cpd]] for x in laws[cpd]] for cpd in cpds)
            function = gaussian_source.load(space, time)
            return function(probe, *((bias[..., None], *rest) for bias, *rest in by_state))

        def affine(joined: Tensor) -> Affine:
            offset, matrix, factor = joined.tensor_split([inputs, inputs + size], -1)
            return Affine(matrix, offset, factor @ factor.mT)

        stages = (run(time, space.at(time)) for time in space.stages)
        transitions = Affine(*map(torch.stack, zip(*map(affine, stages), strict=True)))
        emitted = [run(None, space.emissions)] if space.emissions else []
        units = torch.eye(emitted[0].shape[-1] if emitted else inputs + size, **like(probe))
        units = units[inputs:].expand(len(probe), -1, -1)
        labels = [units[:, columns(space.state, ref)] for ref in series.labelled]
        logits: dict[CPD, Tensor] = {c: _logits(space, c, *laws[c]) for c in space.recurrent}
        emissions = affine(torch.cat([units[:, :0], *labels, *emitted], 1))
        check_start(space, transitions, emissions)
        return cls(transitions, emissions, logits)

    def transition(self, series: Series, rows: Tensor) -> Affine:
        """That of some steps under each regime, `[rows, K, ...]`."""
        state = series.state[rows, None] + series.offsets
        return _given(self.transitions.at(series.stage[rows, None], state), series.inputs[rows])

    def emission(self, series: Series, rows: Tensor) -> Affine:
        state = series.state[rows, None] + series.offsets
        return _given(self.emissions.at(state), series.inputs[rows])


def present_laws(space: StateSpace) -> Laws:
    """The bias, the weights and the noise's factor of each CPD. A Softmax has no noise."""
    laws: Laws = {cpd: cpd.coefficients() for cpd in space.spans}
    return laws | {cpd: cpd.logit_coefficients() for cpd in space.recurrent}


def places(space: StateSpace, refs: Iterable[Ref]) -> list[int]:
    """Where the channels of continuous parents first stand in the vector [u[t], z[t-1], z[t]]."""
    layout = (*space.inputs, *(ref.earlier() for ref in space.state), *space.state)
    return [1 + i for ref in refs for i in range(width(layout))[columns(layout, ref)]]


def _logits(space: StateSpace, cpd: CPD, bias: Tensor, weights: Tensor) -> Tensor:
    where = [0, *places(space, [ref for ref in cpd.parents if ref.continuous])]
    units = torch.eye(1 + width(space.inputs) + space.size, **like(bias))[where]
    return torch.cat([bias[..., None], weights], -1) @ units


def _given(law: Affine, inputs: Tensor) -> Affine:
    return law._replace(offset=times(law.offset, inputs[:, None]))
