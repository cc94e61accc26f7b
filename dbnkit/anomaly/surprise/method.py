"""The surprise score as a detector's method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dbnkit.anomaly.events import Event
from dbnkit.anomaly.methods import Method, Scores
from dbnkit.anomaly.networks import DEFAULT_PHASES
from dbnkit.anomaly.pauses import PAUSED
from dbnkit.anomaly.surprise.explanation import Explainer
from dbnkit.anomaly.surprise.names import Names
from dbnkit.anomaly.surprise.recurrence import Calibration, Scorer
from dbnkit.anomaly.surprise.signals import Reference
from dbnkit.anomaly.surprise.state import describe, rebuild
from dbnkit.anomaly.surprise.switch_chains import SWITCHES, Codebook
from dbnkit.anomaly.surprise.training import train
from dbnkit.cpds.autoregression import VARGaussian
from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.durations import NegativeBinomial
from dbnkit.cpds.hold import Hold
from dbnkit.data import Sequences
from dbnkit.errors import DeclarationError
from dbnkit.model import Model
from dbnkit.network.checking import check_data
from dbnkit.network.dbn import DBN
from dbnkit.network.values import Columns
from dbnkit.network.variables import Continuous, Counter, Discrete

# A phase is worth having if it gets this many steps for each coefficient of its VAR.
STEPS_PER_COEFFICIENT = 10


def network(phases: int, modes: int = 0, sensors: Sequence[str] = ()) -> DBN:
    """An SMS-VAR whose probabilities can be believed: wide durations, learned noise, and priors
    under which what training never showed is rare, not absurd. Without switches the phase is a
    Markov chain, and without sensors there is none."""
    phase, cpds = Discrete("phase", phases, hidden=True), list[CPD]()
    chain: CPD = Categorical(phase, [phase.prev], prior=0.5)
    if modes:
        mode, duration = Discrete("mode", modes), Counter("duration")
        changes = Categorical(mode, [mode.prev], self_transitions=False, prior=1 / modes)
        lengths = Countdown(duration, NegativeBinomial(), given=[mode], prior=1)
        cpds += [Hold(changes, until=duration), lengths]
        chain = Hold(Categorical(phase, [phase.prev, mode], prior=0.5), until=duration)
    if sensors:
        cpds += [chain, VARGaussian(Continuous("sensors", sensors), [phase], floor=1e-6, ridge=0.1)]
    return DBN(*cpds)


class Surprise(Method):
    """A sequence's score is its highest step's, less an allowance for its length."""

    tolerated = ".* fell to its floor"  # channels that stand still are what the floor is for
    reference: Reference
    calibration: Calibration

    @cached_property
    def codebook(self) -> Codebook | None:
        """That of the switches, if a mode stands for more than one."""
        return Codebook(self.encoder) if self.encoder and len(self.encoder.switches) > 1 else None

    def default_model(self) -> Any:
        return network

    def default_phases(self, steps: int) -> int:
        sensors = len(self.encoder.sensors) if self.encoder else 0
        affordable = steps // max(STEPS_PER_COEFFICIENT * sensors * (sensors + 1), 1)
        return min(max(affordable, 1), DEFAULT_PHASES)

    def extend(self, data: Sequences, recordings: Sequences) -> Sequences:
        if "mode" not in data.names:
            return data
        data = super().extend(data, recordings)
        if self.codebook is None:
            return data
        pairs = zip(data, map(self.codebook.read, recordings), strict=True)
        return Sequences(({**values, SWITCHES.name: codes} for values, codes in pairs), data.ids)

    def fit(self, model: Model | None, data: Sequences) -> None:
        assert model is not None
        if all(cpd.child.hidden or cpd.child.static for cpd in model.net):
            raise DeclarationError(
                "Every variable is hidden or static, so nothing can surprise. Observe one."
            )
        self.reference, self.calibration = train(
            model, _checked(model, data), self.codebook, self.max_iter, self.seed
        )

    def score(self, model: Model | None, data: Sequences) -> Scores:
        found = {
            position: Scorer(self.calibration).update(steps.signals)
            for position, steps in self.reference.read(_checked(self.reference.model, data))
        }
        traces = [found[position] for position in range(len(data))]
        peaks = [trace.max() - self.calibration.allowance(len(trace)) for trace in traces]
        return Scores(np.array(peaks), traces)

    def threshold(self, false_alarm_rate: float) -> float:
        return -math.log(-math.log1p(-false_alarm_rate))

    def events(self, data: Sequences, recordings: Sequences, threshold: float) -> list[Event]:
        model, names, events = self.reference.model, Names(self.encoder), list[Event]()
        lengths = data.lengths
        for position, steps in self.reference.read(_checked(model, data)):
            explainer = Explainer(model, self.calibration, names, steps, recordings[position])
            least = threshold + self.calibration.allowance(lengths[position])
            events += explainer.events(data.ids[position], least)
        return sorted(events, key=lambda event: (-event.score, event.id, event.start))

    def state(self) -> dict[str, Any]:
        return describe(self.reference, self.calibration)

    def reopen(self, model: Model | None, state: dict[str, Any]) -> None:
        if model is None:
            raise ValueError("the score's network is missing")
        self.reference, self.calibration = rebuild(model, self.codebook, state)


def _checked(model: Model, data: Sequences) -> list[Columns]:
    return check_data(model.net, data, [SWITCHES, PAUSED])[0]
