"""Numerical maximisation, for the M-steps that have no closed form."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

# The curvature costs a pass over the data for each number, so more are left to L-BFGS.
MOST_FOR_NEWTON = 48


def ascend(objective: Callable[[], Tensor], tensors: Sequence[Tensor], steps: int = 25) -> None:
    """Raise `objective` by up to so many steps on `tensors`, in place. It never falls.

    For a few numbers it takes Newton's steps, which do not depend on their units.
    """
    few = sum(tensor.numel() for tensor in tensors) <= MOST_FOR_NEWTON
    if not (few and _by_newton(objective, tensors, steps)):
        _by_lbfgs(objective, tensors, steps)


def uphill(slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Newton's steps, `[..., P]`, from the gradients and the `[..., P, P]` Hessians.

    Taking the size of each bend turns a step uphill, also where the surface is no dome.
    """
    units = np.sqrt(abs(curvature.diagonal(0, -2, -1)))
    units[units == 0] = 1.0
    bends, axes = np.linalg.eigh(curvature / units[..., None, :] / units[..., None])
    along = ((slope / units)[..., None, :] @ axes)[..., 0, :] / abs(bends).clip(1e-8)
    return (axes @ along[..., None])[..., 0] / units


def _by_newton(objective: Callable[[], Tensor], tensors: Sequence[Tensor], steps: int) -> bool:
    """Returns false if the curvature cannot be had, or leads nowhere."""
    for _ in range(steps):
        try:
            value, slope, curvature = _derivatives(objective, tensors)
        except RuntimeError:  # some operation has no second derivative
            return False
        if not (math.isfinite(value) and np.isfinite(curvature).all() and np.isfinite(slope).all()):
            return False
        step = uphill(slope, curvature)
        point, expected, enough = _flatten(tensors), slope @ step / 2, 1e-13 * (1 + abs(value))
        if expected < enough:
            return True
        for length in 0.25 ** np.arange(30):
            _move(tensors, point + length * step)
            with contextlib.suppress(ValueError, torch.linalg.LinAlgError), torch.no_grad():
                if 0 < (gain := float(objective()) - value) < math.inf:
                    break
        else:
            _move(tensors, point)
            return expected < 1e4 * enough
        if (gain - expected) ** 2 < 1e4 * enough * expected:  # the surface was as foreseen
            break
    return True


@torch.enable_grad()
def _derivatives(
    objective: Callable[[], Tensor], tensors: Sequence[Tensor]
) -> tuple[float, np.ndarray, np.ndarray]:
    value = objective()
    slopes = torch.autograd.grad(value, tensors, create_graph=True, materialize_grads=True)
    slope = torch.cat([each.flatten() for each in slopes])
    rows = []
    for directions in torch.eye(len(slope), dtype=slope.dtype, device=slope.device).split(8):
        bends = torch.autograd.grad(slope, tensors, directions, True, is_grads_batched=True)
        rows.append(torch.cat([each.reshape(len(directions), -1) for each in bends], 1))
    return float(value.detach()), _flatten(slopes), torch.cat(rows).cpu().numpy()


def _by_lbfgs(objective: Callable[[], Tensor], tensors: Sequence[Tensor], steps: int) -> None:
    from scipy.optimize import minimize

    best, lowest = _flatten(tensors), math.inf

    @torch.enable_grad()
    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, lowest
        _move(tensors, point)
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
        _move(tensors, best)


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


@torch.no_grad()
def _move(tensors: Sequence[Tensor], point: np.ndarray) -> None:
    parts = torch.from_numpy(point).split([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.copy_(part.view(tensor.shape))


def _flatten(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).double().cpu().numpy()
