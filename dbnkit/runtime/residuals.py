"""Forecast pseudo-residuals (Zucchini and MacDonald): z[t] = Phi^-1(F(y[t] | the steps before)).

F is a mixture over the latent parents of y. Where it jumps, as for a count or a state, a point
within the jump is drawn at random. Under the true model, each channel's z is standard normal
white noise.

*Tails* are `[2, ...]`: log u and log(1 - u), for u = F(y). The smaller one keeps all its digits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parametrised import parameters_fixed
from dbnkit.cpds.potentials import Density
from dbnkit.cpds.regression.base import Regression
from dbnkit.cpds.special import log_negative_binomial_tail
from dbnkit.errors import DeclarationError
from dbnkit.network import randomness
from dbnkit.network.factors import Pattern
from dbnkit.network.observations import Rows
from dbnkit.network.values import MISSING, Columns
from dbnkit.network.variables import Continuous, Counter, Ref, Variable, is_derived
from dbnkit.runtime import backends
from dbnkit.runtime.engine import Engine
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.predict import partial_step
from dbnkit.runtime.results import Residuals
from dbnkit.runtime.semirings import normalised

# A CPD without a distribution function is simulated this many times a step, in blocks of steps.
DRAWS, BLOCK = 2000, 64


@parameters_fixed()
def residuals(engine: Engine, sequences: Sequence[Columns], ids: list[str]) -> Residuals:
    observed = (cpd.child for cpd in engine.net if not cpd.child.hidden)
    found: dict[Variable, dict[int, Tensor]] = {
        variable: {} for variable in observed if not isinstance(variable, Counter)
    }
    for batch in engine.batches(sequences, backends.LOGS, runs=False, causal=True):
        inference = Inference(batch, engine.sum, logs=True)
        for variable, results in found.items():
            kind = _continuous if isinstance(variable, Continuous) else _discrete
            # Drawn in the order of the data, so that a seed serves both back ends alike.
            uniforms = randomness.uniform(*batch.data.columns[variable].shape).numpy()
            parts = []
            for trellis, chunk in inference.chunks():
                pattern, rows = trellis.segment.program.step.pattern, chunk.rows
                given = pattern, rows, trellis.before(chunk), rows.tensor(uniforms[rows.steps])
                if variable.static and pattern.time:  # its one residual is at the first step
                    z = torch.full_like(given[-1], math.nan)
                else:
                    z = _normal_quantile(kind(engine, variable, *given))
                parts.append(z.movedim(0, -1))
            values = batch.split(batch.by_step(parts).to(engine.dtype))
            results.update(zip(batch.positions, values, strict=True))
    return Residuals({v: [each[i] for i in range(len(ids))] for v, each in found.items()}, ids)


def _discrete(
    engine: Engine, variable: Variable, pattern: Pattern, rows: Rows, alpha: Tensor, u: Tensor
) -> Tensor:
    """Tails `[2, rows]`."""
    child, gate, cases = Ref(variable), engine.net[variable].until, [rows]
    if gate and is_derived(gate) and gate not in pattern.sizes and pattern.time:
        # That a run has ended is read off this very value, so both cases must be weighed.
        ends = (
            rows.data.ran_out | {gate: np.full(len(rows.data.time), end)} for end in (False, True)
        )
        cases = [replace(rows, data=replace(rows.data, ran_out=each)) for each in ends]
    known = engine.net.ancestors(variable)
    joints = [partial_step(engine, pattern, case, alpha, (child,), known) for case in cases]
    logs = normalised(torch.stack(joints).double().logsumexp(0))
    value = rows.tensor(rows.read(child))
    states = torch.arange(variable.size, device=value.device)[:, None]
    shares = torch.stack([states < value, states > value]) + (states == value) * _both(u)[:, None]
    return (logs + shares.log()).logsumexp(1).masked_fill(value == MISSING, math.nan)


def _continuous(
    engine: Engine, variable: Variable, pattern: Pattern, rows: Rows, alpha: Tensor, u: Tensor
) -> Tensor:
    """Tails `[2, rows, channels]`."""
    cpd, missing = engine.net[variable], np.isnan(rows.read(Ref(variable)))
    gaps = missing.all(1) if cpd.handles_missing else missing.any(1)
    scored = np.flatnonzero((rows.time >= cpd.order) & ~gaps)
    tails = u.new_full((2, *u.shape), math.nan)
    if not len(scored):
        return tails
    rows, index = replace(rows, steps=rows.steps[scored], count=len(scored)), rows.tensor(scored)
    family, weights = Density(cpd, pattern, rows, shared=False), u.new_zeros(rows.count)
    if axes := pattern.axes(*cpd.parents):
        known = engine.net.ancestors(variable)
        weights = partial_step(engine, pattern, rows, alpha[..., index], axes, known)
        weights = normalised(weights.double())
    if type(cpd).log_cdf is not CPD.log_cdf:
        tails[:, index] = _mixed(weights, _own_tails(cpd, family, u[index]))
    elif isinstance(cpd, Regression):
        tails[:, index] = _mixed(weights, _regression_tails(cpd, family))
    else:
        tails[:, index] = _simulated_tails(cpd, family, weights, u[index])
    return tails.masked_fill(rows.tensor(missing), math.nan)


def _mixed(weights: Tensor, tails: Tensor) -> Tensor:
    """Average tails `[2, *states, steps, channels]` by the log `weights`, `[*states, steps]`."""
    return (weights[..., None] + tails).reshape(2, -1, *tails.shape[-2:]).logsumexp(1)


def _regression_tails(cpd: Regression, family: Density) -> Tensor:
    """Each channel's marginal is normal, or Student's t with the same degrees of freedom."""
    state, mean = cpd.predict(*family.parents)
    z = (family.value - mean).nan_to_num() / cpd.coefficients()[2].norm(dim=-1)[state]
    if cpd.normal:
        return torch.special.log_ndtr(torch.stack([z, -z]))
    # P(T > |z|) is half an incomplete beta function.
    dof = cpd.dof.reshape(-1)[state, None].clamp_max(1e6)
    odds = (dof / z.square()).clamp_max(1e300)
    far = log_negative_binomial_tail(dof / 2, z.new_tensor(0.5), odds, 10**6) - math.log(2)
    tails = torch.stack([far, _complement(far)])
    return torch.where(z < 0, tails, tails.flip(0))


def _own_tails(cpd: CPD, family: Density, u: Tensor) -> Tensor:
    """The point `u` of the way from F just below each value to F at it."""
    value, shape = family.value, (*family.shape, cpd.child.size)
    ends = []
    for point in (value.nextafter(value.new_tensor(-math.inf)), value):
        logs = cpd.log_cdf(point, *family.parents)
        if logs.shape[-2:] != value.shape or (logs > 1e-9).any():
            raise DeclarationError(
                f"{cpd!r}: log_cdf must return logs of probabilities, one for each channel: shape "
                f"{list(shape)}. It returned shape {list(logs.shape)}, with values up to "
                f"{logs.nan_to_num(-math.inf).max():.3g}."
            )
        logs = logs.expand(shape).clamp_max(0)
        ends.append(torch.stack([logs, _complement(logs)]))
    return torch.logaddexp(ends[0] + (-u).log1p(), ends[1] + u.log())


def _simulated_tails(cpd: CPD, family: Density, weights: Tensor, u: Tensor) -> Tensor:
    """From each value's rank among draws from its mixture. With ties broken at random, that rank
    is exactly uniform under the model, however few the draws."""
    steps, sampler = len(u), cpd.sampler(cpd.order, 1)
    probs = weights.exp().reshape(-1, steps).T
    parents = {
        ref: values if ref.continuous else values.expand(family.shape).reshape(-1, steps)
        for ref, values in zip(cpd.parents, family.parents, strict=True)
    }

    def draws(block: Tensor) -> Tensor:
        """`[block, DRAWS, channels]`."""
        edges = probs[block].cumsum(-1)[:, :-1].contiguous()
        levels = randomness.uniform(len(block), DRAWS).to(u.device)
        state = torch.searchsorted(edges, levels, right=True).flatten()
        step = block.repeat_interleave(DRAWS)
        given = {ref: x[step] if ref.continuous else x[state, step] for ref, x in parents.items()}
        drawn = sampler.draw(given.__getitem__, sampler.noise(len(step)).to(u.device))
        return drawn.view(len(block), DRAWS, -1)

    blocks, ranks = torch.arange(steps, device=u.device).split(BLOCK), []
    same = None if parents else draws(blocks[0][:1])
    for block in blocks:
        drawn, value = draws(block) if same is None else same, family.value[block, None]
        ranks.append((drawn < value).sum(1) + u[block] * ((drawn == value).sum(1) + 1))
    tails = _both(torch.cat(ranks) / (DRAWS + 1)).log()
    return tails.masked_fill(probs.isnan().any(1, keepdim=True), math.nan)


def _both(u: Tensor) -> Tensor:
    return torch.stack([u, 1 - u])


def _complement(logs: Tensor) -> Tensor:
    """log(1 - p), from log p."""
    return torch.where(logs > -1, (-logs.expm1()).log(), (-logs.exp()).log1p())


def _normal_quantile(tails: Tensor) -> Tensor:
    from scipy.special import ndtri_exp

    depth = torch.from_numpy(ndtri_exp(tails.amin(0).cpu().numpy())).to(tails.device)
    return torch.where(tails[0] < tails[1], depth, -depth)
