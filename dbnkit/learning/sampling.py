"""The data on which starting values are sought."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
import torch

from dbnkit.learning.training_set import TrainingSet
from dbnkit.network import randomness
from dbnkit.network.observations import has_labels, length
from dbnkit.network.soft import Likelihoods
from dbnkit.network.values import MISSING, Columns, has_gaps
from dbnkit.network.variables import Variable
from dbnkit.runtime.queries import log_likelihood
from dbnkit.shards import Lazy, lengths_of

SAMPLE_STEPS = 20_000


def sample_of(whole: TrainingSet, labelled: Sequence[int], ordered: bool) -> TrainingSet:
    """About `SAMPLE_STEPS` steps, drawn at random.

    Labels decide which state is which, so up to half come from the `labelled` sequences. A long
    sequence is cut into pieces, unless the states are `ordered` in time.
    """
    lengths = lengths_of(whole.sequences)
    if sum(lengths) <= SAMPLE_STEPS:
        lazy = isinstance(whole.sequences, Lazy)  # whose order would depend on the shards
        return _like(whole, [*whole.sequences], range(len(lengths))) if lazy else whole
    most = max(lengths) if ordered else SAMPLE_STEPS // 10
    places = [(i, start) for i, end in enumerate(lengths) for start in range(0, end, most)]
    places = [places[index] for index in randomness.permutation(len(places)).tolist()]
    pieces: dict[tuple[int, int], Columns] = {}
    for first in (True, False):
        for i, start in places:
            if (i, start) in pieces or (first and i not in labelled):
                continue
            piece = {v: x[start : start + most].copy() for v, x in whole.sequences[i].items()}
            # The network may rule out that a sequence starts as a later piece does.
            if (not first or has_labels(piece)) and (not start or _is_possible(whole, piece)):
                pieces[i, start] = piece
            if sum(map(length, pieces.values())) >= SAMPLE_STEPS / (1 + first):
                break
    return _like(whole, [*pieces.values()], [i for i, _ in pieces])


def without_gaps(sample: TrainingSet, variables: Collection[Variable]) -> TrainingSet:
    """The sample with a value at every step for those of the `variables` that are discrete.

    A gap takes the likeliest state of any soft evidence. Others take a value from elsewhere in
    their sequence, or the nearest one before, whichever the network allows.
    """

    def filled(sequence: Columns) -> Columns:
        gappy = [v for v in variables if has_gaps(v, sequence[v])]
        for nearest in (False, True) if gappy else ():
            trial = sequence | {v: _fill(v, sequence, nearest) for v in gappy}
            for variable in gappy:
                trial.pop(Likelihoods(variable), None)
            if (nearest or not held.intersection(gappy)) and _is_possible(sample, trial):
                return trial
        return sequence

    held = {cpd.child for cpd in sample.engine.net if cpd.until}
    sequences = list(map(filled, sample.sequences))
    same = all(new is old for new, old in zip(sequences, sample.sequences, strict=True))
    return sample if same else _like(sample, sequences, range(len(sequences)))


def _fill(variable: Variable, sequence: Columns, nearest: bool) -> np.ndarray:
    values = sequence[variable]
    if (soft := sequence.get(Likelihoods(variable))) is not None:
        values = np.where(soft.max(1) > soft.min(1), soft.argmax(1), values)
    if not len(seen := np.flatnonzero(values != MISSING)):
        return values
    before = (seen.searchsorted(np.arange(len(values)), "right") - 1).clip(0)
    source = before if nearest else randomness.integers(len(seen), len(values)).numpy()
    return np.where(values == MISSING, values[seen[source]], values)


@torch.no_grad()
def _is_possible(data: TrainingSet, sequence: Columns) -> bool:
    return math.isfinite(log_likelihood(data.engine, [sequence]))


def _like(data: TrainingSet, sequences: list[Columns], origins: Sequence[int]) -> TrainingSet:
    ids = [data.ids[i] for i in origins]
    return TrainingSet(data.engine, sequences, ids, data.weights[list(origins)])
