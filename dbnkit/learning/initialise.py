"""Starting values, taken from the data.

Each hidden variable whose states its children cannot yet tell apart gets a guess from clusters.
The guess stands in for those children's tables in one ordinary E-step, which reconciles it with
the network's holds, masks and labels. One M-step then sets the parameters that nobody chose.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.parameters.constrained import Constrained, Simplex
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.learning.clusters import Clusters
from dbnkit.learning.em import Statistics, e_step, m_step
from dbnkit.network import randomness
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import length
from dbnkit.network.values import Columns
from dbnkit.network.variables import Counter, Discrete, Variable
from dbnkit.runtime.backends import FIT
from dbnkit.runtime.batch import Batch, Values, cast
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.shards import lengths_of

SAMPLE_STEPS = 40_000
DOUBT = 0.02


def excerpt(sequences: Sequence[Columns], steps: int = SAMPLE_STEPS) -> list[Columns]:
    """About `steps` steps of the data, in pieces drawn at random."""
    lengths = lengths_of(sequences)
    if sum(lengths) <= steps:
        return list(sequences)
    most = steps // 20
    pieces = [(i, start) for i, end in enumerate(lengths) for start in range(0, end, most)]
    chosen: list[Columns] = []
    for index in randomness.permutation(len(pieces)).tolist():
        position, start = pieces[index]
        chosen.append({v: x[start : start + most].copy() for v, x in sequences[position].items()})
        if (steps := steps - length(chosen[-1])) <= 0:
            break
    return chosen


def initialise(engine: Engine, sample: list[Columns], cpds: list[CPD], attempt: int) -> None:
    """Start the `cpds`. The first attempt keeps every chosen value; later ones keep none."""
    net, afresh = engine.net, attempt > 0
    children: dict[Variable, list[CPD]] = {
        v: _observed_children(net, v) for v in net.hidden if isinstance(v, Discrete)
    }
    for cpd in cpds:
        if isinstance(cpd, Countdown) and afresh:
            cpd.start_near(float(cpd.typical * randomness.normal().mul(0.5).exp()), afresh=True)
        # Only chance can tell apart the states of a variable that no data hang on.
        silent = any(children.get(ref.variable) == [] for ref in cpd.given)
        for parameter in _declared([cpd], afresh):
            if (
                isinstance(parameter, Simplex)
                and not isinstance(cpd, Countdown)
                and (silent or afresh)
            ):
                noise = randomness.exponential(*parameter.shape)
                _blend(parameter, noise.to(parameter.raw) if silent else 1.0, share=1.0)

    batches = list(engine.batches(sample, FIT))
    values = [Values(engine.dtype) for _ in batches]
    with parameters_fixed():
        blind = [
            variable
            for variable, below in children.items()
            if below and (afresh or _symmetric(variable, below, batches, values))
        ]
    clusters = Clusters([batch.data for batch in batches], attempt)
    guesses = {variable: clusters.guess(net[variable], children[variable]) for variable in blind}
    if not guesses:
        return

    replaced = {cpd.child for variable in blind for cpd in children[variable]}
    statistics: Statistics = {}
    with parameters_fixed():
        offset = 0
        for batch, tables in zip(batches, values, strict=True):
            own = {v: guess[offset : offset + len(batch.data.time)] for v, guess in guesses.items()}
            offset += len(batch.data.time)
            _substitute(batch, tables, own, replaced, engine.dtype)
            e_step(Inference(batch, engine.sum, tables), cpds, statistics)

    declared = _declared(cpds, afresh)
    supports = {
        parameter: parameter.support.clone()
        for parameter in declared
        if isinstance(parameter, Simplex)
    }
    raw = {id(parameter.raw) for parameter in net.modules() if isinstance(parameter, Constrained)}
    plain = [p for c in cpds if c.child in replaced for p in c.own_parameters() if id(p) not in raw]
    with _learning_only(net, [*plain, *(parameter.raw for parameter in declared)]):
        m_step({cpd: found for cpd, found in statistics.items() if cpd.own_parameters()}, 50)
    for parameter, support in supports.items():
        _blend(parameter, 1.0, DOUBT, support)


def _observed_children(net: DBN, variable: Variable) -> list[CPD]:
    return [
        cpd
        for cpd in net
        if not cpd.child.hidden
        and not isinstance(cpd.child, Counter)
        and any(parent == variable for parent, _ in cpd.given)
    ]


def _declared(cpds: list[CPD], afresh: bool) -> list[Constrained]:
    """The declared parameters that this attempt may set."""
    found = []
    for cpd in cpds:
        own = {id(parameter) for parameter in cpd.own_parameters()}
        found += [s for s in cpd.modules() if isinstance(s, Constrained) and id(s.raw) in own]
    return [parameter for parameter in dict.fromkeys(found) if afresh or parameter.unset]


def _blend(
    parameter: Simplex, weights: Tensor | float, share: float, support: Tensor | None = None
) -> None:
    """Move a `share` of each row's mass onto its support, in proportion to `weights`."""
    unset = parameter.unset
    spread = weights * (parameter.support if support is None else support).double()
    parameter.assign(
        (1 - share) * parameter().detach() + share * spread / spread.sum(-1, keepdim=True)
    )
    parameter.placeholder = parameter.raw.detach().clone() if unset else None


def _symmetric(
    variable: Variable, children: list[CPD], batches: list[Batch], values: list[Values]
) -> bool:
    """Whether the children score the data alike in every state of `variable`."""
    below = {cpd.child for cpd in children}
    return all(
        torch.allclose(tables[potential], tables[potential].narrow(dim, 0, 1), rtol=1e-6, atol=1e-9)
        for batch, tables in zip(batches, values, strict=True)
        for group in batch.groups()
        for table, potential in group.items()
        for dim, axis in enumerate(table.axes)
        if table.variable in below and axis.variable == variable
    )


def _substitute(
    batch: Batch,
    values: Values,
    guesses: dict[Variable, Tensor],
    replaced: set[Variable],
    dtype: torch.dtype,
) -> None:
    """Put the guesses, held with a little doubt, in place of the `replaced` children's tables."""
    for chunk in (chunk for segment in batch.segments for chunk in segment.chunks):
        for table, potential in chunk.potentials.items():
            if table.role != "p" or table.variable not in replaced:
                continue
            shape = (*map(batch.pattern.size, table.axes), chunk.rows.count)
            stand_in = torch.zeros(shape, dtype=dtype, device=batch.device)
            for dim, (variable, lag) in enumerate(table.axes):
                if variable in guesses:
                    states = guesses[variable].numpy()[np.maximum(chunk.rows.steps - lag, 0)]
                    hit = np.arange(variable.size)[:, None] == states
                    logs = chunk.rows.tensor(np.log(DOUBT / variable.size + (1 - DOUBT) * hit))
                    trailing = [1] * (len(table.axes) - dim - 1)
                    stand_in += cast(chunk.rows.to_rows(logs), dtype).view(len(hit), *trailing, -1)
            values[potential] = stand_in


@contextmanager
def _learning_only(net: DBN, parameters: list[torch.nn.Parameter]) -> Iterator[None]:
    keep = set(map(id, parameters))
    others = [p for p in net.parameters() if p.requires_grad and id(p) not in keep]
    try:
        for parameter in others:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in others:
            parameter.requires_grad_(True)
