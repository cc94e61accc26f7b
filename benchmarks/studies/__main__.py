"""Run the studies, and write each one's scores, table and figure."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.studies import figures, fleets, tables
from benchmarks.studies.scoring import TITLES, measure


@dataclass(frozen=True)
class Study:
    """`full` and `quick` are sizes for `trials`: numbers of runs, or of flights."""

    title: str
    trials: Callable[[int], Iterable[fleets.Trial]]
    table: Callable[[pd.DataFrame], str]
    figure: Callable[[pd.DataFrame], Figure]
    full: int
    quick: int = 2
    simulated: bool = False  # only simulated flights differ in length


STUDIES = {
    "kinds": Study(
        "Kinds of anomaly in synthetic fleets: AUC, as mean (deviation) of {:,} runs",
        fleets.kinds, tables.mean_auc, figures.kinds, full=30,
    ),
    "shares": Study(
        "Shares of mode anomalies in synthetic fleets: AUC, as mean (deviation) of {:,} runs",
        fleets.shares, tables.mean_auc, figures.shares, full=30,
    ),
    "labelled": Study(
        "Events among simulated approaches: AUC, as mean (deviation) of {:,} runs",
        fleets.labelled, tables.mean_auc, figures.labelled, full=10, simulated=True,
    ),
    "top": Study(
        "The most anomalous of {:,} simulated approaches",
        fleets.top, tables.top_counts, figures.top, full=20_000, quick=400, simulated=True,
    ),
}  # fmt: skip


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option("--out", default="out/studies", type=click.Path(file_okay=False, path_type=Path))
@click.option("--method", "methods", multiple=True, type=click.Choice(list(TITLES)[:-1]))
@click.option("--quick", is_flag=True, help="Two runs, and 400 flights in place of 20,000.")
@click.option("--runs", type=click.IntRange(2), help="In place of 30, 30 and 10. Not for `top`.")
@click.option("--resume", is_flag=True, help="Keep the scores that are in --out already.")
def main(
    names: Sequence[str],
    out: Path,
    methods: Sequence[str],
    quick: bool,
    runs: int | None,
    resume: bool,
) -> None:
    """Repeat the studies of Melnyk et al. (2016): by default all four, with every method."""
    (out / "scores").mkdir(parents=True, exist_ok=True)
    for name in names or STUDIES:
        study, began = STUDIES[name], time.process_time()
        size = runs if runs and name != "top" else study.quick if quick else study.full
        chosen = [m for m in TITLES if m != "length" and (m in methods or not methods)]
        chosen += ["length"] * study.simulated
        files = {method: out / "scores" / f"{name}-{size}-{method}.parquet" for method in chosen}
        if wanted := [method for method, file in files.items() if not (resume and file.exists())]:
            for method, rows in measure(study.trials(size), wanted).groupby("method"):
                rows.to_parquet(files[method], index=False)

        scores = pd.concat(map(pd.read_parquet, files.values()), ignore_index=True)
        text = f"## {study.title.format(size)}\n\n{study.table(scores)}\n"
        (out / f"{name}.md").write_text(text, encoding="utf-8")
        study.figure(scores).savefig(out / f"{name}.png", dpi=90)
        click.echo(f"{text}\n{time.process_time() - began:,.0f} s of CPU; written to {out}\n")


if __name__ == "__main__":
    main()
