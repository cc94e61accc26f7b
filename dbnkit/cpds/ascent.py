"""Gradient ascent, for the M-steps that have no closed form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


def ascend(objective: Callable[[], Tensor], tensors: Sequence[Tensor], steps: int = 25) -> None:
    """Raise `objective` with up to `steps` steps of L-BFGS on `tensors`, in place.

    The tensors end at the best point that was tried, so the objective never falls.
    """
    from scipy.optimize import minimize

    sizes = [tensor.numel() for tensor in tensors]
    best, lowest = _flatten(tensors), math.inf

    @torch.no_grad()
    def move_to(point: np.ndarray) -> None:
        for tensor, part in zip(tensors, torch.from_numpy(point).split(sizes), strict=True):
            tensor.copy_(part.view_as(tensor))

    @torch.enable_grad()
    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, lowest
        move_to(point)
        # A finite wall makes the line search step back; an infinite one would end it.
        wall = lowest + abs(lowest) + 1, np.zeros_like(point)
        try:
            loss = -objective()
        except (ValueError, torch.linalg.LinAlgError):  # torch refuses, say, a negative scale
            if lowest == math.inf:
                raise
            return wall
        slope = _flatten(torch.autograd.grad(loss, tensors, materialize_grads=True))
        value = float(loss.detach())
        if not (math.isfinite(value) and np.isfinite(slope).all()):
            return wall
        if value < lowest:
            best, lowest = point.copy(), value
        return value, slope

    try:
        options = {"maxiter": steps, "ftol": 1e-14, "gtol": 1e-9}
        minimize(loss, best, jac=True, method="L-BFGS-B", options=options)
    finally:
        move_to(best)


def _flatten(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).double().cpu().numpy()
