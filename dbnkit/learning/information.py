"""The observed information, minus the Hessian of the log-likelihood, from its exact gradient.

Central differences are accurate only if each step suits the curvature along it. So steps are a
fixed small share of a standard error, and the result is kept as axes that are one standard error
long. No unit of the data or of a parameter then enters any threshold.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Gradient = Callable[[Tensor], Tensor]  # at the estimate plus a step; both are `[P]`

STEP = 1e-3  # in standard errors
# Along a combination of coordinates with less than this share of their own information, the first
# differences have too few digits. It is stretched and measured again, at most so many times.
WEAK, STRETCHES = 1e-4, 2


class Axes(NamedTuple):
    """Directions, as columns, between which the information has no cross terms.

    Attributes:
        determined: Each is one standard error long, so the covariance is this times its transpose.
        flat: Orthonormal combinations of the basis, along which the log-likelihood does not fall.
        rises: Whether it curves upward along one of them, as it does at a saddle point.
    """

    determined: Tensor
    flat: Tensor
    rises: bool


def information_times(gradient: Gradient, direction: Tensor, step: float = STEP) -> Tensor:
    """`[P]`: the information matrix times a direction."""
    return (gradient(-step * direction) - gradient(step * direction)) / (2 * step)


def find_unit(gradient: Gradient, direction: Tensor, value: float) -> tuple[float, Tensor] | None:
    """The length of one standard error for a coordinate of unknown scale that has this `value`, and
    the information times its `direction`. It is None if two steps in a row never agree."""
    # From below, since a long step can empty a state, which then seems to have no curvature.
    length, last = 1e-6 * (abs(value) or 1.0), math.nan
    for _ in range(14):
        product = information_times(gradient, direction, STEP * length)
        curvature = abs(float(direction @ product))
        if not math.isfinite(curvature):
            length /= 1e3
            continue
        size = length * math.sqrt(curvature)  # in standard errors
        if 0.1 < size < 10 and abs(curvature - last) < 0.01 * curvature:
            return length / size, product
        aim = 0.5 if 0.7 < size < 1.4 else 1.0  # the next step must differ from this one
        length, last = length * min(max(aim / (size + 1e-300), 1e-4), 1e4), curvature
    return None


def principal_axes(gradient: Gradient, basis: Tensor, products: Tensor) -> Axes:
    """The axes of the information within the span of `basis`, `[P, n]`.

    Each column is one standard error long while the others are held, and `products` is the
    information times `basis`.
    """
    length = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    for turn in range(STRETCHES + 1):
        # eigh reads the lower half, and so the weak columns, which come first and are the newest.
        curvature, rotation = torch.linalg.eigh((basis @ length).T @ products)
        order = curvature.abs().argsort()
        curvature, rotation = curvature[order], rotation[:, order]
        rotation = rotation / curvature.abs().clamp_min(WEAK).sqrt()
        length, products, weak = length @ rotation, products @ rotation, curvature.abs() < WEAK
        if turn == STRETCHES or not weak.any():
            break
        for column in weak.nonzero()[:, 0]:
            product = information_times(gradient, basis @ length[:, column])
            products[:, column] = product.nan_to_num(0.0, 0.0, 0.0)

    # A curved ridge seems to have some curvature along it, unless it is measured exactly on its
    # crest, with a very short step. A real one is the same after a Newton step, at another length.
    axes, doubtful = basis @ length, (length.square().sum(0) > 20) & ~weak
    firm = axes[:, (curvature > 0) & ~doubtful & ~weak]
    newton = firm.T @ gradient(torch.zeros_like(basis.sum(1)))
    crest = firm @ newton * (newton.norm() < 1)
    for column in doubtful.nonzero()[:, 0]:
        again = information_times(lambda step: gradient(crest + step), axes[:, column], STEP / 2)
        weak[column] = not 0.5 < axes[:, column] @ again * curvature[column].sign() < 2
    flat = weak | (curvature < 0)
    return Axes(axes[:, ~flat], torch.linalg.qr(length[:, flat]).Q, bool((flat & ~weak).any()))
