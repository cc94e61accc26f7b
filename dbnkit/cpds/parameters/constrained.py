"""Constrained parameters: stored free for any optimiser, and read as plain values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.errors import DeclarationError

ROW_SUM_TOLERANCE = 1e-6


class Constrained(torch.nn.Module):
    """A real array `[*batch, *event]`, with one `event` for each state of the parents.

    Attributes:
        raw: The unconstrained tensor that optimisers move.
        tied: Whether one value serves every state of the parents.
        shared: Whether another CPD holds this parameter too.
        placeholder: What `raw` held when nobody had chosen a value yet; None once somebody has.
    """

    broadcasts = False
    placeholder: Tensor | None

    def __init__(self, title: str, batch: tuple[int, ...], default: Tensor) -> None:
        super().__init__()
        self.title, self.batch, self.shape = title, batch, tuple(default.shape)
        self.tied = self.shared = False
        self.raw = torch.nn.Parameter(self.encode(default.double()).contiguous().clone())
        self.register_buffer("placeholder", self.raw.detach().clone(), persistent=False)

    def decode(self, raw: Tensor) -> Tensor:
        return raw

    def encode(self, value: Tensor) -> Tensor:
        return value

    def fault(self, value: Tensor) -> str | None:
        """What is wrong with a finite value of the right shape, if anything."""
        return None

    def forward(self) -> Tensor:
        return self.decode(self.raw).expand(self.shape)

    @property
    def unset(self) -> bool:
        return self.placeholder is not None and torch.equal(self.raw, self.placeholder)

    @property
    def solvable(self) -> bool:
        """Whether its CPD's closed-form M-step may set it, one state at a time."""
        return self.raw.requires_grad and not self.tied and not self.shared

    @property
    def free(self) -> int:
        """The number of degrees of freedom."""
        return self.raw.numel()

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Store a value that is known to be valid."""
        value = value.to(self.raw).expand(self.shape)
        self.raw.copy_(self.encode(value[(0,) * len(self.batch)] if self.tied else value))

    def suggest(self, value: Tensor) -> None:
        """Replace the placeholder with a better one. A chosen or frozen value stays."""
        if self.unset and self.raw.requires_grad:
            self.assign(value)
            self.placeholder = self.raw.detach().clone()

    def choose(self, given: Any) -> None:
        """Check and store a user's value."""
        value = self.conform(as_tensor(given, self.title))
        fault = self.fault(value) if value.isfinite().all() else "must be finite"
        if self.tied and not self._is_uniform(value):
            fault = "is tied, so it must be the same for every state of the parents"
        if fault:
            raise DeclarationError(f"{self.title} {fault}.")
        self.assign(value)
        self.placeholder = None

    def conform(self, value: Tensor) -> Tensor:
        """The value at full shape. Axes of length 1 may be left out."""
        event = self.shape[len(self.batch) :]
        for shape in (self.shape, *[event] * (self.broadcasts or self.tied)):
            if [n for n in value.shape if n != 1] == [n for n in shape if n != 1]:
                return value.reshape(shape).expand(self.shape)
        raise DeclarationError(
            f"{self.title} has shape {list(value.shape)}; it must be {list(self.shape)}, with the "
            "discrete parents' axes first, in the order of `given`."
        )

    def tie(self) -> None:
        """Keep one value for every state of the parents."""
        value, unset = self().detach(), self.unset
        if not self._is_uniform(value):
            raise DeclarationError(f"{self.title} differs between states, so it cannot be tied.")
        raw = self.encode(value[(0,) * len(self.batch)]).clone()
        self.raw = torch.nn.Parameter(raw, self.raw.requires_grad)
        self.tied, self.placeholder = True, raw.clone() if unset else None

    def _is_uniform(self, value: Tensor) -> bool:
        return torch.allclose(value, value[(0,) * len(self.batch)], rtol=1e-12, atol=0)


class Scalar(Constrained):
    """One number for each state of the parents. A single number serves them all."""

    broadcasts = True


class Positive(Scalar):
    def decode(self, raw: Tensor) -> Tensor:
        return raw.exp()

    def encode(self, value: Tensor) -> Tensor:
        return value.log()

    def fault(self, value: Tensor) -> str | None:
        return None if (value > 0).all() else "must be above 0"


class Probability(Scalar):
    def decode(self, raw: Tensor) -> Tensor:
        return raw.sigmoid()

    def encode(self, value: Tensor) -> Tensor:
        return value.logit(eps=1e-16)

    def fault(self, value: Tensor) -> str | None:
        return None if ((value > 0) & (value <= 1)).all() else "must be above 0 and at most 1"


class Simplex(Constrained):
    """Rows of probabilities. Zeros are kept out of the logits, so no optimiser can lift one."""

    support: Tensor

    def __init__(self, title: str, allowed: Tensor) -> None:
        super().__init__(title, tuple(allowed.shape[:-1]), allowed.double())
        self.allowed = allowed.numpy()

    def log(self) -> Tensor:
        logits = self.raw.masked_fill(~self.support, -math.inf)
        return logits.log_softmax(-1).expand(self.shape)

    def forward(self) -> Tensor:
        return self.log().exp()

    def encode(self, value: Tensor) -> Tensor:
        self._buffers["support"] = support = (value > 0).contiguous()
        return torch.where(support, value, 1.0).log()

    def fault(self, value: Tensor) -> str | None:
        sums = value.sum(-1)
        if (value < 0).any():
            return "must not be negative. Give probabilities, not logs"
        if (off := (sums - 1).abs() > ROW_SUM_TOLERANCE).any():
            row = off.nonzero()[0].tolist()
            return (
                f"must sum to 1 over its last axis, but row {row} sums to "
                f"{float(sums[tuple(row)]):.8g}. Divide each row by its sum"
            )
        if (banned := (value > 0) & torch.from_numpy(~self.allowed)).any():
            return (
                f"is above 0 at {banned.nonzero()[0].tolist()}, which `mask` or "
                "`self_transitions` rules out. Set it to 0"
            )
        return None

    @property
    def free(self) -> int:
        return int((self.support.sum(-1) - 1).sum())


class Covariance(Constrained):
    """A positive-definite matrix, stored as the logs of its Cholesky factor's diagonal and,
    unless it is `diagonal`, the ratios of the other entries to their row's diagonal one."""

    broadcasts = True

    def __init__(self, title: str, batch: tuple[int, ...], size: int, diagonal: bool) -> None:
        self.diagonal = diagonal
        super().__init__(title, batch, torch.eye(size).expand(*batch, size, size))

    def cholesky(self) -> Tensor:
        if self.diagonal:
            return self.raw.exp().diag_embed().expand(self.shape)
        deviations = self.raw.diagonal(dim1=-2, dim2=-1).exp()
        return (deviations[..., None] * self.raw.tril(-1) + deviations.diag_embed()).expand(
            self.shape
        )

    def forward(self) -> Tensor:
        factor = self.cholesky()
        return factor @ factor.mT

    @property
    def solvable(self) -> bool:
        return self.raw.requires_grad and not self.shared

    @torch.no_grad()
    def assign_cholesky(self, factor: Tensor) -> None:
        """Store the matrix by its factor, which keeps the digits that squaring would lose."""
        self.raw.copy_(self._encode_cholesky(factor).reshape(self.raw.shape))

    def encode(self, value: Tensor) -> Tensor:
        return self._encode_cholesky(torch.linalg.cholesky(value))

    def _encode_cholesky(self, factor: Tensor) -> Tensor:
        deviations = factor.diagonal(dim1=-2, dim2=-1)
        if self.diagonal:
            return deviations.log()
        return (factor / deviations[..., None]).tril(-1) + deviations.log().diag_embed()

    def conform(self, value: Tensor) -> Tensor:
        # A square array is always one matrix, though it could be each state's variances too.
        variances = value.shape in (self.shape[:-1], self.shape[-1:])
        if self.diagonal and variances and value.shape != self.shape[-2:]:
            value = value.diag_embed()
        return super().conform(value)

    def fault(self, value: Tensor) -> str | None:
        deviations = value.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        if (
            (value - value.mT).abs() > 1e-6 * deviations[..., None] * deviations[..., None, :]
        ).any():
            return "must be symmetric"
        if self.diagonal and not _is_diagonal(value):
            return 'must be diagonal. For correlated noise, use noise="full"'
        return "must be positive definite" if torch.linalg.cholesky_ex(value).info.any() else None

    @property
    def free(self) -> int:
        size = self.shape[-1]
        return self.raw.numel() if self.diagonal else self.raw.numel() // size * (size + 1) // 2


class Constant(Constrained):
    """A value that the declaration rules out learning or setting, for the given `reason`."""

    value: Tensor

    def __init__(self, title: str, batch: tuple[int, ...], event: Tensor, reason: str) -> None:
        super().__init__(title, (), torch.empty(0))
        self.batch, self.shape, self.reason = batch, (*batch, *event.shape), reason
        self.register_buffer("value", event.double(), persistent=False)
        del self.raw
        self.register_buffer("raw", torch.empty(0, dtype=torch.float64), persistent=False)
        self.placeholder = None

    def forward(self) -> Tensor:
        return self.value.expand(self.shape)

    cholesky = forward  # as a covariance, it is the identity

    @property
    def solvable(self) -> bool:
        return False

    def choose(self, given: Any) -> None:
        value = as_tensor(given, self.title)
        if value.shape not in (self.shape, self.value.shape) or (value != self.value.cpu()).any():
            raise DeclarationError(f"{self.title} cannot be set, because {self.reason}.")

    def tie(self) -> None:
        pass


def as_tensor(given: Any, title: str) -> Tensor:
    """A user's array as float64 on the host."""
    if isinstance(given, Tensor):
        return given.detach().to("cpu", torch.float64)
    try:
        return torch.from_numpy(np.array(given, dtype=np.float64))
    except (TypeError, ValueError):
        raise DeclarationError(f"{title} must be a rectangular array of numbers.") from None


def _is_diagonal(value: Tensor) -> bool:
    return value.shape[-1] == value.shape[-2] and not (value.triu(1).any() or value.tril(-1).any())
