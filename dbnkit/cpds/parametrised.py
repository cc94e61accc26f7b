"""Modules whose parameters can be read, set, frozen and tied by name."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import numpy as np
import torch

from dbnkit.cpds.parameters import frozen
from dbnkit.cpds.parameters.constrained import Constrained, as_mask
from dbnkit.errors import DeclarationError

Owner = TypeVar("Owner", bound="Parametrised")
Result = TypeVar("Result")

_MEMOS: ContextVar[dict[Any, dict[str, Any]] | None] = ContextVar("memos", default=None)


class Parametrised(torch.nn.Module):
    """The base of CPDs and duration laws.

    Reading a declared parameter gives a detached copy of its plain value, and assigning to it
    checks and stores a new one. Each instance remembers its constructor's arguments, and each
    subclass is listed in `classes`: together they let a model file rebuild it without pickle.
    """

    classes: dict[str, type[Parametrised]] = {}  # noqa: RUF012
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _memo: dict[str, Any] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            setattr(cls, "__init__", _on_the_host(cls.__init__))  # noqa: B010
        Parametrised.classes[f"{cls.__module__}:{cls.__qualname__}"] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        vars(module)["_arguments"] = _copied((args, kwargs))
        return module

    def __init__(self) -> None:
        super().__init__()
        self.slots = torch.nn.ModuleDict()

    def __getattr__(self, name: str) -> Any:
        if frozen.TABLE in vars(self).get("_modules", ()) and name not in self._buffers:
            frozen.enforce(self)
        try:
            return super().__getattr__(name)
        except AttributeError:
            if (parameter := self._find(name)) is None:
                raise
        return parameter().detach().clone()

    def __setattr__(self, name: str, value: Any) -> None:
        if (parameter := self._find(name)) is not None:
            parameter.choose(value)
            return
        # On a built-in CPD, a new array can only be a parameter under a mistaken name.
        built_in = type(self).__module__.startswith("dbnkit.cpds.") and name[0] != "_"
        if (
            built_in
            and isinstance(value, list | np.ndarray | torch.Tensor)
            and not hasattr(self, name)
        ):
            self._require(name)
        if name in vars(self).get("_parameters", ()) and frozen.entries_of(self, name):
            frozen.forget(self, name)  # its successor starts afresh, as after a whole freeze
        super().__setattr__(name, value)

    def freeze(self, *names: str, where: Any = None) -> Self:
        """Keep the named parameters, or all of them, out of learning. Returns `self`.

        With `where`, booleans that broadcast against each named parameter, only the entries that
        it marks are frozen, at their present values. The other probabilities of a row share the
        mass that is left. A full covariance can be frozen only a whole matrix at a time.
        """
        return self._set_frozen(names, where, True)

    def unfreeze(self, *names: str, where: Any = None) -> Self:
        """Let the named parameters, or all of them, be learned again. Returns `self`.

        With `where`, as for `freeze`, only the entries that it marks are released.
        """
        return self._set_frozen(names, where, False)

    def tie(self, *names: str, to: Parametrised | None = None) -> Self:
        """Give the named parameters one value for every state of the parents.

        With `to`, share that CPD's parameters of these names instead. Returns `self`.
        """
        if not names:
            raise DeclarationError("Name the parameters to tie, as in tie('weights').")
        for name in names:
            owner, key = self._require(name)
            if to is None:
                owner.constrained(key).tie()
                continue
            other_owner, other_key = to._require(name)
            mine, theirs = owner.constrained(key), other_owner.constrained(other_key)
            if type(mine) is not type(theirs) or mine.shape != theirs.shape:
                raise DeclarationError(
                    f"{mine.title} {list(mine.shape)} cannot be tied to {theirs.title} "
                    f"{list(theirs.shape)}. They must be of one kind and shape."
                )
            theirs.shared = True
            for module in list(self.modules()):  # a stationary start holds its chain's too
                if isinstance(module, Parametrised) and dict(module.slots).get(key) is mine:
                    module.slots[key] = theirs
        return self

    def declare(self, name: str, parameter: Constrained, given: Any = None) -> None:
        """Add a parameter, with the user's value if there is one."""
        self.slots[name] = parameter
        if given is not None:
            parameter.choose(given)

    def constrained(self, name: str) -> Any:
        return self._modules["slots"]._modules[name]  # type: ignore[union-attr]

    def locate(self, name: str) -> tuple[Parametrised, str] | None:
        """The module that holds a declared parameter, and its name there."""
        return (self, name) if name in self.slots else None

    def plain_parameters(self) -> dict[str, torch.nn.Parameter]:
        """The parameters that were not declared, by path: those of a user's own class."""
        declared = {id(module.raw) for module in self.modules() if isinstance(module, Constrained)}
        return {path: p for path, p in self.named_parameters() if id(p) not in declared}

    def _find(self, name: str) -> Constrained | None:
        if name.startswith("_") or "slots" not in vars(self).get("_modules", ()):
            return None
        place = self.locate(name)
        return place[0].constrained(place[1]) if place else None

    def _require(self, name: str) -> tuple[Parametrised, str]:
        place = self.locate(name)
        if place is None and name in self._parameters:
            raise DeclarationError(
                f"{name!r} is a plain parameter of {self!r}. To share it, assign the same "
                "torch.nn.Parameter to both CPDs; to tie it over states, give it no such axis."
            )
        if place is None:
            declared = (module for module in self.modules() if isinstance(module, Constrained))
            known = (
                ", ".join(parameter.title.split()[0] for parameter in declared) or "none declared"
            )
            raise DeclarationError(f"{self!r} has no parameter {name!r}. It has {known}.")
        return place

    def _set_frozen(self, names: tuple[str, ...], where: Any, state: bool) -> Self:
        if where is not None and not names:
            raise DeclarationError("Name the parameter, as in freeze('mean', where=mask).")
        paths = list(self.plain_parameters())
        declared = [] if names else [m for m in self.modules() if isinstance(m, Constrained)]
        plain = [] if names else paths
        for name in names:
            found = [path for path in paths if f".{name}." in f".{path}."]
            if self.locate(name) or not found:
                owner, key = self._require(name)
                declared.append(owner.constrained(key))
            else:
                plain += found
        for parameter in declared:
            if where is None and not parameter.frozen_entries:
                parameter.requires_grad_(not state)
            else:
                parameter.freeze(as_mask(where, parameter.shape, parameter.title), state)
        for path in plain:
            self._freeze_plain(path, where, state)
        return self

    def _freeze_plain(self, path: str, where: Any, state: bool) -> None:
        first, _, rest = path.partition(".")
        if isinstance(inner := self._modules.get(first), Parametrised):
            inner._freeze_plain(rest, where, state)
            return
        parameter = self.get_parameter(path)
        if where is None:
            frozen.forget(self, path)
            parameter.requires_grad_(not state)
            return
        where = as_mask(where, parameter.shape, f"`{path}` of {self!r}").to(parameter.device)
        mask = torch.where(where, state, frozen.frozen_mask(self, path))
        if mask.any() and not mask.all():
            self._check_entries_can_be_frozen(path)
        frozen.set_frozen(self, path, mask, parameter)

    def _check_entries_can_be_frozen(self, path: str) -> None:
        pass


def memoised(method: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Compute a function of the parameters only once, while they are promised not to change."""

    @functools.wraps(method)
    def wrapper(self: Owner) -> Result:
        memo, key = self._memo, method.__name__
        if memo is None:
            if (memos := _MEMOS.get()) is None:
                return method(self)
            memo = memos.setdefault(self, {})
        if key not in memo:
            memo[key] = method(self)
        return memo[key]

    return wrapper


def hold_still(root: torch.nn.Module) -> None:
    """Promise that no parameter below `root` will ever change."""
    for module in root.modules():
        if isinstance(module, Parametrised):
            vars(module)["_memo"] = {}


@contextmanager
def parameters_fixed() -> Iterator[None]:
    """A stretch of this thread without gradients or updates."""
    token = _MEMOS.set({} if _MEMOS.get() is None else _MEMOS.get())
    try:
        with torch.no_grad():
            yield
    finally:
        _MEMOS.reset(token)


def _on_the_host(constructor: Callable[..., None]) -> Callable[..., None]:
    """Parameters are made on the CPU, whatever torch's default device. `compile` moves them."""

    @functools.wraps(constructor)
    def wrapper(*args: Any, **kwargs: Any) -> None:
        host = torch.device("cpu")
        with nullcontext() if torch.get_default_device() == host else host:
            constructor(*args, **kwargs)

    return wrapper


def _copied(value: Any) -> Any:
    """A copy that the caller's later edits to a list or an array cannot reach."""
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value
