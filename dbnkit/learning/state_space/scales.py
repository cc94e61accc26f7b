"""The level and the units of hidden continuous variables.

Ridges, floors and starting values are relative to each variable's mean and deviation. A hidden one
takes them from its children, through any weights that tie it to those. Otherwise it is standard.
"""

from __future__ import annotations

import torch
from torch import Tensor

from dbnkit.compiler.gaussian import columns
from dbnkit.cpds.base import Summary
from dbnkit.cpds.regression.base import Regression
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Variable


@torch.no_grad()
def add_hidden_scales(net: DBN, summary: Summary) -> None:
    """Fill in those that the `summary` lacks, children first."""
    linear = [c for c in net.ancestral() if c.hidden_continuous and isinstance(c, Regression)]
    levels = dict(summary.centre)  # what each child's hidden parents have yet to account for
    for cpd in (cpd for cpd in reversed(linear) if cpd.child not in summary.scale):
        variable = cpd.child
        children = [c for c in linear if c.child in summary.scale and _is_tied(c, variable)]
        centre, scale = cpd.centre.new_zeros(variable.size), _own_scale(cpd)
        if children:
            loadings = [_loadings(c, variable) / summary.scale[c.child][:, None] for c in children]
            reach = torch.cat([each.abs().amax((0, 1)) for each in loadings]).amax(0)
            if (felt := reach > 0).any():
                scale = 1 / torch.where(felt, reach, reach[felt].mean())
        if children and _can_hold_a_level(cpd):
            slopes = torch.cat([each.sum(0).mean(0) for each in loadings])
            gaps = [(levels[c.child] - _bias(c)) / summary.scale[c.child] for c in children]
            centre = torch.linalg.pinv(slopes, atol=1e-9 / scale.max()) @ torch.cat(gaps)
            for c in children:
                levels[c.child] = levels[c.child] - _loadings(c, variable).sum(0).mean(0) @ centre
        summary.centre[variable], summary.scale[variable], levels[variable] = centre, scale, centre


def _is_tied(cpd: Regression, variable: Variable) -> bool:
    reads = any(ref.variable == variable for ref in cpd.regressors)
    return reads and not _is_open(cpd, "weights")


def _loadings(cpd: Regression, variable: Variable) -> Tensor:
    """`[lags, S, D, channels]`: the weights of a variable among a CPD's regressors."""
    weights, own = cpd.coefficients()[1], (r for r in cpd.regressors if r.variable == variable)
    return torch.stack([weights[..., columns(cpd.regressors, ref)] for ref in own])


def _bias(cpd: Regression) -> Tensor:
    return cpd.coefficients()[0].mean(0)


def _own_scale(cpd: Regression) -> Tensor:
    """That of its noise, if that is fixed and so sets the units."""
    deviations = cpd.coefficients()[2].norm(dim=-1).mean(0)
    fixed = not cpd.constrained("covariance").raw.requires_grad
    return torch.where((deviations > 0) & fixed, deviations, 1.0)


def _can_hold_a_level(cpd: Regression) -> bool:
    """Whether it has a mean to learn or to keep, or wanders as a random walk does."""
    if cpd.constrained(cpd.offset_name).learned.any() or _bias(cpd).any():
        return True
    return bool(getattr(cpd, "lags", 0)) and bool(cpd.spectral_radius.max() > 0.999)


def _is_open(cpd: Regression, name: str) -> bool:
    parameter = cpd.constrained(name)
    return parameter.unset and bool(parameter.learned.all())
