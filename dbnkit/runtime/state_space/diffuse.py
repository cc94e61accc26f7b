"""The limit of a diffuse start.

The filter carries covariances. Where it adds a start's huge variance to the noise and takes it out
again, it loses as many digits as their ratio has, and float64 has 16.
"""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from dbnkit.compiler.gaussian import StateSpace
from dbnkit.cpds.parameters.semidefinite import diagonal
from dbnkit.cpds.regression.initial import InitialGaussian
from dbnkit.cpds.special import readable
from dbnkit.errors import DbnkitWarning, DeclarationError
from dbnkit.runtime.state_space.kalman import Affine

DOUBTFUL, HOPELESS = 1e12, 1e15  # such ratios


@torch.no_grad()
def check_start(space: StateSpace, transitions: Affine, emissions: Affine) -> None:
    """Warn of a start that leaves few digits, and refuse one that leaves none."""
    if len(space.stages) < 2 or not (readable(emissions.matrix) and emissions.matrix.numel()):
        return
    (A, _, Q), (C, _, R) = transitions.at(-1), emissions
    noise = diagonal(C @ Q @ C.mT + R)[..., None]
    felt = torch.where(noise > 0, torch.maximum(C.square(), (C @ A).square()) / noise, 0.0)
    ratios = (felt.amax(1) * diagonal(transitions.noise[:-1]).amax(0)).amax(0)
    if not (diffuse := ratios > DOUBTFUL).any():
        return
    if _keeps_apart(A[..., diffuse]) and _keeps_apart(C[..., diffuse]):
        return  # Joseph's form then takes nothing out
    channels = [ref.variable for ref in space.state for _ in range(ref.variable.size)]
    variable, ratio = channels[int(ratios.argmax())], float(ratios.max())
    name = "covariance" if variable.static else "initial_covariance"
    message = (
        f"`{name}` of {variable.name!r} is about 1e{math.log10(ratio):.0f} times the noise of its "
        "readings, so rounding spoils the first steps. Make it smaller: a million times the data's "
        "variance is diffuse enough."
    )
    if ratio > HOPELESS:
        raise DeclarationError(message)
    warnings.warn(message, DbnkitWarning, stacklevel=2)


@torch.no_grad()
def narrow_starts(space: StateSpace) -> None:
    """Bring each start's variance within a hundred times that of its process's noise."""
    for cpd in (cpd for cpd in space.dynamics if isinstance(cpd.opening, InitialGaussian)):
        start, most = cpd.initial_covariance, 100 * (float(cpd.covariance.max()) or 1.0)
        if start.max() > most:
            cpd.initial_covariance = start * (most / start.max())


def _keeps_apart(matrices: Tensor) -> bool:
    """Whether each channel goes to at most one place, and meets no other there."""
    return all(int(matrices.count_nonzero(dim).max()) < 2 for dim in (-1, -2))
