"""The one way to copy a network's numbers, to go back to them or to take them elsewhere."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, TypeVar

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
        pairs = zip(_tensors(net), self._values, strict=True)
        copies = {
            id(x): Parameter(v, False) if isinstance(x, Parameter) else v for (*_, x), v in pairs
        }
        return copy.deepcopy(net, copies)


def _tensors(net: Module) -> Iterator[tuple[dict[str, Any], str, Any]]:
    for module in net.modules():
        for holder in (module._parameters, module._buffers):
            yield from ((holder, name, tensor) for name, tensor in holder.items())
