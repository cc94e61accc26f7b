"""One figure for each study, from the scores that `measure` returns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.studies.fleets import NORMAL
from benchmarks.studies.scoring import TITLES
from benchmarks.studies.tables import TOP, aucs
from dbnkit.anomaly.evaluation import roc

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_PALETTE = ["#0072b2", "#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#d55e00"]
COLOURS = dict(zip(TITLES, _PALETTE, strict=False)) | {"length": "#888888"}
_CHANCE: dict[str, Any] = {"color": "#999999", "linewidth": 0.8, "linestyle": ":", "zorder": 0}


def kinds(scores: pd.DataFrame) -> Figure:
    """Every run's AUC, with their mean."""
    cases = aucs(scores).groupby("case", sort=False)
    figure, panels = _panels(1, len(cases), (10, 3.2), "Synthetic fleets: one dot for each run")
    for panel, (case, runs) in zip(panels, cases, strict=True):
        for x, method in enumerate(runs):
            spread = x + np.linspace(-0.25, 0.25, len(runs))
            panel.scatter(spread, runs[method], s=7, color=COLOURS[method], linewidths=0)
            panel.hlines(runs[method].mean(), x - 0.38, x + 0.38, color="black", linewidth=1.2)
        panel.axhline(0.5, **_CHANCE)
        panel.set_xticks(range(runs.shape[1]), [TITLES[method] for method in runs], fontsize=8)
        panel.set(title=f"{case} anomalies", ylim=(0, 1.03))
    panels[0].set_ylabel("AUC")
    return figure


def shares(scores: pd.DataFrame) -> Figure:
    """The mean AUC as the share of anomalous flights grows, with one standard deviation."""
    cases = aucs(scores).groupby("case", sort=False)
    mean, deviation = cases.mean(), cases.std()
    share = [int(case.rstrip("%")) for case in mean.index]
    figure, (panel,) = _panels(1, 1, (7, 3.6), "Synthetic fleets with mode anomalies")
    for method in mean:
        low, high = mean[method] - deviation[method], mean[method] + deviation[method]
        width = 4 if method == "ll" else 1.5  # or SMM's line would hide it
        panel.plot(share, mean[method], lw=width, color=COLOURS[method], label=TITLES[method])
        panel.fill_between(share, low, high.clip(upper=1), color=COLOURS[method], alpha=0.1, lw=0)
    panel.axhline(0.5, **_CHANCE)
    panel.set(xlabel="anomalous flights (%)", ylabel="AUC", xticks=share)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def labelled(scores: pd.DataFrame) -> Figure:
    """ROC curves, averaged over the runs at each false-positive rate."""
    cases, mean = scores.groupby("case", sort=False), aucs(scores).groupby("case").mean()
    figure, panels = _panels(1, len(cases), (9, 4.3), "Simulated approaches: mean ROC curves")
    grid = np.linspace(0, 1, 101)
    for panel, (case, rows) in zip(panels, cases, strict=True):
        for method, runs in rows.groupby("method", sort=False):
            curve = np.mean([_recall(run, grid) for _, run in runs.groupby("run")], axis=0)
            label = f"{TITLES[method]} {mean.loc[case, method]:.2f}"
            panel.plot([0, *grid], [0, *curve], color=COLOURS[method], label=label)
        panel.plot([0, 1], [0, 1], **_CHANCE)
        panel.set(title=case.replace("_", " "), xlabel="false-positive rate")
        panel.legend(title="AUC", loc="lower right", frameon=False, fontsize=8)
    panels[0].set_ylabel("true-positive rate")
    return figure


def top(scores: pd.DataFrame) -> Figure:
    """Each method's scores by rank, with the eventful flights marked."""
    methods = scores[scores.method != "length"].groupby("method", sort=False)
    title = f"Simulated approaches: go-arounds (red), other events (blue) and the top {TOP}"
    rows = -(-len(methods) // 3)
    figure, panels = _panels(rows, 3, (10, 0.4 + 2.6 * rows), title, sharey=False)
    for panel, (method, flights) in zip(panels, methods, strict=False):
        ranked = flights.sort_values("score", ascending=False)
        rank, score, kind = 1 + np.arange(len(ranked)), ranked.score, ranked.kind.to_numpy()
        around, other = kind == "go_around", ~np.isin(kind, ["go_around", NORMAL])
        panel.plot(rank, score, color="#aaaaaa", linewidth=1)
        panel.scatter(rank[other], score[other], s=6, color="#0072b2", linewidths=0, zorder=2)
        panel.scatter(rank[around], score[around], s=30, fc="none", ec="#d55e00", lw=0.7, zorder=3)
        panel.axvline(TOP, **_CHANCE)
        scale = "log" if score.min() > 0 and score.max() > 30 * score.median() else "linear"
        panel.set(title=TITLES[method], xlabel="rank", ylabel="score", xscale="log", yscale=scale)
    for panel in panels[len(methods) :]:
        panel.remove()
    return figure


def _recall(run: pd.DataFrame, rates: np.ndarray) -> np.ndarray:
    """The best true-positive rate within each of the false-positive `rates`."""
    false, true = roc(run.kind.to_numpy() != NORMAL, run.score.to_numpy())
    return true[np.searchsorted(false, rates + 1e-9) - 1]


def _panels(
    rows: int, columns: int, size: tuple[float, float], title: str, sharey: bool = True
) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    panels = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels
