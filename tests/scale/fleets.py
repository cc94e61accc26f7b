"""Small simulated fleets, and the comparison of two fits."""

import logging
from contextlib import contextmanager
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
from dbnkit.models import sms_var
from numpy.testing import assert_allclose

from tests.networks import known_sms_var

# With this limit a shard has 244 steps, and no cache stays in memory.
TIGHT = 2_000_000


def flights(count=12, gaps=False):
    """With `gaps`, one flight lacks some modes and another some sensor values."""
    data = deepcopy(_drawn(count))
    if gaps:
        data[-1]["mode"][20:22] = -1
        data[2]["sensors"][5:40:3, 1] = np.nan
    return data


@cache
def _drawn(count):
    drawn = known_sms_var().compile().sample(count, [60 + 7 * i for i in range(count)], seed=0)
    return [{"mode": s["mode"].numpy(), "sensors": s["sensors"].numpy()} for s in drawn]


@contextmanager
def local_client(workers, processes):
    """A client of a cluster on this machine, whose workers are processes or else threads."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp",
            host="127.0.0.1",
            silence_logs=logging.CRITICAL,
            dashboard_address=None,
            # Without these, the scheduler would serve HTTP on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as local,
        Client(local, set_as_default=False, timeout=10) as client,
    ):
        yield client


def blank(**options):
    return sms_var(known_sms_var().variable("mode").size, 2, 4).compile(**options)


def assert_same_fit(model, report, expected_model, expected_report, tolerance=1e-8):
    assert report.stop == expected_report.stop
    assert_allclose(report.history, expected_report.history, rtol=tolerance)
    assert_allclose(report.starts, expected_report.starts, rtol=tolerance)
    for name, value in expected_model.state_dict().items():
        assert_allclose(model.state_dict()[name], value, tolerance, tolerance, err_msg=name)


def write_logs(folder, count=12):
    """CSV files with a switch of words, one of numbers, a gap, and a spike in "r07"."""
    folder.mkdir()
    for index, flight in enumerate(flights(count)):
        gear, flaps = np.divmod(flight["mode"], 2)
        frame = pd.DataFrame(flight["sensors"] * [1, 10, 100, 1], columns=list("abcd"))
        frame = frame.assign(gear=np.array(["stowed", "locked"])[gear], flaps=flaps)
        frame.loc[30, "b"] += 400 * (index == 7)
        frame.loc[10 : 10 + index, "c"] = np.nan
        frame.to_csv(folder / f"r{index:02}.csv", index=False)
    return folder


def assert_same_results(folder, expected):
    """Two runs of a command ranked alike."""
    for name, read in {"ranking.csv": pd.read_csv, "steps.parquet": pd.read_parquet}.items():
        pd.testing.assert_frame_equal(
            read(folder / name), read(expected / name), rtol=1e-8, atol=1e-8
        )
    columns = ["id", "start", "end", "sentence"]
    events = [pd.read_csv(each / "events.csv")[columns] for each in (folder, expected)]
    pd.testing.assert_frame_equal(*events)
