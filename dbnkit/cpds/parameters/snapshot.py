"""The one way to copy a network's numbers, to go back to them or to take them elsewhere."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch.nn import Module, Parameter

Net = TypeVar("Net", bound=Module)


class Snapshot:
    """Every parameter and buffer of a network, as it is now."""

    def __init__(self, net: Module) -> None:
        self._values: list[Any] = [
            x if x is None else x.detach().clone() for _, _, x in _tensors(net)
        ]

    @torch.no_grad()
    def restore(self, net: Module) -> None:
        """Put them into that network, or into a copy of it."""
        for (holder, name, present), value in zip(list(_tensors(net)), self._values, strict=True):
            if isinstance(present, Parameter):
                present.copy_(value)
            else:
                holder[name] = value if value is None else value.clone()

    def as_copy_of(self, net: Net) -> Net:
        """A new network that holds them, and needs no gradients."""
        return copy.deepcopy(net, self._copies(net))

    def as_arrays(self, net: Module) -> dict[str, np.ndarray]:
        """Those that a file holds, under their paths in that network's state dictionary."""
        copies, named = self._copies(net), net.state_dict(keep_vars=True)
        return {path: copies.get(id(x), x).numpy(force=True) for path, x in named.items()}

    def _copies(self, net: Module) -> dict[int, Any]:
        """What takes the place of each of the network's tensors, by its id."""
        pairs = zip(_tensors(net), self._values, strict=True)
        return {
            id(x): Parameter(v, False) if isinstance(x, Parameter) else v for (*_, x), v in pairs
        }


def _tensors(net: Module) -> Iterator[tuple[dict[str, Any], str, Any]]:
    for module in net.modules():
        for holder in (module._parameters, module._buffers):
            yield from ((holder, name, tensor) for name, tensor in holder.items())
