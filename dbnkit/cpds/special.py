"""What torch lacks: helpers for tensors on any device, and logs of tail probabilities that stay
finite and differentiable far out in the tail."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor


class _SafeLog(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        ctx.save_for_backward(values)
        return values.log()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (values,) = ctx.saved_tensors
        return (gradient / values).masked_fill_(values == 0, 0)


def safe_log(values: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 where it is -inf."""
    return _SafeLog.apply(values) if values.requires_grad else values.log()


def readable(tensor: Tensor) -> bool:
    """Whether the tensor has values to branch on, unlike a fake or a meta one."""
    return type(tensor) is Tensor and not tensor.is_meta


def like(tensor: Tensor) -> dict[str, Any]:
    """The options that make a new tensor of the same kind, whatever torch's defaults are."""
    return {"dtype": tensor.dtype, "device": tensor.device}


def large_empty(other: Tensor, *shape: int) -> Tensor:
    """`other.new_empty`. NumPy asks the system for huge pages, which are far quicker to fill."""
    if readable(other) and other.is_cpu and other.dtype == torch.float64:
        return torch.from_numpy(np.empty(shape))
    return other.new_empty(shape)


def log_stationary(transitions: Tensor) -> Tensor:
    """`[..., K]`: the log of the law that the transition matrices `[..., K, K]` leave unchanged."""
    identity = torch.eye(transitions.shape[-1], **like(transitions))
    ones = torch.ones_like(transitions[..., :1])
    law = torch.linalg.solve((identity - transitions + 1).mT, ones)[..., 0]
    return torch.where(law > 0, law.clamp_min(1e-300).log(), -torch.inf)


def log_poisson_tail(count: Tensor, rate: Tensor, largest: int) -> Tensor:
    """log P(N >= count) for N ~ Poisson(rate), where 1 <= count <= `largest`."""
    return _tail("gammainc", (count, rate), partial(_poisson_series, largest=largest))


def log_negative_binomial_tail(count: Tensor, shape: Tensor, odds: Tensor, largest: int) -> Tensor:
    """The same for a negative binomial with mean `shape * odds`: the log of the regularised
    incomplete beta function of `count` and `shape`, at odds / (1 + odds)."""
    return _tail("betainc", (count, shape, odds), partial(_beta_fraction, largest=largest))


def log_rising(base: Tensor, count: Tensor) -> Tensor:
    """log [Gamma(base + count) / (Gamma(base) base^count)], which tends to 0 as `base` grows.

    For a large base, Stirling's series keeps the digits that a difference of lgammas would lose.
    """
    top = base + count
    exact = top.lgamma() - base.lgamma() - count * base.log()
    if readable(base) and not (base > 1000).any():
        return exact
    series = (top - 0.5) * (count / base).log1p() - count + (1 / top - 1 / base) / 12
    return torch.where(base > 1000, series - (top**-3 - base**-3) / 360, exact)


def _tail(name: str, given: tuple[Tensor, ...], series: Callable[..., Tensor]) -> Tensor:
    """A function of SciPy's where that serves, and else our own series for its log: where there
    must be a gradient, on another device, and where the probability underflows."""
    given = torch.broadcast_tensors(*given)
    if not all(readable(each) and each.is_cpu and not each.requires_grad for each in given):
        return series(*(each.flatten() for each in given)).view(given[0].shape)
    import scipy.special

    arrays = [each.numpy() for each in given]
    if name == "betainc":
        arrays[2] = arrays[2] / (1 + arrays[2])
    tail = torch.from_numpy(getattr(scipy.special, name)(*arrays))
    logs, faint = tail.log(), ~(tail > 1e-290)
    if faint.any():
        logs[faint] = series(*(each[faint] for each in given))
    return logs


def _poisson_series(count: Tensor, rate: Tensor, largest: int) -> Tensor:
    """It sums the side of `count` that lies away from the mean, where each term is a smaller
    multiple of the last. (torch's gammainc underflows, and has only nine digits near the mean.)"""
    above = count > rate
    first = torch.where(above, count, count - 1)
    total = term = torch.ones_like(rate)
    for start in range(1, 30 + 9 * math.isqrt(largest), 64):
        k = torch.arange(start, start + 64, **like(rate))[:, None]
        ratios = torch.where(above, rate / (first + k), (first + 1 - k).clamp_min(1e-300) / rate)
        terms = term * ratios.cumprod(0)
        total, term = total + terms.sum(0), terms[-1]
        if readable(term) and (term < 1e-18).all():
            break
    side = first * rate.log() - rate - (first + 1).lgamma() + total.log()
    return torch.where(above, side, (-side.clamp_max(-1e-3).exp()).log1p())


def _beta_fraction(a: Tensor, b: Tensor, odds: Tensor, largest: int) -> Tensor:
    """The continued fraction of DLMF 8.17.22, taken on the side of the mean where it converges.
    `largest` bounds `a`, and sets its depth."""
    flip = odds > (a + 1) / (b + 1)
    a, b, odds = torch.where(flip, b, a), torch.where(flip, a, b), torch.where(flip, 1 / odds, odds)
    k = torch.arange(1, 41 + 12 * math.ceil(min(largest, 10**4) ** 0.4), **like(a))[:, None]
    m = (k / 2).floor()
    tops = torch.where(k % 2 == 1, -(a + m) * (a + b + m), m * (b - m)) * (odds / (1 + odds))
    fraction = _continued_fraction(tops / ((a + k - 1) * (a + k)))
    front = (a + b).lgamma() - (a + 1).lgamma() - b.lgamma()
    near = front - a * (1 / odds).log1p() - b * odds.log1p() - fraction.log()
    return torch.where(flip, (-near.clamp_max(-1e-300).expm1()).log(), near)


def log_normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """log P(lower < Z <= upper) for a standard normal Z."""
    mirror = lower > 0
    small = torch.special.log_ndtr(torch.where(mirror, -upper, lower))
    large = torch.special.log_ndtr(torch.where(mirror, -lower, upper))
    return large + safe_log(-(small - large).expm1())


def sum_of_lognormal_tails(start: Tensor, mu: Tensor, sigma: Tensor, unit: Tensor) -> Tensor:
    """The sum of P(X > j) over j = `start`, `start` + 1, ..., where log X is normal, divided by
    exp(`unit`) so that it does not underflow.

    The terms can change abruptly only at the start and around the median. Those two stretches are
    added up one by one, and the others by the Euler-Maclaurin formula.
    """
    start, mu, sigma, unit = (x[..., None] for x in torch.broadcast_tensors(start, mu, sigma, unit))
    stretch = torch.arange(32, **like(mu))
    middle = (mu.detach().clamp_max(30).exp().floor() - 16).maximum(start + 32)

    def tail(score: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        return (torch.special.log_ndtr(-score) + shift - unit).exp()

    def onwards(j: Tensor) -> Tensor:
        score = (j.log() - mu) / sigma
        integral = tail(score - sigma, mu + sigma**2 / 2) - j * tail(score)
        density = (-(score**2) / 2 - unit).exp() / (j * sigma * math.sqrt(2 * math.pi))
        bend = ((1 + score / sigma) * (2 + score / sigma) - sigma**-2) / j**2
        return integral + tail(score) / 2 + density * (1 / 12 - bend / 720)

    j = torch.cat([start + stretch, middle + stretch], -1)
    singly = torch.where(j > 0, tail((j.clamp_min(1).log() - mu) / sigma), 1.0).sum(-1)
    return singly + (onwards(start + 32) - onwards(middle) + onwards(middle + 32))[..., 0]


def _continued_fraction(terms: Tensor) -> Tensor:
    """1 + t1 / (1 + t2 / (1 + ...)) over the first axis, evaluated from the inside out."""
    one = value = terms.new_ones(terms.shape[1:])
    for term in reversed(terms.unbind()):
        value = torch.addcdiv(one, term, value)
    return value
