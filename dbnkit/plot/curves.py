"""How a fit went, and how well scores find what is labelled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dbnkit.anomaly import evaluation
from dbnkit.learning.em import FitReport
from dbnkit.plot.arguments import require
from dbnkit.plot.style import SHADE, axes, legend, next_line


def learning_curve(reports: FitReport | Mapping[str, FitReport], *, ax: Axes | None = None) -> Axes:
    """The objective after each iteration of EM.

    Args:
        reports: What `Model.fit` returned, or several of those by name.
        ax: Where to draw.
    """
    named = _by_name(reports)
    for report in named.values():
        require(report, FitReport, "the report that `fit` returns")
    ax = axes(ax, 4.6, 2.8)
    for name, report in named.items():
        iterations, marker = range(1, len(report.history) + 1), "." * (len(report.history) < 30)
        ax.plot(iterations, report.history, marker=marker, label=name, **next_line(ax))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="iteration", ylabel="log-likelihood + log-prior")
    if isinstance(reports, Mapping):
        legend(ax)
    return ax


def roc(labels: Any, scores: Any, *, ax: Axes | None = None) -> Axes:
    """ROC curves, with the area under each in the legend.

    Args:
        labels: `[N]`, true for an anomalous case, or a list of `[T_i]`, whose steps are pooled.
        scores: The same shape, higher for more anomalous; or several such by name.
        ax: Where to draw.
    """
    curves = {
        f"{name} (AUC {evaluation.auc(labels, each):.2f})".lstrip(): evaluation.roc(labels, each)
        for name, each in _by_name(scores).items()
    }
    ax = axes(ax, 5.4, 3.3)
    ax.plot([0, 1], [0, 1], color=SHADE, linewidth=1)
    for label, curve in curves.items():
        ax.plot(*curve, label=label, **next_line(ax))
    ax.set(xlabel="false-positive rate", ylabel="true-positive rate", aspect="equal")
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    legend(ax, loc="lower left", bbox_to_anchor=(1, 0), handlelength=3)
    return ax


def _by_name(values: Any) -> dict[str, Any]:
    named = values if isinstance(values, Mapping) else {"": values}
    return {str(name): each for name, each in named.items()}
