"""The manual's examples run as they stand, and say what is true."""

import importlib.util
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dbnkit as dk
from dbnkit.cli import commands

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}

# What must hold of a page's names once its examples have run.
CLAIMS = {
    "README.md": lambda n: repr(n["net"]) == repr(dk.models.sms_var(32, 3, 4)),
    "anomalies.md": lambda n: n["found"].events[0].sentence in PAGES["anomalies.md"],
    "interop.md": lambda n: (
        n["net"]["calls"].lambdas.min() < 3 < 9 < n["net"]["calls"].lambdas.max()
    ),
    "recordings.md": lambda n: (
        (n["recordings"].ids, n["encoder"].modes) == (["monday", "tuesday"], 3)
        and np.array_equal(n["recordings"][0]["heading"], [358, 359, np.nan, 361], equal_nan=True)
    ),
    "report.md": lambda n: "Simulated approaches" in Path("report.html").read_text("utf-8"),
    "studies.md": lambda n: np.isfinite(n["detector"].score_samples(n["flights"])).all(),
}


def blocks(page, language):
    fenced = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)
    return [code for kind, code in fenced if kind in language]


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, ["python"])))
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in blocks(page, ["python"]):
        exec(compile(block, page, "exec"), names)
    assert CLAIMS.get(page, bool)(names)


def test_the_reference_lists_every_public_name():
    errors = dir(dk.errors)  # these are listed as a module
    assert all(name in PAGES["api.md"] or name in errors for name in dk.__all__)
    assert all(f"`{name}(" in PAGES["gallery.md"] for name in dk.models.__all__)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, ["", "sh"])))
def test_the_commands_run(page, tmp_path, monkeypatch):
    """dbnkit's own are run, on small files. Targets and benchmarks must at least exist."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for folder in ("flights", "sound", "new"):
        Path(folder).mkdir()
        for number in range(8):
            table = pd.DataFrame(rng.normal(size=(80, 2)), columns=["a", "b"])
            table.assign(gear=np.arange(80) > 9 + number).to_csv(f"{folder}/{number}.csv")
    for line in (line for block in blocks(page, ["", "sh"]) for line in block.splitlines()):
        match [word for word in shlex.split(line, comments=True) if not re.match("[A-Z_]+=", word)]:
            case ["dbnkit", *arguments] if "--scheduler" not in arguments:
                result = CliRunner().invoke(commands, arguments, catch_exceptions=False)
                assert result.exit_code == 0, result.output
            case ["make", target]:
                assert f"\n{target}:" in (ROOT / "Makefile").read_text()
            case ["python", "-m", module, *_]:
                assert importlib.util.find_spec(module)
