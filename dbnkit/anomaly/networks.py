"""From a detector's choice of model to a network that fits its recordings."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from dbnkit.data import Encoder, Sequences
from dbnkit.errors import DataError, DbnkitError, DeclarationError
from dbnkit.network.checking import check_data
from dbnkit.network.dbn import DBN
from dbnkit.network.values import Columns
from dbnkit.network.variables import Continuous, Discrete, state_values

Declaration = Callable[..., DBN]

DEFAULT_PHASES = 5
MOST_PHASES = 8


def gallery(name: str) -> Declaration:
    """The function of that name in `dbnkit.models`."""
    models = import_module("dbnkit.models")
    if name not in models.__all__:
        raise DeclarationError(
            f"There is no model {name!r}. The gallery has {', '.join(models.__all__)}."
        )
    return getattr(models, name)


def declare(
    function: Declaration,
    modes: int | None,
    phases: int | None,
    sensors: list[str] | int,
    fallback: int = DEFAULT_PHASES,
) -> DBN:
    """Call a declaring function with whichever of `modes`, `phases` (or `states`) and `sensors`
    it has parameters for. Without `phases`, it gets the `fallback` unless it has a default."""
    name, arguments = getattr(function, "__name__", "The model"), {}
    for key, parameter in inspect.signature(function).parameters.items():
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        required = parameter.default is parameter.empty and not variadic
        offered: dict[str, Any] = {"modes": modes, "sensors": sensors}
        offered["phases"] = offered["states"] = phases or (fallback if required else None)
        if offered.get(key):
            arguments[key] = offered[key]
        elif required and key in offered:
            role = "switches" if key == "modes" else "sensors"
            raise DataError(
                f"{name} needs {role}, and the recordings have none. Name some, or choose "
                "another model."
            )
        elif required:
            raise DeclarationError(
                f"{name} needs the argument {key!r}. A model's function is given only modes, "
                "phases (or states) and sensors, so give the others defaults."
            )
    try:
        net = function(**arguments)
    except DbnkitError:
        raise
    except Exception as error:
        raise DeclarationError(f"{name} failed: {type(error).__name__}: {error}") from error
    if not isinstance(net, DBN):
        raise DeclarationError(f"{name} must return a DBN, not a {type(net).__name__}.")
    return net


def variants(network: Callable[[int], DBN], fewest: int) -> dict[int, DBN]:
    """The network for each number of phases that it allows. One that ignores them comes once."""
    distinct: dict[tuple, tuple[int, DBN]] = {}
    errors = []
    for phases in range(fewest, MOST_PHASES + 1):
        try:
            net = network(phases)
        except DbnkitError as error:
            errors.append(error)
        else:
            distinct.setdefault((repr(net), *net.variables.values()), (phases, net))
    if not distinct:
        raise errors[-1]
    return dict(distinct.values())


def step_by_step(net: DBN, data: Sequences) -> Sequences:
    """A network's own data with a time axis for every array, as a recording has."""
    static = [variable for variable in net.variables.values() if variable.static]
    if not static:
        return data

    def repeated(sequence: Mapping[str, Any], columns: Columns) -> dict[str, Any]:
        values = {v: columns[v] for v in static if v in columns}
        for v in (variable for variable in values if isinstance(variable, Discrete)):
            values[v] = np.array([*state_values(v), None])[values[v]]
        channels = {label for v in static if isinstance(v, Continuous) for label in v.labels or ()}
        others = {name: each for name, each in sequence.items() if name not in channels}
        return others | {variable.name: each for variable, each in values.items()}

    return Sequences(map(repeated, data, check_data(net, data)[0]), data.ids)


def feed(net: DBN, encoder: Encoder, recordings: Sequences, encoded: Sequences) -> Sequences:
    """`feed_one` for each recording."""
    pairs = zip(recordings, encoded, strict=True)
    return Sequences([feed_one(net, encoder, *pair) for pair in pairs], recordings.ids)


def feed_one(
    net: DBN, encoder: Encoder, recording: Mapping[str, Any], encoded: Mapping[str, Any]
) -> dict[str, Any]:
    """The values of a network's observed variables, and nothing that could pass for a label, from
    one recording or one row.

    "sensors" and "mode" are the encoder's. A continuous variable may instead name some of the
    sensors as its channels, and a discrete one may bear the name of a switch.
    """
    fed = {}
    for name, variable in net.variables.items():
        if variable.hidden or not isinstance(variable, Continuous | Discrete):
            continue
        channels = list(variable.labels or [name]) if isinstance(variable, Continuous) else []
        if channels and channels != encoder.sensors and set(channels) <= set(encoder.sensors):
            columns = [encoder.sensors.index(str(channel)) for channel in channels]
            fed[name] = encoded["sensors"][..., columns]
        elif channels and channels == encoder.sensors:
            fed[name] = encoded["sensors"]
        elif name in encoded:
            fed[name] = encoded[name]
        elif name in encoder.switches:
            fed[name] = recording[name]
        else:
            raise DataError(
                f"The model observes {name!r}, which the recordings do not give. Call it "
                "'sensors' or 'mode', or name it or its channels after their columns."
            )
    return fed
