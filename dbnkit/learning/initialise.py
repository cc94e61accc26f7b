"""Starting values, taken from the data.

Each hidden variable whose states its children cannot yet tell apart gets a guess at every step.
The guess stands in for those children's tables in one ordinary E-step, which reconciles it with
the network's holds, masks and labels. One M-step then sets the parameters that nobody chose.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.parameters.ascent import MOST_FOR_NEWTON
from dbnkit.cpds.parameters.constrained import Constrained, Simplex
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.errors import DbnkitWarning
from dbnkit.learning.em import Statistics, iterate, m_step
from dbnkit.learning.guesses import Guess, groups
from dbnkit.learning.sampling import without_gaps
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network import randomness
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Counter, Discrete, Ref, Variable
from dbnkit.runtime.batch import Batch, Values, cast
from dbnkit.runtime.inference import Inference

DOUBT = 0.02


class Initialiser:
    """Starts the `cpds` from a `sample`, as often as it is asked to.

    It keeps every value that was given or fitted before, or with `afresh` only the frozen ones.

    Attributes:
        groups: The hidden variables whose states must be guessed.
        varies: Whether one start can differ from another.
    """

    climb = staticmethod(iterate)  # how a search goes on from a start
    starts = 2, 32  # the fewest and the most that it makes

    def __init__(self, sample: TrainingSet, cpds: list[CPD], afresh: bool = False) -> None:
        self.sample, self.net, self.cpds, self.afresh = sample, sample.engine.net, cpds, afresh
        self.rng = np.random.default_rng(int(randomness.integers(2**62)))
        net, self.free = self.net, declared(cpds, afresh)
        self._supports = {p: p.support.clone() for p in self.free if isinstance(p, Simplex)}
        children: dict[Variable, list[CPD]] = {
            v: _observed_children(net, v) for v in net.hidden if isinstance(v, Discrete)
        }
        with parameters_fixed():
            tables = [(batch, Values(sample.engine.dtype)) for batch in sample.batches]
            kinds = {v: _kinds(v, below, tables) for v, below in children.items() if below}
        # If only some states are alike, the rest were chosen, and must keep their labels.
        partly = [
            v
            for v in kinds
            if 1 < kinds[v] < v.size and not afresh and declared(children[v], False)
        ]
        blind = {
            v: children[v] for v in kinds if v.size > 1 and (afresh or kinds[v] == 1 or v in partly)
        }
        self._replaced = {cpd.child for below in blind.values() for cpd in below}
        self._telling = {cpd.child for variable in partly for cpd in children[variable]}
        self._filled = without_gaps(sample, self._replaced)
        # Only chance can tell apart the states of a variable that no data hang on.
        silent = [c for c in cpds if any(children.get(ref.variable) == [] for ref in c.given)]
        self._random = [p for p in declared(silent, afresh) if p in self._supports]
        self.varies = bool(blind or self._random)
        for parameter in self._supports if afresh else ():
            self._blend(parameter, 1.0, share=1.0)
        beliefs = dict(zip(partly, self._smooth([[v] for v in partly]), strict=True))
        data = [batch.data for batch in self._filled.batches]
        self.groups = groups(net, blind, data, self.free, beliefs)

        raw = {id(module.raw) for module in net.modules() if isinstance(module, Constrained)}
        below = [cpd for cpd in cpds if cpd.child in self._replaced - self._telling]
        self._plain = [p for cpd in below for p in cpd.own_parameters() if id(p) not in raw]
        if self._plain:
            self._find_level(self._expect({}))
        for cpd in cpds:
            _warn_of_units(cpd)
        self._base = Snapshot(net)

    def guess(self, attempt: int) -> Guess:
        return {v: x for group in self.groups for v, x in group.guess(attempt, self.rng).items()}

    def moves(self, guess: Guess) -> Iterator[Guess]:
        return (moved for group in self.groups for moved in group.moves(guess, self.rng))

    def kick(self, guess: Guess) -> Guess:
        return self.groups[self.rng.integers(len(self.groups))].kick(guess, self.rng)

    def start(self, guess: Guess) -> None:
        """Set the parameters to those that go with a guess."""
        self._base.restore(self.net)
        for cpd in self.cpds:
            if isinstance(cpd, Countdown) and self.afresh:
                cpd.start_near(float(cpd.typical) * self.rng.lognormal(0, 0.5), afresh=True)
        for parameter in self._random:
            noise = torch.from_numpy(self.rng.exponential(size=parameter.shape))
            self._blend(parameter, noise.to(parameter.raw), share=1.0)
        if guess:
            self._fit(self._expect(guess), [*self._plain, *(each.raw for each in self.free)])
            self.add_doubt()

    def add_doubt(self) -> None:
        """Make possible again whatever was only ruled out by the guess or by the sample."""
        for parameter in self._supports:
            self._blend(parameter, 1.0, DOUBT)

    def decode(self) -> Guess:
        """The guess that the present parameters make: the likeliest states of each step."""
        joints, guess = self._smooth([group.variables for group in self.groups]), Guess()
        for group, joint in zip(self.groups, joints, strict=True):
            states = np.unravel_index(joint.reshape(len(joint), -1).argmax(1), group.shape)
            guess.update(zip(group.variables, states, strict=True))
        return guess

    @parameters_fixed()
    def _smooth(self, groups: list[list[Variable]]) -> list[np.ndarray]:
        """`[steps, *group]`: the joint posterior of each."""
        queries, semiring = [tuple(map(Ref, group)) for group in groups], self.sample.engine.sum
        found = (Inference(b, semiring).smoothed(queries) for b in self._filled.batches if queries)
        return [torch.cat(parts).cpu().numpy() for parts in zip(*found, strict=True)]

    def _find_level(self, statistics: Statistics) -> None:
        """Fit a user's own parameters to all steps alike, which finds the data's level and units.

        The wrong parameter may take up a high level, as a unit root does. So each leads in turn.
        """
        climbing = [cpd for cpd in statistics if cpd.child in self._replaced and cpd.unsolved()]
        few = sum(parameter.numel() for parameter in self._plain) <= MOST_FOR_NEWTON
        leaders = self._plain if few and any(map(_is_far_from_standard, climbing)) else []
        blank, ends = Snapshot(self.net), []
        for leading in (self._plain, *([each] for each in leaders)):
            blank.restore(self.net)
            self._fit(statistics, leading)
            self._fit(statistics, self._plain)
            with torch.no_grad():
                parts = (c.expected_log_prob(statistics[c]) + c.log_prior() for c in climbing)
                ends.append((float(sum(parts)), Snapshot(self.net)))
        max(ends, key=lambda end: end[0])[1].restore(self.net)

    def _expect(self, guess: Guess) -> Statistics:
        statistics: Statistics = {}
        offset, engine = 0, self.sample.engine
        with parameters_fixed():
            for batch in self._filled.batches:
                own = {variable: states[offset:] for variable, states in guess.items()}
                offset += len(batch.data.time)
                tables = _stand_ins(batch, own, self._replaced, self._telling, engine.dtype)
                self.sample.collect(Inference(batch, engine.sum, tables), self.cpds, statistics)
        return statistics

    def _fit(self, statistics: Statistics, parameters: list[torch.nn.Parameter]) -> None:
        with learning_only(self.net, parameters):
            m_step({cpd: found for cpd, found in statistics.items() if cpd.own_parameters()}, 50)

    def _blend(self, parameter: Simplex, weights: Tensor | float, share: float) -> None:
        """Move a `share` of each row's mass onto its first support, in proportion to `weights`."""
        unset, spread = parameter.unset, weights * self._supports[parameter].double()
        spread = spread / spread.sum(-1, keepdim=True)
        parameter.assign((1 - share) * parameter().detach() + share * spread)
        parameter.placeholder = parameter.raw.detach().clone() if unset else None


def is_open(cpds: list[CPD], afresh: bool) -> bool:
    """Whether a start could have anything to set."""
    return bool(declared(cpds, afresh)) or any(cpd.plain_parameters() for cpd in cpds)


def _observed_children(net: DBN, variable: Variable) -> list[CPD]:
    return [
        cpd
        for cpd in net
        if not cpd.child.hidden
        and not isinstance(cpd.child, Counter)
        and any(parent == variable for parent, _ in cpd.given)
    ]


def declared(cpds: list[CPD], afresh: bool) -> list[Constrained]:
    """The declared parameters that this attempt may set."""
    found = []
    for cpd in cpds:
        own = {id(parameter) for parameter in cpd.own_parameters()}
        found += [s for s in cpd.modules() if isinstance(s, Constrained) and id(s.raw) in own]
    return [parameter for parameter in dict.fromkeys(found) if afresh or parameter.unset]


def _kinds(variable: Variable, children: list[CPD], tables: list[tuple[Batch, Values]]) -> int:
    """How many kinds of state the children can tell apart. It is 1 if they score all alike."""
    below, profiles = {cpd.child for cpd in children}, [np.zeros((variable.size, 1))]
    for batch, values in tables:
        for table, potential in (item for group in batch.groups() for item in group.items()):
            for dim, axis in enumerate(table.axes):
                if table.variable in below and axis.variable == variable:
                    logs = values[potential].movedim(dim, 0).flatten(1).double().cpu().numpy()
                    profiles.append(logs[:, :: 1 + logs.shape[1] // 500 | 1])
    rows, kinds = np.hstack(profiles), 0
    while len(rows):
        rows, kinds = rows[~np.isclose(rows, rows[0], 1e-6, 1e-9, True).all(1)], kinds + 1
    return kinds


def _stand_ins(
    batch: Batch, guess: Guess, replaced: set[Variable], telling: set[Variable], dtype: torch.dtype
) -> Values:
    """The guess, held with a little doubt, in place of the `replaced` children's tables.

    Those that are `telling` already are multiplied by it instead.
    """
    values = Values(dtype)
    for chunk in (chunk for segment in batch.segments for chunk in segment.chunks):
        for table, potential in chunk.potentials.items():
            if table.role != "p" or table.variable not in replaced:
                continue
            shape = (*map(batch.pattern.size, table.axes), chunk.rows.count)
            stand_in = torch.zeros(shape, dtype=dtype, device=batch.device)
            for dim, (variable, lag) in enumerate(table.axes):
                if variable in guess:
                    states = guess[variable][np.maximum(chunk.rows.steps - lag, 0)]
                    hit = np.arange(variable.size)[:, None] == states
                    logs = chunk.rows.tensor(np.log(DOUBT / variable.size + (1 - DOUBT) * hit))
                    trailing = [1] * (len(table.axes) - dim - 1)
                    stand_in += cast(chunk.rows.to_rows(logs), dtype).view(len(hit), *trailing, -1)
            values[potential] = stand_in + (values[potential] if table.variable in telling else 0)
    return values


def _is_far_from_standard(cpd: CPD) -> bool:
    if cpd._taken:
        return True
    return bool(((cpd.centre.abs() > 3 * cpd.scale) | (cpd.scale.log10().abs() > 1.5)).any())


def _warn_of_units(cpd: CPD) -> None:
    """Newton's method is indifferent to the data's level and units. L-BFGS is not."""
    many = sum(parameter.numel() for parameter in cpd.unsolved()) > MOST_FOR_NEWTON
    if cpd.is_custom and many and not cpd._taken and _is_far_from_standard(cpd):
        warnings.warn(
            f"{cpd!r} has too many parameters to be fitted alike at any level and in any units, "
            "and its data are far from a mean of 0 and a deviation of 1. Standardise them.",
            DbnkitWarning,
            stacklevel=7,
        )


@contextmanager
def learning_only(net: DBN, parameters: list[torch.nn.Parameter]) -> Iterator[None]:
    keep = set(map(id, parameters))
    others = [p for p in net.parameters() if p.requires_grad and id(p) not in keep]
    try:
        for parameter in others:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in others:
            parameter.requires_grad_(True)
