"""Any discrete CPD, written out as a dense table."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from dbnkit.cpds.base import CPD, MAX_PARAMETERS
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.hold import Hold
from dbnkit.cpds.runs.sampling import length_table, log_stay
from dbnkit.errors import DeclarationError, TooLargeError
from dbnkit.interop.two_slice import TwoSliceCategorical
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Ref, is_derived, ran_out_state


class Dense(NamedTuple):
    """p(child | parents), with `probs` of shape `[*parents, states]`."""

    parents: tuple[Ref, ...]
    probs: np.ndarray

    def over(self, parents: tuple[Ref, ...]) -> np.ndarray:
        """`probs` with an axis for each of `parents`, of length 1 where it has no bearing."""
        order = [self.parents.index(ref) for ref in parents if ref in self.parents]
        shape = [ref.variable.size if ref in self.parents else 1 for ref in parents]
        return self.probs.transpose(*order, -1).reshape(*shape, -1)


def network_of(subject: DBN | Model) -> DBN:
    """The network that a user asked to convert."""
    if not isinstance(subject, DBN | Model):
        raise DeclarationError(
            f"Only a dbnkit DBN or Model can be exported, not a {type(subject).__name__}."
        )
    return subject.net if isinstance(subject, Model) else subject


@torch.no_grad()
def tabulate(cpd: CPD, time: int) -> Dense:
    """The table that `cpd` follows at step `time`."""
    _check_tabular(cpd)
    if isinstance(cpd, Hold):
        return _hold(cpd, time)
    if isinstance(cpd, Countdown):
        return _countdown(cpd, time)
    if cpd.opening is not None and time < cpd.order:
        return tabulate(cpd.opening, time)
    if isinstance(cpd, TwoSliceCategorical):
        return Dense(cpd.given, cpd.probs.cpu().numpy())
    sizes = [*(ref.variable.size for ref in cpd.parents), cpd.child.size]
    axes = [torch.arange(size, device=cpd.centre.device) for size in sizes]
    *parents, child = torch.meshgrid(axes, indexing="ij")
    probs = cpd.log_prob(child, *parents).double().exp().expand(sizes)
    return Dense(cpd.parents, probs.cpu().numpy())


def _hold(cpd: Hold, time: int) -> Dense:
    redrawn = tabulate(cpd.cpd, time)
    if time == 0:
        return redrawn
    kept = Dense((cpd.child.prev,), np.eye(cpd.child.size))
    last = ran_out_state(cpd.until)
    ran_out = Dense((cpd.until.prev,), np.arange(cpd.until.size)[:, None] == last)
    parents = tuple(dict.fromkeys(redrawn.parents + kept.parents + ran_out.parents))
    return Dense(parents, np.where(*(table.over(parents) for table in (ran_out, redrawn, kept))))


def _countdown(cpd: Countdown, time: int) -> Dense:
    limit, state = cpd.child.size, np.arange(math.prod(cpd.parent_shape))
    drawn = length_table(cpd.law if time else cpd.first_law_at(), state, limit).cpu().numpy()
    if time == 0:
        return Dense(cpd.given, drawn.reshape(*cpd.parent_shape, limit))
    stay = log_stay(cpd.law, state, limit).exp().nan_to_num(0.0).clamp_max(1).cpu().numpy()
    probs = np.tile(np.eye(limit, k=-1), (len(state), 1, 1))
    probs[:, 0] = drawn
    probs[:, -1, -2], probs[:, -1, -1] = 1 - stay, stay
    return Dense(cpd.parents, probs.reshape(*cpd.parent_shape, limit, limit))


def _check_tabular(cpd: CPD) -> None:
    family = [cpd.child, *(ref.variable for ref in cpd.parents)]
    for variable in family:
        if Ref(variable).continuous:
            raise DeclarationError(
                f"{cpd!r} cannot be written as a table, because {variable.name!r} is continuous. "
                "Bin it into a Discrete, or leave it out of the network."
            )
        if variable.static:
            raise DeclarationError(
                f"{cpd!r} cannot be written as a table for each step, because {variable.name!r} is "
                "static. Declare it as a chain that never changes its state."
            )
        if is_derived(variable):
            raise DeclarationError(
                f"{cpd!r} cannot be written as a table, because the observed counter "
                f"{variable.name!r} has no last state. Declare it with hidden=True and a limit."
            )
    if (entries := math.prod(variable.size for variable in family)) > MAX_PARAMETERS:
        raise TooLargeError(
            f"As a table, {cpd!r} has {entries:,} entries; the limit is {MAX_PARAMETERS:,}. "
            "Use fewer parents or states."
        )
