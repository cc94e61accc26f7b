"""Numerical maximisation, for the M-steps that have no closed form."""

from __future__ import annotations

import itertools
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
            tensor.copy_(part.view(tensor.shape))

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


def newton(
    objective: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """Maximise S independent functions of P numbers each, where P is very small.

    It is Newton's method in a trust region, with derivatives from differences, so that each round
    takes one call. No function ends below its best start.

    Args:
        objective: From `[C, S, P]` points to their `[C, S]` values.
        starts: `[C, S, P]`.
        highest: `[P]`, upper bounds. The objective must be smooth a little beyond them.
    """
    size, h = starts.shape[-1], 3e-4
    grid = np.array(list(itertools.product((0, -1, 1), repeat=size)))
    # Each derivative is a weighted sum of the values on the grid.
    alone = np.count_nonzero(grid, axis=1)[:, None] == 1
    slopes = grid * alone / (2 * h)
    curvatures = grid[:, :, None] * grid[:, None] * ~alone[..., None] * (1 - np.eye(size)) / 4
    curvatures += np.eye(size) * (grid**2 * alone - 2 * ~grid.any(1, keepdims=True))[..., None]

    def around(points: np.ndarray) -> np.ndarray:
        values = objective((points[:, None] + h * grid[:, None]).reshape(-1, *points.shape[1:]))
        return np.nan_to_num(values, nan=-1e100, neginf=-1e100).reshape(len(points), len(grid), -1)

    every, starts = np.arange(starts.shape[1]), np.minimum(starts, highest)
    best = (tried := around(starts))[:, 0].argmax(0)
    point, values, radius = starts[best, every], tried[best, :, every], np.full(len(every), 2.0)
    for _ in range(50):
        slope = values @ slopes
        free = (point < highest) | (slope < 0)
        curvature = np.tensordot(values, curvatures, 1) * free[:, None] * free[..., None] / h**2
        bends, axes = np.linalg.eigh(curvature)
        along = np.einsum("sp,spq->sq", slope * free, axes)
        along = (along / np.maximum(abs(bends), 1e-12)).clip(-radius[:, None], radius[:, None])
        step = np.einsum("spq,sq->sp", axes, along) * free
        going = (step * slope).sum(1) > 1e-12
        if not going.any():
            break
        trial = np.minimum(point + step * going[:, None], highest)
        found = around(trial[None])[0].T
        better = found[:, 0] > values[:, 0]
        point[better], values[better] = trial[better], found[better]
        radius = np.where(better, radius, abs(along).max(1) / 8)
    return point


def _flatten(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).double().cpu().numpy()
