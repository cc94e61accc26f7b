"""The manual's examples run as they stand, and say what is true."""

import importlib.util
import inspect
import pkgutil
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
    "README.md": lambda n: learn_alike(n["net"], dk.models.sms_var(32, 3, 4)),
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


def learn_alike(net, reference):
    """Whether two networks are one model. Noise and priors show in the objective of a fit."""
    models = [net.compile(), reference.compile()]
    shapes = [{name: value.shape for name, value in m.state_dict().items()} for m in models]
    if repr(net) != repr(reference) or shapes[0] != shapes[1]:
        return False
    data = models[0].sample(3, 50, seed=0).drop(*(variable.name for variable in net.hidden))
    models[1].fit(data, max_iter=0)  # so that neither draws starting values any more
    models[1].load_state_dict(models[0].state_dict())
    first, second = (model.fit(data, max_iter=1).history for model in models)
    return first == pytest.approx(second, rel=1e-9)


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
    """A name is listed by its own entry, by its module's, or as a module by a heading."""
    entries = re.findall(r"^::: (\S+)$", PAGES["api.md"], re.MULTILINE)
    modules = re.findall(r"`dk\.(\w+)`", PAGES["api.md"])
    listed = [pkgutil.resolve_name(entry) for entry in entries]
    for module in filter(inspect.ismodule, listed.copy()):
        names = getattr(module, "__all__", None) or dir(module)
        listed += [getattr(module, name) for name in names]
    public = {name: getattr(dk, name) for name in dk.__all__ if name not in modules}
    assert [name for name, member in public.items() if member not in listed] == []


def test_the_gallery_has_a_row_for_each_model_and_no_other():
    rows = re.findall(r"^\| `(\w+)\(", PAGES["gallery.md"], re.MULTILINE)
    assert set(rows) == set(dk.models.__all__)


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
