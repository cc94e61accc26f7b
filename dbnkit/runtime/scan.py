"""The blocked scan: long sequences cut into blocks that run side by side.

Running a block from every state of the interface gives its transfer matrix. A short loop over
these matrices gives the message at every block's edge, and from there the blocks are independent
lanes. With blocks of sqrt(T) steps, the Python loop is a few times sqrt(T) long, not T.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dbnkit.runtime.loop import Lanes, Pick, Slab, StepFunction, run_backward, run_forward
from dbnkit.runtime.semirings import Semiring

# One turn of the Python loop takes about as long as this many multiply-adds.
TURN_COST = 20_000


def block_length(lengths: np.ndarray, states: int, operations: int) -> int | None:
    """The length to cut sequences into, or None if the extra arithmetic would not pay."""
    longest = int(lengths.max())
    if longest < 64 or int(lengths.sum()) * states * operations > longest * TURN_COST:
        return None
    return math.isqrt(longest - 1) + 1


class Scan:
    """The transfer matrices of a span's lanes, chained within each sequence.

    Args:
        step: The program's `transfer` step.
        shape: That of the interface.
        blocks: Each sequence's blocks as one lane, whose items are lanes of the span.
    """

    def __init__(
        self,
        ring: Semiring,
        step: StepFunction,
        shape: tuple[int, ...],
        sizes: list[int],
        slabs: Sequence[Slab],
        blocks: Lanes,
    ) -> None:
        self.ring, self.shape, self.sizes = ring, shape, blocks.sizes
        self.items = torch.from_numpy(blocks.items).to(ring.device)
        states = math.prod(shape)
        identity = ring.from_logs(ring.link(states, 0)).view(states, *shape, 1)
        identity = identity.expand(-1, *shape, sizes[0])
        ends = run_forward(ring, step, identity, sizes, slabs, keep=False).ends
        matrices = ring.normalise(ends)[0].reshape(states, states, -1).index_select(-1, self.items)
        self.slabs = [(matrix,) for matrix in matrices.split(self.sizes, -1)]

    def starts(self, first: Tensor) -> Tensor:
        """Every lane's incoming message, from that of each sequence's first."""
        self.first = first.reshape(-1, first.shape[-1])
        self.chain = run_forward(self.ring, self._forward, self.first, self.sizes, self.slabs)
        return self._by_lane(self.chain.before)

    def ends(self) -> Tensor:
        """Every lane's last backward message."""
        return self._by_lane(self._run_backward(None))

    def pinned(self, pick: Pick) -> tuple[Tensor, Tensor]:
        """Pick the state at every block's end. Returns the lanes' starts and ends, held to them."""
        ends = self._run_backward(pick)
        starts = [end[:, :size] for end, size in zip(ends, self.sizes[1:], strict=False)]
        return self._by_lane([self.first, *starts]), self._by_lane(ends)

    def _run_backward(self, pick: Pick | None) -> list[Tensor]:
        last, trace = self.ring.ones(*self.first.shape), pick and (pick, self.chain.after)
        return run_backward(self.ring, self._backward, last, self.sizes, self.slabs, trace).future

    def _forward(self, message: Tensor, matrix: Tensor) -> Tensor:
        return self.ring.total(self.ring.times(matrix, message.unsqueeze(1)), (0,))

    def _backward(self, message: Tensor, matrix: Tensor) -> Tensor:
        return self.ring.total(self.ring.times(matrix, message), (1,))

    def _by_lane(self, messages: list[Tensor]) -> Tensor:
        packed = self.ring.normalise(torch.cat(messages, -1))[0]
        return torch.empty_like(packed).index_copy_(-1, self.items, packed).view(*self.shape, -1)
