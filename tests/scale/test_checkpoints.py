import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dbnkit.models import hmm

import dbnkit as dk
import dbnkit.model  # so that no module is first imported while `em` is patched
from dbnkit.learning import checkpoint, em
from dbnkit.storage import archive
from tests.scale.fleets import assert_same_fit, blank, flights

JOB = {"max_iter": 4, "tol": None, "restarts": 3}
FORMAT_1 = Path(__file__).with_name("format-1.checkpoint")


@pytest.fixture(scope="module")
def unbroken():
    model = blank()
    return model, model.fit(flights(), **JOB)


@pytest.fixture
def m_steps(monkeypatch):
    """Counts the M-steps, presses Ctrl-C at the one numbered `.fatal`, and records every one."""
    maximize = em.m_step

    def counted(statistics):
        counted.count += 1
        if counted.count == counted.fatal:
            raise KeyboardInterrupt
        maximize(statistics)

    counted.count, counted.fatal = 0, None
    monkeypatch.setattr(em, "m_step", counted)
    monkeypatch.setattr(checkpoint, "WRITING_SHARE", np.inf)
    return counted


@pytest.mark.parametrize(("fatal", "same_model"), [(2, True), (4, False), (6, False), (12, True)])
def test_ctrl_c_loses_nothing(unbroken, m_steps, tmp_path, fatal, same_model):
    model, m_steps.fatal = blank(), fatal
    with pytest.raises(KeyboardInterrupt):
        model.fit(flights(), **JOB, checkpoint=tmp_path / "fit")
    model = model if same_model else blank()
    report = model.fit(flights(), **JOB, checkpoint=tmp_path / "fit")
    assert_same_fit(model, report, *unbroken, tolerance=0)
    assert m_steps.count == 12 + 1  # the iterations, and the one broken off


def test_a_finished_fit_is_not_repeated(unbroken, m_steps, tmp_path):
    blank().fit(flights(), **JOB, checkpoint=tmp_path / "fit")
    model, m_steps.fatal = blank(), m_steps.count + 1
    report = model.fit(flights(), **JOB, checkpoint=tmp_path / "fit")
    assert_same_fit(model, report, *unbroken, tolerance=0)


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
@pytest.mark.slow
def test_a_killed_process_is_resumed(unbroken, tmp_path):
    script = f"""
import itertools, os, signal, sys
from dbnkit.learning import em, fitting
from tests.scale.fleets import blank, flights
count, maximize = itertools.count(), em.m_step
em.m_step = lambda s: os.kill(os.getpid(), signal.SIGKILL) if next(count) == 6 else maximize(s)
blank().fit(flights(), **{JOB}, checkpoint=sys.argv[1])
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], cwd=root, timeout=120)
    assert done.returncode == -signal.SIGKILL
    assert archive.read(tmp_path / "fit")["checkpoint"]["starts"][0]["stop"] == "max_iter"
    model = blank()
    assert_same_fit(model, model.fit(flights(), **JOB, checkpoint=tmp_path / "fit"), *unbroken)


def test_another_fit_is_refused_and_its_file_kept(tmp_path):
    path, data, edited, frozen = tmp_path / "fit", flights(), flights(), blank()
    blank().fit(data, max_iter=1, checkpoint=path)
    before = path.read_bytes()
    edited[3]["sensors"][7, 0] += 1e-9
    frozen.net["phase"].freeze()
    for model, given, options, cause in [
        (blank(), edited, {}, "data"),
        (blank(), data, {"seed": 1}, "seed"),
        (frozen, data, {}, "frozen"),
        (hmm(2, 4).compile(), data, {}, "network"),
    ]:
        with pytest.raises(dk.ModelFileError, match=f"another fit, which differs in: {cause}"):
            model.fit(given, max_iter=1, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_files_that_cannot_serve_are_named(tmp_path):
    blank().save(tmp_path / "model")
    (tmp_path / "cut").write_bytes(FORMAT_1.read_bytes()[:500])
    archive.write(tmp_path / "newer", {"checkpoint": {"format": 2}})
    causes = {"model": "not a checkpoint", "cut": "damaged", "newer": "Upgrade", "a/b": "folder"}
    for name, cause in causes.items():
        with pytest.raises(dk.DbnkitError, match=cause):
            blank().fit(flights(2), checkpoint=tmp_path / name)


def fit_of_format_1(path, **options):
    steps = np.arange(60)
    model = hmm(2, 1).compile()
    data = [{"sensors": steps // 10 % 2 * 2 + steps * 7 % 11 / 4}]
    return model.fit(data, checkpoint=path, **options)


def test_format_1_resumes(m_steps, tmp_path):
    saved = archive.read(FORMAT_1)["checkpoint"]["starts"][0]["history"]
    report = fit_of_format_1(shutil.copy(FORMAT_1, tmp_path), max_iter=6, tol=None, restarts=2)
    assert (len(saved), m_steps.count) == (3, 3 + 6)
    assert report.starts[0] >= saved[-1]


def test_format_1_resumes_with_default_arguments(m_steps, tmp_path):
    """The default was then one plain start."""
    path = shutil.copy(FORMAT_1.with_stem("format-1-default"), tmp_path / "fit")
    saved = archive.read(path)["checkpoint"]["starts"][0]["history"]
    report = fit_of_format_1(path)
    assert report.converged
    assert report.history[:3] == saved
    assert m_steps.count == len(report.history) - 3


@pytest.mark.parametrize("before_the_end", [1, 6], ids=["in the last climb", "in the search"])
def test_a_fit_that_searches_is_resumed(m_steps, tmp_path, before_the_end):
    expected, model = blank(), blank()
    report = expected.fit(flights(), 4, None)
    m_steps.fatal = 2 * m_steps.count - before_the_end
    with pytest.raises(KeyboardInterrupt):
        model.fit(flights(), 4, None, checkpoint=tmp_path / "fit")
    resumed = model.fit(flights(), 4, None, checkpoint=tmp_path / "fit")
    assert_same_fit(model, resumed, expected, report)
    assert resumed.starts == pytest.approx(report.starts)
