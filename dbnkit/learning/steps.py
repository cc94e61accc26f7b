"""The two steps of EM."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from dbnkit.cpds.ascent import ascend
from dbnkit.cpds.base import CPD
from dbnkit.network.dbn import DBN
from dbnkit.runtime.inference import Inference

Statistics = dict[CPD, Any]


def parts(net: DBN) -> list[CPD]:
    """Every CPD that scores data itself: those inside a Hold, and the `initial` tables."""
    return [module for module in net.modules() if isinstance(module, CPD) and module.until is None]


def learners(net: DBN) -> list[CPD]:
    return [cpd for cpd in parts(net) if cpd.own_parameters()]


def accumulate(total: Statistics, cpd: CPD, statistics: Any) -> None:
    total[cpd] = total[cpd] + statistics if cpd in total else statistics


def collect(inference: Inference, wanted: Iterable[CPD], total: Statistics) -> None:
    """The E-step's second half: add a batch's expected statistics to `total`."""
    chosen = set(wanted)
    terms = [term for term in inference.batch.terms() if term.cpd in chosen]
    for term, posterior in inference.expected_counts(terms):
        assert term.cpd is not None
        accumulate(total, term.cpd, term.statistics(posterior.double()))


@torch.no_grad()
def maximize(statistics: Statistics, steps: int = 10) -> None:
    """The M-step: closed forms first, then gradient ascent on whatever they leave.

    CPDs that share a parameter climb together. Neither part can lower the objective.
    """
    sharing: nx.Graph = nx.Graph()
    for cpd, summed in statistics.items():
        cpd.maximize(summed)
        sharing.add_edges_from((cpd, id(parameter)) for parameter in cpd.unsolved())
    for group in nx.connected_components(sharing):
        cpds = [cpd for cpd in statistics if cpd in group]
        free = {id(parameter): parameter for cpd in cpds for parameter in cpd.unsolved()}

        def bound(cpds: list[CPD] = cpds) -> Tensor:
            terms = [cpd.expected_log_prob(statistics[cpd]) + cpd.log_prior() for cpd in cpds]
            return torch.stack(terms).sum()

        ascend(bound, list(free.values()), steps)
