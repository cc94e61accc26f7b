"""A detector's encoding and scoring, one shard at a time, here or on a cluster."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dbnkit.anomaly.events import Event
from dbnkit.anomaly.methods import Method, Scores
from dbnkit.cluster import collect, share_out
from dbnkit.data import Sequences
from dbnkit.model import Model
from dbnkit.shards import Lazy, cut, shard_steps

if TYPE_CHECKING:
    from distributed import Client

Encode = Callable[[Sequences], Sequences]
Findings = tuple[Scores, list[Event]]

# An encoded copy of the data is kept if it is no larger than this many shards.
KEPT_SHARDS = 4


def encoded(encode: Encode, data: Sequences, memory_limit: int) -> Sequences:
    """`encode(data)`, made on demand if the data are on disk or too large to hold twice."""
    lengths = data.lengths
    small = sum(lengths) <= KEPT_SHARDS * _shard_steps(data, memory_limit)
    if small and not isinstance(data._sequences, Lazy):
        return encode(data)
    lazy = Lazy.over(data._sequences, lengths)
    return Sequences(lazy.map(partial(_encode_one, encode), data.ids), data.ids)


@dataclass
class Scoring:
    """All that it takes to score recordings, and to explain those above a `threshold`."""

    method: Method
    model: Model | None
    encode: Encode
    threshold: float | None
    memory_limit: int

    def run(self, data: Sequences, client: Client | None) -> Findings:
        if client is None or not len(data):
            return self._by_shard(data)
        return _joined(collect(client, share_out(client, data.lengths, partial(self._task, data))))

    def _task(self, data: Sequences, part: slice) -> Callable[[], Findings]:
        return partial(self._on_worker, Sequences(data._sequences[part], data.ids[part]))

    def _on_worker(self, data: Sequences) -> Findings:
        # Workers that are threads of one process would otherwise share the model.
        return copy.deepcopy(self)._by_shard(data)

    def _by_shard(self, data: Sequences) -> Findings:
        shards = cut(data.lengths, _shard_steps(data, self.memory_limit))
        return _joined([self._of(Sequences(iter(data._sequences[s]), data.ids[s])) for s in shards])

    def _of(self, shard: Sequences) -> Findings:
        values = self.method.extend(self.encode(shard), shard)
        found = self.method.score(self.model, values)
        if self.threshold is None or not (flagged := found.sequences > self.threshold).any():
            return found, []
        return found, self.method.events(values[flagged], shard[flagged], self.threshold)


def _joined(findings: list[Findings]) -> Findings:
    parts = [scores for scores, _ in findings]
    scores = Scores(
        np.concatenate([part.sequences for part in parts]),
        parts[0].steps and [each for part in parts for each in part.steps or ()],
        {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns},
        sum((part.oddities for part in parts), Counter()),
    )
    events = (event for _, found in findings for event in found)
    return scores, sorted(events, key=lambda event: (-event.score, event.id, event.start))


def _shard_steps(data: Sequences, memory_limit: int) -> int:
    arrays = data[0].values() if len(data) else ()
    return shard_steps(memory_limit, sum(int(np.prod(np.shape(each[:1]))) for each in arrays))


def _encode_one(encode: Encode, sequence: dict[str, Any], id_: str) -> dict[str, Any]:
    return encode(Sequences([sequence], [id_]))[0]
