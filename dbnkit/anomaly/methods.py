"""The ways in which a `Detector` can score, behind one interface."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from dbnkit.anomaly.pauses import PAUSED, paused
from dbnkit.data import Encoder, Sequences
from dbnkit.errors import DeclarationError

if TYPE_CHECKING:
    from dbnkit.anomaly.events import Event
    from dbnkit.model import Model

# Each score's module and class, so that a score's libraries are imported only when it is used.
METHODS = {
    "surprise": "surprise.method.Surprise",
    "kl": "paper.PhaseKL",
    "ll": "paper.Likelihood",
    "var": "paper.VARResidual",
    "smm": "paper.SwitchLikelihood",
    "mkad": "mkad.MKAD",
}


@dataclass
class Scores:
    """`sequences` is `[N]`, and `steps` holds `[T_i]` for each, if the method scores steps."""

    sequences: np.ndarray
    steps: list[np.ndarray] | None
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # further [N] figures
    oddities: Counter[tuple[str, str]] = field(default_factory=Counter)  # steps, by what and where


class Method:
    """One way to score. The detector encodes the data, and fits the network that it asks for.

    `data` holds the values of the model's variables, or else the encoder's "sensors" and "mode".

    Attributes:
        takes_model: Whether the user may choose another network.
        fewest_phases: The least number of them that the score can work with.
        tolerated: A pattern for the warnings that mean no harm when its own network is fitted.
    """

    takes_model = True
    fewest_phases = 1
    tolerated: str | None = None

    def __init__(self, encoder: Encoder | None, seed: int | None, max_iter: int = 100) -> None:
        self.encoder, self.seed, self.max_iter = encoder, seed, max_iter

    def default_model(self) -> Any:
        """A gallery name, a declaring function, or None for a method without a network."""
        raise NotImplementedError

    def default_phases(self, steps: int) -> int | None:
        """The phases of the default model for this much data, or None for the usual number."""
        return None

    def extend(self, data: Sequences, recordings: Sequences) -> Sequences:
        """The data, with whatever else the method needs of the recordings: here, their pauses.

        Those are in the switches if the model has a mode, and otherwise in the sensors.
        """
        if self.encoder is None:
            return data
        channels = self.encoder.switches if "mode" in data.names else self.encoder.sensors
        masks = (paused(each, channels or self.encoder.switches) for each in recordings)
        marked = ({**each, PAUSED.name: mask} for each, mask in zip(data, masks, strict=True))
        return Sequences(marked, data.ids)

    def choose(self, **networks: Mapping[str, Any] | None) -> None:
        """Take the user's `views` and `faults`."""
        if chosen := [name for name, given in networks.items() if given]:
            raise DeclarationError(f"Only the surprise score has `{chosen[0]}`. Choose none.")

    def fit(self, model: Model | None, data: Sequences) -> None:
        """Learn whatever is needed beyond the model, which is fitted already."""

    def score(self, model: Model | None, data: Sequences) -> Scores:
        raise NotImplementedError

    def threshold(self, false_alarm_rate: float) -> float | None:
        """The score that this share of normal sequences exceeds, if scores are calibrated."""
        return None

    def caveats(self, false_alarm_rate: float, found: Scores | None = None) -> list[str]:
        """Sentences on why alarms at this rate, and any among these scores, may mislead."""
        return []

    def events(self, data: Sequences, recordings: Sequences, threshold: float) -> list[Event]:
        """What happened in sequences that are above the threshold, given also as they were read."""
        return []

    def state(self) -> dict[str, Any]:
        """What `fit` learned, as JSON values and NumPy arrays of numbers."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """The inverse of `state`."""

    def reopen(self, model: Model | None, state: dict[str, Any]) -> None:
        """`restore`, for a method whose state is tied to the model's variables."""
        self.restore(state)


def method_named(name: str) -> type[Method]:
    if name not in METHODS:
        raise DeclarationError(f"There is no score {name!r}. Choose from {', '.join(METHODS)}.")
    module, _, kind = METHODS[name].rpartition(".")
    return getattr(import_module(f"dbnkit.anomaly.{module}"), kind)
