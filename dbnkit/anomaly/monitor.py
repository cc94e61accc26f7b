"""The surprise score of a recording that is still being made."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from dbnkit.anomaly.networks import feed_one
from dbnkit.anomaly.pauses import BRIEF
from dbnkit.anomaly.surprise.live import LiveReader
from dbnkit.anomaly.surprise.method import Surprise
from dbnkit.anomaly.surprise.names import Names
from dbnkit.anomaly.surprise.recurrence import Scorer
from dbnkit.anomaly.surprise.search import clues
from dbnkit.anomaly.surprise.signals import Steps, ignore_switches
from dbnkit.anomaly.surprise.switch_chains import SWITCHES
from dbnkit.data.encoder import Combination
from dbnkit.data.parsing.tokens import canonical
from dbnkit.network.variables import Continuous

Row = Mapping[str, Any]


class Status(NamedTuple):
    """A step's position and score, and whether that is above the threshold. During an alarm,
    `channels` names the channel that is most responsible, or the switches that changed last."""

    step: int
    score: float
    alarm: bool
    channels: tuple[str, ...]


class Monitor:
    """Scores one row at a time, in constant time and memory. Get one from `Detector.stream`."""

    def __init__(self, method: Surprise, threshold: float) -> None:
        self._reference, self._calibration = method.reference, method.calibration
        self._method, self._encoder = method, method.encoder
        self._threshold, self._names = threshold, Names(method.encoder)
        self._rows = method.encoder.stream() if method.encoder else None
        self._reader, self._scorer = LiveReader(method.reference), Scorer(method.calibration)
        self._states: Combination | None = None
        self._changed: tuple[str, ...] = ()
        self._step = -1
        # The steps for which each switch has been missing.
        self._silence = np.zeros(len(method.encoder.switches) if method.encoder else 0, int)

    def __repr__(self) -> str:
        return f"Monitor({self._step + 1:,} steps so far, threshold={self._threshold:.3g})"

    def update(self, row: Row) -> Status:
        """Take the next step, in the form of the data that the detector was fitted to: as a rule
        `{channel: value}` in the recorder's units, with NaN or None for a missing value.

        The score is the one that `Detector.assess` gives this step of the whole recording.
        """
        values = self._encode(row)
        silence = (self._silence + 1) * self._missing(row) * ("mode" in values)
        was_paused, paused = (len(s) > 0 and s.min() > BRIEF for s in (self._silence, silence))
        codebook, states = self._reference.codebook, self._rows and self._rows.states
        codes = codebook.encode([states]) if codebook and states else None
        steps = self._reader.advance(
            values, codes, silence[None] > BRIEF, was_paused and not paused
        )
        self._silence, self._step = silence, self._step + 1
        self._follow_switches()
        if was_paused or paused:
            ignore_switches(steps, np.array([True]))
        usual = self._scorer.update(steps.signals)
        score = float(self._method.with_unseen(usual, steps)[0])
        if score <= self._threshold:
            return Status(self._step, score, False, ())
        channels = self._unseen(steps) if score > usual[0] else self._responsible()
        return Status(self._step, score, True, channels)

    def _unseen(self, steps: Steps) -> tuple[str, ...]:
        """The switches that are now in a state that training never saw."""
        codebook = self._reference.codebook
        assert self._encoder is not None and codebook is not None
        return tuple(compress(self._encoder.switches, steps.values[SWITCHES][0] == codebook.unseen))

    def _missing(self, row: Row) -> np.ndarray:
        """`[S]`: whether the row lacks each switch."""
        switches = self._encoder.switches if self._encoder else ()
        unknown = (None, -1) if switches and "sensors" in row else (None,)
        return np.array([canonical(row.get(name)) in unknown for name in switches], bool)

    def _encode(self, row: Row) -> Row:
        """The values of the network's variables."""
        encoder = self._encoder
        if encoder is None or self._rows is None:
            return row
        if "sensors" in row and "sensors" not in encoder.sensors:
            row = {**row, **{f"sensor_{i}": x for i, x in enumerate(np.ravel(row["sensors"]))}}
            row["mode"] = None if row.get("mode") == -1 else row.get("mode")
        encoded = self._rows.update(row)
        return feed_one(self._reference.model.net, encoder, row, encoded)

    def _follow_switches(self) -> None:
        """Note which switches changed."""
        if self._encoder and self._rows:
            now = self._rows.states
            before, self._states = self._states or now, now
            states = zip(self._encoder.switches, before, now, strict=True)
            self._changed = tuple(name for name, old, new in states if old != new) or self._changed

    def _responsible(self) -> tuple[str, ...]:
        end = (recent := self._scorer.recent).shape[1]
        found = clues(self._calibration, recent, end - 1, end)
        variable = found[0].family.variable
        if isinstance(variable, Continuous):
            own = (c for c in found if c.family.variable == variable and c.family.by_channel)
            return (self._names.sensor(variable, next(own).column),)
        if self._encoder and variable == SWITCHES:
            return (self._encoder.switches[found[0].column],)
        if self._encoder and variable.name == "mode":
            return self._changed or tuple(self._encoder.switches)
        return (variable.name,)
