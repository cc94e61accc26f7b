"""pomegranate's families as CPDs, with its names for their parameters.

They are written out here because pomegranate's own have no gradients, sum their statistics in
single precision, and give NaN for a state that no data reach.
"""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor, distributions

from dbnkit.cpds.parameters.constrained import Positive, Probability, Scalar
from dbnkit.cpds.regression.base import FLOOR
from dbnkit.interop.exponential_family import ExponentialFamily, Values

# pomegranate refuses a probability that is nearer to 0 or 1 than this.
LEAST_PROBABILITY = torch.finfo(torch.float32).eps
# Past the upper end, rounding in a Gamma's log-density outweighs the gains of EM.
SHAPE_RANGE = (1e-6, 1e6)


class PoissonEmission(ExponentialFamily):
    """Counts 0, 1, 2, ..., whose means are `lambdas`."""

    kinds: ClassVar = {"lambdas": (Positive, 1.0)}

    def supports(self, value: Tensor) -> Tensor:
        return (value >= 0) & (value == value.round())

    def log_base(self, value: Tensor) -> Tensor:
        return -(value + 1).lgamma()

    def natural(self, values: Values) -> list[Tensor]:
        return [-values["lambdas"], values["lambdas"].log()]

    def estimate(self, *means: Tensor) -> Values:
        return {"lambdas": means[0].clamp_min(FLOOR)}

    def law(self, values: Values) -> distributions.Poisson:
        return distributions.Poisson(values["lambdas"])


class BernoulliEmission(ExponentialFamily):
    """Zeros and ones. `probs` are the chances of a one."""

    kinds: ClassVar = {"probs": (Probability, 0.5)}

    def supports(self, value: Tensor) -> Tensor:
        return (value == 0) | (value == 1)

    def natural(self, values: Values) -> list[Tensor]:
        probs = values["probs"].clamp(1e-300, 1 - 1e-16)
        return [(-probs).log1p(), probs.logit()]

    def estimate(self, *means: Tensor) -> Values:
        return {"probs": means[0].clamp(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)}

    def law(self, values: Values) -> distributions.Bernoulli:
        return distributions.Bernoulli(values["probs"])


class ExponentialEmission(ExponentialFamily):
    """Waiting times of 0 or more, whose means are `scales`."""

    kinds: ClassVar = {"scales": (Positive, 1.0)}

    def supports(self, value: Tensor) -> Tensor:
        return value >= 0

    def natural(self, values: Values) -> list[Tensor]:
        return [-values["scales"].log(), -1 / values["scales"]]

    def estimate(self, *means: Tensor) -> Values:
        return {"scales": means[0].maximum(FLOOR * self.unit)}

    def law(self, values: Values) -> distributions.Exponential:
        return distributions.Exponential(1 / values["scales"])


class GammaEmission(ExponentialFamily):
    """Values above 0, whose means are `shapes / rates`."""

    kinds: ClassVar = {"shapes": (Positive, 1.0), "rates": (Positive, 1.0)}

    def supports(self, value: Tensor) -> Tensor:
        return value > 0

    def features(self, value: Tensor) -> list[Tensor]:
        return [value, value.log()]

    def natural(self, values: Values) -> list[Tensor]:
        shapes, rates = values["shapes"], values["rates"]
        return [shapes * rates.log() - shapes.lgamma(), -rates, shapes - 1]

    def estimate(self, *means: Tensor) -> Values:
        mean, mean_log = means
        held = None if self.constrained("rates").solvable else self.rates
        shapes = self.shapes
        if self.constrained("shapes").solvable:
            # The likelihood's slope falls as the shape grows, so bisection finds the maximum.
            low, high = (torch.full_like(mean, end) for end in SHAPE_RANGE)
            for _ in range(56):
                shapes = (low * high).sqrt()
                rates = shapes / mean if held is None else held
                rising = rates.log() + mean_log > shapes.digamma()
                low, high = torch.where(rising, shapes, low), torch.where(rising, high, shapes)
        return {"shapes": shapes, "rates": shapes / mean}

    def match(self, mean: Tensor, variance: Tensor) -> Values:
        shapes = (mean.square() / variance).clamp(*SHAPE_RANGE)
        return {"shapes": shapes, "rates": shapes / mean}

    def law(self, values: Values) -> distributions.Gamma:
        return distributions.Gamma(values["shapes"], values["rates"])

    def concerns(self, statistics: Tensor) -> list[str]:
        if (self.shapes < 0.999 * SHAPE_RANGE[1]).all():
            return []
        return [
            f"{self._title('shapes')} reached its limit: in some state, a channel varies by less "
            "than 0.1% of its mean. Use fewer states, or a Normal or a LogNormal."
        ]


class LogNormalEmission(ExponentialFamily):
    """Values above 0, whose logs are normal, with `means` and the variances `covs`."""

    kinds: ClassVar = {"means": (Scalar, 0.0), "covs": (Positive, 1.0)}

    def supports(self, value: Tensor) -> Tensor:
        return value > 0

    def features(self, value: Tensor) -> list[Tensor]:
        # Centred, or the two moments would cancel in the variance.
        logs = (value / self.unit).log()
        return [logs, logs.square()]

    def log_base(self, value: Tensor) -> Tensor:
        return -value.log() - math.log(2 * math.pi) / 2

    def natural(self, values: Values) -> list[Tensor]:
        means, covs = values["means"] - self.unit.log(), values["covs"]
        return [-(means.square() / covs + covs.log()) / 2, means / covs, -0.5 / covs]

    def estimate(self, *means: Tensor) -> Values:
        first, second = means
        centre = first if self.constrained("means").solvable else self.means - self.unit.log()
        covs = second - 2 * centre * first + centre.square()
        floor = 1e-6 * (self.scale / self.unit).square().log1p()
        return {"means": centre + self.unit.log(), "covs": covs.maximum(floor)}

    def match(self, mean: Tensor, variance: Tensor) -> Values:
        covs = (variance / mean.square()).log1p()
        return {"means": mean.log() - covs / 2, "covs": covs}

    def law(self, values: Values) -> distributions.LogNormal:
        return distributions.LogNormal(values["means"], values["covs"].sqrt())


FAMILIES: dict[str, type[ExponentialFamily]] = {
    "Bernoulli": BernoulliEmission,
    "Exponential": ExponentialEmission,
    "Gamma": GammaEmission,
    "LogNormal": LogNormalEmission,
    "Poisson": PoissonEmission,
}
