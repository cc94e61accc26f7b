"""Expectation-maximisation (Baum-Welch), for any network.

EM raises the objective log p(data | theta) + log p(theta) by turns of two steps:

    E-step   Q(theta) = E[log p(data, hidden | theta) | data, the present parameters]
    M-step   theta = argmax Q(theta) + log p(theta)

The joint is a product of CPDs, so Q is a sum with one part for each. A part depends on the data
only through the CPD's expected sufficient statistics, and the CPDs are maximised one by one.

`fitting.py` puts starting values, stopping rules and checkpoints around this.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, Protocol

import networkx as nx
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.ascent import ascend
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.learning.report import FitReport
from dbnkit.network.dbn import DBN
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.state_space.statistics import expected_statistics

__all__ = ["FitReport"]

Statistics = dict[CPD, Any]  # those of different data are joined by +


class Data(Protocol):
    """Training data, in this process or on other machines."""

    def expect(self, wanted: list[CPD]) -> tuple[float, Statistics]:
        """The log-likelihood, and the sum of `e_step` over all the batches."""


class Estimate(NamedTuple):
    """How good the present parameters are, and the statistics from which the next will come."""

    log_likelihood: float
    objective: float
    statistics: Statistics


# What has the arguments and the results of `iterate`.
Method = Callable[[Any, list[CPD], list[CPD], int], Iterator[Estimate]]


def iterate(data: Data, cpds: list[CPD], fitted: list[CPD], turns: int) -> Iterator[Estimate]:
    """EM on `cpds`, in place. It yields before each of so many M-steps, and after the last.

    The `fitted` CPDs stay as they are, but their priors are part of the objective.
    """
    for turn in range(turns + 1):
        # No M-step follows the last turn. If it is the only one, warnings need its statistics.
        wanted = cpds if turn < max(turns, 1) else []
        with parameters_fixed():
            log_likelihood, statistics = data.expect(wanted)
            log_prior = sum(float(cpd.log_prior()) for cpd in (*fitted, *cpds))
        yield Estimate(log_likelihood, log_likelihood + log_prior, statistics)
        if turn < turns:
            m_step(statistics)


def e_step(
    inference: Inference, cpds: Collection[CPD], total: Statistics, weights: Tensor | None = None
) -> None:
    """Add one batch's expected sufficient statistics to `total`, with any `weights` of sequences.

    Smoothing gives `[*family, rows]`: the posterior probability of each state of a CPD's child
    and parents. For a transition that is Rabiner's xi, and for an emission his gamma.
    """
    if inference.kalman:  # hidden continuous variables need the Kalman smoother too
        for cpd, statistics in expected_statistics(inference, cpds, weights):
            accumulate(total, cpd, statistics)
        return
    wanted = [potential for potential in inference.batch.potentials() if potential.cpd in cpds]
    for potential, posterior in inference.expected_counts(wanted, weights):
        assert potential.cpd is not None
        accumulate(total, potential.cpd, potential.statistics(posterior.double()))


@torch.no_grad()
def m_step(statistics: Statistics, steps: int = 10) -> None:
    """Closed forms first, then so many `steps` of numerical ascent on whatever they leave.

    CPDs that share a parameter climb together. Neither part can lower the objective.
    """
    sharing: nx.Graph = nx.Graph()
    for cpd, summed in statistics.items():
        cpd.maximize(summed)
        sharing.add_edges_from((cpd, id(parameter)) for parameter in cpd.unsolved())
    for group in nx.connected_components(sharing) if sharing else ():
        cpds = [cpd for cpd in statistics if cpd in group]
        free = {id(parameter): parameter for cpd in cpds for parameter in cpd.unsolved()}

        def q(cpds: list[CPD] = cpds) -> Tensor:
            parts = [cpd.expected_log_prob(statistics[cpd]) + cpd.log_prior() for cpd in cpds]
            return torch.stack(parts).sum()

        ascend(q, list(free.values()), steps)


def next_or_undo(estimates: Iterator[Estimate], net: DBN, least: float) -> tuple[Estimate, bool]:
    """The next estimate, and whether its objective fell below `least`. If so, the network is put
    back as it was, and the estimates must not be asked for more."""
    before, reached = Snapshot(net), next(estimates)
    if fell := not reached.objective >= least:
        before.restore(net)
    return reached, fell


def accumulate(total: Statistics, cpd: CPD, statistics: Any) -> None:
    total[cpd] = total[cpd] + statistics if cpd in total else statistics


def parts(net: DBN) -> list[CPD]:
    """Every CPD that scores data itself: those inside a Hold, and the `initial` tables."""
    return [module for module in net.modules() if isinstance(module, CPD) and module.until is None]


def learners(net: DBN) -> list[CPD]:
    return [cpd for cpd in parts(net) if cpd.own_parameters()]
