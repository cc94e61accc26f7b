"""Ancestral sampling: the network run forwards, for many sequences at once."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.errors import DeclarationError
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Ref, Variable, whole_number

Timeline = dict[Variable, dict[int, Tensor]]  # each variable's [n, ...] values, by step


@contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Seed torch's default generators, with fresh entropy for None, and then put them back."""
    seed = secrets.randbits(63) if seed is None else whole_number(seed, "`seed`", 0, 2**63)
    on_gpu = device.type == "cuda" and torch.cuda.is_available()
    with torch.random.fork_rng(devices=[device] * on_gpu):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


def simulate(net: DBN, timeline: Timeline, steps: range, count: int) -> dict[Variable, Tensor]:
    """Fill in `steps` of a timeline that holds the inputs and any past.

    Returns each variable's `[count, steps, ...]` values.
    """

    def history(cpd: CPD, time: int, ref: Ref) -> Tensor:
        value = timeline[ref.variable].get(time - ref.lag)
        if value is None:
            return cpd.stand_in(ref).expand(count, *cpd.stand_in(ref).shape)
        return torch.where(value.isnan(), cpd.stand_in(ref), value) if ref.continuous else value

    order = net.ancestral()
    for time in steps:
        for cpd in order:
            value = cpd.draw(partial(history, cpd, time), time, count)
            timeline[cpd.child][time] = _checked(cpd, value, count)
    return {v: torch.stack([timeline[v][t] for t in steps], 1) for v in net.variables.values()}


def _checked(cpd: CPD, value: Tensor, count: int) -> Tensor:
    continuous = Ref(cpd.child).continuous
    shape = (count, cpd.child.size) if continuous else (count,)
    if value.shape != shape:
        raise DeclarationError(
            f"{cpd!r}: sample returned shape {list(value.shape)}; it must be {list(shape)}."
        )
    return value.double() if continuous else value.long()
