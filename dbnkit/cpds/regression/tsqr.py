"""Tall-and-skinny QR: least squares that never holds more than one block of rows."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

BLOCK = 4096


def tsqr(blocks: Iterable[Tensor]) -> Tensor:
    """The triangle R, `[..., P, P]`, with R'R = Z'Z, where Z stacks the `[..., rows, P]` blocks."""
    triangles = [torch.linalg.qr(block, mode="r").R for block in blocks]
    root = triangles[0]
    if len(triangles) > 1:
        root = torch.linalg.qr(torch.cat(triangles, -2), mode="r").R
    missing = root.shape[-1] - root.shape[-2]
    return torch.nn.functional.pad(root, (0, 0, 0, missing)) if missing else root


def weighted_root(design: Tensor, weights: Tensor) -> Tensor:
    """R with R'R = Z' diag(w) Z, for `design` Z `[rows, P]` and `weights` w `[rows]`."""
    if design.is_cpu:
        felt = weights > 1e-30
        design, weights = design[felt], weights[felt]
    pairs = zip(design.split(BLOCK), weights.sqrt().split(BLOCK), strict=True)
    return tsqr(rows * scale[:, None] for rows, scale in pairs)


def gram_root(gram: Tensor) -> Tensor:
    """A square R with R'R = `gram`, which may be singular. Only its lower half is read."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    if not failed.any():
        return factor.mT
    values, vectors = torch.linalg.eigh(gram)
    return values.clamp_min(0).sqrt()[..., None] * vectors.mT
