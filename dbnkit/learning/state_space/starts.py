"""Starting values for a network with hidden continuous variables.

Every regime starts as the same linear model, whose state is the data's principal components. Once
that has been fitted a little, its smoothed state is a fair guess at the real one. With the guess in
its place, the network has no hidden continuous variable, and `Initialiser` can find the regimes.
"""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
import torch

from dbnkit.compiler.gaussian import StateSpace, columns
from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.cpds.regression.base import Regression
from dbnkit.learning import em
from dbnkit.learning.coordinates import Coordinates
from dbnkit.learning.em import Estimate, Method
from dbnkit.learning.guesses import Guess
from dbnkit.learning.initialise import Initialiser, declared, learning_only
from dbnkit.learning.state_space.climbing import quasi_newton
from dbnkit.learning.state_space.linear import start_linear
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network import randomness
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Variable
from dbnkit.runtime import backends
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.state_space import queries

# Iterations of EM for the one linear model, and for the regimes given its state.
LINEAR_TURNS, REGIME_TURNS = 15, 10
LINEAR_STARTS = 3  # where regimes are split off from that model
# How many guesses compete for each start of a search, and the most iterations that each gets.
TRIALS, TRIAL_TURNS = 4, 30
MOST_TO_POLISH, BFGS_STRIDE = 12, 4


class StateInitialiser:
    """An `Initialiser` for such a network. Any guesses are those of the inner one."""

    def __init__(
        self,
        sample: TrainingSet,
        cpds: list[CPD],
        afresh: bool,
        iterate: Method,
        max_iter: int,
        searching: bool,
    ) -> None:
        assert sample.engine.state_space is not None
        self.sample, self.net, self.cpds, self.iterate = sample, sample.engine.net, cpds, iterate
        self.space, self.free = sample.engine.state_space, declared(cpds, afresh)
        self._attempt, self._inner, self.groups = 0, None, []
        start_linear(self.space, sample, self.free, at_random=afresh)
        self._base = Snapshot(self.net)
        self.max_iter, self.searching = max_iter, searching
        if max_iter > backends.LONG_FIT_TURNS:  # EM is slow here, and BFGS takes many runs
            sample.rebind(backends.LONG_FIT)
        if self.net.hidden_discrete and not _needs_noise(self.space):
            self._inner = self._with_guessed_state(afresh)
            self.groups = self._inner.groups
        elif self._switched():
            self._base = self._best_linear(LINEAR_STARTS if searching else 1)
        linear = (c for c in cpds if c.hidden_continuous and isinstance(c, Regression))
        shapes = (c for c in linear if c.regressors and c.constrained("weights") in self.free)
        self.varies = bool(self.groups or any(shapes) or self._switched())
        # Starts by chance are slow, and may well agree on an optimum that is not the best.
        self.starts = (12, 12) if self._switched() else Initialiser.starts

    def guess(self, attempt: int) -> Guess:
        """In a search it is the best of several, as they are cheap to try on the guessed state.
        Regimes that differ little are found by only some, and after many iterations."""
        self._attempt, inner = attempt, self._inner
        if not (inner and inner.groups and self.searching):
            return inner.guess(attempt) if inner else {}
        guesses = map(inner.guess, range(TRIALS * attempt, TRIALS * (attempt + 1)))
        ends = [_trial(inner, guess, min(TRIAL_TURNS, self.max_iter)) for guess in guesses]
        max(ends, key=lambda end: end[:2])[2].restore(inner.net)
        return inner.decode()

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
        if switched := self._switched():
            _split_off(switched, self.cpds, self.free, side=(-1) ** self._attempt)
        elif self._attempt:
            start_linear(self.space, self.sample, self.free, at_random=True)

    def add_doubt(self) -> None:
        if inner := self._inner:
            Snapshot(self.net).restore(inner.net)
            inner.add_doubt()
            Snapshot(inner.net).restore(self.net)

    def climb(
        self, data: TrainingSet, cpds: list[CPD], fitted: list[CPD], turns: int
    ) -> Iterator[Estimate]:
        """`iterate`, as the search sees it. That judges a climb by its last three gains, as suits
        EM. Those of BFGS come in bursts, so it is shown only every few."""
        stride = BFGS_STRIDE if self.iterate is quasi_newton else 1
        return islice(self.iterate(data, cpds, fitted, turns * stride), 0, None, stride)

    def polish(self) -> None:
        """EM is slow to divide the variance among components whose units are fixed, such as a level
        and its noise. With few parameters, BFGS does that in a moment."""
        loose = (
            cpd.constrained("weights").learned[..., columns(cpd.regressors, ref)].any()
            for cpd in self.space.emissions
            for ref in cpd.hidden_continuous
        )
        few = len(Coordinates(self.net, self.cpds)) <= MOST_TO_POLISH
        if few and not any(loose) and self.iterate is not quasi_newton:
            reached = -np.inf
            for estimate in quasi_newton(self.sample, self.cpds, [], self.max_iter):
                if estimate.objective - reached < 1e-9 * self.sample.steps:
                    break
                reached = estimate.objective

    def _best_linear(self, starts: int) -> Snapshot:
        """The best of so many fits in which all regimes are alike."""
        ends = []
        for attempt in range(starts):
            if attempt:
                self._base.restore(self.net)
                start_linear(self.space, self.sample, self.free, at_random=True)
            ends.append((self._fit(self.iterate, 2 * LINEAR_TURNS), Snapshot(self.net)))
        return max(ends, key=lambda end: end[0])[1]

    def _fit(self, iterate: Method, turns: int) -> float:
        """Fit what nobody chose, and return the objective. Regimes that start alike stay so."""
        with learning_only(self.net, [parameter.raw for parameter in self.free]):
            learners = [cpd for cpd in self.cpds if cpd.own_parameters()]
            estimates = iterate(self.sample, learners, [], min(turns, self.max_iter))
            return deque(estimates, 1)[0].objective

    def _switched(self) -> list[tuple[CPD, Constrained]]:
        """The free parameters that differ between hidden regimes, if no guess will set them."""
        cpds = (c for c in self.cpds if c in self.space.spans and not self._inner)
        switched = (c for c in cpds if any(r.variable.hidden for r in c.kalman_selectors()))
        parameters = ((c, c.constrained(name)) for c in switched for name in c.slots)
        return [(cpd, each) for cpd, each in parameters if each in self.free and not each.tied]

    def _with_guessed_state(self, afresh: bool) -> Initialiser:
        """The initialiser of a copy of the network in which the smoothed state is observed."""
        engine, sequences = self.sample.engine, [dict(each) for each in self.sample.sequences]
        shown, twins = _with_state_shown(self.net)
        self._fit(em.iterate, LINEAR_TURNS)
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


def _trial(inner: Initialiser, guess: Guess, turns: int) -> tuple[bool, float, Snapshot]:
    """EM from a guess: whether it ends without cause for a warning, how high, and where."""
    inner.start(guess)
    for before, after in pairwise(em.iterate(inner.sample, inner.cpds, [], turns)):
        if after.objective - before.objective < 1e-5 * inner.sample.steps:
            break
    with torch.no_grad():
        sound = not any(cpd.concerns(summed) for cpd, summed in before.statistics.items())
    return sound, after.objective, Snapshot(inner.net)


@torch.no_grad()
def _split_off(
    switched: list[tuple[CPD, Constrained]], cpds: list[CPD], free: list[Constrained], side: int
) -> None:
    """Where no guess can be made, all regimes but the first start as rare departures from it.

    Those are of two or three natural units, and on the whole to one `side`.
    """
    for cpd, parameter in switched:
        step = randomness.normal(*parameter.raw.shape).to(parameter.raw) * parameter.coordinates
        step[(0,) * len(parameter.batch)] = 0.0
        typical = step.norm() / step.count_nonzero().clamp_min(1).sqrt() + 1e-300
        step *= side * step.sum().sign() * (1.5 + 1.5 * float(randomness.uniform(1))) / typical
        for each, change in cpd.natural_step(parameter, step).items():
            each.raw.add_(change * each.coordinates)
    for chain in (cpd for cpd in cpds if isinstance(cpd, Categorical)):
        if chain.child.prev in chain.given and (table := chain.constrained("probs")) in free:
            odds = randomness.exponential(*table.shape) + 3 * chain.child.size * chain._repeats("")
            odds[..., 0] *= 5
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
