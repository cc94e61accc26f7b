"""Keeping the names that a user chooses in a CPD of their own from hiding those of the base."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.parametrised import Parametrised
from dbnkit.errors import DeclarationError
from dbnkit.network.variables import Ref

# What every instance holds, beside what its class does.
_ATTRIBUTES = {"child", "given", "parents", "order", "parent_shape", "opening", "slots", "training"}


class GuardedNames(Parametrised):
    """The base of `CPD` that sees every assignment, once `_guards_names` is set."""

    parents: tuple[Ref, ...]
    _guards_names = False
    _taken: frozenset[str] = frozenset()  # of `centre` and `scale`, those that a user has reused

    def __setattr__(self, name: str, value: Any) -> None:
        self._claim(name, value)
        super().__setattr__(name, value)

    def register_parameter(self, name: str, param: torch.nn.Parameter | None) -> None:
        self._claim(name, param)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._claim(name, tensor)
        super().register_buffer(name, tensor, persistent)

    def _claim(self, name: str, value: Any) -> None:
        """Refuse a user's parameter, layer or buffer whose name would hide one of the CPD's."""
        if not self._guards_names or (name == "opening" and isinstance(value, GuardedNames)):
            return
        learned = isinstance(value, torch.nn.Parameter | torch.nn.Module)
        family = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("dbnkit."))
        plain = GuardedNames in family.__bases__  # it subclasses CPD, and no built-in family
        if name in ("centre", "scale"):
            old = self._buffers.get(name)
            if old is None or (not learned and _alike(value, old)):  # only a new value for it
                return
            # Beyond the built-in families, only the gaps of a continuous parent need `centre`.
            spare = isinstance(value, Tensor) and not any(ref.continuous for ref in self.parents)
            if plain and (name == "scale" or spare):
                self._taken |= {name}
                if learned or not isinstance(value, Tensor):
                    del self._buffers[name]
                return
        elif name == "initial":
            if not (learned and plain and self.opening):
                return
        elif not (learned and (hasattr(type(self), name) or name in _ATTRIBUTES)):
            return
        raise DeclarationError(
            f"{type(self).__name__} cannot have a parameter, layer or buffer named {name!r}, "
            f"because the CPD has a `{name}` already. Choose another name."
        )


def _alike(value: Any, old: Tensor) -> bool:
    return isinstance(value, Tensor) and (value.shape, value.dtype) == (old.shape, old.dtype)
