"""The numba back end: when it gives way to logs, its threads, its cache, and who chooses it."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from dbnkit.models import hierarchical_hmm, hmm, hsmm, sms_var
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.compiler.codegen import native
from dbnkit.runtime import backends, compiled
from tests.networks import randomise, rows
from tests.runtime.test_numbers import chain
from tests.twins import EXACT, assert_same_answers, simulated, steady_trellis

BEHIND = np.repeat([[0, -400.0], [-900, 0]], 5, axis=0)


def test_only_the_sequence_that_needs_logs_gets_them():
    model = chain([0.5, 0.5], np.eye(2), backend="numba")
    data = [{"scores": scores} for scores in (BEHIND / 100, BEHIND, BEHIND[:5], BEHIND[:1])]
    assert steady_trellis(model, data).plain.tolist() == [True, False, True]
    assert_same_answers(model.net, data, backend="numba")


@pytest.mark.parametrize("spread", [1, 100, 400, 2000])
@pytest.mark.parametrize("zeros", [False, True])
def test_plain_probabilities_never_lose_what_matters(spread, zeros):
    """Evidence of every strength, for and against states that the chain can hardly reach."""
    rng = np.random.default_rng(spread)
    probs = rows(rng, 2, 2) ** 40 if not zeros else np.array([[1, 1e-9], [0, 1]])
    model = chain([0.5, 0.5], probs / probs.sum(1, keepdims=True), backend="numba")
    data = [{"scores": -spread * rng.random((n, 2)) ** 3} for n in rng.integers(2, 30, 200)]
    assert_same_answers(model.net, data, backend="numba")


def left_to_right(states):
    net, moves = hmm(states, 1), 0.9 * np.eye(states) + 0.1 * np.eye(states, k=1)
    net["state"].probs, net["sensors"].mean = moves / moves.sum(1)[:, None], np.arange(states) * 4.0
    return net


def test_a_table_of_mostly_zeros_is_run_as_a_list():
    net = left_to_right(12)
    assert "nonzero_p_state" in net.compile().numba_source
    assert "nonzero" not in hmm(12, 1).compile().numba_source
    data = [{"sensors": np.linspace(0, 44, 400)}]
    assert steady_trellis(net.compile(backend="numba"), data).plain.all()
    assert_same_answers(net, data, backend="numba")


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr(compiled, "THREAD_WORK", 1)
    net, data = simulated(lambda: hmm(2, 2), [30, 1, 200, 7, 7, 90])
    started, pool, results = [], compiled.ThreadPoolExecutor, []
    monkeypatch.setattr(compiled, "ThreadPoolExecutor", lambda n: started.append(n) or pool(n))
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(torch.cat(net.compile(backend="numba").smooth(data)["state"]))
        assert max(started, default=0) == threads - 1
    assert torch.equal(*results)


@pytest.mark.parametrize("query", [dk.Model.viterbi, dk.Model.smooth])
@pytest.mark.parametrize("name", ["state", "sensors"])
def test_a_nan_parameter_is_not_passed_over(query, name, backend):
    net, data = simulated(lambda: hmm(2, 2), [9])
    with torch.no_grad():
        next(net[name].parameters()).view(-1)[0] = torch.nan
    result = query(net.compile(), data)
    assert getattr(result, "log_prob" if query is dk.Model.viterbi else "log_likelihood").isnan()


@pytest.mark.parametrize(
    ("net", "lengths", "job", "numba"),
    [
        (hmm(3, 2), [200] * 10, backends.FIT, False),
        (hmm(3, 2), [200] * 10, backends.VITERBI, False),
        (hmm(4, 2), [500_000], backends.VITERBI, True),
        (hsmm(4, 3, limit=100), [500] * 20, backends.FIT, True),
        (hierarchical_hmm(4, 3), [5000], backends.FIT, True),
        (left_to_right(300), [50] * 500, backends.FIT, True),
        (hmm(300, 1), [50] * 500, backends.FIT, False),
    ],
)
def test_auto_compiles_the_jobs_that_gain(net, lengths, job, numba):
    model = net.compile()
    for device, expected in ((model.device, numba), (torch.device("cuda"), False)):
        route = backends.choose_route("auto", device, model.steady, np.array(lengths), job)
        assert route.compiled == expected


def test_the_plan_says_which_back_end_and_why():
    assert dict(hsmm(3, 2).compile().plan.backends)["fit"].startswith("numba from about")
    assert "runs in one sequence" in repr(sms_var(3, 2, 2).compile().plan)
    assert "torch, as asked" in repr(hmm(2, 2).compile(backend="torch").plan)
    assert "no loop over time" in repr(dk.models.var(2).compile(backend="numba").plan)


def test_a_wrong_back_end_is_refused(tmp_path):
    hmm(2, 1).compile().save(file := tmp_path / "model.dbn")
    assert dk.load(file, backend="numba").backend == "numba"
    for call in (lambda: hmm(2, 1).compile(backend="jax"), lambda: dk.load(file, backend="jax")):
        with pytest.raises(dk.DeclarationError, match="must be one of"):
            call()
    with pytest.raises(dk.DeclarationError, match="runs on a CPU"):
        hmm(2, 1).compile("meta", backend="numba")


def test_a_stream_turns_to_its_compiled_step_unnoticed():
    net = randomise(sms_var(3, 2, 2), 0, spread=0.2)
    net["duration"].rate = [2, 5, 150]
    [flight] = net.compile().sample(1, 400, seed=0).select("mode", "sensors")
    flight["sensors"][50:53, 0], flight["mode"][90] = torch.nan, -1
    tuned, plain = net.compile().stream(), net.compile(passes=(), backend="torch").stream()
    for step in ({name: values[t] for name, values in flight.items()} for t in range(400)):
        found, expected = tuned.update(step), plain.update(step)
        assert_allclose(found.log["phase"], expected.log["phase"], **EXACT)
        assert_allclose(found.log_predictive, expected.log_predictive, **EXACT)


DOUBLE = "def loop(values):\n    values[0] *= 2\n"


def doubled(patch):
    """Run a loop as a new process would. Returns whether it came from the cache."""
    patch.setattr(native, "_LOOPS", {})
    native.run(DOUBLE, values := np.array([21.0]))
    assert values[0] == 42
    newest = [module for name, module in sys.modules.items() if name.startswith("dbnkit_loop_")]
    return any(m.compiled.cache_hits for m in newest if m.loop.__code__.co_varnames == ("values",))


@pytest.mark.parametrize("pattern", ["loop.py", "checksum", "*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", ["zeroed", "removed"])
def test_a_damaged_cache_costs_only_time(pattern, damage, tmp_path, monkeypatch):
    monkeypatch.setenv("DBNKIT_CACHE_DIR", str(tmp_path))
    assert [doubled(monkeypatch), doubled(monkeypatch)] == [False, True]
    [file] = tmp_path.rglob(pattern)
    content = file.read_bytes()
    file.unlink()
    if damage == "zeroed":
        file.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))
    assert [doubled(monkeypatch), doubled(monkeypatch)] == [False, True]


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DBNKIT_CACHE_DIR", str(tmp_path / "file"))
    assert [doubled(monkeypatch), doubled(monkeypatch)] == [False, False]


@pytest.mark.slow
def test_processes_share_the_cache_and_agree_to_the_last_bit(tmp_path):
    script = (
        "import numpy as np, dbnkit as dk\n"
        "model = dk.models.hmm(2, 1).compile(backend='numba')\n"
        "print(model.fit([{'sensors': np.sin(np.arange(99))}], 3).history)"
    )

    def start():
        environment = os.environ | {"DBNKIT_CACHE_DIR": str(tmp_path)}
        return subprocess.Popen([sys.executable, "-c", script], stdout=-1, env=environment)

    racing = [process.communicate()[0] for process in (start(), start())]
    assert racing[0].startswith(b"[")
    assert racing[0] == racing[1] == start().communicate()[0]
