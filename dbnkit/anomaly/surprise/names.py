"""From a network's variables back to the recorder's channels, units and switch states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dbnkit.data import Encoder
from dbnkit.data.parsing.tokens import canonical
from dbnkit.data.sequences import as_numpy
from dbnkit.network.values import MISSING
from dbnkit.network.variables import Continuous, Variable, state_values


class Names:
    """Undoes an encoder. Without one, the variables' own names and values serve."""

    def __init__(self, encoder: Encoder | None) -> None:
        self._encoder = encoder

    def sensor(self, variable: Variable, channel: int) -> str:
        assert isinstance(variable, Continuous)
        if variable.labels:
            return str(variable.labels[channel])
        if self._encoder and variable.name not in self._encoder.sensors:
            return self._encoder.sensors[channel]
        return variable.name if variable.size == 1 else f"{variable.name}_{channel}"

    def reading(self, variable: Variable, channel: int, value: float) -> float:
        """A channel's value in the recorder's units."""
        encoder, name = self._encoder, self.sensor(variable, channel)
        if encoder is None:
            return float(value)
        index = encoder.sensors.index(name) if name in encoder.sensors else channel
        return float(encoder.centre[index] + encoder.scale[index] * value)

    def zero(self, variable: Variable) -> np.ndarray:
        """`[D]`: the model's value for a reading of 0 in each channel."""
        channels = range(variable.size)
        return np.array(
            [-self.reading(variable, c, 0) / self.distance(variable, c, 1) for c in channels]
        )

    def distance(self, variable: Variable, channel: int, value: float) -> float:
        """A difference between two of its values, in those units."""
        return self.reading(variable, channel, value) - self.reading(variable, channel, 0.0)

    def usual(self, switch: int) -> Any:
        """The state in which a switch most often starts."""
        return self._encoder.initial[switch] if self._encoder else None

    def switches(
        self,
        variable: Variable,
        state: int,
        recording: Mapping[str, Any] | None = None,
        at: int = 0,
    ) -> dict[str, Any]:
        """What a state of a discrete variable stands for.

        A mode that training never saw is looked up at a step of the `recording`, if one is given.
        """
        encoder = self._encoder
        if state == MISSING:
            return {}
        if encoder is None or variable.name != "mode":
            return {variable.name: state_values(variable)[state]}
        if state < len(encoder.combinations):
            return dict(zip(encoder.switches, encoder.combinations[state], strict=True))
        if recording is None:
            return {}
        found = {}
        for name, initial in zip(encoder.switches, encoder.initial, strict=True):
            states = map(canonical, as_numpy(recording[name])[at::-1])
            found[name] = next((each for each in states if each is not None), initial)
        return found
