"""Training data, bound to the network once and run many times."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from operator import add

import numpy as np
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.cpds.potentials import Fixed
from dbnkit.learning.batch_cache import BatchCache
from dbnkit.learning.em import Statistics, accumulate, e_step, learners
from dbnkit.learning.running_moments import RunningMoments
from dbnkit.network.values import Columns
from dbnkit.runtime.backends import FIT, Job
from dbnkit.runtime.batch import Batch
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.queries import require_possible
from dbnkit.shards import lengths_of

# The part of the memory limit that is left to the libraries and to the shard being worked on.
RESERVE = 3 * 2**29


class TrainingSet:
    """Sequences in this process. Every result is a sum over them, so training sets can be combined.

    They are bound when statistics are first asked for. By then, the CPDs must have adapted to
    their scale. A sequence with a weight of 3 counts as three copies.
    """

    def __init__(
        self,
        engine: Engine,
        sequences: Sequence[Columns],
        ids: list[str],
        weights: np.ndarray | None = None,
    ) -> None:
        self.engine, self.sequences, self.ids, self.job = engine, sequences, ids, FIT
        self.weights = np.ones(len(ids)) if weights is None else weights
        self.steps = float(self.weights @ lengths_of(sequences))
        self._weighted = bool((self.weights != 1).any())
        self._fixed: set[CPD] = set()

    @cached_property
    def batches(self) -> BatchCache:
        engine = self.engine
        one_shard = sum(lengths_of(self.sequences)) <= engine.shard_steps
        cache = BatchCache(None if one_shard else max(engine.memory_limit - RESERVE, 0))
        for batch in engine.batches(self.sequences, self.job, reused=True, bare=True):
            cache.add(batch)
            del batch  # or it would still be held while the next is bound
        return cache

    def rebind(self, job: Job) -> None:
        """Choose the back end anew, for another job."""
        if job != self.job:
            self.job = job
            vars(self).pop("batches", None)
            fixed, self._fixed = self._fixed, set()
            self.fix(list(fixed))

    def moments(self) -> RunningMoments:
        each = partial(RunningMoments.of, self.engine.net)
        return reduce(add, map(each, self.sequences, self.weights))

    def checksum(self) -> int:
        """A number that tells these sequences, under these ids, from others. Checkpoints hold
        it, so it must never change."""
        total = 0
        for id_, sequence, weight in zip(self.ids, self.sequences, self.weights, strict=True):
            code = zlib.crc32(id_.encode(errors="backslashreplace"))
            code = code if weight == 1 else zlib.crc32(weight.tobytes(), code)
            for column in sequence.values():
                code = zlib.crc32(np.ascontiguousarray(column).data, code)
            total += code
        return total

    def observed_statistics(self) -> Statistics:
        """The statistics of the CPDs that one M-step fits for good, as they see nothing latent.

        One that does see something latent in these sequences has None.
        """
        cpds = {c for c in learners(self.engine.net) if c._closed_form and not c.unsolved()}
        total: Statistics = {}
        with parameters_fixed():
            for batch in self.batches:
                chunks = [chunk for segment in batch.segments for chunk in segment.chunks]
                constants = {t: c.owner for c in chunks for t in c.constants.values()}
                weights = batch.tensor(self.weights[batch.positions])
                for potential in batch.potentials():
                    if potential.cpd is None or potential.cpd not in cpds:
                        continue
                    if potential in constants and potential.complete:
                        certain = weights[constants[potential]]
                        accumulate(total, potential.cpd, potential.statistics(certain))
                    else:
                        total[potential.cpd] = None
                        cpds.remove(potential.cpd)
        return total

    def fix(self, cpds: list[CPD]) -> None:
        """Promise that these CPDs will not change again, so that their tables can be kept."""
        if not self._fixed.issuperset(cpds):
            self._fixed.update(cpds)
            with parameters_fixed():
                self.batches.edit(self._keep_tables)

    @parameters_fixed()
    def expect(self, wanted: list[CPD]) -> tuple[float, Statistics]:
        """The log-likelihood, and the expected statistics of the wanted CPDs."""
        summed = 0.0
        total: Statistics = {}
        for batch in self.batches:
            inference = Inference(batch, self.engine.sum)
            require_possible(self.engine, inference, self.ids)
            summed += float(self.collect(inference, wanted, total))
        return summed, total

    def collect(self, inference: Inference, wanted: list[CPD], total: Statistics) -> Tensor:
        """`e_step` under the sequences' weights. Returns the batch's log-likelihood."""
        if not self._weighted:
            e_step(inference, wanted, total)
            return inference.log_likelihood.sum()
        weights = inference.batch.tensor(self.weights[inference.batch.positions])
        e_step(inference, wanted, total, weights.to(self.engine.dtype))
        return inference.log_likelihood @ weights

    def _keep_tables(self, batch: Batch) -> None:
        for group in batch.groups():
            for table, potential in group.items():
                if potential.cpd in self._fixed:
                    group[table] = Fixed(potential.evaluate())
