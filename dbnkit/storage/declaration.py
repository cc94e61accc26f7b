"""A network's declaration as plain data: the constructor calls that made it.

A file names classes, but never causes one to be imported. Only dbnkit's own, and subclasses of
`CPD` that the running program has already defined, can be built from it.
"""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np
import torch

from dbnkit.cpds.parametrised import Parametrised
from dbnkit.errors import ModelFileError
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Counter, Discrete, Ref, Variable

# dbnkit's own classes are filed under their bare names, so that they can move between modules.
_OWN = "dbnkit"
_OWN_MODULES = [
    *(f"cpds.{name}" for name in ("autoregression", "countdown", "deterministic", "gaussian")),
    *("cpds.glm", "cpds.hold", "cpds.rate_matrix", "cpds.softmax", "models", "interop"),
]
_VARIABLES: dict[str, Any] = {kind.__name__: kind for kind in (Discrete, Continuous, Counter)}


def describe(net: DBN) -> dict[str, Any]:
    return {
        "variables": [_describe_variable(variable) for variable in net.variables.values()],
        "inputs": [variable.name for variable in net.inputs],
        "cpds": [_describe(cpd, cpd) for cpd in net],
    }


def rebuild(declaration: dict[str, Any], classes: Iterable[type] = ()) -> DBN:
    """The network as it was declared. `classes` take precedence over others of their names."""
    variables = {each["name"]: _build_variable(each) for each in declaration["variables"]}
    preferred = {kind.__qualname__: kind for kind in classes}

    def build(node: Any) -> Any:
        match node:
            case list():
                return [build(item) for item in node]
            case {"variable": name, "lag": lag}:
                return variables[name].lag(lag)
            case {"variable": name}:
                return variables[name]
            case {"tuple": items}:
                return tuple(build(items))
            case {"dict": pairs}:
                return dict(build(pairs))
            case {"tensor": array}:
                return torch.from_numpy(array)
            case {"class": name, "args": args, "kwargs": kwargs}:
                kind = preferred.get(name.partition(":")[2]) or _find_class(name)
                return kind(*build(args), **{key: build(item) for key, item in kwargs.items()})
            case dict():
                raise ValueError(f"an entry has the unknown keys {list(node)}")
        return node

    return DBN(*build(declaration["cpds"]), inputs=[variables[n] for n in declaration["inputs"]])


def _build_variable(entry: dict[str, Any]) -> Variable:
    static = {"static": True} if entry.get("static") else {}
    return _VARIABLES[entry["kind"]](entry["name"], entry["size"], entry["hidden"], **static)


def _describe_variable(variable: Any) -> dict[str, Any]:
    size = variable.limit if isinstance(variable, Counter) else variable.labels or variable.size
    kind = type(variable).__name__
    entry = {"kind": kind, "name": variable.name, "size": size, "hidden": variable.hidden}
    return entry | ({"static": True} if variable.static else {})


def _describe(value: Any, owner: Parametrised) -> Any:
    match value:
        case np.generic():
            return value.item()
        case None | bool() | int() | float() | str():
            return value
        case Variable():
            return {"variable": value.name}
        case Ref():
            return {"variable": value.variable.name, "lag": value.lag}
        case list() | range():
            return [_describe(item, owner) for item in value]
        case tuple():
            return {"tuple": [_describe(item, owner) for item in value]}
        case dict():
            return {"dict": [_describe(list(pair), owner) for pair in value.items()]}
        case torch.Tensor():
            return {"tensor": value.detach().cpu().numpy()}
        case Parametrised():
            args, kwargs = value._arguments
            return {
                "class": _class_name(type(value)),
                "args": _describe(list(args), owner),
                "kwargs": {key: _describe(item, owner) for key, item in kwargs.items()},
            }
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array if array.dtype.kind in "biuf" else _describe(array.tolist(), owner)
    raise ModelFileError(
        f"{owner!r} cannot be saved, because its constructor was given a {type(value).__name__}. "
        "Pass it only variables, numbers, text and arrays, and build the rest inside __init__."
    )


def _class_name(kind: type) -> str:
    own = kind.__module__.startswith(f"{_OWN}.")
    return f"{_OWN if own else kind.__module__}:{kind.__qualname__}"


def _find_class(name: str) -> type[Parametrised]:
    module, _, bare = name.partition(":")

    def candidates() -> dict[str, type[Parametrised]]:
        named = {_class_name(k): k for k in Parametrised.classes.values() if k.__qualname__ == bare}
        return {
            key: k for key, k in named.items() if key.startswith(f"{_OWN}:") == (module == _OWN)
        }

    for own in _OWN_MODULES if module == _OWN else ():
        if not candidates():
            import_module(f"{_OWN}.{own}")
    found = candidates()
    # A class that was saved from a script may since have moved to a module, or the reverse.
    if name in found or len(found) == 1:
        return found.get(name) or next(iter(found.values()))
    raise ModelFileError(
        f"The model uses the class {bare} from {module}, which is not defined here. Import or "
        f"define it before loading, or pass classes=[{bare}]."
    )
