"""Freezing single entries of a tensor, which torch's `requires_grad` cannot do.

The frozen values are kept beside the tensor, and not only in it, because an optimiser with weight
decay or momentum moves even an entry whose gradient is 0. They are buffers of the module that owns
the tensor, so they go wherever it goes: into copies, snapshots, files and checkpoints.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, ModuleDict, Parameter
from torch.utils.weak import WeakIdKeyDictionary

TABLE = "_frozen"  # the name of the owner's submodule that holds them

# For each plain parameter, the entries whose gradient a hook clears. Copies lose their hooks.
_HOOKED = WeakIdKeyDictionary()


class FrozenEntries(Module):
    """Which entries of a tensor are frozen, and at which values. The other values are 0."""

    mask: Tensor
    values: Tensor

    def __init__(self, mask: Tensor, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", mask.contiguous().clone())
        self.keep(values)

    def keep(self, values: Tensor) -> None:
        self.register_buffer("values", torch.where(self.mask, values.detach(), 0.0).contiguous())

    def forward(self, tensor: Tensor) -> Tensor:
        return torch.where(self.mask, self.values, tensor)


def entries_of(owner: Module, path: str) -> FrozenEntries | None:
    """The frozen entries of the owner's parameter at `path`, if it has any."""
    table: Any = owner._modules.get(TABLE)
    return None if table is None else table._modules.get(path.replace(".", "/"))


def frozen_mask(owner: Module, path: str) -> Tensor:
    """Which entries of that parameter are frozen, singly or with all the others."""
    parameter = attrgetter(path)(owner)
    if parameter.requires_grad and (entries := entries_of(owner, path)):
        return entries.mask
    return torch.full_like(parameter, not parameter.requires_grad, dtype=torch.bool)


def set_frozen(owner: Module, path: str, mask: Tensor, values: Tensor) -> None:
    """Freeze the entries in `mask` at `values`, and let the others be learned."""
    owner.get_parameter(path).requires_grad_(not mask.all())
    _file(owner, path, FrozenEntries(mask, values) if mask.any() and not mask.all() else None)


def forget(owner: Module, path: str) -> None:
    """Forget which entries of one parameter are frozen singly."""
    _file(owner, path, None)


def enforce(owner: Module) -> None:
    """Put the frozen values back into the owner's plain parameters, and keep gradients off them.

    A user's code reads those parameters directly, so this is done whenever it reaches for one.
    """
    table: Any = owner._modules[TABLE]
    for key, entries in table.items():
        *parents, name = key.split("/")
        holder: Any = owner
        for parent in parents:  # `getattr` would come back here
            holder = holder._modules[parent]
        if isinstance(parameter := holder._parameters[name], Parameter):
            parameter.data.copy_(entries(parameter.data))
            if parameter.requires_grad and entries not in _HOOKED.setdefault(
                parameter, weakref.WeakSet()
            ):
                _HOOKED[parameter].add(entries)
                parameter.register_hook(partial(_cleared, weakref.ref(entries)))


def clear(net: Module) -> None:
    """Forget all of a network's frozen entries."""
    for module in list(net.modules()):
        module._modules.pop(TABLE, None)


def make_room(net: Module, saved: dict[str, Tensor]) -> None:
    """Add the buffers that loading the frozen entries of a state dictionary will fill."""
    for name, mask in saved.items():
        owner, found, rest = name.partition(f".{TABLE}.")
        if found and rest.endswith(".mask"):
            module, path = net.get_submodule(owner), rest.removesuffix(".mask").replace("/", ".")
            parameter = module.get_parameter(path)
            if mask.shape != parameter.shape:
                raise ValueError(f"{name} does not fit its parameter")
            _file(module, path, FrozenEntries(mask.to(parameter.device), parameter))


def among(names: Iterable[str]) -> list[str]:
    """Those keys of a state dictionary that describe frozen entries."""
    return [name for name in names if f".{TABLE}." in name]


def _file(owner: Module, path: str, entries: FrozenEntries | None) -> None:
    table: Any = owner._modules.pop(TABLE, {})
    others = {key: each for key, each in table.items() if key != path.replace(".", "/")}
    if kept := others | ({path.replace(".", "/"): entries} if entries else {}):
        owner._modules[TABLE] = ModuleDict(kept)


def _cleared(reference: weakref.ref[FrozenEntries], gradient: Tensor | None) -> Tensor | None:
    entries = reference()
    return (
        gradient if entries is None or gradient is None else gradient.masked_fill(entries.mask, 0)
    )
