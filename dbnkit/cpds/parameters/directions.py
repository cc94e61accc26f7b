"""The directions in which the coefficients of a linear predictor are free to move."""

from __future__ import annotations

import torch
from torch import Tensor


def free_directions(free: Tensor, origin: Tensor) -> Tensor:
    """`[K x (1 + C), n]`: an orthonormal basis for the n coefficients that `free` marks.

    `free` is `[K, 1 + C]`: each of K outputs has an offset and then C weights, for standardised
    inputs whose zero in the data's own units lies at `-origin` `[C]`. A weight turns about the
    inputs' mean. But if the offset is frozen it turns about that zero, which moves the
    standardised offset too.
    """
    output, place = free.nonzero().unbind(1)
    column = torch.arange(len(output), device=free.device)
    directions = origin.new_zeros(*free.shape, len(column))
    directions[output, 0, column] = (
        torch.cat([origin.new_zeros(1), origin])[place] * ~free[output, 0]
    )
    directions[output, place, column] = 1.0
    return torch.linalg.qr(directions.flatten(0, 1)).Q
