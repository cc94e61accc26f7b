"""Starting values for a network with hidden continuous variables.

Every regime starts as the same linear model, whose state is the data's principal components. Once
that has been fitted a little, its smoothed state is a fair guess at the real one. With the guess in
its place, the network has no hidden continuous variable, and `Initialiser` can find the regimes.
"""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Iterator
from itertools import cycle, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.gaussian import StateSpace, columns
from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.cpds.regression.base import Regression
from dbnkit.cpds.special import like
from dbnkit.learning import em
from dbnkit.learning.coordinates import Coordinates
from dbnkit.learning.em import Estimate, Method
from dbnkit.learning.guesses import Guess
from dbnkit.learning.initialise import Initialiser, declared, learning_only
from dbnkit.learning.state_space.climbing import quasi_newton
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network import randomness
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Discrete, Variable
from dbnkit.runtime import backends
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.state_space import queries

# Iterations of EM for the one linear model, and for the regimes given its state.
LINEAR_TURNS, REGIME_TURNS = 15, 10
MOST_TO_POLISH, BFGS_STRIDE = 12, 4


class StateInitialiser:
    """An `Initialiser` for such a network. Its guesses are those of the inner one, if it has one."""

    def __init__(
        self, sample: TrainingSet, cpds: list[CPD], afresh: bool, iterate: Method, max_iter: int
    ) -> None:
        assert sample.engine.state_space is not None
        self.sample, self.net, self.cpds, self.iterate = sample, sample.engine.net, cpds, iterate
        self.space, self.free = sample.engine.state_space, declared(cpds, afresh)
        self._attempt, self._inner, self.groups = 0, None, []
        _start_linear(self.space, sample, self.free, at_random=afresh)
        self._base = Snapshot(self.net)
        self.max_iter = max_iter
        if max_iter > backends.LONG_FIT_TURNS:  # EM is slow here, and BFGS takes many runs
            sample.rebind(backends.LONG_FIT)
        if any(isinstance(v, Discrete) for v in self.net.hidden) and not _needs_noise(self.space):
            self._inner = self._with_guessed_state(afresh)
            self.groups = self._inner.groups
        linear = (c for c in cpds if c.hidden_continuous and isinstance(c, Regression))
        shapes = (c for c in linear if c.regressors and c.constrained("weights") in self.free)
        self.varies = bool(self.groups or any(shapes) or self._switched())

    def guess(self, attempt: int) -> Guess:
        self._attempt = attempt
        return self._inner.guess(attempt) if self._inner else {}

    def moves(self, guess: Guess) -> Iterator[Guess]:
        return self._inner.moves(guess) if self._inner else iter(())

    def kick(self, guess: Guess) -> Guess:
        return self._inner.kick(guess) if self._inner else guess

    def decode(self) -> Guess:
        return self._inner.decode() if self._inner else {}

    def start(self, guess: Guess) -> None:
        if (inner := self._inner) and inner.varies:
            inner.start(guess)
            deque(em.iterate(inner.sample, inner.cpds, [], min(REGIME_TURNS, self.max_iter)), 0)
            inner.add_doubt()
            Snapshot(inner.net).restore(self.net)
            return
        self._base.restore(self.net)
        if self._attempt:
            _start_linear(self.space, self.sample, self.free, at_random=True)
        if switched := self._switched():
            _tell_apart(switched, self.cpds, self.free)

    def add_doubt(self) -> None:
        if inner := self._inner:
            Snapshot(self.net).restore(inner.net)
            inner.add_doubt()
            Snapshot(inner.net).restore(self.net)

    def climb(self, *given: Any) -> Iterator[Estimate]:
        """`iterate`, as the search sees it. That judges a climb by its last three gains, as suits
        EM. Those of BFGS come in bursts, so it is shown only every few."""
        *rest, turns = given
        stride = BFGS_STRIDE if self.iterate is quasi_newton else 1
        return islice(self.iterate(*rest, turns * stride), 0, None, stride)

    def polish(self) -> None:
        """EM is slow to divide the variance among components whose units are fixed, such as a level
        and its noise. With few parameters, BFGS does that in a moment."""
        loose = (c.constrained("weights").learned.any() for c in self.space.emissions)
        few = len(Coordinates(self.net, self.cpds)) <= MOST_TO_POLISH
        if few and not any(loose) and self.iterate is not quasi_newton:
            reached = -np.inf
            for estimate in quasi_newton(self.sample, self.cpds, [], self.max_iter):
                if estimate.objective - reached < 1e-9 * self.sample.steps:
                    break
                reached = estimate.objective

    def _switched(self) -> list[tuple[CPD, Constrained]]:
        """The free parameters that differ between hidden regimes, if no guess will set them."""
        cpds = (c for c in self.cpds if c in self.space.spans and not self._inner)
        switched = (c for c in cpds if any(r.variable.hidden for r in c.kalman_switches()))
        parameters = ((c, c.constrained(name)) for c in switched for name in c.slots)
        return [(cpd, each) for cpd, each in parameters if each in self.free and not each.tied]

    def _with_guessed_state(self, afresh: bool) -> Initialiser:
        """The initialiser of a copy of the network in which the smoothed state is observed."""
        engine, sequences = self.sample.engine, [dict(each) for each in self.sample.sequences]
        shown, twins = _with_state_shown(self.net)
        with learning_only(self.net, [parameter.raw for parameter in self.free]):
            learners = [cpd for cpd in self.cpds if cpd.own_parameters()]
            deque(em.iterate(self.sample, learners, [], min(LINEAR_TURNS, self.max_iter)), 0)
        for batch in self.sample.batches:
            states = queries.beliefs(engine, Inference(batch, engine.sum), "smooth")
            for variable, (mean, _) in states.items():
                for position, values in zip(batch.positions, batch.split(mean), strict=True):
                    sequences[position].pop(variable, None)
                    sequences[position][twins[variable]] = values.double().cpu().numpy()
        self._base.restore(self.net)
        options = engine.device, engine.dtype, engine.passes, engine.memory_limit, engine.backend
        sample = TrainingSet(
            Engine(shown, *options), sequences, self.sample.ids, self.sample.weights
        )
        sample.rebind(self.sample.job)
        copies = dict(zip(em.parts(self.net), em.parts(shown), strict=True))
        return Initialiser(sample, [copies[cpd] for cpd in self.cpds], afresh)


@torch.no_grad()
def _tell_apart(
    switched: list[tuple[CPD, Constrained]], cpds: list[CPD], free: list[Constrained]
) -> None:
    """Where no guess can, let chance make the regimes differ, and make them last."""
    for cpd, parameter in switched:
        step = randomness.normal(*parameter.raw.shape).to(parameter.raw) * parameter.coordinates
        for each, change in cpd.natural_step(parameter, step).items():
            each.raw += change * each.coordinates
    for chain in (cpd for cpd in cpds if isinstance(cpd, Categorical)):
        if chain.child.prev in chain.given and (table := chain.constrained("probs")) in free:
            odds = randomness.exponential(*table.shape) + 3 * chain.child.size * chain._repeats("")
            odds = odds.to(table.raw) * table.support
            table.assign(odds / odds.sum(-1, keepdim=True))


def _needs_noise(space: StateSpace) -> bool:
    """Whether some CPD would have no density of its own if the state were observed."""
    return bool(space.singular) or not all(isinstance(cpd, Regression) for cpd in space.spans)


def _with_state_shown(net: DBN) -> tuple[DBN, dict[Variable, Variable]]:
    """A copy in which no continuous variable is hidden, and what those have become."""
    copies: dict = {}
    twin = copy.deepcopy(net, copies)
    for each in copies.values():
        if isinstance(each, Continuous):
            vars(each)["hidden"] = False
    shown = DBN(*twin, inputs=twin.inputs)
    return shown, {variable: shown.variable(variable.name) for variable in net.hidden_continuous}


@torch.no_grad()
def _start_linear(
    space: StateSpace, sample: TrainingSet, free: list[Constrained], at_random: bool
) -> None:
    """Give the `free` parameters of the linear CPDs one value for all regimes."""
    components = _components(space, sample, at_random)
    for cpd in (cpd for cpd in space.spans if isinstance(cpd, Regression)):
        split = len(cpd.centre) - cpd.child.size
        centre, scale, share = cpd.centre[split:], cpd.scale[split:], 1.0
        if cpd.regressors:
            standard = _standard_weights(cpd, components, at_random)
            _set(cpd.constrained("weights"), standard * scale[:, None] / cpd.scale[:split], free)
            centre, share = centre - cpd.weights @ cpd.centre[:split], 0.25
        _set(cpd.constrained(cpd.offset_name), centre, free)
        _set(cpd.constrained("covariance"), share * scale.square().diag(), free)


def _standard_weights(cpd: Regression, components: dict[tuple, Tensor], at_random: bool) -> Tensor:
    """`[D, regressors]`, between standardised channels."""
    size, blocks, seen = cpd.child.size, [], set()
    for ref in cpd.regressors:
        block = cpd.centre.new_zeros(size, ref.variable.size)
        if ref.variable.hidden and ref.variable not in seen:
            seen.add(ref.variable)
            noise = randomness.normal(*block.shape).to(block)
            if ref.variable != cpd.child:
                block = components.get((cpd.child, ref.variable), 0.3 * noise)
            else:  # channels that decay at different rates can be told apart
                block = torch.linspace(0.9, 0.5, size, **like(block)).diag()
                block = (
                    block @ torch.linalg.matrix_exp((noise - noise.T) / 3) if at_random else block
                )
        blocks.append(block)
    return torch.cat(blocks, 1)


def _components(space: StateSpace, sample: TrainingSet, at_random: bool) -> dict[tuple, Tensor]:
    """For each observed child and each hidden variable, loadings from the principal components."""
    layout = tuple(cpd.child.lag(0) for cpd in space.emissions)
    if not layout:
        return {}
    values = np.concatenate([np.hstack([each[v] for v, _ in layout]) for each in sample.sequences])
    centre, scale = (
        torch.cat([getattr(c, name)[-c.child.size :] for c in space.emissions]).cpu().numpy()
        for name in ("centre", "scale")
    )
    standard, seen = np.nan_to_num((values - centre) / scale), 1.0 - np.isnan(values)
    variances, axes = np.linalg.eigh(standard.T @ standard / (seen.T @ seen).clip(1))
    ranked = cycle((axes * np.sqrt(variances.clip(0.05))).T[::-1])
    found = {}
    for cpd in sorted(space.dynamics, key=lambda cpd: cpd.child.static):
        loadings = torch.from_numpy(np.stack([next(ranked) for _ in range(cpd.child.size)], 1))
        loadings = loadings + (0.2 if at_random else 0.01) * randomness.normal(*loadings.shape)
        for ref in layout:
            found[ref.variable, cpd.child] = loadings[columns(layout, ref)].to(cpd.centre)
    return found


def _set(parameter: Constrained, value: Tensor, free: list[Constrained]) -> None:
    """Set the entries that may be learned. The parameter still counts as one that nobody chose."""
    if parameter in free:
        parameter.assign(torch.where(parameter.learned, value, parameter()))
        parameter.placeholder = parameter.raw.detach().clone()
