"""Two stand-ins for `em.iterate`, with its arguments and its results.

EM cannot move a parameter of an equation that has no noise: the E-step's states satisfy the present
equation exactly, so no other can explain them. Such networks climb the likelihood itself.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor

from dbnkit.compiler.gaussian import StateSpace
from dbnkit.cpds.base import CPD
from dbnkit.cpds.regression.initial import StationaryGaussian
from dbnkit.errors import DbnkitError
from dbnkit.learning import em
from dbnkit.learning.coordinates import Coordinates
from dbnkit.learning.em import Estimate, Method
from dbnkit.network.variables import Variable

LONGEST_STEP = 1.0  # in natural units: a logit, a factor of e, or one deviation of the noise
LEAST_BEND = 3.0  # the least curvature that BFGS assumes at first, in those units


def method(space: StateSpace, unknown: Collection[Variable]) -> tuple[str, Method]:
    """The way to fit a network, and its name. The `unknown` selectors have gaps in the data."""
    stationary = (cpd.process for cpd in space.spans if isinstance(cpd, StationaryGaussian))
    if any(cpd.own_parameters() for cpd in (*space.singular, *stationary)):
        return "BFGS", quasi_newton
    return "EM", cautious_em if space.approximations(unknown) else em.iterate


def cautious_em(data: Any, cpds: list[CPD], fitted: list[CPD], turns: int) -> Iterator[Estimate]:
    """EM with an approximate E-step, whose fixed point lies near the objective's peak, not on it.

    An M-step that would lower the objective is not taken.
    """
    net, estimates = data.engine.net, em.iterate(data, cpds, fitted, turns)
    kept, stuck = next(estimates), False
    yield kept
    for _ in range(turns):
        if not stuck:
            reached, stuck = em.next_or_undo(estimates, net, kept.objective)
            kept = kept if stuck else reached
        yield kept


def quasi_newton(data: Any, cpds: list[CPD], fitted: list[CPD], turns: int) -> Iterator[Estimate]:
    """BFGS on the objective. Slopes come from central differences, which take two runs of the
    filter for each parameter. A parameter that reaches a floor stays there.

    SciPy's line search would want a slope at every trial, and gives up where there is no
    stationary law. This one only backtracks.
    """
    coordinates = Coordinates(data.engine.net, cpds)
    basis = coordinates.natural_basis(_at_limits(coordinates, cpds))
    small = 1e-4 if data.engine.dtype == torch.float64 else 1e-2

    def estimate() -> Estimate:
        return next(em.iterate(data, [], [*fitted, *cpds], 0))

    def at(point: Tensor) -> Estimate:
        coordinates.move(basis @ point)
        try:
            return estimate()
        except (DbnkitError, torch.linalg.LinAlgError):  # such as no stationary law
            return Estimate(-math.inf, -math.inf, {})

    def derivatives(point: Tensor, height: float) -> tuple[Tensor, Tensor]:
        """The first and the second, in each coordinate."""
        rises = point.new_zeros(2, len(point))
        for i in (~_at_limits(coordinates, cpds)).nonzero()[:, 0]:
            step = torch.zeros_like(point).index_fill_(0, i, small)
            rises[0, i], rises[1, i] = (
                at(x).objective - height for x in (point + step, point - step)
            )
        ahead, behind = rises.where(rises.isfinite().all(0), 0.0)
        return (ahead - behind) / (2 * small), (ahead + behind) / small**2

    here, point = estimate(), basis.new_zeros(len(basis))
    inverse, last, stuck = basis, None, not len(point)
    yield here
    for _ in range(turns):
        if not stuck:
            slope, bend = derivatives(point, here.objective)
            if last is None:
                inverse = (1 / bend.abs().clamp_min(LEAST_BEND)).diag()
            else:
                inverse = _updated(inverse, last[0], last[1] - slope)
            direction = (inverse @ slope) * (slope != 0)
            direction = direction * min(1.0, LONGEST_STEP / float(direction.abs().max() + 1e-300))
            for step in (direction / 3**cut for cut in range(12)):
                if at(point + 2 * step).objective == -math.inf:
                    continue  # a climb that comes close to the edge of what is possible stays there
                if (there := at(point + step)).objective > here.objective + 1e-4 * slope @ step:
                    here, point, last = there, point + step, (step, slope)
                    break
            else:  # once more afresh, before giving up
                stuck, last = last is None, None
                coordinates.move(basis @ point)
        yield here


def _updated(inverse: Tensor, step: Tensor, fall: Tensor) -> Tensor:
    """The BFGS update of the inverse curvature, for a `step` over which the slope fell so much."""
    if (bend := step @ fall) <= 1e-10 * step.norm() * fall.norm():
        return inverse
    turn = torch.ones_like(step).diag() - step.outer(fall) / bend
    return turn @ inverse @ turn.T + step.outer(step) / bend


@torch.no_grad()
def _at_limits(coordinates: Coordinates, cpds: list[CPD]) -> Tensor:
    limits = {each.raw: mask for cpd in cpds for each, mask in cpd.at_limits().items()}
    return coordinates.gather(map(limits.get, coordinates.tensors)) > 0
