"""A stretch of a recording that a detector can account for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

_SENTENCES = {
    "switch": "{name} went to {observed}, where {expected} was expected",
    "overdue": "{name} stayed at {observed}, where a change to {expected} was due",
    "spike": "{name} read {observed}: {gap} {side} the predicted {expected}",
    "drift": "{name} averaged {observed}: {gap} {side} the predicted {expected}",
    "level": "{name} stood at {observed}: {gap} {side} the {expected} {basis}",
    "noise": "{name} was erratic: it missed its predictions by about {gap}",
    "steady": "{name} was too steady: it missed its predictions by only about {gap}",
    "swing": "{name} wavered by about {gap} within a few steps",
    "dynamics": "the sensors moved as in another phase. {name} was furthest off, by {gap}",
    "unlikely": "{name} was improbable. It read {observed}: {gap} {side} the expected {expected}",
}
_BASES = {
    "": "that other channels suggest",
    "progress": "that is usual at this point of a recording",
    "operating point": "that is usual at this operating point",
}


@dataclass(frozen=True)
class Event:
    """What happened in steps `start:end` of the sequence `id`.

    Attributes:
        peak: The one among them with the highest score.
        score: The highest score that they raised. A window may reach it some steps after them.
        kind: What mainly gave it away: "switch", "overdue", "spike", "drift", "level", "noise",
            "steady", "swing", "dynamics" or "unlikely".
        channels: The sensors and switches responsible, the most responsible first.
        observed, expected: For each of them, a number in the recorder's units or a switch's state.
            Both are None if no single value is to blame.
        gaps, spreads: For each sensor among them, how far it was from what was expected, and how
            far it usually is, over a stretch as long. For "noise" and "steady", both are the size
            of one step's error, and for "swing" that of a move in four steps. A switch has None.
        units: The unit of each, or "" if it has none.
        times: The seconds of the first and the last step since the recording began, or None if it
            has no clock.
        view: The name of the view that expected otherwise of the first channel, or "" if it was
            the model.
        unseen: Whether it is a switch's state that training never saw. The state before it is
            then the `expected` one.
    """

    id: str
    start: int
    end: int
    peak: int
    score: float
    kind: str
    channels: tuple[str, ...]
    observed: tuple[Any, ...]
    expected: tuple[Any, ...]
    gaps: tuple[float | None, ...] = ()
    spreads: tuple[float | None, ...] = ()
    units: tuple[str, ...] = ()
    times: tuple[float, float] | None = None
    view: str = ""
    unseen: bool = False

    @property
    def sentence(self) -> str:
        """The event in plain English."""
        others = f" Also involved: {', '.join(self.channels[1:])}." * (len(self.channels) > 1)
        return f"{self._when()}, {self._what()}.{others}"

    def _when(self) -> str:
        first, last = self.start, self.end - 1
        if self.times is None:
            return f"At step {last}" if first == last else f"From step {first} to {last}"
        if first == last:
            return f"At {_clock(self.times[0])} into the recording (step {first})"
        began, ended = map(_clock, self.times)
        return f"From {began} to {ended} into the recording (steps {first} to {last})"

    def _what(self) -> str:
        name, observed, expected = self.channels[0], self.observed[0], self.expected[0]
        if observed is None:
            return f"{name} was improbable under the model"
        unit = f" {self.units[0]}".rstrip() if self.units else ""
        words = dict(zip(("observed", "expected"), _shown(observed, expected), strict=True))
        if self.unseen:
            return f"{name} was {words['observed']}, which training never saw"
        if self.kind in ("switch", "overdue"):
            return _SENTENCES[self.kind].format(name=name, **words)
        gap = self.gaps[0] if self.gaps and self.gaps[0] is not None else abs(observed - expected)
        what = _SENTENCES[self.kind].format(
            name=name,
            gap=_rounded(gap, 2) + unit,
            basis=_BASES.get(self.view, f"that the view {self.view!r} expects"),
            side="above" if observed > expected else "below",
            **{key: text + unit for key, text in words.items()},
        )
        if not (spread := self.spreads and self.spreads[0]):
            return what
        usual = f"the usual {_rounded(spread, 2)}{unit}"
        if self.kind in ("drift", "level") and self.end - self.start > 1:
            usual += " for a stretch this long"
        return f"{what}. That is {_rounded(gap / spread, 2)} times {usual}"


def _clock(seconds: float) -> str:
    """m:ss or h:mm:ss, with hundredths only where there are any."""
    minutes, rest = divmod(round(seconds, 2), 60)
    hours, minutes = divmod(int(minutes), 60)
    ending = f"{rest:05.2f}".removesuffix(".00")
    return f"{hours}:{minutes:02}:{ending}" if hours else f"{minutes}:{ending}"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def _shown(*values: Any) -> list[str]:
    """Numbers to four digits, or to as many as tell them apart."""
    for digits in range(4, 13):
        texts = [
            _rounded(each, digits) if isinstance(each, float) else str(each) for each in values
        ]
        if len(set(texts)) == len(set(values)):
            break
    return texts
