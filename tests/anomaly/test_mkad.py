"""MKAD against a plain LCS, and against a kernel and an SVM worked out here."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.svm import OneClassSVM

from dbnkit.anomaly import Detector, mkad
from dbnkit.anomaly.mkad_kernel import kernel, sax, to_letters, to_word
from dbnkit.cli import main
from dbnkit.data import Sequences
from dbnkit.errors import DeclarationError, ModelFileError, TooLargeError
from dbnkit.storage import archive


def plain_lcs(a, b):
    above = [0] * (len(b) + 1)
    for x in a:
        row = [0]
        for j, y in enumerate(b):
            row.append(above[j] + 1 if x == y else max(row[j], above[j + 1]))
        above = row
    return above[-1]


def likeness(a, b):
    return plain_lcs(a, b) / (len(a) * len(b)) ** 0.5


def flights(n, seed, steps=(20, 30)):
    """Four modes in order, a rising sensor and a falling one."""
    rng, made = np.random.default_rng(seed), []
    for length in rng.integers(*steps, n):
        ramp = np.linspace([0, 5], [3, 1], length)
        mode = np.sort(np.r_[0:4, rng.integers(4, size=length - 4)])
        made.append({"mode": mode, "sensors": ramp + rng.normal(0, 0.3, ramp.shape)})
    return made


def plain_kernel(rows, columns):
    readings = np.concatenate([flight["sensors"] for flight in columns])

    def letters(flight):
        standard = (flight["sensors"] - readings.mean(0)) / readings.std(0)
        return np.floor(10 * norm.cdf(standard)).T.tolist()

    def entry(a, b):
        sensors = np.mean([likeness(*pair) for pair in zip(letters(a), letters(b), strict=True)])
        return (likeness(a["mode"].tolist(), b["mode"].tolist()) + sensors) / 2

    return np.array([[entry(a, b) for b in columns] for a in rows])


@pytest.mark.parametrize("alphabet", [2, 11, 10_001])
def test_the_kernel_of_one_channel_is_the_normalised_lcs(alphabet):
    rng = np.random.default_rng(alphabet)
    used = rng.choice(alphabet, min(alphabet, 6), replace=False)
    sequences = [rng.choice(used, length) for length in (1, 7, 63, 64, 65, 140)]
    words = [[to_word(each) for each in sequences]]
    expected = [[likeness(a.tolist(), b.tolist()) for b in sequences] for a in sequences]
    np.testing.assert_allclose(kernel(words, words, [1.0]), expected)
    np.testing.assert_array_equal(to_letters(words[0][-1]), sequences[-1])


def test_sax_averages_the_readings_present_and_keeps_a_short_last_window():
    readings = np.array([-3, -1, 0.2, np.nan, np.nan, np.nan, 2, -0.8, 1.3])
    assert sax(readings[:, None], 2)[:, 0].tolist() == [0, 5, 10, 7, 9]


def test_scores_match_an_svm_on_an_independent_kernel():
    fleet, fresh = flights(24, 0), flights(5, 1)
    gram = plain_kernel(fleet, fleet)
    svm = OneClassSVM(kernel="precomputed", nu=0.1, tol=1e-9).fit(gram)
    weights = np.zeros(len(fleet))
    weights[svm.support_] = svm.dual_coef_[0]

    detector = Detector("mkad").fit(fleet)
    expected = svm.decision_function(plain_kernel(fresh, fleet)) / weights.sum()
    np.testing.assert_allclose(detector.score_samples(fresh), expected, atol=1e-5)
    expected = (svm.decision_function(gram) - weights) / weights.sum()
    np.testing.assert_allclose(detector.score_samples(fleet), expected, atol=1e-5)


@pytest.mark.parametrize("names", [["mode"], ["sensors"], ["mode", "sensors"]])
def test_a_flight_flown_backwards_comes_first(names):
    fleet = [{name: flight[name] for name in names} for flight in flights(40, 2, (190, 210))]
    fleet[7] = {name: values[::-1] for name, values in fleet[7].items()}
    found = Detector("mkad").fit(fleet).assess(fleet)
    assert found.scores.argmax() == 7
    assert found.steps is None


def test_the_commonest_sequence_is_not_anomalous_for_its_copies():
    fleet = [{"mode": np.repeat([0, 1], [10, 10])}] * 5 + [{"mode": np.repeat([0, 1], [9, 11])}]
    assert Detector("mkad").fit(fleet).assess(fleet).scores.argmax() == 5


def test_scores_depend_neither_on_the_block_nor_on_saving(tmp_path, monkeypatch):
    fresh = flights(7, 4)
    fresh[0]["mode"][3:6], fresh[1]["sensors"][:, 0] = 99, np.nan
    detector = Detector("mkad").fit(flights(20, 3))
    expected = detector.score_samples(fresh)
    detector.save(tmp_path / "mkad.dbn")
    monkeypatch.setattr(mkad, "_BLOCK", 3)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(Detector.load(tmp_path / "mkad.dbn").score_samples(fresh), expected)


@pytest.mark.parametrize("part", ["letters", "lengths", "coefficients", "own"])
def test_a_damaged_file_is_refused(tmp_path, part):
    Detector("mkad").fit(flights(20, 3)).save(path := tmp_path / "mkad.dbn")
    document = archive.read(path)
    state = document["attachments"]["detector"]["method"]
    state[part] = state[part][1:]
    archive.write(path, document)
    with pytest.raises(ModelFileError, match="corrupt"):
        Detector.load(path)


def test_too_large_a_fleet_is_refused(monkeypatch):
    with pytest.raises(TooLargeError, match=r"10,001 sequences would take 1\.6 GB.*sample"):
        mkad.MKAD(None, seed=0).fit(None, Sequences([{"mode": np.arange(2)}] * 10_001))
    monkeypatch.setattr(mkad, "MOST_STEPS", 99)
    with pytest.raises(TooLargeError, match="100 steps"):
        Detector("mkad").fit([{"mode": np.arange(2)}] * 50)


def test_it_takes_no_model():
    with pytest.raises(DeclarationError, match="of its own"):
        Detector("mkad", model="sms_var").fit(flights(3, 0))


def test_the_command_line_fits_and_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = [
        pd.DataFrame({"id": f"f{i}", "gear": flight["mode"], "speed": flight["sensors"][:, 0]})
        for i, flight in enumerate(flights(12, 5))
    ]
    pd.concat(tables).to_csv("fleet.csv", index=False)
    for command in (
        "detect fleet.csv --id id --switches gear --score mkad --out first",
        "score first/model.dbn fleet.csv --out second",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command.split())
    first, second = (pd.read_csv(f"{out}/ranking.csv") for out in ("first", "second"))
    assert len(first) == 12
    pd.testing.assert_frame_equal(first, second)
