"""Which cluster is to be which state, where the network's structure makes that matter.

Clusters have no order, but the states of a masked chain do, and those of a factorial model, a
mixture or a hierarchy lie on a grid. EM cannot swap two of them. The counts of moves between the
clusters are enough to score any numbering, so the best one can be sought without the data.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.rate_matrix import RateMatrix
from dbnkit.network.variables import Ref, Variable

RULED_OUT = math.log(1e-4)  # what a count scores where the network allows none
MOST_STATES = 40
EFFORT = 2_000_000  # counts that are scored in all


class _Term(NamedTuple):
    """One CPD's part of the score.

    Attributes:
        cells: `[states + 1, states]`, the entry of its table that each move between joint states
            counts for. The last row is for the first steps.
        logs: `[rows, child's states]`, the table where it is known, and NaN where it is learned.
    """

    cells: np.ndarray
    logs: np.ndarray


class Relabeller:
    """Numbers clusters as the joint states of the children of some `cpds`.

    Args:
        free: The parameters whose present values mean nothing.
        clashes: For each child, `[units, states]`: the labels in the data that rule a state out.
    """

    def __init__(
        self, cpds: list[CPD], free: Collection[Constrained], clashes: list[np.ndarray]
    ) -> None:
        shape = [cpd.child.size for cpd in cpds]
        self.count, self.clashes = math.prod(shape), clashes
        self.states = np.unravel_index(np.arange(self.count), shape)
        states = {cpd.child: each for cpd, each in zip(cpds, self.states, strict=True)}
        self.terms = [_term(cpd, states, free) for cpd in cpds if self.count <= MOST_STATES]
        known = any(not np.isnan(term.logs).all() for term in self.terms)
        self.matters = bool(self.terms) and (known or len(cpds) > 1)

    def __call__(self, clusters: np.ndarray, before: np.ndarray, rng: Generator) -> np.ndarray:
        """`[clusters]`: the state of each. `before` is the cluster before each unit's, or -1."""
        order, clashes = np.arange(self.count), np.zeros((self.count, self.count))
        for own, states in zip(self.clashes, self.states, strict=True):
            given = own.any(1)
            np.add.at(clashes, clusters[given], own[given][:, states])
        if clashes.any():
            from scipy.optimize import linear_sum_assignment

            order = linear_sum_assignment(clashes)[1]
        if not self.matters:
            return order

        pairs, counts = np.unique(before * self.count + clusters, return_counts=True)
        origin, target = np.divmod(pairs, self.count)

        def score(orders: np.ndarray) -> np.ndarray:
            moves = np.where(origin < 0, -1, orders[:, origin]), orders[:, target]
            total = RULED_OUT * clashes[np.arange(self.count), orders].sum(1)
            return total + sum(_log_likelihood(t, t.cells[moves], counts) for t in self.terms)

        neighbours, best, enough = _neighbours(self.count), order, score(order[None])[0] + 1
        for _ in range(np.clip(EFFORT // (len(neighbours) * len(pairs) * self.count), 1, 6)):
            while (scores := score(neighbours[:, order])).max() > scores[0] + 1e-6:
                order = neighbours[scores.argmax(), order]
            if scores[0] > enough:
                best, enough = order, scores[0]
            order = rng.permutation(self.count)
        return best


def _term(cpd: CPD, states: dict[Variable, np.ndarray], free: Collection[Constrained]) -> _Term:
    """The table of a CPD, averaged over the parents that are not among the `states`."""
    held, cpd = cpd.until is not None, getattr(cpd, "cpd", cpd)
    child, count = cpd.child, len(states[cpd.child])
    parents = [ref for ref in cpd.given if ref.variable in states and ref.lag <= 1]
    parents += [child.prev] * ((held or child.static) and child.prev not in parents)
    row = np.zeros((count, count), int)
    for variable, lag in parents:
        row = row * variable.size + (states[variable][:, None] if lag else states[variable])
    logs = _known_logs(cpd, parents, free)
    if held or child.static:  # staying is the Hold's affair, and a static variable always stays
        stays = np.indices(logs.shape)[parents.index(child.prev)] == np.arange(child.size)
        logs = np.where(stays, np.nan, logs) if held else np.where(stays, 0.0, RULED_OUT)
    logs = np.vstack([logs.reshape(-1, child.size), _known_logs(cpd.opening or cpd, [], free)])
    row = np.vstack([row, np.full(count, len(logs) - 1)])
    return _Term(row * child.size + states[child], logs)


def _known_logs(cpd: CPD, parents: list[Ref], free: Collection[Constrained]) -> np.ndarray:
    """`[*parents, states]`."""
    shape = [ref.variable.size for ref in (*parents, Ref(cpd.child))]
    if not isinstance(cpd, Categorical | RateMatrix):
        return np.full(shape, np.nan)
    discrete = (ref for ref in cpd.given if not ref.continuous)
    others = tuple(axis for axis, ref in enumerate(discrete) if ref not in parents)
    probs = cpd.log_probs().exp().numpy(force=True).mean(others)
    probs = np.expand_dims(probs, [i for i, ref in enumerate(parents) if ref not in cpd.given])
    logs = np.log(np.broadcast_to(probs, shape) + math.exp(RULED_OUT))
    learned = any(parameter in free for parameter in cpd.slots.values())
    return np.where(probs > 0, np.nan, logs) if learned else logs


def _log_likelihood(term: _Term, cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`[orders]`: that of the `counts`, if they fall into the `[orders, counts]` cells."""
    cells = cells + term.logs.size * np.arange(len(cells))[:, None]
    flat = np.bincount(cells.ravel(), np.tile(counts, len(cells)), term.logs.size * len(cells))
    tables = flat.reshape(-1, *term.logs.shape) + 1e-12
    learned = np.log(tables / tables.sum(-1, keepdims=True))
    return (tables * np.where(np.isnan(term.logs), learned, term.logs)).sum((1, 2))


def _neighbours(count: int) -> np.ndarray:
    """`[n, count]`: the identity, and for each stretch of states: its ends swapped, its order
    reversed, and its first or last moved to the other end."""
    states, (low, high) = np.arange(count), np.array(np.triu_indices(count, 1))[..., None]
    inside, width = (low <= states) & (states <= high), high - low + 1
    changes = [
        np.where((states == low) | (states == high), low + high - states, states),
        low + high - states,
        *(low + (states - low + by) % width for by in (1, -1)),
    ]
    return np.vstack([states, *(np.where(inside, change, states) for change in changes)])
