"""From a model's predictions to signals: series that stay near a constant while all is well."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any, Literal, NamedTuple

import numpy as np

from dbnkit.anomaly.pauses import PAUSED, part, restarts
from dbnkit.anomaly.surprise import first_runs, terms
from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.switch_chains import SWITCHES, Codebook, SwitchChains
from dbnkit.cpds.regression.base import Regression
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import length
from dbnkit.network.values import MISSING, Columns, as_one_row, encode, find
from dbnkit.network.variables import Continuous, Discrete, Variable
from dbnkit.runtime.online import OnlineFilter

Kind = Literal["residual", "spread", "level", "surprisal", "rival", "toggle"]

# Residuals beyond this many deviations grow only as their logarithm.
KNEE = 5.0
# The most that one step can say for or against a hidden state, in nats.
MOST_PER_STEP = 5.0
# A reading this many of its channel's deviations from its mean, such as a logger's -9999, is
# scored but kept from the model. It would sway the hidden state, and so later predictions.
WILD = 30.0
# The surprisal of a step that the model rules out.
IMPOSSIBLE = 1e4
# Sequences are predicted together until they hold this many values.
GROUP_VALUES = 2**22


class Family(NamedTuple):
    """The signals of one kind for one variable.

    residual   for each channel of a regression, its error in predictive deviations
    spread     the size of that error
    level      for each continuous channel, its z-score under the conditional Gaussian
    surprisal  for any variable but a regression, -log p(value | past)
    rival      for each state of the hidden parents, its log-likelihood ratio to the prediction
    toggle     for each switch of a mode, its surprisal by itself
    """

    kind: Kind
    variable: Variable

    @property
    def in_nats(self) -> bool:
        return self.kind in ("surprisal", "rival", "toggle")


TOGGLES = Family("toggle", SWITCHES)

Signals = dict[Family, np.ndarray]


class Steps(NamedTuple):
    """T steps of one sequence, as a `Reference` sees them.

    Attributes:
        values: The data.
        signals: `[width, T]` for each family, NaN where there is nothing to say.
        expected: For residuals and levels, the mean and the deviation, `[T, D]` each.
    """

    values: Columns
    signals: Signals
    expected: dict[Family, tuple[np.ndarray, np.ndarray]]


def families(net: DBN, codebook: Codebook | None) -> dict[Family, int]:
    """Every family that a network gives rise to, with its number of signals."""
    found = {}
    for variable in terms.watched(net):
        if isinstance(net[variable], Regression):
            found[Family("residual", variable)] = found[Family("spread", variable)] = variable.size
        else:
            found[Family("surprisal", variable)] = 1
        if isinstance(variable, Continuous):
            found[Family("level", variable)] = variable.size
        if (rivals := terms.rival_count(net, variable)) > 1:
            found[Family("rival", variable)] = rivals
    if codebook and "mode" in net.variables:
        found[TOGGLES] = int(codebook.owners[-1]) + 1
    return found


def measured(net: DBN) -> list[Variable]:
    """The variables that each have a conditional Gaussian."""
    return [
        variable
        for variable in net.variables.values()
        if isinstance(variable, Continuous) and not variable.hidden
    ]


def context_of(net: DBN) -> Variable | None:
    """The first observed discrete variable, by whose states the Gaussians differ."""
    observed = (v for v in net.variables.values() if isinstance(v, Discrete) and not v.hidden)
    return next(observed, None)


class Reference:
    """What is normal: a fitted model, a conditional Gaussian for each continuous variable, and,
    if there are several switches, a Markov chain for each.

    With `under_way`, a sequence may begin in the middle of a run.
    """

    def __init__(
        self,
        model: Model,
        gaussians: Mapping[Variable, ConditionalGaussian],
        switch_chains: SwitchChains | None,
        under_way: bool = True,
    ) -> None:
        self.under_way = under_way
        self.model, self.gaussians, self.switch_chains = model, dict(gaussians), switch_chains
        self._families, self._context = families(model.net, None), context_of(model.net)
        self._regressed = [f.variable for f in self._families if f.kind == "residual"]
        self._jitter = {variable: each.jitter for variable, each in gaussians.items()}

    @classmethod
    def around(cls, model: Model, fleet: Sequence[Columns], codebook: Codebook | None) -> Reference:
        """Learn the rest from the sequences to which the model was fitted."""
        gaussians = {
            v: ConditionalGaussian.fit(fleet, v, context_of(model.net)) for v in measured(model.net)
        }
        if codebook is None or SWITCHES not in fleet[0]:
            return cls(model, gaussians, None)
        codes = [sequence[SWITCHES] for sequence in fleet]
        return cls(model, gaussians, SwitchChains.fit(codes, codebook.owners))

    def read(self, sequences: list[Columns]) -> Iterator[tuple[int, Steps]]:
        """Each sequence's position and steps, a few sequences at a time."""
        width = sum(self._families.values())
        groups = np.cumsum([length(sequence) * width for sequence in sequences]) // GROUP_VALUES
        for group in np.split(np.arange(len(sequences)), np.flatnonzero(np.diff(groups)) + 1):
            chosen = [sequences[position] for position in group]
            for position, values, prediction in zip(
                group, chosen, self._predict(chosen), strict=True
            ):
                steps = self._steps(values, prediction)
                if self.switch_chains:
                    steps.signals[TOGGLES] = self.switch_chains.surprisal(values[SWITCHES])
                if PAUSED in values:
                    mask = values[PAUSED]
                    ignore_switches(steps, mask | np.r_[False, mask[:-1]])
                yield int(position), steps

    def _predict(self, sequences: list[Columns]) -> Iterator[terms.Prediction]:
        """Each sequence's terms. The model starts anew where a pause ends."""
        cuts = [restarts(s[PAUSED]) if PAUSED in s else [slice(None)] for s in sequences]
        pairs = zip(sequences, cuts, strict=True)
        fed = ((modelled(sequence) | self._tamed(sequence), cut) for sequence, cut in pairs)
        pieces = [part(sequence, steps) for sequence, cut in fed for steps in cut]
        found, positions = dict(terms.predict(self.model.engine, pieces, self._jitter)), count()
        for position, piece in enumerate(pieces):
            self._forgive(found[position], first_runs.pardons(self.model.net, piece))
        for cut in cuts:
            parts = [found.pop(next(positions)) for _ in cut]
            yield {
                v: terms.Terms(*map(np.concatenate, zip(*(p[v] for p in parts), strict=True)))
                for v in parts[0]
            }

    def advance(self, online: OnlineFilter, row: Mapping[str, Any]) -> Steps:
        """Give a filter of this model its next step. The toggles are left to the caller."""
        place, given = f"step {online.time} of the stream", Columns()
        for variable in self._regressed if hasattr(row, "keys") else ():
            if (raw := find(variable, row, place)) is not None:
                given[variable] = encode(variable, as_one_row(raw), place, "sequence")
        tamed = {variable.name: values[0] for variable, values in self._tamed(given).items()}
        turn = online.advance({**row, **tamed} if tamed else row)
        values, prediction = terms.latest(turn, self._jitter)
        self._forgive(prediction, first_runs.pardons_now(self.model.net, turn.rows))
        return self._steps(values | given, prediction)

    def _forgive(self, prediction: terms.Prediction, pardons: list[first_runs.Pardon]) -> None:
        for counter, step, nats in pardons if self.under_way else ():
            prediction[terms.owner(self.model.net, counter)].surprisal[step] -= nats

    def _tamed(self, values: Columns) -> Columns:
        """The columns that have wild readings, with those left out."""
        tamed = {}
        for variable in filter(values.__contains__, self._regressed):
            usual = self.gaussians[variable]
            if (wild := abs(values[variable] - usual.centre[-1]) > WILD * usual.scale[-1]).any():
                tamed[variable] = np.where(wild, np.nan, values[variable])
        return tamed

    def _steps(self, values: Columns, prediction: terms.Prediction) -> Steps:
        steps = Steps(values, {}, {})
        for family in self._families:
            kind, variable = family
            predicted, column = prediction[variable], values[variable]
            if kind == "surprisal":
                absent = np.isnan(column).all(1) if column.ndim > 1 else column == MISSING
                signal = np.where(absent, np.nan, predicted.surprisal.clip(max=IMPOSSIBLE))[:, None]
            elif kind == "rival":
                signal = predicted.rivals.clip(-MOST_PER_STEP, MOST_PER_STEP)
            elif kind == "spread":
                signal = abs(steps.signals[Family("residual", variable)].T)
            else:
                mean, deviation = steps.expected[family] = (
                    self.gaussians[variable].expect(values, variable, self._context)
                    if kind == "level"
                    else (predicted.mean, predicted.deviation)
                )
                signal = _tempered((column - mean) / deviation)
            steps.signals[family] = np.ascontiguousarray(signal.T, dtype=np.float64)
        return steps


def modelled(sequence: Columns) -> Columns:
    """Only the network's own variables."""
    return {v: values for v, values in sequence.items() if v not in (SWITCHES, PAUSED)}


def ignore_switches(steps: Steps, where: np.ndarray) -> None:
    """Take no evidence from the mode at some steps: in a pause it is only a guess, and at the
    step after one it has no past."""
    for family, signal in steps.signals.items():
        if family == TOGGLES or family.variable.name == "mode":
            signal[:, where] = np.nan


def _tempered(errors: np.ndarray) -> np.ndarray:
    excess = np.log(np.clip(abs(errors) / KNEE, 1, 1e100))
    return errors.clip(-KNEE, KNEE) * (1 + excess)
