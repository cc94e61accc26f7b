"""Constrained parameters: stored free for any optimiser, and read as plain values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.parameters.frozen import FrozenEntries, entries_of, frozen_mask, set_frozen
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
        return self.decode(self._with_frozen(self.raw)).expand(self.shape)

    def unconstrained(self) -> Tensor:
        """`raw` at full shape, for a parameter that has one entry of it for each of its own."""
        return self._with_frozen(self.raw).expand(self.shape)

    @property
    def frozen_entries(self) -> FrozenEntries | None:
        """The entries of `raw` that are frozen singly, if there are any."""
        return entries_of(self, "raw")

    @property
    def singular(self) -> bool:
        """Whether it is a covariance with no variance in some direction."""
        return False

    @property
    def unset(self) -> bool:
        return self.placeholder is not None and torch.equal(self.raw, self.placeholder)

    @property
    def separable(self) -> bool:
        """Whether it is learned by one CPD alone, one state at a time."""
        return self.raw.requires_grad and not self.tied and not self.shared

    @property
    def solvable(self) -> bool:
        """Whether a closed-form M-step that knows nothing of frozen entries may set it."""
        return self.separable and not self.frozen_entries

    @property
    def coordinates(self) -> Tensor:
        """A mask of the entries of `raw` that reach every value that learning may give it."""
        return ~frozen_mask(self, "raw")

    @property
    def free(self) -> int:
        """The number of degrees of freedom."""
        return int(self.coordinates.sum())

    @property
    def learned(self) -> Tensor:
        """A mask of the entries of the value that learning can change."""
        return self.coordinates.expand(self.shape)

    def gap(self) -> Tensor:
        """How far each entry of `raw` leaves the value from an end of its range, like `raw`."""
        return torch.full_like(self.raw, math.inf)

    def interval(self, margin: Tensor) -> Tensor:
        """`[2, *shape]`: the value less and plus `margin`, taken on a scale without bounds."""
        return self() + _either_way(margin)

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Store a value that is known to be valid. Entries that are frozen singly stay."""
        self.raw.copy_(self._with_frozen(self.encode(self.once(value.to(self.raw)))))

    @torch.no_grad()
    def assign_unconstrained(self, raw: Tensor) -> None:
        self.raw.copy_(self._with_frozen(self.once(raw)))

    @torch.no_grad()
    def freeze(self, where: Tensor, frozen: bool) -> None:
        """Freeze or release the entries of the value that the mask `where` marks."""
        if self.tied and (where != self.once(where)).any():
            raise DeclarationError(
                f"{self.title} is tied, so `where` must be the same for every state of the parents."
            )
        where = self._raw_mask(self.once(where).to(self.raw.device))
        if self.frozen_entries:  # `raw` alone is about to hold some of their values
            unset = self.unset
            self.raw.copy_(self._with_frozen(self.raw))
            self.placeholder = self.raw.detach().clone() if unset else None
        mask = torch.where(where, frozen, frozen_mask(self, "raw"))
        set_frozen(self, "raw", mask, self._to_freeze(self.raw))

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
        if entries := self.frozen_entries:  # the user may change what learning may not
            entries.keep(self._to_freeze(self.encode(self.once(value.to(self.raw)))))
        self.assign(value)
        self.placeholder = None

    def conform(self, value: Tensor) -> Tensor:
        """The value at full shape. Axes of length 1 may be left out."""
        event = self.shape[len(self.batch) :]
        for shape in (self.shape, *[event] * (self.broadcasts or self.tied)):
            if [n for n in value.shape if n != 1] == [n for n in shape if n != 1]:
                return value.reshape(shape).expand(self.shape)
        order = ", with the discrete parents' axes first, in the order of `given`" * bool(
            self.batch
        )
        raise DeclarationError(
            f"{self.title} has shape {list(value.shape)}; it must be {list(self.shape)}{order}."
        )

    def tie(self) -> None:
        """Keep one value for every state of the parents."""
        value, unset = self().detach(), self.unset
        if not self._is_uniform(value):
            raise DeclarationError(f"{self.title} differs between states, so it cannot be tied.")
        mask, first = frozen_mask(self, "raw"), (0,) * len(self.batch) * (not self.tied)
        if (mask != mask[first]).any():
            raise DeclarationError(
                f"{self.title} is frozen in some states only, so it cannot be tied."
            )
        raw = self.encode(value[(0,) * len(self.batch)]).clone()
        self.raw = torch.nn.Parameter(raw, self.raw.requires_grad)
        self.tied, self.placeholder = True, raw.clone() if unset else None
        if self.frozen_entries:
            set_frozen(self, "raw", mask[first], self._to_freeze(raw))

    def once(self, value: Tensor) -> Tensor:
        """A value, without the parents' axes if it is tied."""
        return value.expand(self.shape)[(0,) * len(self.batch) * self.tied]

    def _raw_mask(self, where: Tensor) -> Tensor:
        """The entries of `raw` that stand for these entries of the value."""
        return where

    def _with_frozen(self, raw: Tensor) -> Tensor:
        return entries(raw) if (entries := self.frozen_entries) else raw

    def _to_freeze(self, raw: Tensor) -> Tensor:
        """The form in which frozen entries are kept."""
        return raw

    def _is_uniform(self, value: Tensor) -> bool:
        return torch.allclose(value, value[(0,) * len(self.batch)], rtol=1e-12, atol=0)


class Logits(Constrained):
    """Rows of scores of which only the differences matter, unless one of them is frozen."""

    @property
    def free(self) -> int:
        return super().free - int(self.coordinates.all(-1).sum())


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

    def gap(self) -> Tensor:
        return (-self.raw.abs()).exp()

    def interval(self, margin: Tensor) -> Tensor:
        return _log_interval(self(), margin)


class Probability(Scalar):
    def decode(self, raw: Tensor) -> Tensor:
        return raw.sigmoid()

    def encode(self, value: Tensor) -> Tensor:
        return value.logit(eps=1e-16)

    def fault(self, value: Tensor) -> str | None:
        return None if ((value > 0) & (value <= 1)).all() else "must be above 0 and at most 1"

    def gap(self) -> Tensor:
        return (-self.raw.abs()).sigmoid()

    def interval(self, margin: Tensor) -> Tensor:
        return _logit_interval(self(), margin)


class Simplex(Constrained):
    """Rows of probabilities. Zeros are kept out of the logits, so no optimiser can lift one.

    The entries of a row that are not frozen share the mass that the frozen ones leave.
    """

    support: Tensor

    def __init__(self, title: str, allowed: Tensor) -> None:
        super().__init__(title, tuple(allowed.shape[:-1]), allowed.double())
        self.allowed = allowed.numpy()

    def log(self) -> Tensor:
        logits = self._with_frozen(self.raw).masked_fill(~self.support, -math.inf)
        return (logits if self.frozen_entries else logits.log_softmax(-1)).expand(self.shape)

    def forward(self) -> Tensor:
        return self.log().exp()

    @property
    def movable(self) -> Tensor:
        """A mask like `raw` of the entries that are neither zero nor frozen."""
        return self.support & ~frozen_mask(self, "raw")

    @property
    def coordinates(self) -> Tensor:
        # A row's largest entry is the reference, against which the others move.
        movable = self.movable
        return movable.scatter(
            -1, self.raw.masked_fill(~movable, -math.inf).argmax(-1, True), False
        )

    @property
    def learned(self) -> Tensor:
        return (self.movable & self.coordinates.any(-1, keepdim=True)).expand(self.shape)

    def gap(self) -> Tensor:
        return self.once(self()) / self._mass_left()

    def interval(self, margin: Tensor) -> Tensor:
        left = self._mass_left()
        return left * _logit_interval(self() / left, margin / left)

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        if entries := self.frozen_entries:
            old, rest = self.once(self()), self.once(value.to(self.raw)) * ~entries.mask
            rest = rest / rest.sum(-1, keepdim=True) * self._mass_left()
            # A row stays as it is if the value has no mass to share out, or the row has none.
            changed = rest.isfinite() & ~entries.mask & (self.support & ~entries.mask).any(-1, True)
            value = torch.where(changed, rest, old)
        super().assign(value)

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

    def _mass_left(self) -> Tensor:
        """`[*rows, 1]`: what the frozen entries of each row leave to the others."""
        if not (entries := self.frozen_entries):
            return self.raw.new_ones(1)
        taken = entries.values.exp() * (entries.mask & self.support)
        return (1 - taken.sum(-1, keepdim=True)).clamp_min(1e-16)

    def _with_frozen(self, raw: Tensor) -> Tensor:
        if not (entries := self.frozen_entries):
            return raw
        movable = self.support & ~entries.mask
        logits = raw.masked_fill(~movable & movable.any(-1, keepdim=True), -math.inf)
        rest = logits.log_softmax(-1) + self._mass_left().log()
        return torch.where(movable, rest, entries.values)

    def _to_freeze(self, raw: Tensor) -> Tensor:
        logs = raw.masked_fill(~self.support, -math.inf).log_softmax(-1)
        return logs.masked_fill(~self.support, 0.0)


class Covariance(Constrained):
    """A positive-definite matrix, stored as the logs of its Cholesky factor's diagonal and,
    unless it is `diagonal`, the ratios of the other entries to their row's diagonal one."""

    broadcasts = True

    def __init__(self, title: str, batch: tuple[int, ...], size: int, diagonal: bool) -> None:
        self.diagonal = diagonal
        super().__init__(title, batch, torch.eye(size).expand(*batch, size, size))

    def cholesky(self) -> Tensor:
        raw = self._with_frozen(self.raw)
        if self.diagonal:
            return raw.exp().diag_embed().expand(self.shape)
        deviations = raw.diagonal(dim1=-2, dim2=-1).exp()
        return (deviations[..., None] * raw.tril(-1) + deviations.diag_embed()).expand(self.shape)

    def forward(self) -> Tensor:
        factor = self.cholesky()
        return factor @ factor.mT

    @property
    def solvable(self) -> bool:
        # What can be frozen, a whole matrix or one of independent variances, affects no other.
        return self.raw.requires_grad and not self.shared

    @property
    def coordinates(self) -> Tensor:
        return super().coordinates if self.diagonal else super().coordinates.tril()

    @property
    def learned(self) -> Tensor:
        mask = super().coordinates
        return (mask.diag_embed() if self.diagonal else mask).expand(self.shape)

    def interval(self, margin: Tensor) -> Tensor:
        variances = torch.eye(self.shape[-1], dtype=torch.bool, device=margin.device)
        return torch.where(variances, _log_interval(self(), margin), super().interval(margin))

    @torch.no_grad()
    def assign_cholesky(self, factor: Tensor) -> None:
        """Store the matrix by its factor, which keeps the digits that squaring would lose."""
        self.raw.copy_(self._with_frozen(self._encode_cholesky(factor).reshape(self.raw.shape)))

    def encode(self, value: Tensor) -> Tensor:
        return self._encode_cholesky(torch.linalg.cholesky(value))

    def _encode_cholesky(self, factor: Tensor) -> Tensor:
        deviations = factor.diagonal(dim1=-2, dim2=-1)
        if self.diagonal:
            return deviations.log()
        return (factor / deviations[..., None]).tril(-1) + deviations.log().diag_embed()

    def conform(self, value: Tensor) -> Tensor:
        if not value.ndim:  # one variance for every channel
            value = value.expand(self.shape[-1]).diag()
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

    def _raw_mask(self, where: Tensor) -> Tensor:
        if self.diagonal:
            return where.diagonal(dim1=-2, dim2=-1)
        if (where != where[..., :1, :1]).any():
            raise DeclarationError(
                f"{self.title} can be frozen only a whole matrix at a time, since its entries "
                'constrain each other. With noise="diagonal", single variances can be frozen.'
            )
        return where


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

    @property
    def learned(self) -> Tensor:
        return torch.zeros_like(self(), dtype=torch.bool)

    def freeze(self, where: Tensor, frozen: bool) -> None:
        pass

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


def as_mask(given: Any, shape: tuple[int, ...], title: str) -> Tensor:
    """A user's `where` as booleans of a parameter's shape. None marks every entry."""
    mask = as_tensor(True if given is None else given, f"`where` for {title}")
    if ((mask != 0) & (mask != 1)).any():
        raise DeclarationError(f"`where` for {title} must hold booleans, not positions or values.")
    try:
        return mask.bool().expand(shape)
    except RuntimeError:
        raise DeclarationError(
            f"`where` has shape {list(mask.shape)}, which does not broadcast to {list(shape)}, the "
            f"shape of {title}."
        ) from None


def _either_way(margin: Tensor) -> Tensor:
    return torch.stack([-margin, margin])


def _log_interval(value: Tensor, margin: Tensor) -> Tensor:
    return value * _either_way(margin / value).exp()


def _logit_interval(value: Tensor, margin: Tensor) -> Tensor:
    return (value.logit() + _either_way(margin / (value * (1 - value)))).sigmoid()


def _is_diagonal(value: Tensor) -> bool:
    return value.shape[-1] == value.shape[-2] and not (value.triu(1).any() or value.tril(-1).any())
