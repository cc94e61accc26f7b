"""A recording may begin in the middle of a run, whose age is then unknown.

Such a run ends at any step with a chance of about one over the typical length. The model takes it
to have begun with the recording, and so may be more surprised by its end. That much is forgiven,
unless the model's `Countdown` is itself `under_way`.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from dbnkit.cpds.countdown import Countdown
from dbnkit.network.dbn import DBN
from dbnkit.network.observations import Rows, runs_end
from dbnkit.network.values import MISSING, Columns
from dbnkit.network.variables import Variable, is_derived

# The observed counter whose first run ends, the step at which the next starts, and the nats.
Pardon = tuple[Variable, int, float]


def pardons(net: DBN, sequence: Columns) -> list[Pardon]:
    """For each counter whose first run is seen whole, without a gap."""
    found = []
    for counter in filter(is_derived, net.variables.values()):
        ended, unknown = runs_end(net, counter, sequence)
        if net[counter].under_way:
            continue
        if ended.any() and not unknown[: (last := int(ended.argmax()))].any():
            held, given = net.held_by(counter), (v for v, _ in net[counter].given if not v.hidden)
            parents = {v: sequence[v][last if v in held else 0] for v in given}
            found.append((counter, last + 1, _excess(net[counter], parents, last + 1)))
    return found


def pardons_now(net: DBN, rows: Rows) -> list[Pardon]:
    """The same for the step that a stream has just taken, which counts as step 0."""
    found, data, time = [], rows.data, int(rows.time[0])
    for counter in filter(data.ran_out.__contains__, data.age):
        if net[counter].under_way:
            continue
        if time and rows.ran_out(counter)[0] and rows.read(counter.prev, data.age)[0] + 1 == time:
            given = (v for v, _ in net[counter].given if not v.hidden)
            parents = {v: rows.read(v.prev, data.at_run_start[counter])[0] for v in given}
            found.append((counter, 0, _excess(net[counter], parents, time)))
    return found


@torch.no_grad()
def _excess(cpd: Countdown, parents: dict[Variable, int], length: int) -> float:
    """A parent that is not known is taken at its most favourable, and covariates at their means."""
    known = (parents.get(ref.variable, MISSING) for ref in cpd.given if not ref.continuous)
    states = np.arange(math.prod(cpd.parent_shape)).reshape(cpd.parent_shape)
    states = np.ravel(states[tuple(slice(None) if state == MISSING else state for state in known)])
    law, lengths = cpd.law_at(), np.full_like(states, length)
    hazard = (law.log_prob(states, lengths) - law.log_survival(states, lengths)).max()
    return max(0.0, float(-hazard.nan_to_num(0.0, neginf=0.0)) - math.log(cpd.typical))
