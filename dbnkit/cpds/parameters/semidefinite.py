"""Covariances that may be singular, as those of a state-space model often are."""

from __future__ import annotations

import torch
from torch import Tensor

from dbnkit.cpds.parameters.constrained import Covariance
from dbnkit.cpds.special import readable

# A variance that conditioning shrinks to this share of what it was is a rounding error.
ROUNDING = 1e-13


class Semidefinite(Covariance):
    """A `Covariance` that may be singular. As in a table of probabilities, a zero is structural.

    A variance of 0 stays 0 while the other channels' noise is learned. A matrix that is singular
    in any other way stays as it is.
    """

    @property
    def singular(self) -> bool:
        return readable(raw := self.raw.detach()) and bool(raw.isinf().any())

    @property
    def coordinates(self) -> Tensor:
        return super().coordinates & self._movable()

    @property
    def learned(self) -> Tensor:
        return super().learned & (
            self._movable().diag_embed() if self.diagonal else self._movable()
        )

    def cholesky(self) -> Tensor:
        if self.diagonal or not self.singular:
            return super().cholesky()
        raw = torch.where(self._movable(), self._with_frozen(self.raw), self.raw.detach())
        deviations = diagonal(raw).exp()
        factor = _units(deviations)[..., None] * raw.tril(-1) + deviations.diag_embed()
        return factor.expand(self.shape)

    def encode(self, value: Tensor) -> Tensor:
        return self._encode_cholesky(cholesky(value))

    def fault(self, value: Tensor) -> str | None:
        if (fault := super().fault(value)) != "must be positive definite":
            return fault
        factor, deviations = cholesky(value), diagonal(value).abs().sqrt()
        slack = 1e-6 * deviations[..., None] * deviations[..., None, :]
        fits = ((factor @ factor.mT - value).abs() <= slack).all()
        return None if fits else "must be positive semidefinite"

    def _encode_cholesky(self, factor: Tensor) -> Tensor:
        deviations = diagonal(factor)
        if self.diagonal:
            return deviations.log()
        return (factor / _units(deviations)[..., None]).tril(-1) + deviations.log().diag_embed()

    def _movable(self) -> Tensor:
        """A mask like `raw` of the entries that the zeros leave free."""
        if self.diagonal:
            return self.raw.isfinite()
        noisy = diagonal(self.raw).isfinite()
        tangled = ((self.raw.tril(-1) != 0) & ~noisy[..., None]).any((-2, -1), keepdim=True)
        return noisy[..., None] & noisy[..., None, :] & ~tangled


def cholesky(matrix: Tensor, floor: Tensor | None = None) -> Tensor:
    """The lower triangle L, `[..., D, D]`, with L L' = `matrix`, which may be singular.

    A channel whose variance, given those before it, is not above its `floor`, `[..., D]`, is a
    function of them. Its column of L is zero.
    """
    floor = ROUNDING * diagonal(matrix).abs() if floor is None else floor
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not readable(factor) or not (failed.any() | (diagonal(factor).square() <= floor).any()):
        return factor
    columns = []
    for k in range(matrix.shape[-1]):
        variance = matrix[..., k, k, None]
        null = variance <= floor[..., k, None]
        column = matrix[..., k] / variance.masked_fill(null, 1.0).sqrt()
        columns.append(column.masked_fill(null, 0.0))
        matrix = matrix - columns[-1][..., :, None] * columns[-1][..., None, :]
    return torch.stack(columns, -1).tril()


def whiten(factor: Tensor, values: Tensor) -> Tensor:
    """L^-1 `values`, `[..., D, n]`. The row of a zero column holds what L cannot account for."""
    return torch.linalg.solve_triangular(_invertible(factor), values, upper=False)


def solve(factor: Tensor, values: Tensor) -> Tensor:
    """(L L')^-1 `values`, `[..., D, n]`, with the channels of zero columns left out."""
    white = whiten(factor, values).masked_fill((diagonal(factor) == 0)[..., None], 0.0)
    return torch.linalg.solve_triangular(_invertible(factor).mT, white, upper=True)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _invertible(factor: Tensor) -> Tensor:
    return factor + (diagonal(factor) == 0).diag_embed()


def _units(deviations: Tensor) -> Tensor:
    return torch.where(deviations > 0, deviations, 1.0)
