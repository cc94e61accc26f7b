"""The distributions of a `GLM`, as functions of the linear predictor eta.

Densities are torch's. Distribution functions and draws are SciPy's, because torch lacks most of the
first, and takes the second from its global generator.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions

from dbnkit.cpds.parameters.constrained import Positive, Probability, Scalar


class Extra(NamedTuple):
    """A parameter beside eta: its constraint, its placeholder, and the most that it may be."""

    kind: type[Scalar]
    default: float
    ceiling: float


# Beyond a million, a negative binomial is a Poisson, and the others are as good as a point.
CONCENTRATION = Extra(Positive, 2.0, 1e6)


class Family:
    """Its methods work entry by entry, and take the `extras` by name."""

    extras: ClassVar[dict[str, Extra]] = {}

    def supports(self, value: Tensor) -> Tensor:
        """Which values can occur. They include 1, and never NaN."""
        return (value >= 0) & (value == value.floor())

    def link(self, mean: Tensor) -> Tensor:
        """The eta that gives about this mean."""
        return torch.where(mean > 0, mean, 1.0).log()

    def log_prob(self, value: Tensor, eta: Tensor, **extras: Tensor) -> Tensor:
        raise NotImplementedError

    def tails(self, value: np.ndarray, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, Any]:
        """P(Y <= value) and P(Y > value)."""
        law, arguments = self._scipy(eta, **extras)
        return law.cdf(value, *arguments), law.sf(value, *arguments)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **extras: np.ndarray) -> np.ndarray:
        law, arguments = self._scipy(eta, **extras)
        return law.rvs(*arguments, size=eta.shape, random_state=rng)

    def _scipy(self, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, tuple]:
        """One of `scipy.stats`, with its arguments."""
        raise NotImplementedError


class Poisson(Family):
    def log_prob(self, value: Tensor, eta: Tensor, **extras: Tensor) -> Tensor:
        return distributions.Poisson(eta.exp(), validate_args=False).log_prob(value)

    def _scipy(self, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, tuple]:
        from scipy.stats import poisson

        return poisson, (np.exp(eta),)


class NegativeBinomial(Family):
    extras: ClassVar = {"concentration": CONCENTRATION}

    def log_prob(self, value: Tensor, eta: Tensor, **extras: Tensor) -> Tensor:
        shape = extras["concentration"]
        law = distributions.NegativeBinomial(shape, logits=eta - shape.log(), validate_args=False)
        return law.log_prob(value)

    def _scipy(self, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, tuple]:
        from scipy.stats import nbinom

        shape = extras["concentration"]
        return nbinom, (shape, shape / (shape + np.exp(eta)))


class Bernoulli(Family):
    def supports(self, value: Tensor) -> Tensor:
        return (value == 0) | (value == 1)

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit(eps=1e-3)

    def log_prob(self, value: Tensor, eta: Tensor, **extras: Tensor) -> Tensor:
        return distributions.Bernoulli(logits=eta, validate_args=False).log_prob(value)

    def _scipy(self, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, tuple]:
        from scipy.special import expit
        from scipy.stats import bernoulli

        return bernoulli, (expit(eta),)


class Gamma(Family):
    """Exactly 0 with the probability `zero`, and otherwise a gamma with the mean exp(eta)."""

    extras: ClassVar = {"concentration": CONCENTRATION, "zero": Extra(Probability, 0.1, 1 - 1e-12)}

    def supports(self, value: Tensor) -> Tensor:
        return value >= 0

    def log_prob(self, value: Tensor, eta: Tensor, **extras: Tensor) -> Tensor:
        shape, zero, positive = extras["concentration"], extras["zero"], value > 0
        law = distributions.Gamma(shape, shape * (-eta).exp(), validate_args=False)
        density = law.log_prob(value.where(positive, eta.detach().exp())) + (-zero).log1p()
        return density.where(positive, zero.log())

    def tails(self, value: np.ndarray, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, Any]:
        (below, above), zero = super().tails(value, eta, **extras), extras["zero"]
        return zero * (value >= 0) + (1 - zero) * below, zero * (value < 0) + (1 - zero) * above

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **extras: np.ndarray) -> np.ndarray:
        positive = super().draw(rng, eta, **extras).clip(np.finfo(float).tiny)
        return positive * (rng.random(eta.shape) >= extras["zero"])

    def _scipy(self, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, tuple]:
        from scipy.stats import gamma

        shape = extras["concentration"]
        return gamma, (shape, 0.0, np.exp(eta) / shape)


class VonMises(Family):
    """An angle in radians around eta. Its distribution function starts from -pi."""

    extras: ClassVar = {"concentration": CONCENTRATION}

    def supports(self, value: Tensor) -> Tensor:
        return ~value.isnan()

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def log_prob(self, value: Tensor, eta: Tensor, **extras: Tensor) -> Tensor:
        # torch's own VonMises has its Bessel function to seven digits only.
        kappa = extras["concentration"]
        normaliser = (2 * math.pi * torch.special.i0e(kappa)).log()
        return -2 * kappa * ((value - eta) / 2).sin().square() - normaliser

    def tails(self, value: np.ndarray, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, Any]:
        law, arguments = self._scipy(eta, **extras)
        angle = (value + math.pi) % (2 * math.pi) - math.pi
        below = (law.cdf(angle, *arguments) - law.cdf(-math.pi, *arguments)).clip(1e-12, 1 - 1e-12)
        return below, 1 - below

    def _scipy(self, eta: np.ndarray, **extras: np.ndarray) -> tuple[Any, tuple]:
        from scipy.stats import vonmises

        return vonmises, (extras["concentration"], eta)


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "bernoulli": Bernoulli(),
    "gamma": Gamma(),
    "von_mises": VonMises(),
}
