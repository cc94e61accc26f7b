"""Guesses at the hidden states of every step, from which a start of EM sets out."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import networkx as nx
import numpy as np
from numpy.random import Generator

from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.rate_matrix import RateMatrix
from dbnkit.learning import clusters
from dbnkit.learning.relabel import MOST_STATES, RULED_OUT, Relabeller
from dbnkit.learning.surrogate import Surrogate
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import Observations
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import MISSING
from dbnkit.network.variables import Ref, Variable

Guess = dict[Variable, np.ndarray]  # [steps] of states


class Group:
    """Hidden variables that share observed children, so that their states are guessed jointly."""

    def __init__(
        self,
        cpds: list[CPD],
        children: list[CPD],
        data: list[Observations],
        free: Collection[Constrained],
        beliefs: dict[Variable, np.ndarray],
    ) -> None:
        self.variables, self.shape = [c.child for c in cpds], [c.child.size for c in cpds]
        starts = np.concatenate([_may_change(cpds, each) for each in data])
        self.surrogate = Surrogate(children, data, starts)
        clashes = [
            _clashes(beliefs[v] if v in beliefs else _evidence(v, data)) for v in self.variables
        ]
        self.relabeller = Relabeller(cpds, free, [self.surrogate.pool(c) for c in clashes])
        self.count = self.relabeller.count
        # A state may show in the level of a child, or only in its spread, dynamics or symbols.
        by_level = all(
            Ref(child.child).continuous and not any(ref.continuous for ref in child.parents)
            for child in children
        )
        self._ways = [self._by_level, self._by_splits][:: 1 if by_level else -1]
        self._ways += [self._ways[0], self._by_chance]
        if any(map(is_ordered, cpds)):
            self._ways.insert(0, self._by_time)
        if len(cpds) > 1:
            self._ways.insert(2 * (self.count <= MOST_STATES), self._one_by_one)

    def guess(self, attempt: int, rng: Generator) -> Guess:
        """Attempts differ in what they look at, as well as by chance."""
        way = self._ways[attempt % len(self._ways)]
        rough = attempt % 3 == 2 or attempt > 5 or way == self._by_time
        return self._as_guess(way(rng) if rough else self._refined(way(rng)), rng)

    def moves(self, guess: Guess, rng: Generator) -> Iterator[Guess]:
        """Changes that EM cannot make to a guess, and that look like gains."""
        labels = self._gather(guess)
        if self.relabeller.matters:  # what would the states do, if the structure let them?
            freed = guess | self._as_guess(self._refined(labels), rng)
            if (self._gather(freed) != labels).mean() > 0.05:
                yield freed
        if self.count <= 2 * MOST_STATES:
            for moved in clusters.split_and_merge(self.surrogate, labels, self.count, rng):
                yield guess | self._as_guess(self._refined(moved), rng)

    def kick(self, guess: Guess, rng: Generator) -> Guess:
        """Such a change at random."""
        labels = clusters.kick(self.surrogate, self._gather(guess), self.count, rng)
        return guess | self._as_guess(labels, rng)

    def _gather(self, guess: Guess) -> np.ndarray:
        states = [guess[variable][self.surrogate.first] for variable in self.variables]
        return np.ravel_multi_index(states, self.shape)

    def _refined(self, labels: np.ndarray) -> np.ndarray:
        few = self.count <= 2 * MOST_STATES
        return clusters.refine(self.surrogate, labels, self.count) if few else labels

    def _as_guess(self, labels: np.ndarray, rng: Generator) -> Guess:
        order = self.relabeller(labels, self.surrogate.before(labels), rng)
        states = np.unravel_index(order[labels][self.surrogate.unit], self.shape)
        return dict(zip(self.variables, states, strict=True))

    def _by_level(self, rng: Generator) -> np.ndarray:
        return clusters.kmeans(self.surrogate.levels, self.surrogate.sizes, self.count, rng)

    def _by_splits(self, rng: Generator) -> np.ndarray:
        return clusters.divide(self.surrogate, self.count, rng)

    def _by_time(self, rng: Generator) -> np.ndarray:
        """Each sequence passes through all the states, at about the same pace."""
        sequence = (self.surrogate.time == 0).cumsum() - 1
        lengths = np.bincount(sequence, self.surrogate.sizes)
        edges = rng.dirichlet(np.full(self.count, 10.0)).cumsum()[:-1]
        return edges.searchsorted(self.surrogate.time / lengths[sequence])

    def _by_chance(self, rng: Generator) -> np.ndarray:
        """Stretches of about ten steps get a random state each."""
        changes = rng.random(len(self.surrogate.sizes)) < self.surrogate.sizes / 10
        return rng.integers(self.count, size=changes.sum() + 1)[changes.cumsum()]

    def _one_by_one(self, rng: Generator) -> np.ndarray:
        """Each variable gets clusters in what those before it leave to explain."""
        left, states = self.surrogate.levels, []
        for size in self.shape:
            states.append(clusters.kmeans(left, self.surrogate.sizes, size, rng))
            members = np.eye(size)[states[-1]]
            left = left - members @ (members.T @ left / members.sum(0).clip(1)[:, None])
        return np.ravel_multi_index(states, self.shape)


def groups(
    net: DBN,
    children: dict[Variable, list[CPD]],
    data: list[Observations],
    free: Collection[Constrained],
    beliefs: dict[Variable, np.ndarray],
) -> list[Group]:
    """The groups of the variables whose observed `children` are given. Their states will be
    numbered to suit any `beliefs`, `[steps, states]`."""
    graph = nx.Graph((variable, child) for variable, below in children.items() for child in below)
    return [
        Group(
            [c for c in net if c.child in part], [c for c in net if c in part], data, free, beliefs
        )
        for part in nx.connected_components(graph)
    ]


def is_ordered(cpd: CPD) -> bool:
    """Whether its child is a chain with a state to which it cannot return."""
    cpd = getattr(cpd, "cpd", cpd)
    discrete = [ref for ref in cpd.given if not ref.continuous]
    is_chain = cpd.child.hidden and cpd.child.prev in discrete
    if not (is_chain and isinstance(cpd, Categorical | RateMatrix)):
        return False
    allowed = cpd.log_probs().exp().numpy(force=True) > 0
    allowed = np.moveaxis(allowed, discrete.index(cpd.child.prev), -2)
    moves = allowed.reshape(-1, *allowed.shape[-2:]).any(0)
    return not moves.all() and not nx.is_strongly_connected(nx.DiGraph(moves))


def _may_change(cpds: list[CPD], data: Observations) -> np.ndarray:
    """`[steps]`: where some child of the `cpds` is not held."""
    always = np.ones(len(data.time), bool)
    moving = (c for c in cpds if not c.child.static)
    ends = (data.ran_out.get(c.until, always) if c.until else always for c in moving)
    return np.any([data.time == 0, *ends], 0)


def _evidence(variable: Variable, data: list[Observations]) -> np.ndarray:
    """`[steps, states]`: the likelihood of each, by the labels and the soft evidence."""
    parts = []
    for each in data:
        labels = each.columns.get(variable, np.full_like(each.time, MISSING))[:, None]
        allowed = (labels == MISSING) | (labels == np.arange(variable.size))
        parts.append(allowed * each.columns.get(Likelihoods(variable), 1.0))
    return np.concatenate(parts)


def _clashes(likelihoods: np.ndarray) -> np.ndarray:
    """How far they speak against each state, from 0 to 1."""
    odds = np.nan_to_num(likelihoods / likelihoods.max(1, keepdims=True).clip(1e-300), nan=1.0)
    return np.log(odds.clip(math.exp(RULED_OUT))) / RULED_OUT
