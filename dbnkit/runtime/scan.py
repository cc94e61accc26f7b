"""The messages at the edges of blocks, so that the blocks of a long sequence can run side by side.

torch's loop over time then has as many turns as one block has rows. Running a block from every
state of the interface gives its transfer matrix. Neighbouring matrices are multiplied in pairs,
level by level, until one is left for each sequence. The way back down gives every edge's message.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbnkit.runtime.batch import Packed, positions_within
from dbnkit.runtime.semirings import Semiring


class _Level(NamedTuple):
    """Pairs of neighbours, as `[states, states, pairs]`. An odd one out has the identity for a
    partner, and `real` lists the places that are not such, among all pairs laid end to end."""

    earlier: Tensor
    later: Tensor
    real: Tensor


class Scan:
    """The transfer matrices of a segment's blocks, multiplied up within each sequence.

    They are kept in float64, since near the top each stands for very many steps.

    Args:
        step: The program's `transfer` step.
        shape: That of the interface.
    """

    def __init__(
        self,
        semiring: Semiring,
        step: Callable[..., Tensor],
        shape: tuple[int, ...],
        layout: Packed,
        slices: Sequence[Sequence[Tensor]],
    ) -> None:
        self.semiring, self.shape = semiring, shape
        self.places, states = self._tensor(layout.places), math.prod(shape)
        identity = semiring.link(states, 0)
        matrices = identity.view(states, *shape, 1).repeat(1, *[1] * len(shape), layout.sizes[0])
        for size, tables in zip(layout.sizes, slices, strict=True):
            matrices[..., :size] = semiring.rescale(step(matrices[..., :size], *tables))[0]
        matrices = matrices.view(states, states, -1).index_select(-1, self.places).double()

        self.levels: list[_Level] = []
        counts = layout.counts
        while counts.max() > 1:
            even = counts + counts % 2
            real = self._tensor(np.repeat(even.cumsum() - even, counts) + positions_within(counts))
            padded = identity.double().repeat(1, 1, int(even.sum())).index_copy_(-1, real, matrices)
            earlier, later = padded[..., ::2].contiguous(), padded[..., 1::2].contiguous()
            self.levels.append(_Level(earlier, later, real))
            matrices, counts = self._product(earlier[:, :, None], later, 1), even // 2
        self.whole = matrices

    def alphas(self, first: Tensor) -> Tensor:
        """The alpha before every block, from that before each sequence."""
        starts = self._flat(first)
        for level in reversed(self.levels):
            starts = _interleave(starts, self._forward(starts, level.earlier), level)
        return self._by_place(starts).to(self.semiring.dtype)

    def betas(self) -> Tensor:
        """The beta after every block, up to a factor, and still in float64."""
        ends = self.semiring.ones(*self.whole.shape[1:]).double()
        for level in reversed(self.levels):
            ends = _interleave(self._backward(ends, level.later), ends, level)
        return self._by_place(ends)

    def best_edges(self, first: Tensor) -> tuple[Tensor, Tensor]:
        """The messages before and after every block that hold it to the best path.

        Once the state between two neighbours is chosen, they are independent.
        """
        starts, dtype = self._flat(first), self.semiring.dtype
        ends = self._best(self._forward(starts, self.whole))
        for level in reversed(self.levels):
            scores = self._forward(starts, level.earlier) + self._backward(ends, level.later)
            middle = self._best(scores)
            starts, ends = _interleave(starts, middle, level), _interleave(middle, ends, level)
        return self._by_place(starts).to(dtype), self._by_place(ends).to(dtype)

    def _best(self, scores: Tensor) -> Tensor:
        return self.semiring.one_hot(scores.max(0).indices, len(scores)).double()

    def _forward(self, message: Tensor, matrix: Tensor) -> Tensor:
        return self._product(matrix, message[:, None], 0)

    def _backward(self, message: Tensor, matrix: Tensor) -> Tensor:
        return self._product(matrix, message, 1)

    def _product(self, first: Tensor, second: Tensor, dim: int) -> Tensor:
        return self.semiring.rescale(self.semiring.sum(first + second, (dim,)))[0]

    def _flat(self, message: Tensor) -> Tensor:
        return message.reshape(-1, message.shape[-1]).double()

    def _by_place(self, messages: Tensor) -> Tensor:
        by_place = torch.empty_like(messages).index_copy_(-1, self.places, messages)
        return by_place.view(*self.shape, -1)

    def _tensor(self, index: np.ndarray) -> Tensor:
        return torch.from_numpy(index).to(self.semiring.device)


def _interleave(earlier: Tensor, later: Tensor, level: _Level) -> Tensor:
    """The messages of a level's pairs, as those of their members."""
    return torch.stack([earlier, later], -1).flatten(-2).index_select(-1, level.real)
