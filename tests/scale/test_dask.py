import pytest
import torch

import dbnkit as dk
from dbnkit import models
from dbnkit.learning import em
from tests.cli.test_commands import QUICK, run
from tests.scale.fleets import (
    TIGHT,
    assert_same_fit,
    assert_same_results,
    blank,
    flights,
    local_client,
    write_logs,
)

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")]


@pytest.fixture(scope="module")
def client():
    with local_client(2, processes=True) as client:
        yield client


@pytest.mark.parametrize("gaps", [False, True])
def test_workers_fit_as_one_process_does(client, gaps):
    data, remote, local = flights(gaps=gaps), blank(memory_limit=TIGHT), blank()
    job = {"max_iter": 2, "tol": None, "restarts": 2}
    assert_same_fit(remote, remote.fit(data, **job, client=client), local, local.fit(data, **job))


def test_a_cpd_without_a_closed_form_is_fitted_too(client):
    remote, local = (models.recurrent_ar_hmm(2, 4).compile() for _ in range(2))
    report = remote.fit(flights(4), 1, client=client)
    assert_same_fit(remote, report, local, local.fit(flights(4), 1), tolerance=1e-6)


def test_the_commands_work_through_a_scheduler(client, tmp_path):
    logs, remote = write_logs(tmp_path / "logs", 8), ("--scheduler", client.scheduler.address)
    job = ("detect", logs, *QUICK)
    run(*job, "--out", tmp_path / "local")
    with distributed.get_task_stream(client) as stream:
        run(*job, "--out", tmp_path / "remote", *remote)
    assert {task["worker"] for task in stream.data} == set(client.nthreads())
    run("score", tmp_path / "local/model.dbn", logs, "--out", tmp_path / "scored", *remote)
    assert_same_results(tmp_path / "remote", tmp_path / "local")
    assert_same_results(tmp_path / "scored", tmp_path / "local")


def test_a_worker_names_bad_data_and_the_model_is_left_alone(client):
    data, model = flights(), blank()
    model.net["mode"].initial = torch.eye(model.net.variable("mode").size)[data[0]["mode"][0]]
    model.net["mode"].freeze()
    before = [parameter.clone() for parameter in model.parameters()]
    with pytest.raises(dk.DataError, match=r"Step 0 of sequence \d+ is impossible"):
        model.fit(data, client=client)
    assert all(map(torch.equal, before, model.parameters()))


def test_requests_go_to_the_shards_however_many_the_scheduler_remembers(client, monkeypatch):
    homes, m_step = [], em.m_step

    def note_homes(statistics):
        homes.extend(v for k, v in client.who_has().items() if k.startswith("shards"))
        m_step(statistics)

    monkeypatch.setattr(distributed.Future, "release", lambda _: None)
    monkeypatch.setattr(em, "m_step", note_homes)
    blank().fit(flights(), 12, None, client=client)
    assert max(map(len, homes)) == 1


def test_shards_stay_put_until_a_worker_is_killed(client, monkeypatch):
    local, remote, m_step, homes = blank(), blank(), em.m_step, []
    expected = local.fit(flights(), 6, None)
    victim = client.cluster.workers[0]
    address = victim.worker_address

    def kill_in_time(statistics):
        homes.append({k: v for k, v in client.who_has().items() if k.startswith("shards")})
        if len(homes) == 4:
            victim.process.process._process.kill()
        m_step(statistics)

    monkeypatch.setattr(em, "m_step", kill_in_time)
    assert_same_fit(remote, remote.fit(flights(), 6, None, client=client), local, expected)
    assert homes[0] == homes[3]
    assert [address] in map(list, homes[3].values())
    assert all(len(workers) == 1 and address not in workers for workers in homes[-1].values())
