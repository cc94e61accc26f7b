"""Keys in the data that look like slips for a variable's name."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from dbnkit.errors import DbnkitWarning
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Counter, Variable


def warn_of_slips(
    net: DBN, values: Mapping[Any, Any], checked: set[tuple], stacklevel: int = 5
) -> None:
    """A variable that may be left out of the data would be left out in silence by a slip.

    Each set of keys is looked at once, and is then added to `checked`.
    """
    if (keys := tuple(values.keys())) in checked:
        return
    checked.add(keys)
    for name, variable in net.variables.items():
        optional = variable.hidden or isinstance(variable, Counter)
        if optional and name not in keys and (slip := suggestion(net, name, keys)):
            warnings.warn(
                f"Part of the data is ignored.{slip}", DbnkitWarning, stacklevel=stacklevel
            )


def suggestion(net: DBN, name: str, keys: Iterable[Any]) -> str:
    """A sentence for a message, if a key that the network has no use for resembles `name`."""
    for key in keys:
        if isinstance(key, Variable) and key.name == name:
            return f" A key must be the name {name!r}, not the variable itself."
        spare = isinstance(key, str) and key not in net.variables
        if spare and _alike(key, name) and not _is_channel(net, key):
            return f" The network has no variable {key!r}. Did you mean {name!r}?"
    return ""


def _alike(key: str, name: str) -> bool:
    """Whether they differ in case and separators, and at most by a slip of the finger or two."""
    key, name = (re.sub(r"[\s_.-]", "", text.casefold()) for text in (key, name))
    if key == name:
        return True
    # Short names and numbered ones, such as those of two chains, are meant to be alike.
    if max(len(key), len(name)) < 4 or re.findall(r"\d+", key) != re.findall(r"\d+", name):
        return False
    from rapidfuzz.distance import OSA

    return OSA.distance(key, name) <= 1 + (len(name) >= 8)


def _is_channel(net: DBN, key: str) -> bool:
    return any(key in (v.labels or ()) for v in net.variables.values() if isinstance(v, Continuous))
