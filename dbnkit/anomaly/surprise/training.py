"""Fit the views, calibrate on data that no network has seen, and refit without the worst of them.

A network flatters its own training data: every change of state there is one that it has seen. So
each part of the fleet is read by copies that were refitted to the other parts.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbnkit.anomaly.pauses import PAUSED, SILENT, between_pauses, part
from dbnkit.anomaly.surprise import roles, signals, views
from dbnkit.anomaly.surprise.calibration import FEWEST_BLOCKS, KEPT, Block, calibrate, cut
from dbnkit.anomaly.surprise.conditional_gaussian import ConditionalGaussian
from dbnkit.anomaly.surprise.families import TOGGLES, Signals
from dbnkit.anomaly.surprise.names import Names
from dbnkit.anomaly.surprise.readings import Screen
from dbnkit.anomaly.surprise.recurrence import Calibration
from dbnkit.anomaly.surprise.signals import Reference
from dbnkit.anomaly.surprise.switch_chains import SWITCHES, Codebook, SwitchChains
from dbnkit.anomaly.surprise.views import View
from dbnkit.errors import DbnkitWarning
from dbnkit.learning import fitting
from dbnkit.model import Model
from dbnkit.network.randomness import seeded
from dbnkit.network.values import Columns
from dbnkit.network.variables import Variable
from dbnkit.shards import Lazy, lengths_of

FOLDS = 4
# Iterations of EM for a fold's copy, and for the model itself once blocks are set aside.
FOLD_ITERATIONS, FINAL_ITERATIONS = 2, 10
# The same for a view, whose many states need only be near their places.
VIEW_ITERATIONS = 1, 5
# Calibration holds at most about this many values of the signals.
SAMPLE_VALUES = 2**26
# Views and screens learn from about this many steps at most.
SAMPLE_STEPS = 2**16


@dataclass
class Trainer:
    """Fits all that stands beside a `model` which is fitted already. That may be refitted too.

    Attributes:
        views: Not yet fitted. If they are `optional`, those that explain little are left out.
    """

    model: Model
    views: Mapping[str, Model]
    optional: bool
    faults: Mapping[str, Model]
    codebook: Codebook | None
    names: Names
    max_iter: int
    seed: int | None

    def train(self, fleet: list[Columns]) -> tuple[Reference, Calibration]:
        blocks, span = cut(lengths_of(fleet))
        everything = _pieces(fleet, blocks)
        self._choose_views(_sample(everything))
        width = sum(roles.families(self.model.net, self.codebook).values())
        width *= 1 + len(self.views) // 2
        folds = _folds(blocks, SAMPLE_VALUES // width, np.random.default_rng(self.seed))
        sample = [block for block, fold in zip(blocks, folds, strict=True) if fold >= 0]
        wandering = {v: _wandering(everything, v) for v in roles.measured(self.model.net)}
        normal = np.ones(len(blocks), bool)

        def pieces(chosen: np.ndarray) -> Lazy[Columns]:
            return _pieces(fleet, (blocks[i] for i in np.flatnonzero(chosen)))

        def cross_calibrate() -> tuple[Calibration, np.ndarray]:
            # All the fitting comes first, since that and the signals each take much memory.
            used, found = np.unique(folds[folds >= 0]), dict[int, Signals]()
            twins = [self._twin(pieces(normal & (folds != f)) or pieces(normal)) for f in used]
            for fold, twin in zip(used, twins, strict=True):
                _read(twin, fleet, [blocks[i] for i in np.flatnonzero(folds == fold)], found)
            return calibrate(found, sample, span, wandering)

        calibration, normal[folds >= 0] = cross_calibrate()
        if len(sample) < len(blocks):
            # The few blocks found would not move the model. A view learns from so few that one
            # anomaly can win a state of its own, so it gets only blocks that were found normal.
            vetted = _sample(pieces(normal & (folds >= 0)))
            self._fit_views(vetted, VIEW_ITERATIONS[0])
            return self._reference(pieces(normal), vetted), calibration
        if not normal.all():
            self._refit(pieces(normal), FINAL_ITERATIONS, VIEW_ITERATIONS[0])
            calibration, _ = cross_calibrate()
        return self._reference(pieces(normal), _sample(pieces(normal))), calibration

    def _twin(self, fleet: Lazy[Columns]) -> Reference:
        """A copy of everything, refitted to a part of the fleet."""
        twin = replace(self, model=copy.deepcopy(self.model), views=copy.deepcopy(self.views))
        twin._refit(fleet, FOLD_ITERATIONS, VIEW_ITERATIONS[0])
        return twin._reference(fleet, _sample(fleet))

    def _reference(self, fleet: Lazy[Columns], sample: list[Columns]) -> Reference:
        """Learn the rest from the sequences to which the model, and the views, were fitted."""
        net, codebook = self.model.net, self.codebook
        context, screens, chains = roles.context_of(net), {}, None
        gaussians = {v: ConditionalGaussian.fit(fleet, v, context) for v in roles.measured(net)}
        for v in roles.regressed(net):
            noise = np.sqrt(net[v].as_arrays()[2].min(0))
            values = [each[v] for each in sample]
            screens[v] = Screen.fit(gaussians[v], values, noise, self.names.zero(v))
        if codebook and TOGGLES in roles.families(net, codebook):
            chains = SwitchChains.fit([each[SWITCHES] for each in fleet], codebook.owners)
        around = {k: View.around(m, sample, self._viewed, codebook) for k, m in self.views.items()}
        steadfast = (
            np.vstack([each[SILENT] for each in sample]).mean(0) < 0.25 if codebook else None
        )
        parts = gaussians, screens, codebook, chains, around, self.faults, steadfast
        return Reference(self.model, *parts)

    @property
    def _viewed(self) -> Variable:
        variable = roles.viewed(self.model.net)
        assert variable is not None
        return variable

    def _refit(self, pieces: Lazy[Columns], iterations: int, view_iterations: int) -> None:
        self._fit(self.model, between_pauses(pieces, PAUSED)[0].map(signals.modelled), iterations)
        self._fit_views(_sample(pieces), view_iterations)

    def _fit_views(self, sample: list[Columns], iterations: int) -> None:
        for view in self.views.values():
            own = views.sensors_of(view.net)
            self._fit(view, [{own: sequence[self._viewed]} for sequence in sample], iterations)

    def _fit(self, model: Model, pieces: Sequence[Columns], iterations: int) -> None:
        if ids := [f"piece {i}" for i in range(len(pieces))]:
            with warnings.catch_warnings(), seeded(self.seed, model.net):
                warnings.simplefilter("ignore", DbnkitWarning)  # the first fit has given them
                most = min(self.max_iter, iterations)
                fitting.fit(model.engine, pieces, ids, most, 1e-4, 1, False)

    def _choose_views(self, sample: list[Columns]) -> None:
        self._fit_views(sample, VIEW_ITERATIONS[1])
        self.views = {
            name: view
            for name, view in self.views.items()
            if not self.optional or views.is_telling(view, sample, self._viewed)
        }


def _wandering(fleet: Lazy[Columns], variable: Variable) -> np.ndarray:
    """`[D]`: the channels that move so slowly that training cannot have seen their range. They are
    still much as they were after a block's worth of the whole fleet's steps."""
    lag = max(sum(fleet.lengths) // FEWEST_BLOCKS, 1)
    if np.median(fleet.lengths) < 2 * lag:
        return np.zeros(variable.size, bool)
    values = [np.ma.masked_invalid(sequence[variable]) for sequence in fleet]
    moves = np.ma.vstack([each[lag:] - each[:-lag] for each in values])
    return np.ma.filled((moves**2).mean(0) < 0.8 * np.ma.vstack(values).var(0), False)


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


def _sample(pieces: Lazy[Columns]) -> list[Columns]:
    """Evenly spaced ones, in memory."""
    return list(pieces[:: 1 + sum(pieces.lengths) // SAMPLE_STEPS])


def _read(
    reference: Reference, fleet: list[Columns], blocks: list[Block], into: dict[int, Signals]
) -> None:
    """Put the signals of some blocks in their places. Each is read with all its past."""
    starts = {block.sequence: block.start for block in reversed(blocks)}
    sequences = list(starts)
    for position, steps in reference.read([fleet[i] for i in sequences]):
        sequence, start = sequences[position], starts[sequences[position]]
        # Folds come in order of time, so a later one overwrites the steps that are its own.
        own = into.setdefault(
            sequence, {f: steps.signals[f].astype(KEPT) for f in reference.families}
        )
        for family, signal in own.items():
            signal[:, start:] = steps.signals[family][:, start:]
