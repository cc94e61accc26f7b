"""Views: further networks that say what is normal, each in its own way.

A view has a hidden state, such as a stage of progress or an operating point. Its filter picks the
likeliest state at each step, and the sensors are judged by what is usual in that state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.switch_chains import PRIOR, SWITCHES, Codebook
from dbnkit.learning.guesses import is_ordered
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.values import Columns
from dbnkit.network.variables import Variable
from dbnkit.runtime import queries

# A switch's state is evidence once it is this many nats from certain. Sound recordings often keep
# a state that one in fifty has, and would otherwise gather evidence for as long as they did.
COMMON = 4.0
# A view that is optional must explain a step by this many more nats than one Gaussian does.
LEAST_GAIN = 1.0
# If its states come in order, a step's values must say this much of which one it is in.
LEAST_COURSE, PROBES = 0.5, 2000


@dataclass(frozen=True)
class View:
    """A fitted network of K states, and what was usual in each of them.

    Attributes:
        visited: `[K]`, whether any step of training was in it. Nothing is known of the others.
        rarity: `[K, codes]`, the evidence from each state of each switch, if the K come in order.
    """

    model: Model
    gaussian: ConditionalGaussian
    visited: np.ndarray
    rarity: np.ndarray | None

    @classmethod
    def around(
        cls, model: Model, fleet: Sequence[Columns], variable: Variable, codebook: Codebook | None
    ) -> View:
        """Learn the rest from the sequences to whose `variable` the model was fitted."""
        context, states = context_of(model.net), likeliest(model, [s[variable] for s in fleet])
        labelled = [{variable: s[variable], context: k} for s, k in zip(fleet, states, strict=True)]
        gaussian = ConditionalGaussian.fit(labelled, variable, context)
        visited = np.bincount(np.hstack(states), minlength=context.size) > 0
        if codebook is None or not in_order(model.net):
            return cls(model, gaussian, visited, None)
        counts = np.full((context.size, len(codebook.owners)), PRIOR)
        np.add.at(counts, (np.hstack(states)[:, None], np.vstack([s[SWITCHES] for s in fleet])), 1)
        totals = counts @ (codebook.owners[:, None] == codebook.owners)
        return cls(model, gaussian, visited, (np.log(totals / counts) - COMMON).clip(0))


def context_of(net: DBN) -> Variable:
    """The hidden variable by whose states a view judges."""
    return net.hidden_discrete[0]


def sensors_of(net: DBN) -> Variable:
    return next(variable for variable in net.variables.values() if not variable.hidden)


def in_order(net: DBN) -> bool:
    return is_ordered(net[context_of(net)])


def likeliest(
    model: Model, sequences: list[np.ndarray], among: np.ndarray | bool = True
) -> list[np.ndarray]:
    """For each `[T, D]` of sensors, `[T]`: the likeliest state given the steps so far."""
    data = [{sensors_of(model.net): values} for values in sequences]
    beliefs = queries.beliefs(model.engine, data, list(map(str, range(len(data)))), "filter")
    return [pick(belief, among) for belief in beliefs[context_of(model.net).name]]


def pick(beliefs: torch.Tensor, among: np.ndarray | bool) -> np.ndarray:
    """The first of some states that is as likely as any, so that rounding does not settle a tie."""
    odds = beliefs.numpy(force=True).clip(1e-100) * among
    return (odds >= odds.max(-1, keepdims=True) * (1 - 1e-6)).argmax(-1)


def is_telling(model: Model, fleet: Sequence[Columns], variable: Variable) -> bool:
    """Whether a view is worth the false alarms that it may add."""
    if in_order(model.net) and _course(model, [s[variable] for s in fleet]) < LEAST_COURSE:
        return False
    return _gain(model, fleet, variable) > LEAST_GAIN


def _course(model: Model, sequences: list[np.ndarray]) -> float:
    """The share of the stage's variance that the values of one step explain.

    It is small for a machine that goes to and fro. Stages fit that too, by giving each turn its
    own, but then a sound recording with one turn more has nowhere to go.
    """
    owners = np.repeat(range(len(sequences)), list(map(len, sequences)))
    probes = np.random.default_rng(0).permutation(len(owners))[:PROBES]
    values, owners = np.ma.masked_invalid(np.vstack(sequences)[probes]), owners[probes]
    stages = np.hstack(likeliest(model, sequences))[probes]
    points = torch.as_tensor((values.anom(0) / values.std(0)).filled(0))
    distances = np.where(owners[:, None] == owners, np.inf, torch.cdist(points, points).numpy())
    errors = stages - stages[distances.argmin(1)]  # beside the nearest step of another sequence
    return 1 - np.square(errors).mean() / (2 * stages.var()) if stages.var() else 0.0


@torch.no_grad()
def _gain(model: Model, fleet: Sequence[Columns], variable: Variable) -> float:
    """The nats by which a view explains a step better than one Gaussian does, less a nat for each
    of its parameters. Both are credited with the correlations that are left."""
    data = [{sensors_of(model.net): sequence[variable]} for sequence in fleet]
    steps = sum(len(sequence[variable]) for sequence in fleet)
    own = float(queries.log_likelihood(model.engine, data).sum()) - model.free_parameters
    plain = ConditionalGaussian.fit(fleet, variable, None)
    standard = np.vstack([sequence[variable] - plain.centre for sequence in fleet]) / plain.scale
    single = -np.nansum(standard**2 / 2 + np.log(plain.scale * np.sqrt(2 * np.pi)))
    within = View.around(model, fleet, variable, None).gaussian
    left = np.linalg.slogdet([within.precision, plain.precision]).logabsdet / 2
    return (own - single) / steps + left[0] - left[1]
