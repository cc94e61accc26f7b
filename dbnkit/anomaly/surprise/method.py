"""The surprise score as a detector's method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dbnkit.anomaly import declarations
from dbnkit.anomaly.events import Event
from dbnkit.anomaly.methods import Method, Scores
from dbnkit.anomaly.networks import DEFAULT_PHASES
from dbnkit.anomaly.pauses import PAUSED, SILENT, paused
from dbnkit.anomaly.surprise import caveats, choosing
from dbnkit.anomaly.surprise.explanation import Explainer
from dbnkit.anomaly.surprise.names import Names
from dbnkit.anomaly.surprise.recurrence import Calibration, Scorer
from dbnkit.anomaly.surprise.signals import Reference, Steps
from dbnkit.anomaly.surprise.state import describe, rebuild
from dbnkit.anomaly.surprise.switch_chains import SWITCHES, Codebook
from dbnkit.anomaly.surprise.training import Trainer
from dbnkit.data import Sequences
from dbnkit.errors import DeclarationError
from dbnkit.model import Model
from dbnkit.network.checking import check_data
from dbnkit.network.values import Columns

# A phase is worth having if it gets this many steps for each coefficient of its VAR.
STEPS_PER_COEFFICIENT = 10


class Surprise(Method):
    """A sequence's score is its highest step's, less an allowance for its length.

    Attributes:
        recordings: The number that it was fitted to, or None if its file does not say.
    """

    tolerated = ".* fell to its floor"  # channels that stand still are what the floor is for
    reference: Reference
    calibration: Calibration
    recordings: int | None

    def default_model(self) -> Any:
        return declarations.dynamics

    def default_phases(self, steps: int) -> int:
        sensors = len(self.encoder.sensors) if self.encoder else 0
        affordable = steps // max(STEPS_PER_COEFFICIENT * sensors * (sensors + 1), 1)
        return min(max(affordable, 1), DEFAULT_PHASES)

    def extend(self, data: Sequences, recordings: Sequences) -> Sequences:
        if "mode" not in data.names:
            return data
        if self._codebook is None or self.encoder is None:
            return super().extend(data, recordings)
        codebook, switches = self._codebook, self.encoder.switches

        def extended(values: Mapping[str, Any], recording: Mapping[str, Any]) -> dict[str, Any]:
            silent = np.column_stack([paused(recording, [name]) for name in switches])
            masks = {SILENT.name: silent, PAUSED.name: silent.all(1)}
            return {**values, **masks, SWITCHES.name: codebook.read(recording)}

        return Sequences(map(extended, data, recordings), data.ids)

    def choose(self, **networks: Mapping[str, Any] | None) -> None:
        self._chosen = {
            name: None if given is None else choosing.functions(given, name)
            for name, given in networks.items()
        }
        self.fewest_phases = 2 if networks.get("faults") else 1

    def fit(self, model: Model | None, data: Sequences) -> None:
        assert model is not None
        if all(cpd.child.hidden or cpd.child.static for cpd in model.net):
            raise DeclarationError(
                "Every variable is hidden or static, so nothing can surprise. Observe one."
            )
        chosen = vars(self).pop("_chosen")  # the user's functions may not survive pickling
        views = choosing.declare_views(model, chosen["views"], data.lengths)
        faults = choosing.declare_faults(model, chosen["faults"])
        optional, codebook = chosen["views"] is None, self._codebook_of(model)
        names = Names(self.encoder)
        trainer = Trainer(model, views, optional, faults, codebook, names, self.max_iter, self.seed)
        self.reference, self.calibration = trainer.train(_checked(model, data))
        self.recordings = len(data)

    def score(self, model: Model | None, data: Sequences) -> Scores:
        traces, oddities, names = [], caveats.Oddities(), Names(self.encoder)
        for _, steps in self.reference.read(_checked(self.reference.model, data)):
            traces.append(self.with_unseen(Scorer(self.calibration).update(steps.signals), steps))
            oddities.update(caveats.oddities(self.reference, names, steps))
        peaks = [trace.max() - self.calibration.allowance(len(trace)) for trace in traces]
        return Scores(np.array(peaks), traces, oddities=oddities)

    def with_unseen(self, scores: np.ndarray, steps: Steps) -> np.ndarray:
        """The scores of some steps, raised wherever a switch has a state that is new."""
        if (codebook := self.reference.codebook) is None:
            return scores
        unseen = (steps.values[SWITCHES] == codebook.unseen).any(1)
        return np.where(unseen, np.maximum(scores, self.calibration.rules.unseen), scores)

    def threshold(self, false_alarm_rate: float) -> float:
        return -math.log(-math.log1p(-false_alarm_rate))

    def caveats(self, false_alarm_rate: float, found: Scores | None = None) -> list[str]:
        few = caveats.too_few(self.recordings, false_alarm_rate) if self.recordings else []
        return few + (caveats.unlike(found.oddities) if found else [])

    def events(self, data: Sequences, recordings: Sequences, threshold: float) -> list[Event]:
        reference, names, events = self.reference, Names(self.encoder), list[Event]()
        lengths = data.lengths
        for position, steps in reference.read(_checked(reference.model, data)):
            explainer = Explainer(reference, self.calibration, names, steps, recordings[position])
            least = threshold + self.calibration.allowance(lengths[position])
            events += explainer.events(data.ids[position], least)
        return sorted(events, key=lambda event: (-event.score, event.id, event.start))

    def state(self) -> dict[str, Any]:
        return describe(self.reference, self.calibration) | {"recordings": self.recordings}

    def reopen(self, model: Model | None, state: dict[str, Any]) -> None:
        if model is None:
            raise ValueError("the score's network is missing")
        self.reference, self.calibration = rebuild(model, self._codebook_of(model), state)
        self.recordings = state.get("recordings") and int(state["recordings"])

    @cached_property
    def _codebook(self) -> Codebook | None:
        return Codebook(self.encoder) if self.encoder and self.encoder.switches else None

    def _codebook_of(self, model: Model) -> Codebook | None:
        """That of the switches, if the model observes their mode."""
        mode = model.net.variables.get("mode")
        return self._codebook if mode and not mode.hidden else None


def _checked(model: Model, data: Sequences) -> list[Columns]:
    return check_data(model.net, data, [SWITCHES, PAUSED, SILENT])[0]
