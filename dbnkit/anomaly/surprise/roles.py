"""The part that each of a model's variables plays in the score."""

from __future__ import annotations

from dbnkit.anomaly.surprise import terms
from dbnkit.anomaly.surprise.families import TOGGLES, Family
from dbnkit.anomaly.surprise.switch_chains import Codebook
from dbnkit.cpds.regression.base import Regression
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Discrete, Variable


def families(net: DBN, codebook: Codebook | None) -> dict[Family, int]:
    """Every family that the model gives rise to, with its number of signals."""
    found = {}
    for variable in terms.watched(net):
        if isinstance(net[variable], Regression):
            found[Family("residual", variable)] = found[Family("spread", variable)] = variable.size
        else:
            found[Family("surprisal", variable)] = 1
        if isinstance(variable, Continuous):
            found[Family("level", variable)] = variable.size
        if (rivals := terms.rival_count(net, variable)) > 1:
            found[Family("rival", variable)] = rivals
    if codebook and len(codebook.unseen) > 1:
        found[TOGGLES] = len(codebook.unseen)
    return found


def measured(net: DBN) -> list[Variable]:
    """The variables that each have a conditional Gaussian."""
    return [v for v in net.variables.values() if isinstance(v, Continuous) and not v.hidden]


def regressed(net: DBN) -> list[Variable]:
    """Those among them that each have a screen."""
    return [variable for variable in terms.watched(net) if isinstance(net[variable], Regression)]


def viewed(net: DBN) -> Variable | None:
    """The widest among those, which the views are of."""
    return max(regressed(net), key=lambda variable: variable.size, default=None)


def context_of(net: DBN) -> Variable | None:
    """The first observed discrete variable, by whose states the Gaussians differ."""
    observed = (v for v in net.variables.values() if isinstance(v, Discrete) and not v.hidden)
    return next(observed, None)
