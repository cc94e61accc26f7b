"""Pauses: stretches in which a recording says nothing of its switches.

The encoder carries the last mode through a gap, which a model would take for one long run. So a
pause is cut out, and what follows it is a new sequence. Summing over the mode would be exact,
but costs the modes times the length of the run at every step.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dbnkit.data import Sequences
from dbnkit.data.sequences import as_numpy
from dbnkit.network.variables import Discrete
from dbnkit.shards import Lazy

# The key under which a sequence carries its `[T]` mask of paused steps. No network has it.
PAUSED = Discrete("in a pause", 2)
# That of its `[T, switches]` mask of each switch's own pauses.
SILENT = Discrete("silent switches", 2)
# A gap is a pause once it has lasted more than this many steps.
BRIEF = 5


def silent(values: Mapping[str, Any], channels: Iterable[str]) -> np.ndarray:
    """Where all the channels are missing."""
    columns = (as_numpy(values[name]) for name in channels)
    return np.all(
        [(c != c) | (c.dtype == object and np.equal(c, np.array(None))) for c in columns], 0
    )


def paused(recording: Mapping[str, Any], channels: Iterable[str]) -> np.ndarray:
    """`[T]`: the steps at which the channels have been silent for too long. It is causal."""
    gap = silent(recording, channels)
    steps = np.arange(len(gap))
    return steps - np.maximum.accumulate(np.where(gap, -1, steps)) > BRIEF


def stretches(mask: np.ndarray) -> list[slice]:
    """The runs of steps between pauses."""
    edges = np.flatnonzero(np.diff(np.r_[True, mask, True])).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def restarts(mask: np.ndarray) -> list[slice]:
    """All the steps, cut where a pause ends."""
    edges = [0, *(1 + np.flatnonzero(mask[:-1] & ~mask[1:])).tolist(), len(mask)]
    return [slice(*pair) for pair in pairwise(edges)]


def part(sequence: Mapping[Any, Any], steps: slice) -> dict[Any, Any]:
    return {key: values[steps] for key, values in sequence.items()}


def between_pauses(sequences: Sequence[Any], key: Any) -> tuple[Any, list[tuple[int, slice]]]:
    """The stretches of sequences whose masks are under `key`, and the place of each."""
    places, cut = [], False
    for position, sequence in enumerate(sequences):
        mask = sequence.get(key, np.zeros(len(next(iter(sequence.values()))), bool))
        places += [(position, steps) for steps in stretches(mask)]
        cut |= mask.any()
    if not cut:
        return sequences, places
    lengths = [steps.stop - steps.start for _, steps in places]
    return Lazy(partial(_stretch, sequences), places, lengths), places


def without_pauses(data: Sequences) -> tuple[Sequences, list[tuple[int, slice]]]:
    found, places = between_pauses(data._sequences, PAUSED.name)
    return Sequences(found, [data.ids[position] for position, _ in places]), places


def _stretch(sequences: Sequence[Any], place: tuple[int, slice]) -> dict[Any, Any]:
    return part(sequences[place[0]], place[1])
