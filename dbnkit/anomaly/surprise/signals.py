"""From the networks' predictions to signals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from dbnkit.anomaly.pauses import PAUSED, SILENT, part, restarts
from dbnkit.anomaly.surprise import first_runs, roles, terms, views
from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian, states_of
from dbnkit.anomaly.surprise.families import SWING_STEPS, TOGGLES, Family, Signals
from dbnkit.anomaly.surprise.readings import Readings, Screen
from dbnkit.anomaly.surprise.switch_chains import SWITCHES, Codebook, SwitchChains
from dbnkit.anomaly.surprise.views import View
from dbnkit.cpds.regression.base import Regression
from dbnkit.model import Model
from dbnkit.network.observations import length
from dbnkit.network.soft import Soft
from dbnkit.network.values import MISSING, Columns
from dbnkit.network.variables import Variable

# Residuals beyond this many deviations grow only as their logarithm.
KNEE = 5.0
# The most that one step can say for or against a hidden state, in nats.
MOST_PER_STEP = 5.0
# A channel says nothing while others have lapsed without which its variance grows by this share.
# Its errors would then keep to one side, and long windows would add them up.
RELIANCE = 0.03
# The surprisal of a step that the model rules out.
IMPOSSIBLE = 1e4
# Sequences are predicted together until they hold this many values.
GROUP_VALUES = 2**22


class Steps(NamedTuple):
    """T steps of one sequence, as a `Reference` sees them.

    Attributes:
        values: The data.
        readings: Those of each regression's child, after its screen.
        states: `[T]`, the state of each view.
        expected: For residuals and levels, the mean and the deviation, `[T, D]` each.
    """

    values: Columns
    readings: dict[Variable, Readings]
    states: dict[str, np.ndarray]
    signals: Signals
    expected: dict[Family, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Reference:
    """What is normal: a fitted model, and all that stands beside it.

    Attributes:
        gaussians, screens: One for each variable that is `measured`, and that is `regressed`.
        codebook, switch_chains: Those of the switches, if the model has a mode.
        views, faults: By name. A fault's network is fed the rivals of the `viewed` variable.
        steadfast: `[switches]`, those that were seldom silent in training.
        under_way: Whether a short first run is forgiven.
    """

    model: Model
    gaussians: Mapping[Variable, ConditionalGaussian]
    screens: Mapping[Variable, Screen]
    codebook: Codebook | None
    switch_chains: SwitchChains | None
    views: Mapping[str, View] = field(default_factory=dict)
    faults: Mapping[str, Model] = field(default_factory=dict)
    steadfast: np.ndarray | None = None
    under_way: bool = True

    @cached_property
    def families(self) -> dict[Family, int]:
        """Each of them, with its number of signals."""
        found = roles.families(self.model.net, self.codebook)
        for name, view in self.views.items():
            found[Family("level", self.viewed, name)] = self.viewed.size
            if views.in_order(view.model.net):
                found[Family("swing", self.viewed, name)] = self.viewed.size
            if view.rarity is not None and self.codebook:
                found[Family("setting", SWITCHES, name)] = len(self.codebook.unseen)
        return found | {Family("fault", self.viewed, name): 1 for name in self.faults}

    @cached_property
    def viewed(self) -> Variable:
        variable = roles.viewed(self.model.net)
        assert variable is not None
        return variable

    @cached_property
    def jitter(self) -> dict[Variable, np.ndarray]:
        return {variable: each.jitter for variable, each in self.gaussians.items()}

    def read(self, sequences: list[Columns]) -> Iterator[tuple[int, Steps]]:
        """Each sequence's position and steps, a few sequences at a time."""
        width = sum(self.families.values())
        groups = np.cumsum([length(sequence) * width for sequence in sequences]) // GROUP_VALUES
        for group in np.split(np.arange(len(sequences)), np.flatnonzero(np.diff(groups)) + 1):
            yield from zip(group.tolist(), self._read([sequences[i] for i in group]), strict=True)

    def _read(self, sequences: list[Columns]) -> list[Steps]:
        found = [
            Steps(values, {v: s.read(values[v]) for v, s in self.screens.items()}, {}, {}, {})
            for values in sequences
        ]
        for name, view in self.views.items():
            trusted = [steps.readings[self.viewed].trusted for steps in found]
            picked = views.likeliest(view.model, trusted, view.visited)
            for steps, states in zip(found, picked, strict=True):
                steps.states[name] = states
        for steps, prediction in zip(found, self._predict(found), strict=True):
            self.add_signals(steps, prediction, {})
            if self.switch_chains:
                steps.signals[TOGGLES] = self.switch_chains.surprisal(steps.values[SWITCHES])
            if (mask := steps.values.get(PAUSED)) is not None:
                ignore_switches(steps, mask | np.r_[False, mask[:-1]])
            if (mask := steps.values.get(SILENT)) is not None:
                self.ignore_silent(steps, mask)
        for name, fault in self.faults.items():
            ratios = fault.log_predictive([self.for_fault(fault, steps) for steps in found])
            for steps, ratio in zip(found, ratios, strict=True):
                steps.signals[Family("fault", self.viewed, name)] = ratio.numpy(force=True)[None]
        return found

    def _predict(self, sequences: list[Steps]) -> Iterator[terms.Prediction]:
        """Each sequence's terms. The model starts anew where a pause ends."""
        pieces, cuts = list[Columns](), []
        for values, readings, *_ in sequences:
            cuts.append(restarts(values[PAUSED]) if PAUSED in values else [slice(None)])
            fed = modelled(values) | {v: each.trusted for v, each in readings.items()}
            pieces += [part(fed, steps) for steps in cuts[-1]]
        found, positions = dict(terms.predict(self.model.engine, pieces, self.jitter)), count()
        for position, piece in enumerate(pieces):
            self.forgive(found[position], first_runs.pardons(self.model.net, piece))
        for cut in cuts:
            parts = [found.pop(next(positions)) for _ in cut]
            yield {
                v: terms.Terms(*map(np.concatenate, zip(*(p[v] for p in parts), strict=True)))
                for v in parts[0]
            }

    def forgive(self, prediction: terms.Prediction, pardons: list[first_runs.Pardon]) -> None:
        for counter, step, nats in pardons if self.under_way else ():
            prediction[terms.owner(self.model.net, counter)].surprisal[step] -= nats

    def ignore_silent(self, steps: Steps, silent: np.ndarray) -> None:
        """Take no evidence from the last known state of a switch that has fallen silent, `[T, S]`,
        nor from what rests on the mode."""
        if self.steadfast is None or not (silent := silent & self.steadfast).any():
            return
        for (kind, variable, source), signal in steps.signals.items():
            if variable == SWITCHES:
                signal[silent.T] = np.nan
            elif variable.name == "mode" or (kind in ("level", "rival") and not source):
                signal[:, silent.any(1)] = np.nan

    def for_fault(self, fault: Model, steps: Steps) -> dict[str, Soft]:
        """Evidence on a fault's state: each one's likelihood, over that of the model's prediction.
        What the fault's network makes of it is therefore its likelihood ratio to the model."""
        rivals = np.nan_to_num(steps.signals[Family("rival", self.viewed)])
        ratios = np.vstack([np.ones(rivals.shape[1]), np.exp(rivals)])
        return {views.context_of(fault.net).name: Soft(ratios.T)}

    def add_signals(self, steps: Steps, prediction: terms.Prediction, past: Signals) -> None:
        """All but the toggles and the faults. `past` carries what later steps need of these."""
        for family in self.families:
            kind, variable, source = family
            readings = steps.readings.get(variable)
            if kind == "surprisal":
                column, surprisal = steps.values[variable], prediction[variable].surprisal
                absent = np.isnan(column).all(1) if column.ndim > 1 else column == MISSING
                signal = np.where(absent, np.nan, surprisal.clip(max=IMPOSSIBLE))[:, None]
            elif kind == "rival":
                signal = prediction[variable].rivals.clip(-MOST_PER_STEP, MOST_PER_STEP)
                if readings:
                    signal[self._adrift(Family("residual", variable), readings).any(1)] = np.nan
            elif kind == "setting":
                rarity = self.views[source].rarity
                assert rarity is not None
                signal = rarity[steps.states[source][:, None], steps.values[SWITCHES]]
            elif kind in ("spread", "swing") and readings:
                errors = steps.signals[family.errors]
                if kind == "swing":
                    before = past.get(family, np.full((variable.size, SWING_STEPS), np.nan))
                    before, past[family] = np.hsplit(np.c_[before, errors], [-SWING_STEPS])
                    errors = errors - before
                signal = np.where(readings.blur > 0, np.nan, abs(errors.T))
            elif kind in ("residual", "level"):
                mean, deviation = self._expected(family, steps, prediction[variable])
                if readings:
                    mean = np.where(self._adrift(family, readings), np.nan, mean)
                    deviation = np.sqrt(deviation**2 + readings.blur)
                steps.expected[family] = mean, deviation
                column = readings.values if readings else steps.values[variable]
                signal = _tempered((column - mean) / deviation)
            else:
                continue
            steps.signals[family] = np.ascontiguousarray(signal.T, dtype=np.float64)

    def _adrift(self, family: Family, readings: Readings) -> np.ndarray:
        """`[T, D]`: where a residual or a level relies on channels that have lapsed."""
        if not readings.lapsed.any():
            return readings.lapsed > 0
        return readings.lapsed @ self._reliance[family].T > RELIANCE

    @cached_property
    def _reliance(self) -> dict[Family, np.ndarray]:
        found = {
            Family("level", self.viewed, k): v.gaussian.reliance for k, v in self.views.items()
        }
        for cpd in self.model.net:
            if isinstance(cpd, Regression) and cpd.child in self.screens:
                found[Family("residual", cpd.child)] = terms.reliance(cpd)
                found[Family("level", cpd.child)] = self.gaussians[cpd.child].reliance
        return found

    def _expected(
        self, family: Family, steps: Steps, predicted: terms.Terms
    ) -> tuple[np.ndarray, np.ndarray]:
        kind, variable, source = family
        if kind == "residual":
            return predicted.mean, predicted.deviation
        if source:
            gaussian, state = self.views[source].gaussian, steps.states[source]
        else:
            gaussian = self.gaussians[variable]
            state = states_of(steps.values, variable, roles.context_of(self.model.net))
        if variable in self.screens:
            return self.screens[variable].levels(gaussian, steps.readings[variable], state)
        return gaussian.expect(steps.values[variable], state)


def modelled(sequence: Columns) -> Columns:
    """Only the network's own variables."""
    return {v: values for v, values in sequence.items() if v not in (SWITCHES, PAUSED, SILENT)}


def ignore_switches(steps: Steps, where: np.ndarray) -> None:
    """Take no evidence from the mode at some steps: in a pause it is only a guess, and at the
    step after one it has no past."""
    for family, signal in steps.signals.items():
        if family.variable.name in ("mode", SWITCHES.name):
            signal[:, where] = np.nan


def _tempered(errors: np.ndarray) -> np.ndarray:
    excess = np.log(np.clip(abs(errors) / KNEE, 1, 1e100))
    return errors.clip(-KNEE, KNEE) * (1 + excess)
