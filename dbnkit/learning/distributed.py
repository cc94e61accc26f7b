"""A training set whose sequences are shared out among Dask workers.

Each worker holds an ordinary `TrainingSet`. A request carries all the parameters and depends on no
earlier one, so a training set that was lost with its worker can be made anew at any time.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

from dbnkit.cluster import share_out, visit
from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.learning.em import Statistics, accumulate, parts
from dbnkit.learning.running_moments import RunningMoments
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network.dbn import DBN
from dbnkit.runtime.engine import Engine
from dbnkit.shards import lengths_of

if TYPE_CHECKING:
    from distributed import Client


class DistributedTrainingSet:
    """Answers as a `TrainingSet` does, by adding up its workers' answers in the data's order."""

    def __init__(self, whole: TrainingSet, client: Client) -> None:
        self.engine, self._client = whole.engine, client
        self._fixed: list[CPD] = []
        self._residents = share_out(
            client,
            lengths_of(whole.sequences),
            lambda part: partial(
                _Resident,
                whole.engine,
                *(each[part] for each in (whole.sequences, whole.ids, whole.weights)),
            ),
        )

    def moments(self) -> RunningMoments:
        return reduce(add, self._ask("moments"))

    def checksum(self) -> int:
        return sum(self._ask("checksum"))

    def observed_statistics(self) -> Statistics:
        answers = self._ask("observed_statistics")
        latent = {cpd: None for each in answers for cpd, found in each.items() if found is None}
        return _total([{c: s for c, s in a.items() if c not in latent} for a in answers]) | latent

    def fix(self, cpds: list[CPD]) -> None:
        self._fixed = cpds

    def expect(self, wanted: list[CPD]) -> tuple[float, Statistics]:
        likelihoods, statistics = zip(*self._ask("expect", wanted), strict=True)
        return sum(likelihoods), _total(statistics)

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        net = self.engine.net
        request = _Request(method, _Parcel.of(net, (self._fixed, *arguments)), Snapshot(net))
        return [parcel.open(net) for parcel in visit(self._client, request.put_to, self._residents)]


class _Resident:
    """A worker's training set. Should Dask move it, only the recipe travels, not the caches."""

    def __init__(self, engine: Engine, *data: Any) -> None:
        # Workers that are threads of one process would otherwise share their parameters.
        self.training_set, self._data = TrainingSet(copy.deepcopy(engine), *data), data

    def __reduce__(self) -> tuple:
        return _Resident, (self.training_set.engine, *self._data)


@dataclass
class _Request:
    """A call of one of a training set's methods, under the given parameters."""

    method: str
    arguments: _Parcel
    parameters: Snapshot

    def put_to(self, resident: _Resident) -> _Parcel:
        training_set, net = resident.training_set, resident.training_set.engine.net
        self.parameters.restore(net)
        fixed, *arguments = self.arguments.open(net)
        training_set.fix(fixed)
        return _Parcel.of(net, getattr(training_set, self.method)(*arguments))


@dataclass(frozen=True)
class _Name:
    """A CPD, by its position in the network."""

    position: int


@dataclass
class _Parcel:
    """A value that refers to CPDs, on its way between two copies of one network."""

    content: Any

    @classmethod
    def of(cls, net: DBN, value: Any) -> _Parcel:
        return cls(_swapped(value, {cpd: _Name(i) for i, cpd in enumerate(parts(net))}))

    def open(self, net: DBN) -> Any:
        return _swapped(self.content, {_Name(i): cpd for i, cpd in enumerate(parts(net))})


def _swapped(value: Any, swaps: dict[Any, Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_swapped(item, swaps) for item in value)
    if isinstance(value, dict):
        return {swaps[key]: statistics for key, statistics in value.items()}
    return swaps[value] if isinstance(value, CPD | _Name) else value


def _total(answers: Sequence[Statistics]) -> Statistics:
    total: Statistics = {}
    for cpd, statistics in (item for answer in answers for item in answer.items()):
        accumulate(total, cpd, statistics)
    return total
