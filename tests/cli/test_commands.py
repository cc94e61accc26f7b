import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.anomaly import Detector
from dbnkit.cli import commands, options
from dbnkit.flights import simulator
from tests.networks import known_sms_var

pytestmark = pytest.mark.filterwarnings("ignore::dbnkit.DbnkitWarning")
QUICK = ("--phases", "2", "--max-iter", "3")


def run(*arguments, status=0):
    result = CliRunner().invoke(commands, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def ranking(folder):
    return pd.read_csv(folder / "ranking.csv", dtype={"id": str})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def tables():
    """Twelve recordings, of which "r07" has a spike at step 60."""
    frames = {}
    for index, sample in enumerate(known_sms_var().compile().sample(12, 120, seed=0)):
        frame = pd.DataFrame(sample["sensors"].numpy() * [1, 10, 100, 1], columns=list("abcd"))
        gear, flaps = np.divmod(sample["mode"].numpy(), 2)
        frames[f"r{index:02}"] = frame.assign(gear=np.array(["up", "down"])[gear], flaps=flaps)
    frames["r07"].loc[60, "b"] += 400
    return frames


def written(tables, folder, names):
    folder.mkdir()
    for name in names:
        tables[name].to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture
def folder(tables, tmp_path):
    return written(tables, tmp_path / "logs", tables)


@pytest.fixture(scope="module")
def few(tables, tmp_path_factory):
    """Three of the recordings, for tests that leave them as they are."""
    return written(tables, tmp_path_factory.mktemp("few") / "logs", ["r00", "r01", "r02"])


@pytest.mark.parametrize("score", options.SCORES)
def test_score_repeats_what_detect_found(folder, tmp_path, score):
    run("detect", folder, "--out", tmp_path / "one", "--score", score, *QUICK)
    run("score", tmp_path / "one/model.dbn", folder, "--out", tmp_path / "two")
    table = ranking(tmp_path / "one")
    assert list(table.columns[:3]) == ["rank", "id", "score"]
    assert table["rank"].tolist() == list(range(1, 13))
    assert table["score"].is_monotonic_decreasing
    pd.testing.assert_frame_equal(table, ranking(tmp_path / "two"))
    steps = pd.read_parquet(tmp_path / "two/steps.parquet")
    assert (list(steps.columns[:3]), len(steps)) == (["id", "step", "score"], 12 * 120)
    if score in ("ll", "var"):
        assert (table["id"][0], table["peak_step"][0]) in [("r07", 60), ("r07", 61)]
        assert table["score"][0] == pytest.approx(
            steps[steps["id"] == "r07"]["score"][1:].var(ddof=0)
        )


def test_fit_then_score_equals_the_detector(folder, tmp_path):
    run("fit", folder, "--out", tmp_path / "new/fleet.dbn", "--score", "ll", *QUICK)
    run("score", tmp_path / "new/fleet.dbn", folder / "r07.csv", "--out", tmp_path / "out")
    detector = Detector("ll", phases=2, max_iter=3).fit(folder)
    assert_allclose(ranking(tmp_path / "out")["score"], -detector.score_samples(folder)[7])
    assert "collapse" in dk.load(tmp_path / "new/fleet.dbn").plan.passes


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(dk.models.__all__) - {"glm_hmm"}))
def test_every_gallery_model_ranks_and_explains(few, tmp_path, name):
    options = ("--model", name, "--score", "ll", "--phases", 2, "--max-iter", 1)
    run("detect", few, "--out", tmp_path / "out", *options)
    assert np.isfinite(ranking(tmp_path / "out")["score"]).all()
    for subject in (name, tmp_path / "out/model.dbn"):
        text = run("explain", subject)
        assert all(part in text for part in ("DBN(", "clique 0", "cost per", "def forward"))


MINE = """
import torch
import dbnkit as dk

class Laplace(dk.CPD):
    def __init__(self, child, given):
        super().__init__(child, given)
        self.spread = torch.nn.Parameter(torch.zeros(2, child.channels))

    def log_prob(self, value, gear):
        return torch.distributions.Laplace(0.0, self.spread[gear].exp()).log_prob(value).sum(-1)

def mine():
    gear = dk.Discrete("gear", ["up", "down"])
    return dk.DBN(Laplace(dk.Continuous("some", ["b", "d"]), [gear]), inputs=[gear])
"""


def test_a_model_of_ones_own(folder, tmp_path):
    (file := tmp_path / "own.py").write_text(MINE)
    run("detect", folder, "--out", tmp_path / "one", "--model", f"{file}:mine", "--score", "ll")
    assert ranking(tmp_path / "one")["id"][0] == "r07"
    run("score", tmp_path / "one/model.dbn", folder, "--out", tmp_path / "two", "--define", file)
    pd.testing.assert_frame_equal(ranking(tmp_path / "one"), ranking(tmp_path / "two"))
    assert "no function 'other'" in run("explain", f"{file}:other", status=1)


def test_options_can_live_in_a_file_and_flags_win(folder, tmp_path):
    (file := tmp_path / "fleet.toml").write_text(
        '[read]\nsensors = ["a", "b"]\nswitches = []\n'
        '[model]\nscore = "ll"\nphases = 3\nmax-iter = 2\n'
    )
    run("fit", folder, "--out", tmp_path / "fleet.dbn", "--config", file, "--phases", "2")
    assert dk.load(tmp_path / "fleet.dbn").net["sensors"].weights.shape == (2, 2, 2)
    assert "sensor" in run("inspect", folder, "--config", file)
    file.write_text("sensor = 'a'")
    assert "Did you mean 'sensors'" in run("inspect", folder, "--config", file, status=1)


def test_an_unreadable_file_is_skipped_and_listed_unless_strict(folder, tmp_path):
    (folder / "broken.parquet").write_bytes(b"PAR1 and no more")
    assert "skipped 1" in run("detect", folder, "--out", tmp_path / "out", "--score", "var")
    assert pd.read_csv(tmp_path / "out/skipped.csv")["id"].tolist() == ["broken"]
    assert "broken.parquet" in run("detect", folder, "--out", tmp_path / "no", "--strict", status=1)
    assert not (tmp_path / "no").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sensors", "a,nope"], "'nope'"),
        (["--model", "nope"], "no model 'nope'"),
        (["--model", "nope.py:f"], "nope.py"),
        (["--phases", "400"], "too little data"),
        (["--score", "kl", "--model", "var"], "needs a model with a hidden variable"),
        (["--score", "var", "--model", "hmm"], "model of its own"),
        (["--score", "smm", "--switches", ""], "needs switches"),
        (["--device", "abacus"], "'abacus' cannot be used"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(few, tmp_path, arguments, message):
    assert message in run("detect", few, "--out", tmp_path / "out", *arguments, status=1)
    assert not (tmp_path / "out").exists()


def test_scoring_names_a_lacking_channel_and_a_bad_model(folder, tables, tmp_path):
    run("fit", folder, "--out", file := tmp_path / "fleet.dbn", "--score", "var")
    tables["r00"].drop(columns="c").to_csv(tmp_path / "short.csv", index=False)
    assert "'c'" in run("score", file, tmp_path / "short.csv", "--out", tmp_path / "out", status=1)
    file.write_bytes(file.read_bytes()[:-40])
    assert "truncated" in run("score", file, folder, "--out", tmp_path / "out", status=1)
    dk.models.var(4).compile().save(file)
    assert "bare model" in run("score", file, folder, "--out", tmp_path / "out", status=1)


def test_an_input_is_never_overwritten(folder):
    (folder / "r00.csv").rename(folder / "ranking.csv")
    before = contents(folder)
    assert "one of the inputs" in run("detect", folder, "--out", folder, status=1)
    assert "one of the inputs" in run("fit", folder, "--out", folder / "r01.csv", status=1)
    assert contents(folder) == before


def test_results_inside_the_input_folder_are_not_read_back(folder):
    for _ in range(2):
        assert "Read 12 recordings" in run(
            "detect", folder, "--out", folder / "out", "--score", "var"
        )
    assert len(pd.read_csv(folder / "out/skipped.csv")) == 0


def test_ids_stay_text_for_a_spreadsheet(tables, tmp_path):
    ids = ["=1+1", "@cmd", "007", 'a,"b"', "高度"]
    long = pd.concat(
        [frame.assign(flight=id_) for id_, frame in zip(ids, tables.values(), strict=False)]
    )
    long.to_csv(tmp_path / "long.csv", index=False)
    run(
        "detect",
        tmp_path / "long.csv",
        "--id",
        "flight",
        "--out",
        tmp_path / "out",
        "--score",
        "var",
    )
    with (tmp_path / "out/ranking.csv").open(encoding="utf-8") as file:
        assert {row["id"] for row in csv.DictReader(file)} == {"'=1+1", "'@cmd", *ids[2:]}
    assert set(pd.read_parquet(tmp_path / "out/steps.parquet")["id"]) == set(ids)


def test_help_needs_no_heavy_library():
    script = (
        "import atexit, sys, dbnkit.cli\n"
        "heavy = {'torch', 'numpy', 'pandas'}\n"
        "atexit.register(lambda: print(*heavy & set(sys.modules), end='.'))\n"
        "dbnkit.cli.main(['detect', '--help'])"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "--sensors" in printed
    assert printed.endswith("\n.")


def test_the_demo(tmp_path, monkeypatch):
    def a_tenth(count, simulate=simulator.simulate, **options):
        return simulate(count // 10, **options)

    monkeypatch.setattr(simulator, "simulate", a_tenth)
    printed = run("demo", "--out", tmp_path, "--score", "kl", "--max-iter", "3")
    assert "Simulated 10 approaches" in printed
    assert ranking(tmp_path)["id"].str.startswith("simulated").all()
    assert {"model.dbn", "steps.parquet"} < set(contents(tmp_path))


@pytest.mark.slow
def test_nasa_flights_are_ranked_on_the_collapsed_path(real_data, tmp_path):
    printed = run("detect", real_data / "dashlink", "--out", tmp_path / "one", "--score", "kl")
    assert "Passes: collapse" in printed
    run("score", tmp_path / "one/model.dbn", real_data / "dashlink", "--out", tmp_path / "two")
    table = ranking(tmp_path / "one")
    assert set(table["id"]) == {path.stem for path in (real_data / "dashlink").iterdir()}
    assert table["steps"].between(550, 1040).all()
    pd.testing.assert_frame_equal(table, ranking(tmp_path / "two"), check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "count"), [("g1000", 2), ("alfa", 15), ("spacecraft", 42)])
def test_other_real_recordings_need_no_options(real_data, tmp_path, kind, count):
    run("detect", real_data / kind, "--out", tmp_path, "--max-iter", "2")
    assert np.isfinite(ranking(tmp_path)["score"]).sum() == count


@pytest.mark.slow
def test_the_phases_can_be_left_to_bic(folder, tmp_path):
    options = ("--phases", "auto", "--max-iter", 5, "--restarts", 1)
    said = run("fit", folder, "--out", tmp_path / "m.dbn", *options)
    chosen = Detector.load(tmp_path / "m.dbn").model_.net.variable("phase").size
    assert f"Chose --phases {chosen}, by BIC" in said
    assert "nor auto" in run("fit", folder, "--out", "m.dbn", "--phases", "many", status=2)
