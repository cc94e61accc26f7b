"""Calibrate on data that the model has not seen, and refit it without the worst of them.

A model flatters its own training data: every change of state there is one that it has seen. So
each part of the fleet is read by a copy that was refitted to the other parts.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable

import numpy as np

from dbnkit.anomaly.pauses import PAUSED, between_pauses, part
from dbnkit.anomaly.surprise.calibration import Block, calibrate, cut
from dbnkit.anomaly.surprise.recurrence import Calibration
from dbnkit.anomaly.surprise.signals import Reference, Signals, families, modelled
from dbnkit.anomaly.surprise.switch_chains import Codebook
from dbnkit.errors import DbnkitWarning
from dbnkit.learning import fitting
from dbnkit.model import Model
from dbnkit.network.randomness import seeded
from dbnkit.network.values import Columns
from dbnkit.shards import Lazy, lengths_of

FOLDS = 4
# Iterations of EM for a fold's copy, and for the model itself once blocks are set aside.
FOLD_ITERATIONS, FINAL_ITERATIONS = 2, 10
# Calibration holds at most about this many values of the signals.
SAMPLE_VALUES = 2**26


def train(
    model: Model, fleet: list[Columns], codebook: Codebook | None, max_iter: int, seed: int | None
) -> tuple[Reference, Calibration]:
    """Calibrate a model that is fitted to `fleet`. It may be refitted, in place."""
    blocks, span = cut(lengths_of(fleet))
    width = sum(families(model.net, codebook).values())
    folds = _folds(blocks, SAMPLE_VALUES // width, np.random.default_rng(seed))
    sample = [block for block, fold in zip(blocks, folds, strict=True) if fold >= 0]
    normal = np.ones(len(blocks), bool)

    def pieces(chosen: np.ndarray) -> Lazy[Columns]:
        return _pieces(fleet, (blocks[i] for i in np.flatnonzero(chosen)))

    def cross_calibrate() -> tuple[Calibration, np.ndarray]:
        signals: dict[int, Signals] = {}
        for fold in np.unique(folds[folds >= 0]):
            others = pieces(normal & (folds != fold)) or pieces(normal)
            twin = _refit(copy.deepcopy(model), others, min(max_iter, FOLD_ITERATIONS), seed)
            held_out = [blocks[i] for i in np.flatnonzero(folds == fold)]
            _read(Reference.around(twin, others, codebook), fleet, held_out, signals)
        return calibrate(signals, sample, span)

    calibration, usual = cross_calibrate()
    # In a fleet too large to be read whole, the few blocks found would change nothing.
    if len(sample) == len(blocks) and not usual.all():
        normal = usual
        _refit(model, pieces(normal), min(max_iter, FINAL_ITERATIONS), seed)
        calibration, _ = cross_calibrate()
    return Reference.around(model, pieces(normal), codebook), calibration


def _folds(blocks: list[Block], most_steps: int, rng: np.random.Generator) -> np.ndarray:
    """`[blocks]`: the fold in which each is held out, or -1 if it is not in the sample.

    Sequences stay whole if there are enough of them. A large fleet needs only some of its folds.
    """
    owner = np.array([block.sequence for block in blocks])
    if owner[-1] < 2:
        return np.arange(len(blocks)) * FOLDS // len(blocks)
    order = rng.permutation(owner[-1] + 1)
    steps = np.bincount(owner, [block.end - block.start for block in blocks])[order]
    folds = np.arange(len(order)) * FOLDS // len(order)
    folds[steps.cumsum() - steps > most_steps] = -1
    return folds[np.argsort(order)][owner]


def _pieces(fleet: list[Columns], blocks: Iterable[Block]) -> Lazy[Columns]:
    """The data of some blocks, with neighbours joined."""
    joined: list[Block] = []
    for block in blocks:
        if joined and (joined[-1].sequence, joined[-1].end) == (block.sequence, block.start):
            block = block._replace(start=joined.pop().start)
        joined.append(block)

    def piece(block: Block) -> Columns:
        return part(fleet[block.sequence], slice(block.start, block.end))

    return Lazy(piece, joined, [block.end - block.start for block in joined])


def _refit(model: Model, pieces: Lazy[Columns], iterations: int, seed: int | None) -> Model:
    pieces = between_pauses(pieces, PAUSED)[0]
    ids = [f"piece {i}" for i in range(len(pieces))]
    if not ids:
        return model
    with warnings.catch_warnings(), seeded(seed, model.net):
        warnings.simplefilter("ignore", DbnkitWarning)  # the first fit has given them
        fitting.fit(model.engine, pieces.map(modelled), ids, iterations, 1e-4, 1, False)
    return model


def _read(
    reference: Reference, fleet: list[Columns], blocks: list[Block], into: dict[int, Signals]
) -> None:
    """Put the signals of some blocks in their places. Each is read with all its past."""
    starts = {block.sequence: block.start for block in reversed(blocks)}
    sequences = list(starts)
    for position, steps in reference.read([fleet[i] for i in sequences]):
        sequence = sequences[position]
        # Folds come in order of time, so a later one overwrites the steps that are its own.
        for family, signal in into.setdefault(sequence, steps.signals).items():
            signal[:, starts[sequence] :] = steps.signals[family][:, starts[sequence] :]
