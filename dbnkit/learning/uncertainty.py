"""Standard errors and intervals: the inverse of the observed information, and the delta method.

The information is that of the likelihood alone, in the coordinates that learning moves. One that
lies on a boundary is held there, since no normal law describes it.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Sequence
from functools import reduce
from numbers import Real
from operator import add
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.errors import DbnkitWarning, DeclarationError, TooLargeError
from dbnkit.learning.coordinates import Coordinates, free_parameters
from dbnkit.learning.em import parts
from dbnkit.learning.information import find_unit, information_times, principal_axes
from dbnkit.learning.running_moments import RunningMoments
from dbnkit.network.values import Columns
from dbnkit.runtime.backends import FIT
from dbnkit.runtime.batch import Batch
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference, log_likelihood
from dbnkit.runtime.queries import require_possible
from dbnkit.shards import Lazy

if TYPE_CHECKING:
    import pandas as pd

MOST_PARAMETERS = 3000
# A natural unit is a logit, a factor of e, or one deviation of the noise. A coordinate with less
# information than this has a standard error of over ten of them, even if all else were known.
LEAST_INFORMATION = 1e-2
NATURAL_STEP = 1e-4
MOST_GAIN = 0.1  # nats that a Newton step may promise at an optimum

STATUSES = ("estimated", "fixed", "on a boundary", "not determined")
ESTIMATED, FIXED, BOUNDARY, UNDETERMINED = range(len(STATUSES))


class Estimate(NamedTuple):
    """One parameter. The tensors have its shape."""

    variable: str
    name: str
    source: Constrained | Parameter
    value: Tensor
    error: Tensor
    status: Tensor


def standard_errors(
    engine: Engine, sequences: Sequence[Columns], ids: list[str]
) -> dict[str, dict[str, Tensor]]:
    found: dict[str, dict[str, Tensor]] = {cpd.child.name: {} for cpd in engine.net}
    for each in _estimates(engine, sequences, ids):
        found[each.variable][each.name] = each.error
    return found


def summary(
    engine: Engine, sequences: Sequence[Columns], ids: list[str], level: float
) -> pd.DataFrame:
    import pandas as pd

    if not (isinstance(level, Real) and 0 < level < 1):
        raise DeclarationError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r}.")
    rows, deviations = [], -NormalDist().inv_cdf((1 - level) / 2)
    for variable, name, source, value, error, status in _estimates(engine, sequences, ids):
        margin = deviations * error
        ends = torch.stack([value - margin, value + margin])
        if isinstance(source, Constrained):
            ends = torch.where(status == FIXED, ends, source.interval(margin).detach())
        numbers = torch.stack([value, error, *ends]).reshape(4, value.numel())
        entries = np.ndindex(*value.shape), numbers.T.tolist(), status.flatten().tolist()
        rows += [(variable, name, i, *x, STATUSES[s]) for i, x, s in zip(*entries, strict=True)]
    columns = "variable parameter entry estimate standard_error lower upper status"
    return pd.DataFrame(rows, columns=columns.split())


def _estimates(engine: Engine, sequences: Sequence[Columns], ids: list[str]) -> list[Estimate]:
    if engine.device.type == "meta":
        raise DeclarationError("The device 'meta' holds no values. Try device='cpu'.")
    if (count := free_parameters(engine.net)) > MOST_PARAMETERS:
        raise TooLargeError(
            f"Standard errors take two passes over the data for each free parameter, and the model "
            f"has {count:,}; the limit is {MOST_PARAMETERS:,}. Freeze those that you can take as "
            "known, or tie some."
        )
    with torch.inference_mode(False), torch.enable_grad():
        likelihood = _Likelihood(engine, sequences, ids)
        spread = _Spread(likelihood)
        estimates = [
            Estimate(cpd.child.name, name, source, *spread.of(source))
            for cpd in likelihood.net
            for name, source in cpd.parameters_by_name().items()
        ]
    if doubt := spread.doubt(likelihood.prior_slope()):
        warnings.warn(
            f"The parameters are not at an optimum for these data: {doubt}. Standard errors hold "
            "only at one. Fit the model to these data, if need be with a smaller `tol` and a "
            "larger `max_iter`.",
            DbnkitWarning,
            stacklevel=4,
        )
    return estimates


class _Likelihood:
    """The log-likelihood near the estimate. It works on a copy of the network, in float64."""

    def __init__(self, engine: Engine, sequences: Sequence[Columns], ids: list[str]) -> None:
        self.net, self.sequences = copy.deepcopy(engine.net), sequences
        options = engine.passes, engine.memory_limit, engine.backend
        self.engine = Engine(self.net, engine.device, torch.float64, *options)
        self.engine.place()
        moments = reduce(add, (RunningMoments.of(self.net, each, 1.0) for each in sequences))
        scale = moments.summary(self.net, engine.device)
        for cpd in parts(self.net):
            if cpd.slots:  # floors, ridges and natural units are relative to the data's scale
                CPD.adapt(cpd, scale)
        self._kept = None if isinstance(sequences, Lazy) else [*self.engine.batches(sequences, FIT)]
        for batch in self._batches():
            require_possible(self.engine, Inference(batch, self.engine.sum), ids)
        self.coordinates = Coordinates(self.net)
        self.slope = self._slope()

    def gradient(self, step: Tensor) -> Tensor:
        """`[P]`, at the estimate plus `step`. It is NaN if a CPD refuses those values."""
        self.coordinates.move(step)
        try:
            return self._slope()
        except (ValueError, torch.linalg.LinAlgError):
            return step + torch.nan
        finally:
            self.coordinates.move(torch.zeros_like(step))

    @torch.enable_grad()
    def prior_slope(self) -> Tensor:
        return self.coordinates.slope(reduce(add, (cpd.log_prior() for cpd in parts(self.net))))

    def _slope(self) -> Tensor:
        totals = (log_likelihood(batch, self.engine.sum).sum() for batch in self._batches())
        return reduce(add, map(self.coordinates.slope, totals))

    def _batches(self) -> Iterator[Batch]:
        return iter(self._kept or self.engine.batches(self.sequences, FIT))


class _Spread:
    """The estimate's sampling distribution, in the coordinates.

    Attributes:
        basis: `[P, P]`, a step in each coordinate, one standard error long where it has one.
        boundary, silent: `[P]`, the coordinates that are held at an end of their range, and those
            of which the data say nothing.
        axes: The principal axes of all the others.
    """

    def __init__(self, likelihood: _Likelihood) -> None:
        self.coordinates = coordinates = likelihood.coordinates
        self.slope, gradient, blocks = likelihood.slope, likelihood.gradient, coordinates.blocks
        with torch.no_grad():
            limits = {p.raw: x for cpd in parts(likelihood.net) for p, x in cpd.at_limits().items()}
            gap = coordinates.gather(b.declared.gap() if b.declared else torch.inf for b in blocks)
        limited = coordinates.gather(map(limits.get, coordinates.tensors)) > 0
        plain = coordinates.gather(not block.declared for block in blocks) > 0
        basis = coordinates.natural_basis(limited)
        products = torch.zeros_like(basis)
        for i in (~limited).nonzero()[:, 0]:
            if not plain[i]:
                products[:, i] = information_times(gradient, basis[:, i], NATURAL_STEP)
            elif found := find_unit(gradient, basis[:, i], float(coordinates.origin[i])):
                basis[:, i], products[:, i] = basis[:, i] * found[0], found[1] * found[0]
        information, pull = (basis * products).sum(0).abs().nan_to_num(0.0), basis.T @ self.slope
        # On the way to an end of the range, slope and curvature both shrink with the gap.
        faint = information < LEAST_INFORMATION
        sliding = (information < 2 * MOST_GAIN) & (pull.abs() > information / 2)
        self.boundary = limited | ((faint | sliding) & (gap < 0.05) & (information > gap / 10))
        self.silent = faint & ~self.boundary
        self.drifts = bool((self.silent & ~plain & (pull.abs() > MOST_GAIN)).any())
        self.kept = kept = ~self.boundary & ~self.silent
        units = torch.where(kept, information.rsqrt(), 1.0)
        self.basis = basis * units
        self.axes = principal_axes(gradient, self.basis[:, kept], (products * units)[:, kept])

    def of(self, source: Constrained | Parameter) -> tuple[Tensor, Tensor, Tensor]:
        """A parameter's value, and the standard error and the status of each entry."""
        if isinstance(source, Constrained):
            value, learned = source(), source.learned
        else:
            masks = (block.mask for block in self.coordinates.blocks if block.tensor is source)
            value, learned = source, next(masks, torch.zeros_like(source, dtype=torch.bool))
        error, status = torch.zeros_like(value), torch.full_like(value, FIXED, dtype=torch.int64)
        if learned.any():
            jacobian = torch.stack([self.coordinates.slope(x, True) for x in value[learned]])
            found = self._status(jacobian @ self.basis)
            deviations = (jacobian @ self.axes.determined).norm(dim=1)
            error[learned] = deviations.masked_fill(found != ESTIMATED, torch.nan).to(error)
            status[learned] = found.to(status)
        return value.detach(), error, status

    def doubt(self, prior_slope: Tensor) -> str | None:
        """Why this is no optimum of the objective that a fit raises, if it is not."""
        gain = float((self.axes.determined.T @ (self.slope + prior_slope)).square().sum() / 2)
        if gain > MOST_GAIN:
            return f"the log-likelihood could rise by about {gain:.2g}"
        return "the log-likelihood does not fall on every side" * (self.axes.rises or self.drifts)

    def _status(self, slopes: Tensor) -> Tensor:
        """For entries with these slopes along `basis`, `[n, P]`: what each mostly depends on."""
        slopes = slopes / slopes.abs().amax(1, keepdim=True)
        shares = slopes.square() / slopes.square().sum(1, keepdim=True)
        loose = (slopes[:, self.kept] @ self.axes.flat).square().sum(1) / slopes.square().sum(1)
        status = torch.where(loose + shares[:, self.silent].sum(1) > 1e-4, UNDETERMINED, ESTIMATED)
        return torch.where(shares[:, self.boundary].sum(1) < 0.5, status, BOUNDARY)
