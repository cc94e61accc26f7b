"""What has happened to a network since it was declared: values, freezes and ties."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from dbnkit.cpds.parameters import frozen
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.errors import ModelFileError
from dbnkit.network.dbn import DBN


def capture(net: DBN) -> dict[str, Any]:
    modules = net.named_modules(remove_duplicate=False)
    declared = {path: module for path, module in modules if isinstance(module, Constrained)}
    parameters = dict(net.named_parameters(remove_duplicate=False))
    values = Snapshot(net).as_arrays(net)
    if fault := _not_a_number(net, values):
        raise ModelFileError(f"The model cannot be saved: {fault}. Set its values, or fit it anew.")
    whole = [path for path, parameter in parameters.items() if not parameter.requires_grad]
    return {
        "values": values,
        "frozen": [*whole, *frozen.among(values)],  # the values that no fit changes
        "unset": [path for path, parameter in declared.items() if parameter.unset],
        "tied": [path for path, parameter in declared.items() if parameter.tied],
        "shared": [*_aliases(declared.items()), *_aliases(parameters.items())],
    }


def restore(net: DBN, state: dict[str, Any]) -> None:
    """Bring a freshly declared network, or the one that was captured, to a captured state."""
    if fault := _not_a_number(net, state["values"]):
        raise ValueError(fault)
    values = {path: torch.from_numpy(array) for path, array in state["values"].items()}
    frozen.clear(net)
    for first, *others in state["shared"]:
        shared = getattr(*_parent(net, first))
        if not isinstance(shared, Constrained | torch.nn.Parameter):
            raise ValueError(f"{first} is no parameter")
        for path in others:
            setattr(*_parent(net, path), shared)
        if isinstance(shared, Constrained):
            shared.shared = True
    for path in state["tied"]:
        parameter: Any = net.get_submodule(path)
        if not parameter.tied:
            parameter.assign(parameter().detach()[(0,) * len(parameter.batch)])
            parameter.tie()
    net.double()
    frozen.make_room(net, values)
    net.load_state_dict(values)  # which refuses a wrong name or shape, as a file may have
    for path, parameter in net.named_parameters(remove_duplicate=False):
        parameter.requires_grad_(path not in state["frozen"])
    for path, module in net.named_modules(remove_duplicate=False):
        if isinstance(module, Constrained):
            module.placeholder = module.raw.detach().clone() if path in state["unset"] else None


def _not_a_number(net: DBN, values: dict[str, np.ndarray]) -> str | None:
    """Which value holds NaN, if any. A buffer of a user's own class may, to mark what is unset."""
    for path, array in values.items():
        if np.isnan(array).any():
            owner, name = _parent(net, path)
            own_class = not type(owner).__module__.startswith("dbnkit.")
            if not own_class or isinstance(getattr(owner, name), torch.nn.Parameter):
                return f"{getattr(owner, 'title', path)} holds NaN"
    return None


def _aliases(named: Iterable[tuple[str, object]]) -> list[list[str]]:
    """The groups of paths that lead to one object."""
    paths = defaultdict(list)
    for path, target in named:
        paths[id(target)].append(path)
    return [group for group in paths.values() if len(group) > 1]


def _parent(net: DBN, path: str) -> tuple[torch.nn.Module, str]:
    parent, _, name = path.rpartition(".")
    return net.get_submodule(parent), name
