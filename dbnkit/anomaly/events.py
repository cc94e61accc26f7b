"""A stretch of a recording that a detector can account for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

_SENTENCES = {
    "switch": "{} went to {}, where {} was expected",
    "overdue": "{} stayed at {}, where a change to {} was due",
    "spike": "{} read {}, where {} was predicted",
    "drift": "{} kept to one side of its predictions: it averaged {}, and they {}",
    "level": "{} stood at {}, where the other channels suggest {}",
    "noise": "{} was unusually erratic: at worst it read {}, where {} was predicted",
    "steady": "{} was unusually steady: it averaged {}, and its predictions {}",
    "dynamics": "the sensors moved as in another phase: {} read {}, where {} was predicted",
    "unlikely": "{} was improbable under the model: it read {}, where {} was expected",
}


@dataclass(frozen=True)
class Event:
    """What happened in steps `start:end` of the sequence `id`.

    Attributes:
        peak: The one among them with the highest score.
        score: The highest score that they raised. A window may reach it some steps after them.
        kind: What mainly gave it away: "switch", "overdue", "spike", "drift", "level", "noise",
            "steady", "dynamics" or "unlikely".
        channels: The sensors and switches responsible, the most responsible first.
        observed, expected: For each of them, a number in the recorder's units or a switch's state.
            Both are None if no single value is to blame.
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
        what = _SENTENCES[self.kind].format(first, *_shown(self.observed[0], self.expected[0]))
        if self.observed[0] is None:
            what = f"{first} was improbable under the model"
        return f"{when}, {what}." + (f" Also involved: {', '.join(others)}." if others else "")


def _shown(*values: Any) -> list[str]:
    """Numbers to four digits, or to as many as tell them apart."""
    for digits in range(4, 13):
        texts = [
            f"{float(f'{value:.{digits}g}'):,.12g}" if isinstance(value, float) else str(value)
            for value in values
        ]
        if len(set(texts)) == len(set(values)):
            break
    return texts
