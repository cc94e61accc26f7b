"""A first linear model, the same for every regime, from the data's principal components."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.gaussian import StateSpace, columns
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.regression.base import Regression
from dbnkit.cpds.special import like
from dbnkit.learning.training_set import TrainingSet
from dbnkit.network import randomness


@torch.no_grad()
def start_linear(
    space: StateSpace, sample: TrainingSet, free: list[Constrained], at_random: bool
) -> None:
    """Give the `free` parameters of the linear CPDs one value for all regimes."""
    components = _components(space, sample, at_random)
    for cpd in (cpd for cpd in space.spans if isinstance(cpd, Regression)):
        split = len(cpd.centre) - cpd.child.size
        centre, scale, share = cpd.centre[split:], cpd.scale[split:], 1.0
        if cpd.regressors:
            standard = _standard_weights(cpd, components, at_random)
            _set(cpd.constrained("weights"), standard * scale[:, None] / cpd.scale[:split], free)
            centre, share = centre - cpd.weights @ cpd.centre[:split], 0.25
        _set(cpd.constrained(cpd.offset_name), centre, free)
        _set(cpd.constrained("covariance"), share * scale.square().diag(), free)


def _standard_weights(cpd: Regression, components: dict[tuple, Tensor], at_random: bool) -> Tensor:
    """`[D, regressors]`, between standardised channels."""
    size, blocks = cpd.child.size, {}
    for ref in cpd.regressors:
        blocks[ref] = block = cpd.centre.new_zeros(size, ref.variable.size)
        if ref.variable.hidden and sum(ref.variable == each.variable for each in blocks) == 1:
            noise = randomness.normal(*block.shape).to(block)
            if ref.variable != cpd.child:
                block += components.get((cpd.child, ref.variable), 0.3 * noise)
            else:  # channels that decay at different rates can be told apart
                decay = torch.linspace(0.9, 0.5, size, **like(block)).diag()
                block += decay @ torch.linalg.matrix_exp((noise - noise.T) / 3 * at_random)
    first, second = cpd.child.lag(1), cpd.child.lag(2)
    if at_random and cpd.child.hidden and first in blocks and second in blocks:
        root = float(randomness.uniform(1)) - 0.3  # a second one for the lag polynomial
        blocks[second] = -root * blocks[first]
        blocks[first].diagonal().add_(root)
    return torch.cat([*blocks.values()], 1)


def _components(space: StateSpace, sample: TrainingSet, at_random: bool) -> dict[tuple, Tensor]:
    """For each observed child and each hidden variable, loadings from the principal components."""
    layout = tuple(cpd.child.lag(0) for cpd in space.emissions)
    if not layout:
        return {}
    values = np.concatenate([np.hstack([each[v] for v, _ in layout]) for each in sample.sequences])
    centre, scale = (
        torch.cat([getattr(c, name)[-c.child.size :] for c in space.emissions]).cpu().numpy()
        for name in ("centre", "scale")
    )
    standard, seen = np.nan_to_num((values - centre) / scale), 1.0 - np.isnan(values)
    variances, axes = np.linalg.eigh(standard.T @ standard / (seen.T @ seen).clip(1))
    ranked = cycle((axes * np.sqrt(variances.clip(0.05))).T[::-1])
    found = {}
    for cpd in sorted(space.dynamics, key=lambda cpd: cpd.child.static):
        loadings = torch.from_numpy(np.stack([next(ranked) for _ in range(cpd.child.size)], 1))
        loadings = loadings + (0.2 if at_random else 0.01) * randomness.normal(*loadings.shape)
        for ref in layout:
            found[ref.variable, cpd.child] = loadings[columns(layout, ref)].to(cpd.centre)
    return found


def _set(parameter: Constrained, value: Tensor, free: list[Constrained]) -> None:
    """Set the entries that may be learned. The parameter still counts as one that nobody chose."""
    if parameter in free:
        parameter.assign(torch.where(parameter.learned, value, parameter()))
        parameter.placeholder = parameter.raw.detach().clone()
