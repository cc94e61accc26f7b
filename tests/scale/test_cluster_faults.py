"""A job on a cluster that falls apart either gets its result, or stops and says why."""

import os
import socket
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit import cluster
from dbnkit.anomaly import Detector
from tests.cli.test_commands import run
from tests.scale.fleets import assert_same_fit, blank, flights, local_client, write_logs

pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def watchful(monkeypatch):
    monkeypatch.setattr(cluster, "WATCH_EVERY", 0.05)


@pytest.fixture
def client():
    # Without a scheduler, closing the cluster takes as long as this timeout.
    hasty = {"distributed.comm.timeouts.connect": 1}
    with dask.config.set(hasty), local_client(1, processes=False) as client:
        yield client


def lose_all_workers(client):
    for worker in client.cluster.workers.values():
        client.cluster.sync(worker.close)
    while client.nthreads():
        time.sleep(0.01)


def replace_all_workers(client):
    lose_all_workers(client)
    threading.Timer(0.2, client.cluster.scale, [2]).start()


def lose_scheduler(client):
    client.cluster.sync(client.cluster.scheduler.close)


@pytest.fixture
def strike(client, monkeypatch):
    """Arranges for a fault to strike just before the client hands out its nth task."""

    def arrange(fault, nth):
        handed_out = []

        def counted(method, *arguments, **options):
            handed_out.append(method)
            if len(handed_out) == nth:
                fault(client)
            return method(*arguments, **options)

        for name in ("submit", "map"):
            monkeypatch.setattr(client, name, partial(counted, getattr(client, name)))

    return arrange


@pytest.fixture(params=["read", "fit", "score"])
def job(request, tmp_path):
    """A function of a client, or of None, that gives an array."""
    if request.param == "read":
        logs = write_logs(tmp_path / "logs", 2)
        return lambda client: dk.read(logs, cache=tmp_path / str(id(client)), client=client)[1]["a"]
    if request.param == "fit":
        return lambda client: blank().fit(flights(2), 1, client=client).history
    detector = Detector("var").fit(flights(2))
    return lambda client: detector.score_samples(flights(2), client=client)


def test_a_job_goes_on_when_a_worker_returns(client, strike, job):
    strike(replace_all_workers, 1)
    assert_allclose(job(client), job(None))


def test_a_job_stops_when_no_worker_returns(client, strike, job, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    strike(lose_all_workers, 1)
    with pytest.raises(dk.DbnkitError, match="no running worker"):
        job(client)


def test_a_job_stops_when_the_scheduler_is_lost(client, strike, job):
    strike(lose_scheduler, 1)
    with pytest.raises(dk.DbnkitError, match="connection to the Dask scheduler was lost"):
        job(client)


def test_a_fit_that_loses_every_worker_halfway_ends_as_an_unbroken_one(client, strike):
    strike(replace_all_workers, 6)
    remote, local = blank(), blank()
    report = remote.fit(flights(4), 4, None, client=client)
    assert_same_fit(remote, report, local, local.fit(flights(4), 4, None))
    assert len(client.cluster.workers) == 2


def test_a_missing_scheduler_or_client_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        said = run("fit", tmp_path, "--out", tmp_path / "m", "--scheduler", address, status=1)
    assert "No Dask scheduler answers" in said
    with pytest.raises(dk.DeclarationError, match="Client"):
        blank().fit(flights(2), client=address)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_a_task_that_kills_its_workers_is_given_up(workers, monkeypatch):
    monkeypatch.setattr(cluster, "RETRIES", 1)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        local_client(workers, processes=True) as client,
    ):
        shares = cluster.share_out(client, [1], lambda _: partial(os._exit, 1))
        with pytest.raises(dk.DbnkitError, match="keep dying"):
            cluster.collect(client, shares)


@pytest.mark.slow
def test_a_command_whose_scheduler_is_killed_ends_with_one_message(tmp_path):
    np.save(tmp_path / "walk.npy", np.random.default_rng(0).normal(size=(3000, 2)).cumsum(0))
    serve = (
        "import sys; from tests.scale.fleets import local_client\n"
        "with local_client(1, processes=False) as client:\n"
        "    print(client.scheduler.address, flush=True); sys.stdin.read()"
    )
    root = Path(__file__).parents[2]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", serve], cwd=root, **pipes) as scheduler:
        command = [sys.executable, "-m", "dbnkit", "fit", tmp_path / "walk.npy"]
        command += ["--out", tmp_path / "model", "--checkpoint", tmp_path / "progress"]
        command += ["--restarts", "500", "--scheduler", scheduler.stdout.readline().strip()]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as fit:
            while fit.poll() is None and not (tmp_path / "progress").exists():
                time.sleep(0.05)
            scheduler.kill()
            said = fit.communicate()[1]
    assert fit.returncode == 1
    assert said.splitlines()[-1].startswith("Error: The connection to the Dask scheduler was lost")
    assert "Traceback" not in said
