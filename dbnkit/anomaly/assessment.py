"""What a detector found, and the tables that are made of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dbnkit.anomaly.events import Event

if TYPE_CHECKING:
    import pandas as pd

_EVENT_COLUMNS = (
    *("id", "start", "end", "peak", "score", "kind"),
    *("channel", "observed", "expected", "channels"),
    *("start_time", "end_time", "sentence"),
)


@dataclass(frozen=True, repr=False)
class Assessment:
    """Anomaly scores, in the order of the data. Higher is more anomalous.

    Attributes:
        ids: The N sequences' ids.
        scores: `[N]`.
        steps: `[T_i]` for each sequence, or None if the method scores only whole sequences.
        times: `[T_i]` for each sequence: seconds since its start, or step numbers.
        columns: Further `[N]` figures that the method gives, by name.
        threshold: The score above which a sequence is flagged, or None if the method sets none.
        events: What happened in the flagged sequences, highest score first, if the method can say.
        caveats: Sentences on why the flags may mislead. Each was also given as a warning.
    """

    ids: list[str]
    scores: np.ndarray
    steps: list[np.ndarray] | None
    times: list[np.ndarray]
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    threshold: float | None = None
    events: list[Event] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        top = self.ids[int(np.argmax(self.scores))]
        return f"Assessment({len(self.ids):,} sequences; the most anomalous is {top!r})"

    @property
    def flagged(self) -> np.ndarray:
        """`[N]`: whether each score is above the threshold. Without one, none is."""
        return self.scores > (np.inf if self.threshold is None else self.threshold)

    def ranking(self) -> pd.DataFrame:
        """One row for each sequence, most anomalous first: `rank`, `id`, `score`, `steps`, and
        the `peak_step` and `peak_time` at which the per-step score is highest. With a
        threshold, also whether it is `flagged`."""
        import pandas as pd

        table = pd.DataFrame({"id": self.ids, "score": self.scores, **self.columns})
        table["steps"] = [len(times) for times in self.times]
        if self.steps is not None:
            # The first step has no past to be judged by.
            peaks = [int(each[1:].argmax()) + 1 if len(each) > 1 else 0 for each in self.steps]
            table["peak_step"] = peaks
            table["peak_time"] = [
                times[peak] for times, peak in zip(self.times, peaks, strict=True)
            ]
        if self.threshold is not None:
            table["flagged"] = self.flagged
        table = table.sort_values(["score", "id"], ascending=[False, True], ignore_index=True)
        table.insert(0, "rank", table.index + 1)
        return table

    def event_table(self) -> pd.DataFrame:
        """One row for each event. `channel`, `observed` and `expected` are those of the most
        responsible channel, and `channels` lists them all."""
        import pandas as pd

        times = dict(zip(self.ids, self.times, strict=True))
        rows = [
            (
                *(e.id, e.start, e.end, e.peak, e.score, e.kind),
                *(e.channels[0], e.observed[0], e.expected[0], ";".join(e.channels)),
                *(times[e.id][e.start], times[e.id][e.end - 1], e.sentence),
            )
            for e in self.events
        ]
        return pd.DataFrame(rows, columns=_EVENT_COLUMNS)

    def to_frame(self) -> pd.DataFrame:
        """One row for each step: `id`, `step`, `score` (NaN if steps have none) and `time`."""
        import pandas as pd

        lengths = [len(times) for times in self.times]
        return pd.DataFrame(
            {
                "id": pd.Series(self.ids, dtype="str").repeat(lengths).reset_index(drop=True),
                "step": np.concatenate([np.arange(length) for length in lengths]),
                "score": np.nan if self.steps is None else np.concatenate(self.steps),
                "time": np.concatenate(self.times),
            }
        )
