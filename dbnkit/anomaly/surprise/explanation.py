"""Say what happened in the stretches that raised a sequence's score."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from dbnkit.anomaly.events import Event
from dbnkit.anomaly.pauses import stretches
from dbnkit.anomaly.surprise.families import Family
from dbnkit.anomaly.surprise.names import Names
from dbnkit.anomaly.surprise.recurrence import Calibration
from dbnkit.anomaly.surprise.search import Clue, Finding, search
from dbnkit.anomaly.surprise.signals import KNEE, Reference, Steps, modelled
from dbnkit.anomaly.surprise.switch_chains import SWITCHES
from dbnkit.cpds.hold import Hold
from dbnkit.network.variables import Continuous, Ref, Variable
from dbnkit.runtime import queries

MOST_CHANNELS = 5
# Large errors are called a shift, not noise, if their mean is this share of their size.
ONE_SIDED = 0.7


class _Cause(NamedTuple):
    kind: str
    channel: str
    observed: Any
    expected: Any
    gap: float | None = None
    spread: float | None = None
    view: str = ""


class Explainer:
    """Turns the findings in one sequence into events.

    Args:
        recording: The sequence as it was read, for the states of switches that no mode stands for.
    """

    def __init__(
        self,
        reference: Reference,
        calibration: Calibration,
        names: Names,
        steps: Steps,
        recording: Mapping[str, Any],
    ) -> None:
        self._reference, self._model = reference, reference.model
        self._calibration, self._names = calibration, names
        self._steps, self._recording = steps, recording
        self._followed = calibration.follow(steps.signals)
        self._adapted = {f: self._followed.signal[rows] for f, rows in calibration.rows.items()}

    def events(self, id_: str, threshold: float) -> list[Event]:
        """The events whose scores reach `threshold`, or else the highest."""
        calibration, unseen = self._calibration, list(self._unseen(id_))
        scores, events = calibration.scores(self._followed.signal), list[Event]()
        least = threshold if unseen else min(threshold, scores.max())
        for finding in search(calibration, self._followed.signal.copy(), least):
            event = self._event(id_, finding)
            if any(_repeats(event, each) for each in unseen):
                continue
            host = next((i for i, each in enumerate(events) if _takes_in(each, event)), None)
            if host is None:
                events.append(event)
            else:
                events[host] = _joined(events[host], event)
        peaks = (e.start + int(scores[e.start : e.end].argmax()) for e in events)
        return unseen + [replace(e, peak=peak) for e, peak in zip(events, peaks, strict=True)]

    def _unseen(self, id_: str) -> Iterator[Event]:
        """One for each stretch in which a switch had a state that training never saw."""
        codebook, score = self._reference.codebook, self._calibration.rules.unseen
        if codebook is None or score == -np.inf:
            return
        mode = self._model.net.variable("mode")
        for switch, known in enumerate((self._steps.values[SWITCHES] != codebook.unseen).T):
            for start, end in ((each.start, each.stop) for each in stretches(known)):
                name, state = list(self._states(mode, start).items())[switch]
                before = self._states(mode, start - 1)[name] if start else self._names.usual(switch)
                cause = (name,), (state,), (before,), (None,), (None,)
                yield Event(id_, start, end, start, score, "switch", *cause, unseen=True)

    def _event(self, id_: str, finding: Finding) -> Event:
        start, end, score, clues = finding
        causes = {cause.channel: cause for cause in self._instigator(clues[0], start, end)}
        for clue in clues:
            # The stretch is the first clue's. Another sensor may be off in only a part of it.
            in_part = clue is not clues[0] and not clue.family.in_nats and clue.window > 1
            steps = (
                (max(start, clue.step + 1 - clue.window), clue.step + 1)
                if in_part
                else (start, end)
            )
            for cause in self._causes(clue, *steps):
                causes.setdefault(cause.channel, cause)
        blank = _Cause("unlikely", clues[0].family.variable.name, None, None)
        kinds, *fields, views = zip(*list(causes.values())[:MOST_CHANNELS] or [blank], strict=True)
        return replace(Event(id_, start, end, start, score, kinds[0], *fields), view=views[0])

    def _instigator(self, lead: Clue, start: int, end: int) -> Iterator[_Cause]:
        """Another channel, if it alone jumped as the stretch began. It has then misled a hidden
        state, or the other channels, and so put a sound one out of line."""
        family = Family("residual", lead.family.variable)
        if not (lead.family.by_channel and family in self._adapted):
            return
        for jumps in abs(self._adapted[family][:, max(start - 2, 0) : start + 1]).T:
            if jumps[first := int(jumps.argmax())] > 2 * KNEE:
                if jumps[first] > 2 * jumps[lead.column]:
                    yield from self._too_large(family, first, np.arange(start, end))
                return

    def _causes(self, clue: Clue, start: int, end: int) -> Iterator[_Cause]:
        (kind, variable, source), steps = clue.family, np.arange(start, end)
        if kind == "toggle":
            yield from self._toggle(clue.column, steps)
        elif kind == "setting":
            yield from self._setting(source, clue.column, steps)
        elif not isinstance(variable, Continuous):
            yield from self._switches(variable, steps)
        elif kind == "level":
            yield from self._sensor("level", clue.family, clue.column, steps)
        elif kind == "residual":
            if clue.window == 1:  # the first reading of about that size, and not its echo
                sizes = abs(self._adapted[clue.family][clue.column])
                steps = steps[[np.argmax(sizes[steps] >= sizes[clue.step] / 2)]]
            name = "spike" if len(steps) == 1 else "drift"
            yield from self._sensor(name, clue.family, clue.column, steps)
        elif (
            kind in ("spread", "swing") and self._adapted[clue.family][clue.column, steps].sum() < 0
        ):
            yield from self._sensor("steady", Family("residual", variable), clue.column, steps)
        elif kind == "spread":
            yield from self._too_large(Family("residual", variable), clue.column, steps)
        elif kind == "swing":
            yield from self._swing(clue.family, clue.column, steps)
        elif kind == "pooled":
            sizes = np.square(self._adapted[clue.family.errors][:, steps]).mean(1)
            for channel in np.argsort(-sizes)[: (sizes >= sizes.max() / 2).sum()]:
                yield from self._too_large(clue.family.errors, channel, steps)
        else:  # the evidence is of all channels together, so the one furthest off stands for them
            family = next(f for f in self._steps.expected if f.variable == variable)
            errors = self._adapted[family][:, steps] ** 2
            channel = int(errors.sum(1).argmax())
            name = "unlikely" if kind == "surprisal" else "dynamics"
            yield from self._sensor(name, family, channel, steps[[errors[channel].argmax()]])

    def _too_large(self, family: Family, channel: int, steps: np.ndarray) -> Iterator[_Cause]:
        """A shift, if a channel's errors kept to one side, and otherwise noise."""
        shifts = {"level": family._replace(kind="level")}
        if not family.source:
            shifts["drift"] = family._replace(kind="residual")
        for name, shifted in shifts.items():
            errors = self._adapted[shifted][channel, steps]
            if abs(errors.mean()) > max(ONE_SIDED * np.sqrt(np.square(errors).mean()), 1):
                return self._sensor(name, shifted, channel, steps)
        return self._sensor("noise", family, channel, steps)

    def _sensor(
        self, kind: str, family: Family, channel: int, steps: np.ndarray
    ) -> Iterator[_Cause]:
        """A channel over some steps, beside what the fleet and its own earlier steps suggested."""
        variable = family.variable
        offset = self._before(self._followed.mean, family, channel, steps)
        mean, deviation = (each[:, channel] for each in self._steps.expected[family])
        observed, expected = self._steps.values[variable][:, channel], mean + deviation * offset
        if not len(steps := steps[~np.isnan((observed - expected)[steps])]):
            return
        errors, by_step = (observed - expected)[steps], kind in ("noise", "steady")
        gap = np.sqrt(np.square(errors).mean()) if by_step else abs(errors.mean())
        spread = deviation[steps].mean() * self._spread(family, channel, steps, by_step)
        shown = steps[[abs(errors).argmax()]] if kind == "noise" else steps
        names = self._names
        read, due = (
            names.reading(variable, channel, x[shown].mean()) for x in (observed, expected)
        )
        gap, spread = (names.distance(variable, channel, each) for each in (gap, spread))
        yield _Cause(kind, names.sensor(variable, channel), read, due, gap, spread, family.source)

    def _swing(self, family: Family, channel: int, steps: np.ndarray) -> Iterator[_Cause]:
        """The reading furthest out of line, with the sizes of the swings and of usual ones."""
        deviation = self._steps.expected[family.errors][1][steps, channel]
        swings = self._steps.signals[family][channel, steps] * deviation
        if (seen := ~np.isnan(swings)).any():
            usual = self._before(self._followed.mean, family, channel, steps) * deviation
            sizes = (each[seen].mean() for each in (swings, usual))
            gap, spread = (self._names.distance(family.variable, channel, s) for s in sizes)
            for cause in self._sensor("noise", family.errors, channel, steps):
                yield cause._replace(kind="swing", gap=gap, spread=spread)

    def _before(self, own: np.ndarray, family: Family, channel: int, steps: np.ndarray) -> float:
        """A signal's own mean or variance ratio, as it was before some steps."""
        return own[self._calibration.rows[family]][channel, max(steps[0] - 1, 0)]

    def _spread(self, family: Family, channel: int, steps: np.ndarray, by_step: bool) -> float:
        """The usual deviation of a signal's mean over these steps, or of its value at one."""
        own = np.sqrt(self._before(self._followed.variance_ratio, family, channel, steps))
        if by_step:
            return own * np.sqrt(self._calibration.baselines[family].variance[channel])
        calibrated = self._calibration.by_family[family]
        of_means = calibrated.units[:, channel] / calibrated.windows
        return own * np.exp(np.interp(np.log(len(steps)), *np.log([calibrated.windows, of_means])))

    def _toggle(self, switch: int, steps: np.ndarray) -> Iterator[_Cause]:
        """One switch's first change in some steps, or else the one that led to its odd state."""
        codes, mode = self._steps.values[SWITCHES][:, switch], self._model.net.variable("mode")
        changes = 1 + np.flatnonzero(np.diff(codes[: steps[-1] + 1]))
        step = next(iter([*changes[changes >= steps[0]], *changes[-1:]]), steps[0])
        name, observed = list(self._states(mode, step).items())[switch]
        expected = self._states(mode, step - 1)[name] if len(changes) else self._names.usual(switch)
        if observed != expected:
            yield _Cause("switch", name, observed, expected)

    def _setting(self, view: str, switch: int, steps: np.ndarray) -> Iterator[_Cause]:
        """One switch in its rarest state, beside the state that is usual at that stage."""
        codebook, rarity = self._reference.codebook, self._reference.views[view].rarity
        assert codebook is not None and rarity is not None
        evidence = self._steps.signals[Family("setting", SWITCHES, view)][switch]
        step = steps[np.nan_to_num(evidence[steps]).argmax()]
        usual = np.where(codebook.owners == switch, rarity[self._steps.states[view][step]], np.inf)
        name, observed = list(self._states(self._model.net.variable("mode"), step).items())[switch]
        kept = not np.diff(
            self._steps.values[SWITCHES][max(steps[0] - 1, 0) : step + 1, switch]
        ).any()
        if observed != (expected := codebook.state(int(usual.argmin()))):
            yield _Cause("overdue" if kept else "switch", name, observed, expected, view=view)

    def _states(self, variable: Variable, step: int) -> dict[str, Any]:
        state = self._steps.values[variable][step]
        return self._names.switches(variable, state, self._recording, step)

    def _switches(self, variable: Variable, steps: np.ndarray) -> Iterator[_Cause]:
        """The switches that changed out of turn, or that stayed when a change was due."""
        states = self._steps.values[variable]
        surprisal = np.nan_to_num(self._steps.signals[Family("surprisal", variable)][0, steps])
        held = isinstance(self._model.net[variable], Hold)
        changed = (states[steps] != states[steps - 1]) & (steps > 0) & held
        if surprisal[changed].sum() > surprisal.sum() / 2:
            notable = (surprisal >= surprisal[changed].max() / 3) | (steps == steps[0])
            for step in steps[changed & notable]:
                before = self._states(variable, step - 1)
                yield from self._differences("switch", variable, step, before)
        else:
            step = steps[np.where(changed, -np.inf, surprisal).argmax()]
            kind = "overdue" if held and step else "switch"
            yield from self._differences(kind, variable, step, self._likeliest(variable, step))

    def _differences(
        self, kind: str, variable: Variable, step: int, expected: dict[str, Any]
    ) -> Iterator[_Cause]:
        for name, observed in self._states(variable, step).items():
            if name in expected and observed != expected[name]:
                yield _Cause(kind, name, observed, expected[name])

    @torch.no_grad()
    def _likeliest(self, variable: Variable, step: int) -> dict[str, Any]:
        """The likeliest other state at a step, for a fresh draw with the parents at theirs."""
        cpd, device = self._model.net[variable], self._model.device
        cpd = cpd.cpd if isinstance(cpd, Hold) else cpd
        cpd = cpd.opening if step < cpd.order else cpd
        if cpd is None:
            return {}
        parents = [torch.as_tensor(self._value(ref, step), device=device) for ref in cpd.parents]
        odds = cpd.log_prob(torch.arange(variable.size, device=device), *parents)
        ranked = (self._names.switches(variable, int(s)) for s in (-odds).argsort(stable=True))
        return next((each for each in ranked if each and each != self._states(variable, step)), {})

    def _value(self, ref: Ref, step: int) -> np.ndarray:
        if ref.variable.hidden:
            belief = self._beliefs[ref.variable.name][0]
            belief = belief if ref.variable.static else belief[step - ref.lag]
            return (belief if ref.continuous else belief.argmax()).cpu().numpy()
        value = self._steps.values[ref.variable][step - ref.lag]
        return np.nan_to_num(value) if ref.continuous else np.maximum(value, 0)

    @cached_property
    def _beliefs(self) -> Any:
        return queries.beliefs(self._model.engine, [modelled(self._steps.values)], ["0"], "predict")


def _repeats(event: Event, unseen: Event) -> bool:
    """Whether an event says only what the event of an unseen state does."""
    touching = event.start <= unseen.end and unseen.start <= event.end
    return touching and event.channels[0] in (unseen.channels[0], "mode")


def _takes_in(strong: Event, weak: Event) -> bool:
    """Whether a weaker event is the continuation or the echo of one that it touches."""
    touching = weak.start <= strong.end and strong.start <= weak.end
    alike = (weak.kind, weak.channels[0]) == (strong.kind, strong.channels[0])
    return touching and (alike or weak.end - weak.start <= strong.end - strong.start)


def _joined(strong: Event, weak: Event) -> Event:
    room = MOST_CHANNELS - len(strong.channels)
    new = [i for i, name in enumerate(weak.channels) if name not in strong.channels][:room]
    fields: dict[str, Any] = {
        name: (*getattr(strong, name), *(getattr(weak, name)[i] for i in new))
        for name in ("channels", "observed", "expected", "gaps", "spreads")
    }
    # An echo must not stretch the event, or its sentence would be untrue of some of its steps.
    if _gist(weak) == _gist(strong):
        fields |= {"start": min(strong.start, weak.start), "end": max(strong.end, weak.end)}
    return replace(strong, **fields)


def _gist(event: Event) -> tuple[str, Any]:
    """Its first channel, and how that was out of line."""
    if event.kind in ("spike", "drift", "level"):
        return event.channels[0], event.observed[0] > event.expected[0]
    return event.channels[0], event.kind
