"""Measure the surprise score, with its defaults, on simulated and on real recordings.

    python -m benchmarks.accuracy [--seeds N] [PART ...]

Synthetic flights are given as a recorder would write them, with a column for each of five switches.
The real recordings are found through DBNKIT_DATA, and their parts are skipped without it.
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import dbnkit as dk
from benchmarks import baselines, labelled, synthetic
from dbnkit.anomaly import Assessment, Detector, evaluation
from dbnkit.flights.simulator import EVENTS, simulate

FRESH, EXAMPLES = 500, 20
# The paper's scores are slow to fit, so only two sets have them.
PAPERS = {"alfa": ("kl", "ll", "var"), "spacecraft": ("kl", "ll", "var", "smm")}
Row = dict[str, object]


def kinds(seeds: range) -> Iterator[Row]:
    """Fleets of 100 normal and 10 anomalous flights, whole and with 3% of the readings missing."""
    for kind in synthetic.KINDS:
        runs = []
        for seed in seeds:
            fleet = synthetic.fleet(kind, seed)
            gapped = replace(fleet, sequences=_with_gaps(fleet.sequences, 0.03, seed)).columns()
            scores = Detector().fit(gapped).assess(gapped).scores
            runs.append(
                _trial(fleet, seed) | {"AUC with gaps": evaluation.auc(fleet.labels, scores)}
            )
        yield {"kind": kind, **_summary(runs)}


def crowded(seeds: range) -> Iterator[Row]:
    """Fleets of 70 normal and 30 anomalous flights."""
    for kind in ("mode", "sensor"):
        runs = [_trial(synthetic.fleet(kind, seed, 70, 30), seed) for seed in seeds]
        yield {"kind": kind, **_summary(runs)}


def clean(seeds: range, hard: bool = False) -> Iterator[Row]:
    """Fitted to 100 normal flights, and scored on fresh ones with 30 anomalous of each kind."""
    runs: dict[str, list[dict[str, float]]] = {kind: [] for kind in synthetic.KINDS}
    for seed in seeds:
        world = synthetic.World(seed, hard=hard)
        detector = Detector().fit(world.draw("mode", seed, anomalous=0).columns())
        for kind, done in runs.items():
            fresh = world.draw(kind, seed + 10**6, FRESH, 30)
            found = detector.assess(fresh.columns())
            alarms = {"false alarms %": 100 * found.flagged[:FRESH].mean()}
            done.append(_measures(fresh, found) | alarms)
    yield from ({"kind": kind, **_summary(done)} for kind, done in runs.items())


def hard(seeds: range) -> Iterator[Row]:
    """Phases that are more alike: fleets of 100 normal and 10 anomalous flights, and clean ones."""
    for kind in synthetic.KINDS[1:]:
        runs = [_trial(synthetic.World(seed, hard=True).draw(kind, seed), seed) for seed in seeds]
        yield {"fitted to": "all", "kind": kind, **_summary(runs)}
    yield from ({"fitted to": "normal", **row} for row in clean(seeds, hard=True))


def approaches(seeds: range) -> Iterator[Row]:
    """Fitted to 100 normal simulated approaches; scored on 500 more, and 20 with each event."""
    rows = []
    for seed in seeds[::2]:
        detector = Detector().fit(simulate(100, seed=seed).recordings)
        counts = dict.fromkeys(EVENTS, EXAMPLES)
        fleet = simulate(FRESH + sum(counts.values()), events=counts, seed=seed + 10**6)
        scores = -detector.score_samples(fleet.recordings)
        kind_of = {each.id: each.kind for each in fleet.events}
        event = np.array([kind_of.get(id_, "none") for id_ in fleet.recordings.ids])
        flagged = scores > detector.assess(fleet.recordings[:1]).threshold
        for kind in ("none", *EVENTS):
            among = np.isin(event, ["none", kind])
            auc = np.nan if kind == "none" else evaluation.auc(event[among] == kind, scores[among])
            rows.append((kind, 100 * flagged[event == kind].mean(), auc))
    for kind, runs in pd.DataFrame(rows, columns=["", "flagged %", "AUC"]).groupby("", sort=False):
        yield {"event": kind, **runs.iloc[:, 1:].mean(), "least AUC": runs["AUC"].min()}


def compare(cases: list[labelled.Case], papers: Sequence[str]) -> Iterator[Row]:
    """`surprise`, the paper's scores and the baselines on one labelled set.

    Steps are pooled within a case, and the cases' figures are averaged.
    """
    for score in ("surprise", *papers):
        found = [Detector(score).fit(case.sound).assess(case.others) for case in cases]
        traces = [
            list(each.scores[:, None]) if case.whole else each.steps
            for case, each in zip(cases, found, strict=True)
        ]
        alarms = {} if found[0].threshold is None else _alarms(cases, traces, found[0].threshold)
        yield {"score": score, **_ranking(cases, traces), **alarms}
    for name in baselines.BASELINES:
        traces = [baselines.scores(name, case) for case in cases]
        if cases[0].whole:
            traces = [[trace.max(keepdims=True) for trace in each] for each in traces]
        yield {"score": name, **_ranking(cases, traces)}
    if not cases[0].whole:
        clocks = [[np.arange(len(label)) for label in case.labels] for case in cases]
        yield {"score": "the step's number", **_ranking(cases, clocks)}


def dashlink(folder: Path) -> Iterator[Row]:
    """The top events of NASA's flights, with the threshold so low that each flight has some.

    An event counts as a dropout if its first channel is missing within a step of its peak.
    """
    flights = dk.read(folder)
    for event in Detector(false_alarm_rate=0.999).fit(flights).assess(flights).events[:10]:
        channel = flights[flights.ids.index(event.id)][event.channels[0]]
        dropout = pd.isna(channel[max(event.peak - 1, 0) : event.peak + 2]).any()
        yield {"id": event.id, "score": event.score, "dropout": dropout, "event": event.sentence}


def _trial(fleet: synthetic.Fleet, seed: int) -> dict[str, float]:
    detector = Detector().fit(fleet.columns())
    alarms = detector.assess(fleet.world.draw("mode", seed + 10**6, FRESH, 0).columns()).flagged
    found = detector.assess(fleet.columns())
    return _measures(fleet, found) | {"false alarms %": 100 * alarms.mean()}


def _measures(fleet: synthetic.Fleet, found: Assessment) -> dict[str, float]:
    """`named first` counts the events that overlap a change to a sensor."""
    named = [
        event.channels[0] == f"sensor_{each.channel}"
        for event in found.events
        for each in fleet.injected
        if event.id == str(each.flight) and event.start < each.end and each.start < event.end
        if each.channel is not None and each.end - each.start in (1, 60)
    ]
    return {
        "AUC": evaluation.auc(fleet.labels, found.scores),
        "flagged %": 100 * found.flagged[fleet.labels].mean(),
        "sensor events": len(named),
        "named first": sum(named),
    }


def _summary(runs: list[dict[str, float]]) -> Row:
    table, counts = pd.DataFrame(runs), ["sensor events", "named first"]
    alarms = table["false alarms %"]
    return {
        **table.drop(columns=counts).mean(),
        "their range": f"{alarms.min():.1f} to {alarms.max():.1f}",
        "least AUC": table["AUC"].min(),
        **table[counts].sum(),
    }


def _with_gaps(flights: list[synthetic.Flight], share: float, seed: int) -> list[synthetic.Flight]:
    rng = np.random.default_rng([seed, 2])
    lost = (rng.random(flight["sensors"].shape) < share for flight in flights)
    return [
        flight | {"sensors": np.where(gaps, np.nan, flight["sensors"])}
        for flight, gaps in zip(flights, lost, strict=True)
    ]


def _alarms(cases: list[labelled.Case], traces: list[list[np.ndarray]], threshold: float) -> Row:
    labels = [label for case in cases for label in case.labels]
    alarms = [trace > threshold for each in traces for trace in each]
    delays, faulty, raised = evaluation.delays(labels, alarms), *map(np.hstack, (labels, alarms))
    return {
        "faults found": f"{np.isfinite(delays).sum()} of {len(delays)}",
        "median delay": np.nanmedian(delays),
        "false alarms": evaluation.false_alarms(labels, alarms),
        "normal": (~faulty).sum(),
        "in alarm %": 100 * raised[~faulty].mean(),
        "F1": 2 * (raised & faulty).sum() / (raised.sum() + faulty.sum()),
    }


def _ranking(cases: list[labelled.Case], traces: list[list[np.ndarray]]) -> Row:
    pairs = [(case.labels, each) for case, each in zip(cases, traces, strict=True)]
    return {
        "AUC": np.mean([evaluation.auc(*pair) for pair in pairs]),
        "average precision": np.mean([evaluation.average_precision(*pair) for pair in pairs]),
    }


SIMULATED = {part.__name__: part for part in (kinds, crowded, clean, hard, approaches)}
PARTS: dict[str, Callable] = {**SIMULATED, **labelled.SETS, "dashlink": dashlink}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"out of {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, default=6, help="fleets of each kind")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    warnings.simplefilter("ignore", dk.DbnkitWarning)
    data = os.environ.get("DBNKIT_DATA")
    for name in given.parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__.splitlines()[0]}", flush=True)
        if name not in SIMULATED and not (data and Path(data, name).is_dir()):
            print(f"Skipped: DBNKIT_DATA names no folder that holds {name}/.")
            continue
        found = list(PARTS[name](range(given.seeds) if name in SIMULATED else Path(data, name)))
        table = pd.DataFrame(
            compare(found, PAPERS.get(name, ())) if name in labelled.SETS else found
        )
        print(table.to_string(index=False, na_rep="", float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
