"""Training data, bound to the network once and run many times."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.cpds.terms import Fixed
from dbnkit.learning.shelf import Shelf
from dbnkit.learning.steps import Statistics, accumulate, collect, learners
from dbnkit.learning.tally import Tally
from dbnkit.network.values import Columns
from dbnkit.runtime.backends import FIT
from dbnkit.runtime.batch import Batch
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.queries import require_possible
from dbnkit.shards import lengths_of

# The part of the memory limit that is left to the libraries and to the shard being worked on.
RESERVE = 3 * 2**29


class Corpus:
    """Sequences in this process. Every result is a sum over them, so corpora can be combined.

    They are bound when statistics are first asked for. By then, the CPDs must have adapted to
    their scale.
    """

    def __init__(self, engine: Engine, sequences: Sequence[Columns], ids: list[str]) -> None:
        self.engine, self.sequences, self.ids = engine, sequences, ids
        self._settled: set[CPD] = set()

    @cached_property
    def batches(self) -> Shelf:
        engine = self.engine
        one_shard = sum(lengths_of(self.sequences)) <= engine.shard_steps
        shelf = Shelf(None if one_shard else max(engine.memory_limit - RESERVE, 0))
        for batch in engine.batches(self.sequences, FIT, reused=True):
            shelf.add(batch)
            del batch  # or it would still be held while the next is bound
        return shelf

    def tally(self) -> Tally:
        return reduce(add, (Tally.of(self.engine.net, sequence) for sequence in self.sequences))

    def checksum(self) -> int:
        """A number that tells these sequences, under these ids, from others. Checkpoints hold
        it, so it must never change."""
        total = 0
        for id_, sequence in zip(self.ids, self.sequences, strict=True):
            code = zlib.crc32(id_.encode(errors="backslashreplace"))
            for column in sequence.values():
                code = zlib.crc32(np.ascontiguousarray(column).data, code)
            total += code
        return total

    def observed_statistics(self) -> Statistics:
        """The statistics of the CPDs that one M-step fits for good, as they see nothing latent.

        One that does see something latent in these sequences has None.
        """
        cpds = {c for c in learners(self.engine.net) if c._settles and not c.unsolved()}
        total: Statistics = {}
        with parameters_fixed():
            for batch in self.batches:
                chunks = [chunk for segment in batch.segments for chunk in segment.chunks]
                constants = {t: c.rows.count for c in chunks for t in c.constants.values()}
                for term in batch.terms():
                    if term.cpd is None or term.cpd not in cpds:
                        continue
                    if term in constants and term.complete:
                        certain = term.cpd.centre.new_ones(constants[term])
                        accumulate(total, term.cpd, term.statistics(certain))
                    else:
                        total[term.cpd] = None
                        cpds.remove(term.cpd)
        return total

    def expect(self, wanted: list[CPD], settled: Sequence[CPD] = ()) -> tuple[float, Statistics]:
        """The E-step: the log-likelihood, and the expected statistics of the wanted CPDs.

        The `settled` CPDs will not change again, so their terms are computed only once.
        """
        log_likelihood = 0.0
        total: Statistics = {}
        with parameters_fixed():
            if not self._settled.issuperset(settled):
                self._settled.update(settled)
                self.batches.edit(self._settle)
            for batch in self.batches:
                inference = Inference(batch, self.engine.sum)
                require_possible(self.engine, inference, self.ids)
                log_likelihood += float(inference.log_likelihood.sum())
                collect(inference, wanted, total)
        return log_likelihood, total

    def _settle(self, batch: Batch) -> None:
        for group in batch.groups():
            for table, term in group.items():
                if term.cpd in self._settled:
                    group[table] = Fixed(term.evaluate())
