"""Training data, bound to the network once and run many times."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import torch

from dbnkit.cpds.base import CPD, Summary
from dbnkit.cpds.terms import Fixed
from dbnkit.errors import DbnkitWarning
from dbnkit.learning.steps import Statistics, accumulate, collect, learners, parameters_fixed
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import length, runs_end
from dbnkit.network.values import Columns
from dbnkit.network.variables import Continuous, Counter, Variable, state_values
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.queries import require_possible
from dbnkit.runtime.sweep import Sweep


class Corpus:
    """Sequences in memory. The CPDs must have adapted to their scale before this is made."""

    def __init__(self, engine: Engine, sequences: list[Columns], ids: list[str]) -> None:
        self.engine, self.ids = engine, ids
        self.batches = list(engine.batches(sequences, reused=True))

    def observed_statistics(self) -> Statistics:
        """The statistics of the CPDs that one M-step fits for good, as they see nothing latent."""
        chunks = [c for batch in self.batches for span in batch.spans for c in span.chunks]
        constants = {term for chunk in chunks for term in chunk.constants.values()}
        terms = [term for b in self.batches for group in b.groups() for term in group.values()]
        open_ended = {term.cpd for term in terms if term not in constants or not term.complete}
        cpds = {
            c for c in learners(self.engine.net) if c._settles and not c.unsolved()
        } - open_ended
        total: Statistics = {}
        with parameters_fixed(self.engine.net):
            for chunk in chunks:
                for term in chunk.constants.values():
                    if term.cpd is not None and term.cpd in cpds:
                        certain = term.cpd.centre.new_ones(chunk.rows.count)
                        accumulate(total, term.cpd, term.statistics(certain))
        return total

    def settle(self, cpds: set[CPD]) -> None:
        """Replace the terms of CPDs that will not change again with their values."""
        with parameters_fixed(self.engine.net):
            for group in (group for batch in self.batches for group in batch.groups()):
                for table, term in group.items():
                    if term.cpd in cpds:
                        group[table] = Fixed(term.evaluate())

    def expect(self, wanted: list[CPD]) -> tuple[float, Statistics]:
        """The E-step: the log-likelihood, and the expected statistics of the wanted CPDs."""
        log_likelihood = 0.0
        total: Statistics = {}
        with parameters_fixed(self.engine.net):
            for batch in self.batches:
                sweep = Sweep(batch, self.engine.sum)
                require_possible(self.engine, sweep, self.ids)
                log_likelihood += float(sweep.total.sum())
                collect(sweep, wanted, total)
        return log_likelihood, total


@dataclass
class _Moments:
    """Each channel's count, mean and sum of squared deviations, joined without cancellation."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> _Moments:
        seen = ~np.isnan(values)
        count = seen.sum(0)
        mean = np.where(seen, values, 0).sum(0) / np.maximum(count, 1)
        return cls(count, mean, np.square(np.where(seen, values - mean, 0)).sum(0))

    def __add__(self, other: _Moments) -> _Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return _Moments(count, self.mean + gap * share, squares)


def summarise(net: DBN, sequences: list[Columns], device: torch.device) -> Summary:
    """The scale of the data. A channel that never varies takes its magnitude for a scale."""
    summary, steps = Summary({}, {}, {}), sum(map(length, sequences))
    for variable in net.variables.values():
        if isinstance(variable, Continuous):
            first, *others = (_Moments.of(sequence[variable]) for sequence in sequences)
            moments = sum(others, first)
            deviation = np.sqrt(moments.squares / np.maximum(moments.count, 1))
            constant = deviation <= 1e-13 * np.abs(moments.mean)
            _warn_of(variable, moments.count == 0)
            scale = np.where(constant, np.where(moments.mean, np.abs(moments.mean), 1.0), deviation)
            summary.centre[variable] = torch.from_numpy(moments.mean).to(device)
            summary.scale[variable] = torch.from_numpy(scale).to(device)
        elif isinstance(variable, Counter) and variable.hidden:
            summary.run_length[variable] = max(1.5, variable.size / 4)
        elif isinstance(variable, Counter):
            runs = sum(1 + runs_end(net, variable, sequence)[0].sum() for sequence in sequences)
            summary.run_length[variable] = float(steps / runs)
    return summary


def _warn_of(variable: Variable, empty: np.ndarray) -> None:
    if empty.any():
        channels = [state_values(variable)[index] for index in np.flatnonzero(empty)]
        message = f"In {variable.name!r}, the channels {channels} have no values. Leave them out."
        warnings.warn(message, DbnkitWarning, stacklevel=5)
