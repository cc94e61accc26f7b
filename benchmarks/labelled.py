"""Public recordings with their authors' labels, as cases to fit and to score.

Each function takes the folder of its own name. No label is ever an input.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import dbnkit as dk
from dbnkit.data import Recordings


class Case(NamedTuple):
    """Recordings without faults, others, and for each of those the `[T]` labels of its steps.

    If the labels are of `whole` recordings, each has just one.
    """

    sound: Recordings
    others: Recordings
    labels: list[np.ndarray]
    whole: bool = False


def alfa(folder: Path) -> Iterator[Case]:
    """Drones: fitted to the flights without a fault, and scored on the others."""
    flights = dk.read(folder)
    tables = [pd.read_csv(folder / f"{id_}.csv") for id_ in flights.ids]
    faulty = np.array(["field.data" in table for table in tables])
    marks = (table["field.data"].fillna(0).ne(0) for table in tables if "field.data" in table)
    yield Case(flights[~faulty], flights[faulty], [mark.cummax().to_numpy() for mark in marks])


def spacecraft(folder: Path) -> Iterator[Case]:
    """Telemetry: each channel is fitted to its training file, and scored on its test file."""
    return _pairs(folder)


def servers(folder: Path) -> Iterator[Case]:
    """Servers: each is fitted to its training file, and scored on its test file."""
    return _pairs(folder)


def water(folder: Path) -> Iterator[Case]:
    """A simulated water network: fitted to one year, and scored on two periods with attacks."""
    tests = [pd.read_parquet(file) for file in sorted(folder.glob("test_*.parquet"))]
    yield _case([pd.read_parquet(folder / "train.parquet")], tests)


def skab(folder: Path) -> Iterator[Case]:
    """A pump: as on its leaderboard, each run is fitted to 400 rows, and scored on the rest."""
    for file in sorted(folder.glob("*.csv")):
        table = pd.read_csv(file, sep=";").drop(columns=["datetime", "changepoint"])
        yield _case([table[:400]], [table[400:]])


def hydraulic(folder: Path) -> Iterator[Case]:
    """Cycles of a hydraulic rig: fitted to every other sound one, and scored on all the rest."""
    table = pd.read_parquet(folder / "cycles.parquet")
    cycles = [cycle.drop(columns="cycle") for _, cycle in table.groupby("cycle")]
    sound = [cycle for cycle in cycles if not cycle["anomaly"].any()]
    case = _case(sound[::2], [*sound[1::2], *(each for each in cycles if each["anomaly"].any())])
    yield case._replace(labels=[label[:1] for label in case.labels], whole=True)


def _pairs(folder: Path) -> Iterator[Case]:
    for file in sorted(folder.glob("*_train.parquet")):
        test = file.with_name(file.name.replace("_train", "_test"))
        yield _case([pd.read_parquet(file)], [pd.read_parquet(test)])


def _case(sound: list[pd.DataFrame], others: list[pd.DataFrame]) -> Case:
    def read(tables: list[pd.DataFrame], **options: object) -> Recordings:
        unlabelled = (table.drop(columns="anomaly", errors="ignore") for table in tables)
        return dk.read({f"{i:04}": table for i, table in enumerate(unlabelled)}, **options)

    training = read(sound)
    labels = [table["anomaly"].to_numpy() > 0 for table in others]
    return Case(training, read(others, options=training.options), labels)


SETS = {each.__name__: each for each in (alfa, spacecraft, skab, servers, hydraulic, water)}
