"""The twin of `Reference.read`, for one step at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dbnkit.anomaly.surprise import first_runs, terms, views
from dbnkit.anomaly.surprise.families import TOGGLES, Family, Signals
from dbnkit.anomaly.surprise.signals import Reference, Steps
from dbnkit.anomaly.surprise.switch_chains import SWITCHES
from dbnkit.network.values import Columns, as_one_row, encode, find
from dbnkit.network.variables import Variable
from dbnkit.runtime.online import OnlineFilter


class LiveReader:
    """Gives the signals of one sequence's steps as they come."""

    def __init__(self, reference: Reference) -> None:
        self._reference, self._filter = reference, OnlineFilter(reference.model.engine)
        self._views = {name: view.model.stream() for name, view in reference.views.items()}
        self._faults = {name: fault.stream() for name, fault in reference.faults.items()}
        self._screened: dict[Variable, np.ndarray] = {}
        self._codes: np.ndarray | None = None
        self._past = Signals()

    def advance(
        self, row: Mapping[str, Any], codes: np.ndarray | None, silent: np.ndarray, restart: bool
    ) -> Steps:
        """Take the values of the model's variables, and the switches' codes and silence, each
        `[1, S]`. With `restart` the model starts anew. After an error, nothing has changed."""
        reference = self._reference
        online = OnlineFilter(reference.model.engine) if restart else self._filter
        given = self._to_screen(row, f"step {online.time} of the stream")
        readings = {
            v: reference.screens[v].read(x, self._screened.get(v)) for v, x in given.items()
        }
        trusted = {variable.name: each.trusted[0] for variable, each in readings.items()}
        turn = online.advance({**row, **trusted} if trusted else row)
        self._filter, self._screened = online, {v: each.state for v, each in readings.items()}

        values, prediction = terms.latest(turn, reference.jitter)
        reference.forgive(prediction, first_runs.pardons_now(reference.model.net, turn.rows))
        values |= given if codes is None else given | {SWITCHES: codes}
        steps = Steps(values, readings, {}, {}, {})
        for name, stream in self._views.items():
            view = reference.views[name]
            sensors, context = views.sensors_of(view.model.net), views.context_of(view.model.net)
            belief = stream.update({sensors.name: trusted[reference.viewed.name]})
            steps.states[name] = views.pick(belief[context.name][None], view.visited)
        reference.add_signals(steps, prediction, self._past)
        if reference.switch_chains and codes is not None:
            latest = np.vstack([codes if self._codes is None else self._codes, codes])
            steps.signals[TOGGLES] = reference.switch_chains.surprisal(latest)[:, 1:]
            self._codes = codes
        reference.ignore_silent(steps, silent)
        for name, stream in self._faults.items():
            evidence = reference.for_fault(reference.faults[name], steps)
            ratio = stream.update({key: soft[0] for key, soft in evidence.items()}).log_predictive
            steps.signals[Family("fault", reference.viewed, name)] = np.array([[float(ratio)]])
        return steps

    def _to_screen(self, row: Mapping[str, Any], place: str) -> Columns:
        """The filter itself complains of what is not a row, or lacks a variable."""
        given = Columns()
        for variable in self._reference.screens if hasattr(row, "keys") else ():
            if (raw := find(variable, row, place)) is not None:
                given[variable] = encode(variable, as_one_row(raw), place, "sequence")
        return given
