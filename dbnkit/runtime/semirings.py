"""Sums over tables of logs, in torch. On logs, + multiplies and -inf is 0.

The forward algorithm and Viterbi are one recursion under two meanings of "sum". Emitted code
calls these methods as `semiring`. Every tensor has its rows on the last axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dbnkit.cpds.special import readable
from dbnkit.network.factors import Axes

# A product that has to be written out is formed about this many entries at a time.
_PIECE = 2**18


class Semiring:
    """What does not depend on the meaning of "sum"."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device
        self.lowest = torch.finfo(dtype).min

    def sum(self, values: Tensor, dims: tuple[int, ...]) -> Tensor:
        """Sum out `dims`."""
        raise NotImplementedError

    def either(self, first: Tensor, second: Tensor) -> Tensor:
        """The sum of two tables."""
        raise NotImplementedError

    def scatter(self, values: Tensor, index: Tensor, dims: int, states: int) -> Tensor:
        """Sum the first `dims` axes into one new axis, at the positions in `index`."""
        raise NotImplementedError

    def matrix(self, table: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with `table`, `[..., out, in]`, as a function of `[..., in, columns]`."""
        outputs, table = table.shape[-2], table[..., None]

        def product(values: Tensor) -> Tensor:
            pieces = min(outputs * values.numel() // _PIECE, values.shape[-1])
            if pieces > 1:
                return torch.cat([product(piece) for piece in values.chunk(pieces, -1)], -1)
            return self.sum(table + values.unsqueeze(-3), (-2,))

        return product

    def gather(self, values: Tensor, index: Tensor) -> Tensor:
        """The entries at `index` along the first axis. The other axes broadcast."""
        values, index = torch.broadcast_tensors(values, index)
        return values.gather(0, index[:1])[0]

    def mass(self, message: Tensor) -> Tensor:
        """`[rows]`: the sum of all of a row's entries."""
        return self.sum(message, _states(message)) if message.ndim > 1 else message

    def rescale(self, message: Tensor) -> tuple[Tensor, Tensor]:
        """The message with its largest entry at log 1, and what was taken off, `[rows]`."""
        peak = message.amax(_states(message)) if message.ndim > 1 else message
        return message - peak.clamp_min(self.lowest), peak

    def sum_down(self, message: Tensor, axes: Axes, keep: Axes) -> Tensor:
        """A message over `axes` as one over `keep`, in that order."""
        dims = tuple(dim for dim, axis in enumerate(axes) if axis not in keep)
        left = [axis for axis in axes if axis in keep]
        message = self.sum(message, dims) if dims else message
        return message.permute(*map(left.index, keep), len(left))

    def ones(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def when(self, flags: Tensor) -> Tensor:
        return flags.to(self.dtype).log()

    def one_hot(self, index: Tensor, states: int) -> Tensor:
        """`[states, *index.shape]`: 1 at each index, and 0 elsewhere."""
        zeros = torch.full((states, *index.shape), -math.inf, dtype=self.dtype, device=self.device)
        return zeros.scatter_(0, index.unsqueeze(0), 0.0)

    def pin(self, states: int, state: int) -> Tensor:
        return self.one_hot(torch.full((1,), state, device=self.device), states)

    def link(self, states: int, shift: int) -> Tensor:
        """`[old, new, 1]`: 1 where new = old + shift."""
        identity = self.one_hot(torch.arange(states, device=self.device).unsqueeze(1), states)
        return self.shift(identity, 1, shift)

    def shift(self, values: Tensor, dim: int, by: int) -> Tensor:
        padding = (0, 0) * (values.ndim - dim - 1) + (by, -by)
        return torch.nn.functional.pad(values, padding, value=-math.inf)


class SumProduct(Semiring):
    """Sums of probabilities: log-sum-exp."""

    def sum(self, values: Tensor, dims: tuple[int, ...]) -> Tensor:
        peak = values.amax(dims, keepdim=True).clamp_min_(self.lowest)
        return exp_(values - peak).sum(dims).log_().add_(peak.squeeze(dims))

    def either(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.logaddexp(first, second)

    def scatter(self, values: Tensor, index: Tensor, dims: int, states: int) -> Tensor:
        values, index = _flatten_together(values, index, dims)
        peak = _scatter_max(values, index, states).clamp_min_(self.lowest)
        sums = torch.zeros_like(peak).scatter_add(0, index, (values - peak.gather(0, index)).exp())
        return sums.log_().add_(peak)

    def matrix(self, table: Tensor) -> Callable[[Tensor], Tensor]:
        """Shift, exp, matmul, log, if that is exact for this table, and else the plain product.

        After the shift one input is 1, so each sum is at least the table's least entry. If that
        is far above the smallest float, whatever underflowed is far below the sum's last digit.
        """
        if not self._is_far_from_zero(table):
            return super().matrix(table)
        linear, lowest = table.exp().contiguous(), self.lowest

        def product(values: Tensor) -> Tensor:
            peak = values.amax(-2, keepdim=True).clamp_min_(lowest)
            return (linear @ exp_(values - peak)).log_().add_(peak)

        return product

    def counts(self, table: Tensor, left: Tensor, right: Tensor, weights: Tensor | None) -> Tensor:
        """`[*axes, 1]`, not as logs: the product of `table`, `[*axes, 1]`, with two messages
        `[*axes, *others, rows]`, summed over the others and the weighted rows."""
        dims, every = table.ndim - 1, list(range(left.ndim))
        weights = left.new_ones(1) if weights is None else weights
        if self._is_far_from_zero(table):
            # No product exceeds 1, so `right` cannot overflow when it takes on the left's peak.
            own = [dim for dim in every[:-1] if right.shape[dim] == 1]
            peak = (left.amax(own, keepdim=True) if own else left).clamp_min(self.lowest)
            left, right = exp_(left - peak), exp_(right + peak) * weights
            return table.exp() * torch.einsum(left, every, right, every, every[:dims])[..., None]
        spread, total = table[(..., *[None] * (left.ndim - table.ndim))], torch.zeros_like(table)
        *shape, rows = torch.broadcast_shapes(spread.shape, left.shape, right.shape)
        most = max(1, _PIECE // math.prod(shape))
        pieces = (t.expand(*t.shape[:-1], rows).split(most, -1) for t in (left, right, weights))
        for first, second, weight in zip(*pieces, strict=True):
            total[..., 0] += (exp_(spread + first + second) * weight).sum(every[dims:])
        return total

    def _is_far_from_zero(self, table: Tensor) -> bool:
        """Whether the square of every probability in the table still has all its digits."""
        reach = -0.42 * math.log(torch.finfo(self.dtype).tiny)
        return readable(table) and bool(table.abs().max() < reach)


class MaxProduct(Semiring):
    """Maxima of probabilities."""

    def sum(self, values: Tensor, dims: tuple[int, ...]) -> Tensor:
        return values.amax(dims)

    def either(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.maximum(first, second)

    def scatter(self, values: Tensor, index: Tensor, dims: int, states: int) -> Tensor:
        return _scatter_max(*_flatten_together(values, index, dims), states)


def normalised(message: Tensor) -> Tensor:
    """A log-message that sums to 1 in each row, or NaN in a row that is impossible."""
    if message.ndim == 1:
        return message - message
    message = message - message.amax(_states(message))
    return message.sub_(exp_(message.clone()).sum(_states(message)).log_())


def exp_(values: Tensor) -> Tensor:
    """exp, in place. torch's own is several times slower wherever it underflows; exp2 is not."""
    return values.mul_(math.log2(math.e)).exp2_()


def _states(message: Tensor) -> tuple[int, ...]:
    return tuple(range(message.ndim - 1))


def _flatten_together(values: Tensor, index: Tensor, dims: int) -> tuple[Tensor, Tensor]:
    values, index = torch.broadcast_tensors(values, index)
    return values.flatten(0, dims - 1), index.flatten(0, dims - 1)


def _scatter_max(values: Tensor, index: Tensor, states: int) -> Tensor:
    peak = values.new_full((states, *values.shape[1:]), -math.inf)
    return peak.scatter_reduce_(0, index, values, "amax")
