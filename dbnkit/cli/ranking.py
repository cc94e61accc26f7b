"""The commands that fit and rank: detect, fit, score and demo."""

from __future__ import annotations

import filecmp
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbnkit.cli import options, output, scale
from dbnkit.cli.scale import Scale
from dbnkit.errors import DbnkitError, DbnkitWarning

if TYPE_CHECKING:
    from dbnkit.anomaly import Assessment, Detector
    from dbnkit.data import ReadOptions, Recordings

DEMO_EVENTS = {"go_around": 2, "autothrottle_blip": 2, "flight_director_off": 1}


@click.command()
@options.paths
@options.out_folder
@options.learning
@options.roles
@options.spelling
@scale.options
@scale.checkpoint
def detect(paths: tuple[Path, ...], out: Path, **given: Any) -> None:
    """Fit a model to recordings, and rank them by it. A PATH is a file or a folder."""
    means = Scale.take(given)
    reading, learning = options.split_options(given)
    output.check_targets((out / name for name in output.RESULTS), paths)
    recordings = read(paths, None, reading | means.reading)
    _rank(_fit(recordings, learning, means), recordings, out, means, model=True)


@click.command()
@options.paths
@click.option(
    "--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The model file."
)
@options.learning
@options.roles
@options.spelling
@scale.options
@scale.checkpoint
def fit(paths: tuple[Path, ...], out: Path, **given: Any) -> None:
    """Fit a model to recordings, and save it for `score`."""
    means = Scale.take(given)
    reading, learning = options.split_options(given)
    output.check_targets([out], paths)
    detector = _fit(read(paths, None, reading | means.reading), learning, means)
    output.write_all(out.parent, {out.name: detector.save})
    click.echo(f"Wrote {out}")


@click.command()
@options.model_file
@options.paths
@options.out_folder
@options.device
@options.backend
@options.false_alarm_rate
@options.own_classes
@options.spelling
@scale.options
def score(file: Path, paths: tuple[Path, ...], out: Path, define: str | None, **given: Any) -> None:
    """Rank recordings by the model in FILE, reading them as it read its own."""
    means = Scale.take(given)
    reading, learning = options.split_options(given)
    targets = (out / name for name in output.RESULTS if name != "model.dbn")
    output.check_targets(targets, [file, *paths])
    detector = load_detector(file, define, learning.get("device"), learning.get("backend"))
    detector.false_alarm_rate = learning.get("false_alarm_rate", detector.false_alarm_rate)
    detector.set_params(**means.settings)
    _rank(
        detector, read(paths, detector.options_, reading | means.reading), out, means, model=False
    )
    if (other := out / "model.dbn").is_file() and not filecmp.cmp(file, other, shallow=False):
        click.echo(f"Note: These results are by {file}, not by {other}, which was kept.", err=True)


@click.command()
@click.option(
    "--out",
    default="out",
    show_default=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the results.",
)
@options.learning
def demo(out: Path, **given: Any) -> None:
    """Simulate 100 approaches, five of them with an event, and rank them."""
    from dbnkit.flights.simulator import simulate

    learning = options.split_options(given)[1]
    fleet = simulate(100, events=DEMO_EVENTS, seed=learning.get("seed", 0))
    click.echo(f"Simulated {len(fleet.recordings)} approaches.")
    detector = _fit(fleet.recordings, learning, Scale())
    found = _rank(
        detector,
        fleet.recordings,
        out,
        Scale(),
        model=True,
        title="Anomaly report: simulated approaches",
    )
    ranks = found.ranking().set_index("id")["rank"]
    click.echo("The simulated events, which the model was not told of:")
    for event in sorted(fleet.events, key=lambda event: ranks[event.id]):
        click.echo(f"{ranks[event.id]:>5}  {event.id}  {event.kind}, from step {event.start}")


def read(paths: tuple[Path, ...], saved: ReadOptions | None, reading: dict[str, Any]) -> Recordings:
    """Read recordings, and say what was understood and what was left out."""
    from dbnkit.data import read

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipped", DbnkitWarning)
        recordings = read(list(paths), options=saved, progress=sys.stderr.isatty(), **reading)
    for notice in recordings.notices:
        click.echo(f"Note: {notice}", err=True)
    for skipped in recordings.skipped[:10]:
        click.echo(f"Skipped {skipped.path}: {skipped.reason}", err=True)
    click.echo(
        f"Read {len(recordings):,} recordings, {sum(recordings.lengths):,} steps; "
        f"skipped {len(recordings.skipped):,}.\n"
        f"Sensors: {', '.join(recordings.sensors) or 'none'}\n"
        f"Switches: {', '.join(recordings.switches) or 'none'}"
    )
    return recordings


def load_detector(
    file: Path, define: str | None, device: str | None, backend: str | None
) -> Detector:
    from dbnkit.anomaly import Detector

    if define:
        options.run_file(define)
    detector = Detector.load(file, device or "cpu", backend=backend or "auto")
    if detector.encoder_ is None:
        raise DbnkitError(f"{file} was fitted to arrays, not to recordings. Score it from Python.")
    return detector


def _fit(recordings: Recordings, learning: dict[str, Any], means: Scale) -> Detector:
    from dbnkit.anomaly import Detector

    model = options.resolve_model(learning.get("model"))
    detector = Detector(
        **{"score": options.DEFAULT_SCORE, **learning, "model": model}, **means.settings
    )
    detector.fit(recordings, checkpoint=means.checkpoint, client=means.client)
    if (table := detector.search_) is not None:
        shown = table[["phases", "parameters", "log_likelihood", "bic", "stop"]]
        click.echo(shown.to_string(index=False, float_format="{:,.0f}".format))
        click.echo(f"Chose --phases {table.index[0]}, by BIC.")
    if detector.model_ and detector.report_:
        click.echo(f"Passes: {', '.join(detector.model_.plan.passes) or 'none'}")
        click.echo(repr(detector.report_))
    return detector


def _rank(
    detector: Detector,
    recordings: Recordings,
    out: Path,
    means: Scale,
    model: bool,
    title: str = "Anomaly report",
) -> Assessment:
    found = detector.assess(recordings, client=means.client)
    names = output.write_results(out, detector, recordings, found, model, title)
    click.echo(f"\nThe most anomalous, by the {detector.score} score:")
    for row in found.ranking().head(10).itertuples():
        click.echo(f"{row.rank:>5}  {row.id}  {row.score:.6g}")
    if found.threshold is not None:
        click.echo(f"Flagged {found.flagged.sum():,}, with scores above {found.threshold:.3g}.")
    for event in found.events[:5]:
        click.echo(f"  {event.id}: {event.sentence}")
    click.echo(f"Wrote {', '.join(names)} to {out}\n")
    return found


COMMANDS = (demo, detect, fit, score)
