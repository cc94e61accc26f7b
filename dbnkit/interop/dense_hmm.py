"""pomegranate's DenseHMM to a network, and back."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.errors import DbnkitWarning, DeclarationError
from dbnkit.interop.distributions import emission, family_of, to_distributions
from dbnkit.interop.tables import network_of, tabulate
from dbnkit.model import Model
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Discrete, Ref

if TYPE_CHECKING:
    from pomegranate.hmm import DenseHMM


def from_pomegranate(hmm: DenseHMM, *, state: str = "state", observed: str = "sensors") -> DBN:
    """A DenseHMM as a hidden chain and its emissions, with copies of its parameters.

    dbnkit takes a sequence's length as given, so `ends` are dropped and each row of `edges` is
    rescaled to sum to 1. A warning says when that changes the posteriors.

    Args:
        hmm: Its distributions must have values, and be of one family that `emission` takes, or
            IndependentComponents of such.
        state: The name for the hidden variable.
        observed: The name for the observed one, `[T, D]`. IndependentComponents, and Categoricals
            of several channels, give a variable for each channel: "sensors_0", "sensors_1", ....

    Raises:
        DeclarationError: Its distributions are blank, mixed or unsupported.
    """
    from pomegranate.hmm import DenseHMM

    if not isinstance(hmm, DenseHMM):
        raise DeclarationError(
            f"from_pomegranate takes a pomegranate DenseHMM, not a {type(hmm).__name__}."
        )
    if not hmm.distributions:
        raise DeclarationError("The DenseHMM has no states. Call its `add_distributions`.")
    hidden = Discrete(state, len(hmm.distributions), hidden=True)
    columns = _columns(list(hmm.distributions))
    names = [f"{observed}_{i}" for i in range(len(columns))] if len(columns) > 1 else [observed]
    emissions = [
        emission(_observed(name, members), members, [hidden])
        for name, members in zip(names, columns, strict=True)
    ]
    chain = Categorical(hidden, [hidden.prev], _rows(hmm, "edges"), _rows(hmm, "starts"))
    if _ends_tell_of_state(hmm):
        warnings.warn(
            "In this DenseHMM the chance that a sequence ends depends on the state. dbnkit takes "
            "lengths as given, so its posteriors will differ, most at the last steps.",
            DbnkitWarning,
            stacklevel=2,
        )
    return DBN(chain.freeze() if hmm.frozen else chain, *emissions)


def to_pomegranate(net_or_model: DBN | Model) -> DenseHMM:
    """A hidden Markov model as a DenseHMM, in float64 on the CPU.

    Its `ends` are all 1, so that `log_probability` equals dbnkit's `log_likelihood`. It takes
    data `[N, T, D]`, with the observed variables side by side as declared. If there are several,
    they must be all discrete, or all continuous with one channel each.

    Raises:
        DeclarationError: The network is not one chain with emissions that pomegranate has.
    """
    chain, emissions = _split(network_of(net_or_model))
    starts, edges = (torch.tensor(tabulate(chain, time).probs, device="cpu") for time in (0, 1))

    from pomegranate.hmm import DenseHMM

    with _in_double_precision():
        ends, frozen = torch.ones_like(starts), not any(p.requires_grad for p in chain.parameters())
        return DenseHMM(_states(emissions), edges, starts, ends, frozen=frozen)


def _columns(members: list[Any]) -> list[list[Any]]:
    """For each observed variable, its distribution in each state."""
    from pomegranate import distributions

    if all(type(member) is distributions.IndependentComponents for member in members):
        rows = [member.distributions for member in members]
    elif all(type(member) is distributions.Categorical and member.d for member in members):
        rows = [
            [distributions.Categorical(row[None], frozen=member.frozen) for row in member.probs]
            for member in members
        ]
    else:
        return [members]
    if len(set(map(len, rows))) > 1:
        raise DeclarationError("The DenseHMM's states differ in their channels. Give all the same.")
    return [list(column) for column in zip(*rows, strict=True)]


def _observed(name: str, members: list[Any]) -> Continuous | Discrete:
    family = family_of(members, f"The emission of {name!r}")
    if any(member.d is None for member in members):
        raise DeclarationError(
            f"The {family} of {name!r} has no values yet, so its size is unknown. Fit the "
            "DenseHMM first, or declare the network with dbnkit.interop.emission."
        )
    if family == "Categorical":
        return Discrete(name, members[0].probs.shape[-1])
    return Continuous(name, members[0].d)


def _rows(hmm: DenseHMM, name: str) -> Tensor | None:
    """Probabilities from the logs that pomegranate stores, each row summing to 1."""
    if (logs := getattr(hmm, name)) is None:
        return None
    probs = logs.detach().cpu().double().softmax(-1)
    if probs.isnan().any():
        raise DeclarationError(
            f"`{name}` of the DenseHMM has a row that is NaN or all 0. Give each state a "
            "successor, if only itself."
        )
    return probs


def _ends_tell_of_state(hmm: DenseHMM) -> bool:
    going_on = None if hmm.edges is None else hmm.edges.logsumexp(-1)
    logs = [each for each in (hmm.ends, going_on) if each is not None]
    return not all(torch.allclose(each, each[0], atol=1e-5) for each in logs)


def _split(net: DBN) -> tuple[CPD, list[CPD]]:
    """The hidden chain and the emissions, if the network is a plain HMM."""
    if net.hidden_continuous:
        name = net.hidden_continuous[0].name
        raise DeclarationError(f"A DenseHMM's hidden variable is discrete, and {name!r} is not.")
    if len(net.hidden) != 1:
        raise DeclarationError(
            f"A DenseHMM has one hidden variable, and {net!r} has {len(net.hidden)}. Merge them "
            "into one, or declare one. For a discrete network, to_pgmpy takes any number."
        )
    (state,) = net.hidden
    for cpd in net:
        needed = state.prev if cpd.child == state else Ref(state)
        if cpd.parents != (needed,):
            raise DeclarationError(
                f"{cpd!r} has no place in a DenseHMM. Make {needed!r} its only parent."
            )
    emissions = [cpd for cpd in net if cpd.child != state]
    if not emissions:
        raise DeclarationError(f"{net[state]!r} emits nothing. Give it an observed child.")
    return net[state], emissions


def _states(emissions: list[CPD]) -> list[Any]:
    """Each state's distribution over all the observed variables."""
    from pomegranate import distributions

    if all(isinstance(cpd.child, Discrete) for cpd in emissions):
        width = max(cpd.child.size for cpd in emissions)
        probs = torch.zeros(*emissions[0].parent_shape, len(emissions), width, device="cpu")
        for channel, cpd in enumerate(emissions):
            probs[:, channel, : cpd.child.size] = torch.tensor(tabulate(cpd, 0).probs, device="cpu")
        frozen = not any(cpd.own_parameters() for cpd in emissions)
        return [distributions.Categorical(each, frozen=frozen) for each in probs]
    if len(emissions) == 1:
        return to_distributions(emissions[0])
    for cpd in emissions:
        if isinstance(cpd.child, Discrete) or cpd.child.size > 1:
            raise DeclarationError(
                f"pomegranate cannot join {cpd!r} to the other emissions. Make them all discrete, "
                "or all continuous with one channel each."
            )
    components = zip(*map(to_distributions, emissions), strict=True)
    return [distributions.IndependentComponents(list(each)) for each in components]


@contextmanager
def _in_double_precision() -> Iterator[None]:
    """pomegranate takes its precision from torch's default, and has no argument for it."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
