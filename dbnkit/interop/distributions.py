"""pomegranate's distributions to CPDs, and back."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.gaussian import Gaussian
from dbnkit.errors import DbnkitWarning, DeclarationError
from dbnkit.interop.families import FAMILIES, LEAST_PROBABILITY
from dbnkit.network.variables import Continuous, Discrete, Given, Variable, as_refs

_PARAMETERS = {name: tuple(family.kinds) for name, family in FAMILIES.items()} | {
    "Categorical": ("probs",),
    "Normal": ("means", "covs"),
}
_CURES = {
    "IndependentComponents": "Give each component a variable and an emission of its own",
    "StudentT": "Use dbnkit.VARStudent, with order=0",
}


def emission(child: Continuous | Discrete, distribution: Any, given: Given = ()) -> CPD:
    """A pomegranate distribution for each state of the parents, as a CPD.

    Poisson, Bernoulli, Exponential, Gamma and diagonal LogNormal keep pomegranate's names for
    their parameters, each `[*parents, D]`. Normal becomes a `Gaussian`, and Categorical a
    `Categorical`. Values are copied, so fitting leaves pomegranate's objects as they are.

    Args:
        child: A continuous variable of D channels, or a discrete one for a Categorical.
        distribution: A blank one, such as `Poisson()`, to start from the data. Or one with
            values, for all states. Or a list of one for each state of the parents, the last
            parent changing fastest.
        given: Discrete parents, at any lags.

    Raises:
        DeclarationError: The family is not supported, or does not fit the child or the parents.
    """
    if not isinstance(child, Continuous | Discrete):
        raise DeclarationError(f"An emission's child is Continuous or Discrete, not {child!r}.")
    refs, title = as_refs(child, given), f"The emission of {child.name!r}"
    shape = tuple(ref.variable.size for ref in refs if not ref.continuous)
    several = isinstance(distribution, list | tuple | torch.nn.ModuleList)
    members = list(distribution) if several else [distribution] * math.prod(shape)
    if len(members) != math.prod(shape):
        raise DeclarationError(
            f"{title} has {len(members)} distributions for the {math.prod(shape)} states of its "
            "parents. Give one for each state, or a single one for all."
        )
    family = family_of(members, title)
    if isinstance(child, Discrete) != (family == "Categorical"):
        needed = "Discrete" if family == "Categorical" else "Continuous"
        raise DeclarationError(f"{title} is a {family}. Declare the variable {needed}.")
    values = {name: _gather(members, name, child, shape) for name in _PARAMETERS[family]}
    full = any(getattr(member, "covariance_type", None) == "full" for member in members)

    cpd: CPD
    if isinstance(child, Discrete):
        if any(ref.lag for ref in refs):
            raise DeclarationError(f"{title} has a lagged parent. Use dbnkit.Categorical for it.")
        cpd = Categorical(child, refs, values["probs"])
    elif family == "Normal":
        cpd = Gaussian(child, refs, values["means"], values["covs"], "full" if full else "diagonal")
    else:
        if full and child.channels > 1:
            raise DeclarationError(
                f'{title} is a LogNormal with a full covariance. Use covariance_type="diag", or '
                "take logs of the data and use a Normal."
            )
        if (covs := values.get("covs")) is not None:
            values["covs"] = covs.diagonal(dim1=-2, dim2=-1)
        cpd = FAMILIES[family](child, refs, **values)

    frozen = {bool(member.frozen) for member in members}
    if len(frozen) > 1:
        message = f"{title} is frozen in only some states. It will be learned in all of them."
        warnings.warn(message, DbnkitWarning, stacklevel=2)
    return cpd.freeze() if frozen == {True} else cpd


def family_of(members: list[Any], title: str) -> str:
    """The name of the one supported family to which all the distributions belong."""
    from pomegranate import distributions

    kinds = {type(member) for member in members}
    names = sorted(kind.__name__ for kind in kinds)
    if len(kinds) > 1:
        raise DeclarationError(f"{title} mixes the families {names}. Use one for all states.")
    if isinstance(members[0], type):
        raise DeclarationError(f"{title} is a class. Call it, as in {members[0].__name__}().")
    if names[0] not in _PARAMETERS or kinds != {getattr(distributions, names[0])}:
        cure = f"Use pomegranate's {', '.join(sorted(_PARAMETERS))}, or subclass dbnkit.CPD"
        raise DeclarationError(
            f"{title} is a {names[0]}, which cannot be converted. {_CURES.get(names[0], cure)}."
        )
    return names[0]


def to_distributions(cpd: CPD) -> list[Any]:
    """A pomegranate distribution for each state of a continuous CPD's one parent.

    They are in torch's default dtype, the only one in which pomegranate builds them reliably.
    """
    from pomegranate import distributions

    family = {kind: name for name, kind in FAMILIES.items()}.get(type(cpd))  # type: ignore[arg-type]
    if type(cpd) is Gaussian:
        family, values = "Normal", {"means": cpd.mean, "covs": cpd.covariance}
    elif family is not None:
        values = {name: getattr(cpd, name) for name in _PARAMETERS[family]}
    else:
        raise DeclarationError(
            f"pomegranate has no distribution like {cpd!r}. Use a Gaussian, a Categorical or "
            "dbnkit.interop.emission."
        )
    if family == "Bernoulli":
        values["probs"] = values["probs"].clamp(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    options: dict[str, Any] = {"frozen": not cpd.own_parameters()}
    if family == "Normal" and cpd.noise == "diagonal":
        values["covs"] = values["covs"].diagonal(dim1=-2, dim2=-1)
    if "covs" in values:
        options["covariance_type"] = "diag" if values["covs"].ndim == 2 else "full"
    kind, dtype = getattr(distributions, family), torch.get_default_dtype()
    return [
        kind(**{name: value[state].to("cpu", dtype) for name, value in values.items()}, **options)
        for state in range(cpd.parent_shape[0])
    ]


def _gather(members: list[Any], name: str, child: Variable, shape: tuple[int, ...]) -> Any:
    """One parameter of all the distributions, `[*parents, ...]`, or None if they are blank."""
    blank = {getattr(member, name) is None for member in members}
    if blank == {True}:
        return None
    if True in blank:
        raise DeclarationError(
            f"`{name}` of {child.name!r} is given for only some states. Give it for all or none."
        )
    values = torch.stack([_parameter(member, name, child) for member in members])
    return values.view((*shape, *values.shape[1:]))


def _parameter(member: Any, name: str, child: Variable) -> Tensor:
    """`[D]`; or `[D, D]` for `covs`, whatever their type; or `[states]` for a Categorical."""
    value, size = getattr(member, name).detach().to("cpu", torch.float64), child.size
    expected: tuple[int, ...] = (1, size) if isinstance(child, Discrete) else (size,)
    if name == "covs":
        expected = (size, size)
        if value.shape in ((), (1,), (size,)):
            value = value.expand(size).diag()
    if value.shape != expected:
        raise DeclarationError(
            f"`{name}` of a {type(member).__name__} has shape {list(value.shape)}, and {child!r} "
            f"needs {list(expected)}. Change one of them."
        )
    # A fit in single precision leaves sums a little off 1, and covariances a little lopsided.
    if isinstance(child, Discrete):
        return value[0] / value.sum() if abs(value.sum() - 1) < 1e-3 else value[0]
    return value.tril() + value.tril(-1).T if name == "covs" else value
