"""From a detector's choice of views and faults to networks that suit its model and its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dbnkit.anomaly import declarations
from dbnkit.anomaly.networks import Declaration, declare, gallery
from dbnkit.anomaly.surprise import roles, terms, views
from dbnkit.errors import DeclarationError
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous

Choices = Mapping[str, str | Declaration]

VIEWS: Choices = {
    "progress": declarations.progress,
    "operating point": declarations.operating_points,
}
FAULTS: Choices = {"phase change": declarations.phase_change}

MOST_STATES, STEPS_PER_STATE = 64, 50
# A default view whose states come in order needs this many sequences to learn them from.
FEWEST_SEQUENCES = 8


def functions(choices: Any, argument: str) -> dict[str, Declaration]:
    """The declaring function under each name."""

    def is_sound(name: Any, choice: Any) -> bool:
        declares = callable(choice) and not isinstance(choice, DBN | Model)
        return bool(name) and isinstance(name, str) and (declares or isinstance(choice, str))

    if not (isinstance(choices, Mapping) and all(is_sound(*each) for each in choices.items())):
        raise DeclarationError(
            f"`{argument}` must map names to functions that declare networks, or to gallery "
            "names. An empty dict means none."
        )
    return {name: gallery(f) if isinstance(f, str) else f for name, f in choices.items()}


def declare_views(model: Model, choices: Choices | None, lengths: list[int]) -> dict[str, Model]:
    """Unfitted ones. With no choice, those of the defaults for which there are enough data."""
    states = int(min(MOST_STATES, sum(lengths) // STEPS_PER_STATE, np.median(lengths)))
    if (variable := roles.viewed(model.net)) is None:
        if choices:
            raise DeclarationError("Views are of sensors, but the model has no Gaussian for any.")
        return {}
    assert isinstance(variable, Continuous)
    channels: Any = list(variable.labels) if variable.labels else variable.size
    found = {}
    for name, function in functions(VIEWS if choices is None else choices, "views").items():
        net = declare(function, None, None, channels, max(states, 2))
        observed = [v for v in net.variables.values() if not v.hidden]
        fits = [isinstance(v, Continuous) and v.size == variable.size for v in observed]
        if fits != [True] or not net.hidden_discrete or views.context_of(net).static:
            raise DeclarationError(
                f"The view {name!r} must have a hidden discrete variable that changes over time, "
                f"and observe only a continuous one of {variable.size} channels."
            )
        if choices or (
            states > 1 and (len(lengths) >= FEWEST_SEQUENCES or not views.in_order(net))
        ):
            found[name] = _compiled_like(model, net)
    return found


def declare_faults(model: Model, choices: Choices | None) -> dict[str, Model]:
    """With no choice, the defaults if the model holds the hidden state of its sensors."""
    variable = roles.viewed(model.net)
    states = terms.rival_count(model.net, variable) if variable else 0
    if variable is None or states < 2:
        if choices:
            raise DeclarationError(
                "A fault puts one hidden state in the place of another, but the model's sensors "
                "have no two such states. Give it more phases, or choose no faults."
            )
        return {}
    held = any(model.net[ref.variable].until for ref in terms.rival_axes(model.net, variable))
    found = {}
    for name, function in functions(FAULTS if choices is None else choices, "faults").items():
        net = declare(function, None, states, variable.size)
        if len(net.hidden) < len(net.variables) or views.context_of(net).size != 1 + states:
            raise DeclarationError(
                f"All the variables of the fault {name!r} must be hidden, and the first discrete "
                f"one needs {1 + states} states: one for no fault, and one for each of the model's."
            )
        if choices or held:
            found[name] = _compiled_like(model, net)
    return found


def _compiled_like(model: Model, net: DBN) -> Model:
    limit = model.engine.memory_limit
    return net.compile(model.device, memory_limit=limit, backend=model.backend)
