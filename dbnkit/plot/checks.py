"""Whether a model's pseudo-residuals look like standard normal white noise."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dbnkit.data.sequences import as_numpy, shortlist
from dbnkit.errors import DataError
from dbnkit.network.variables import Continuous, Variable, whole_number
from dbnkit.plot.arguments import channel_name, entry, position, require
from dbnkit.plot.style import BLUE, INK, MUTED, PLAIN, SHADE, axes
from dbnkit.runtime.results import Residuals


def residuals(
    result: Residuals,
    variable: str | Variable | None = None,
    *,
    channel: int | str = 0,
    lags: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """A normal Q-Q plot and the autocorrelations of one channel, over all sequences.

    Under the true model, each point has a 95% chance to lie in the grey band. The two panels are
    `ax.child_axes`.

    Args:
        result: What `Model.residuals` returned.
        variable: One of its variables. It may be left out if there is only one.
        channel: A position or a name.
        lags: The longest lag to show.
        ax: Where to draw.
    """
    require(result, Residuals, "the result of `Model.residuals`")
    if variable is None and len(result) != 1:
        raise DataError(f"Choose a variable from {shortlist(result)}.")
    variable, _ = entry(result, variable or next(iter(result)), 0)
    name, traces = variable.name, [as_numpy(each).astype(float) for each in result[variable]]
    if variable.static:  # one for each sequence, in the order of the data
        traces = [np.stack(traces)]
    if isinstance(variable, Continuous):
        column = position(variable, channel)
        name, traces = channel_name(variable, column), [each[:, column] for each in traces]
    lags = min(whole_number(lags, "`lags`", 1), max(map(len, traces)))
    # With gaps between the sequences, no pair of steps spans two of them.
    z = np.concatenate([np.append(each, np.full(lags, np.nan)) for each in traces])
    if np.isfinite(z).sum() < 2:
        raise DataError(f"There are too few residuals of {name!r} to draw.")

    ax = axes(ax, 7.4, 3.1)
    ax.set_axis_off()
    left, right = (axes(ax.inset_axes((x, 0, 0.44, 1)), 0, 0) for x in (0, 0.56))
    _quantiles(left, np.sort(z[~np.isnan(z)]))
    left.set_ylabel(f"residual of {name}", **PLAIN)
    _autocorrelations(right, np.where(np.isfinite(z), z, np.nan), lags)
    return ax


def _quantiles(ax: Axes, ordered: np.ndarray) -> None:
    """An infinite residual, of a value that the model rules out, is marked at the edge."""
    from scipy.special import betaincinv, ndtri

    count = len(ordered)
    # Of very many points, those in the crowded middle are thinned out.
    lower = np.geomspace(1, (count + 1) // 2, 1000).round().astype(int)
    rank = np.union1d(lower, count + 1 - lower)
    # The k-th of n uniform numbers has the law Beta(k, n + 1 - k).
    low, middle, high = ndtri(betaincinv(rank, count + 1 - rank, [[0.025], [0.5], [0.975]]))
    ax.fill_between(middle, low, high, color=SHADE, linewidth=0)
    ax.plot(middle, middle, color=MUTED, linewidth=0.8)
    ax.plot(middle, shown := ordered[rank - 1], ".", color=BLUE, markersize=4)
    for end, height, marker in ((-np.inf, 0.03, "v"), (np.inf, 0.97, "^")):
        if (at := middle[shown == end]).size:
            ax.plot(at, [height] * len(at), marker, color=BLUE, transform=ax.get_xaxis_transform())
    ax.set_xlabel("standard normal quantile")


def _autocorrelations(ax: Axes, z: np.ndarray, lags: int) -> None:
    """Each is over the pairs of steps that both have a residual."""
    steps, seen = np.arange(1, lags + 1), ~np.isnan(z)
    z = np.where(seen, z - z[seen].mean(), 0) / (z[seen].std() or 1)
    pairs = np.array([np.count_nonzero(seen[k:] & seen[:-k]) or np.nan for k in steps])
    correlations = np.array([z[k:] @ z[:-k] for k in steps]) / pairs
    ax.bar(steps, 2 * (bound := 1.96 / np.sqrt(pairs)), 1, -bound, color=SHADE, antialiased=False)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.vlines(steps, 0, correlations, color=INK, linewidth=1)
    ax.plot(steps, correlations, "o", color=BLUE, markersize=4)
    ax.use_sticky_edges = False
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="lag", ylabel="autocorrelation", xlim=(0.5, lags + 0.5), ymargin=0.15)
