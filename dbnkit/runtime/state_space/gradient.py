"""The derivatives of the filter, so that the log-likelihood has a gradient.

The filter runs as usual, and keeps no graph. Where it is exact and all noise has a density, the
gradient is that of EM's expected log-likelihood (Fisher's identity), which costs one smoothing.
Otherwise the filter runs again in torch, and autograd goes back through it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dbnkit.cpds.parameters.semidefinite import diagonal, whiten
from dbnkit.runtime.batch import Batch, Values
from dbnkit.runtime.state_space.filtered import Filtered
from dbnkit.runtime.state_space.filtering import Tables, add_tables, discrete_tables, mixtures
from dbnkit.runtime.state_space.smoothing import smooth
from dbnkit.runtime.state_space.statistics import second_moments
from dbnkit.runtime.state_space.system import Laws, Series, System, present_laws


def run(batch: Batch, series: Series, values: Values) -> Filtered:
    """`filtering.run`, with results that are differentiable once."""
    laws, tables = present_laws(series.space), discrete_tables(batch, series, values)
    found = _Filter.apply(batch, series, laws, tables, *_flat(laws, tables))
    add_tables(batch, filtered := Filtered(series, System.of(series, laws), *found), values)
    return filtered


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, batch: Batch, series: Series, laws: Laws, tables: Tables, *given: Tensor
    ) -> Any:
        ctx.set_materialize_grads(False)
        ctx.batch, ctx.series, ctx.laws, ctx.tables = batch, series, laws, tables
        found = mixtures(series, System.of(series, laws), batch.segments, tables, series.compiled)
        ctx.exact = series.regimes == 1 and not (series.space.recurrent or series.space.singular)
        ctx.save_for_backward(*(found if ctx.exact else ()), *given)
        return tuple(found)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *slopes: Tensor | None) -> Any:
        batch, series, saved = ctx.batch, ctx.series, ctx.saved_tensors
        given = [x.detach().requires_grad_(x.is_floating_point()) for x in saved[3 * ctx.exact :]]
        laws, tables = _nested(iter(given), ctx.laws, ctx.tables)
        with torch.enable_grad():
            total: Any
            if ctx.exact and slopes[2] is not None:
                with torch.no_grad():
                    filtered = Filtered(series, System.of(series, laws), *saved[:3])
                total = _expected_log_likelihood(filtered, laws, slopes[2][:, 0])
            else:
                found = mixtures(
                    series, System.of(series, laws), batch.segments, tables, in_loops=False
                )
                pairs = zip(slopes, found, strict=True)
                total = sum(
                    (s * x.masked_fill(s == 0, 0.0)).sum() for s, x in pairs if s is not None
                )
        real = [each for each in given if each.requires_grad]
        answers = iter(torch.autograd.grad(total, real, allow_unused=True))
        return None, None, None, None, *(next(answers) if x.requires_grad else None for x in given)


def _expected_log_likelihood(filtered: Filtered, laws: Laws, weights: Tensor) -> Tensor:
    """EM's Q as a function of the `laws`, up to a constant. The `weights`, `[steps, 1]`, are the
    same throughout each sequence."""
    smoothed = smooth(filtered, None, joint=True)
    total = weights.new_zeros(())
    for cpd, (gram, origin) in second_moments(filtered.series, smoothed, weights, laws).items():
        bias, slopes, factor = laws[cpd]
        identity = torch.eye(factor.shape[-1]).to(factor).expand_as(factor)
        residual = torch.cat([-bias[..., None], -slopes, identity], -1)  # of a row
        shifted = residual[..., :1] + residual @ origin[:, None]
        white = whiten(factor, torch.cat([shifted, residual[..., 1:]], -1))
        log_scale = diagonal(factor).log().sum(-1)
        total = total - (white @ gram * white).sum() / 2 - gram[:, 0, 0] @ log_scale
    return total


def _flat(laws: Laws, tables: Tables) -> Sequence[Tensor]:
    return [tensor for group in (*laws.values(), *tables) for tensor in group]


def _nested(flat: Iterator[Tensor], laws: Laws, tables: Tables) -> tuple[Laws, Tables]:
    """The inverse of `_flat`, for tensors that take the places of these."""
    return (
        {cpd: tuple(next(flat) for _ in law) for cpd, law in laws.items()},
        [[next(flat) for _ in group] for group in tables],
    )
