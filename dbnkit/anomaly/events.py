"""A stretch of a recording that a detector can account for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

_SENTENCES = {
    "switch": "{channel} was {observed} where {expected} was expected",
    "spike": "{channel} jumped to {observed} where {expected} was expected",
    "shift": "{channel} averaged {observed} where {expected} was expected",
    "dynamics": "{channel} moved in an unusual way, and read {observed} where {expected} was expected",
}


@dataclass(frozen=True)
class Event:
    """What happened in steps `start:end` of the sequence `id`.

    Attributes:
        peak: The step with the highest score.
        score: That score.
        kind: What mainly gave it away: "switch", "spike", "shift" or "dynamics".
        channels: The sensors and switches responsible, the most responsible first.
        observed, expected: For each of them, a number in the recorder's units or a switch's state.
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

    @property
    def sentence(self) -> str:
        """The event in plain English."""
        first, *others = self.channels
        last = self.end - 1
        when = f"At step {last}" if last == self.start else f"From step {self.start} to {last}"
        what = _SENTENCES[self.kind].format(
            channel=first, observed=_shown(self.observed[0]), expected=_shown(self.expected[0])
        )
        return f"{when}, {what}." + (f" Also involved: {', '.join(others)}." if others else "")


def _shown(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)
