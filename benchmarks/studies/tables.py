"""Summaries of the scores that `measure` returns."""

from __future__ import annotations

import pandas as pd

from benchmarks.studies.fleets import NORMAL
from benchmarks.studies.scoring import TITLES
from dbnkit.anomaly.evaluation import auc
from dbnkit.flights.simulator import EVENTS

TOP = 100


def aucs(scores: pd.DataFrame) -> pd.DataFrame:
    """One row for each case and run, and one column of AUCs for each method."""
    trials = scores.groupby(["case", "run", "method"], sort=False)
    found = trials.apply(lambda trial: auc(trial.kind.to_numpy() != NORMAL, trial.score.to_numpy()))
    return found.unstack(sort=False)[scores.method.unique()]


def mean_auc(scores: pd.DataFrame) -> str:
    """Markdown: each case's mean AUC and, in brackets, its standard deviation over the runs."""
    cases = aucs(scores).groupby("case", sort=False)
    return _markdown(cases.mean().map("{:.2f}".format) + cases.std().map(" ({:.2f})".format))


def top_counts(scores: pd.DataFrame) -> str:
    """Markdown: each method's top flights, counted by kind, and then each kind's AUC."""
    methods = dict(list(scores.groupby("method", sort=False)))
    counts = {"in the fleet": next(iter(methods.values())).kind.value_counts()}
    counts |= {m: rows.nlargest(TOP, "score").kind.value_counts() for m, rows in methods.items()}
    table = pd.DataFrame(counts).reindex([*EVENTS, NORMAL]).fillna(0).astype(int)
    against = {m: {kind: _auc_of(kind, rows) for kind in EVENTS} for m, rows in methods.items()}
    return "\n\n".join(
        [
            _markdown(table.map("{:,}".format).rename_axis(f"top {TOP}")),
            _markdown(pd.DataFrame(against).map("{:.2f}".format).rename_axis("AUC")),
        ]
    )


def _auc_of(kind: str, scores: pd.DataFrame) -> float:
    """That of one kind of event against the normal flights."""
    rows = scores[scores.kind.isin([kind, NORMAL])]
    return auc(rows.kind.to_numpy() == kind, rows.score.to_numpy())


def _markdown(table: pd.DataFrame) -> str:
    head = [table.index.name, *(TITLES.get(column, column) for column in table.columns)]
    rule = ["---", *["--:"] * len(table.columns)]
    body = [[name.replace("_", " "), *cells] for name, *cells in table.itertuples()]
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *body])
