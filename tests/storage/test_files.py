import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.storage import archive
from tests.cpds.test_custom import COUNT, STATE, Counts
from tests.networks import randomise
from tests.test_random_networks import seeded


def everything():
    """A network that uses every built-in CPD and law, with freezes, ties and zeros."""
    mode = dk.Discrete("mode", ["climb", "cruise", "descent"])
    a, b, c = (dk.Discrete(name, 2, hidden=True) for name in "abc")
    x, y, z = dk.Continuous("x", 1), dk.Continuous("y", ["高度", "speed"]), dk.Continuous("z", 1)
    seen, left = dk.Counter("seen"), dk.Counter("left", 3, hidden=True)
    laws = [dk.durations.NegativeBinomial(), dk.durations.LogNormal(), dk.durations.Geometric()]
    clocks = [dk.Counter(f"clock {i}", 2, hidden=True) for i in range(3)]
    chain = dk.Categorical(a, (a.prev,), initial="stationary", stickiness=2)
    mask = [[0, 1, 1], [0, 0, 1], [1, 1, 0]]
    return dk.DBN(
        dk.Hold(dk.Categorical(mode, [mode.prev], mask=mask, prior=0.5), seen),
        dk.Countdown(seen, dk.durations.Poisson([2, 3, 4]), [mode]).freeze("rate"),
        dk.Countdown(left, dk.durations.Table([0.5, 0, 0.5])),
        *(dk.Countdown(clock, law) for clock, law in zip(clocks, laws, strict=True)),
        chain,
        dk.Hold(dk.Softmax(b, [b.prev, x]), left),
        dk.Deterministic(c, [a, b], lambda a, b: a & b),
        dk.VARStudent(y, [c, x], order=2, noise="diagonal").tie("weights"),
        dk.VARGaussian(z, [a], noise="tied", intercept=False, max_radius=0.9),
        dk.Gaussian(dk.Continuous("w", 1), [b], noise="identity"),
        inputs=[x],
    )


def sample_of(model):
    inputs = {"x": np.cos(np.arange(40))}
    return model.sample(3, 40, seed=0, inputs=inputs).select("mode", "x", "y", "z", "w")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    file = tmp_path_factory.mktemp("models") / "model.dbn"
    randomise(everything(), 0, spread=0.2).compile().save(file)
    return file


def rewritten(file, change, members=None):
    """The bytes of a model file whose document `change` has edited."""
    with zipfile.ZipFile(file) as source:
        contents = {name: source.read(name) for name in source.namelist()}
    document = json.loads(contents["model.json"])
    change(document)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as target:
        for name, content in (
            contents | {"model.json": json.dumps(document)} | (members or {})
        ).items():
            target.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.filterwarnings("ignore:Nothing depends on")
def test_a_loaded_model_scores_and_learns_as_the_saved_one(tmp_path):
    model = everything().compile(dtype=torch.float32, collapse=False)
    model.save(tmp_path / "model.dbn")
    loaded, data = dk.load(tmp_path / "model.dbn"), sample_of(model)
    assert (loaded.dtype, loaded.source) == (torch.float32, model.source)
    assert loaded.net.variables == model.net.variables
    assert loaded.free_parameters == model.free_parameters
    assert loaded.fit(data, max_iter=2).history == model.fit(data, max_iter=2).history


def test_parameters_shared_between_cpds_stay_shared(tmp_path):
    other = dk.Discrete("other", 2, hidden=True)
    first = dk.Categorical(STATE, [STATE.prev])
    second = dk.Categorical(other, [other.prev]).tie("probs", "initial", to=first)
    emissions = Counts(COUNT, STATE), Counts(dk.Continuous("more", 1), other)
    emissions[1].log_rate = emissions[0].log_rate
    dk.DBN(first, second, *emissions).compile().save(tmp_path / "model.dbn")
    net = dk.load(tmp_path / "model.dbn").net
    net["state"].probs = np.eye(2)
    assert_allclose(net["other"].probs, np.eye(2))
    assert net["more"].log_rate is net["count"].log_rate


FORMAT_1 = Path(__file__).with_name("format-1")


def test_a_model_of_format_1_still_opens():
    """These files were saved by the first release. They must never be written again."""
    model = dk.load(FORMAT_1 / "everything.dbn")
    record = json.loads((FORMAT_1 / "everything.json").read_text())
    assert_allclose(model.log_likelihood(record["data"]).detach(), record["log_likelihood"], 1e-10)
    assert model.viterbi(record["data"])["c"][0].tolist() == record["c"]
    # That release also counted the Softmax's four redundant coefficients.
    assert model.free_parameters == record["free_parameters"] - 4


@pytest.mark.parametrize("score", ["surprise", "surprise-under-way", "kl", "mkad"])
def test_a_detector_of_format_1_still_opens(score):
    expected = json.loads((FORMAT_1 / "detectors.json").read_text())[score]
    detector = dk.anomaly.Detector.load(FORMAT_1 / f"{score}.dbn")
    assert_allclose(detector.assess(FORMAT_1 / "simulated.csv").scores, expected, 1e-6, 1e-9)


def test_an_earlier_detector_scores_gaps_and_wild_readings_as_it_did(tmp_path):
    expected = json.loads((FORMAT_1 / "detectors.json").read_text())["steps of faulty.csv"]
    dk.anomaly.Detector.load(FORMAT_1 / "surprise-under-way.dbn").save(tmp_path / "again.dbn")
    for path in (FORMAT_1 / "surprise-under-way.dbn", tmp_path / "again.dbn"):
        found = dk.anomaly.Detector.load(path).assess(FORMAT_1 / "faulty.csv")
        assert_allclose(found.steps[0], expected, 1e-6, 1e-9)


def test_a_file_holds_only_json_and_arrays(saved):
    with zipfile.ZipFile(saved) as contents:
        first, *others = contents.namelist()
        assert json.loads(contents.read(first))["dbnkit_format"] == 1
        assert all(np.load(contents.open(name)).dtype.kind in "biuf" for name in others)


def test_a_newer_format_asks_for_an_upgrade(saved, tmp_path):
    (tmp_path / "new.dbn").write_bytes(rewritten(saved, lambda d: d.update(dbnkit_format=2)))
    with pytest.raises(dk.ModelFileError, match=r"format 2, from a newer dbnkit.*Upgrade"):
        dk.load(tmp_path / "new.dbn")


@pytest.mark.parametrize("name", ["this:s", "os:system", "builtins:print", "dbnkit:Nothing"])
def test_a_file_cannot_import_or_call_anything(saved, tmp_path, name):
    edit = rewritten(saved, lambda d: d["network"]["cpds"][0].update({"class": name}))
    (tmp_path / "odd.dbn").write_bytes(edit)
    with pytest.raises(dk.ModelFileError, match="not defined here"):
        dk.load(tmp_path / "odd.dbn")
    assert "this" not in sys.modules


def test_pickled_and_oversized_arrays_are_refused(saved, tmp_path, monkeypatch):
    pickled, inflated = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(inflated, header)
    for array in (pickled, inflated):
        (tmp_path / "odd.dbn").write_bytes(
            rewritten(saved, len, {"arrays/0.npy": array.getvalue()})
        )
        with pytest.raises(dk.ModelFileError, match="does not match its header"):
            dk.load(tmp_path / "odd.dbn")
    monkeypatch.setattr(archive, "MAX_UNPACKED", 1000)
    with pytest.raises(dk.ModelFileError, match="unpacks to"):
        dk.load(saved)


@pytest.mark.parametrize("name", ["weights", "scale"], ids=["a parameter", "a buffer"])
def test_a_file_with_nan_in_it_is_refused(saved, tmp_path, name):
    document = archive.read(saved)
    values = document["state"]["values"]
    values[next(path for path in values if name in path and values[path].size)].flat[0] = np.nan
    archive.write(tmp_path / "nan.dbn", document)
    with pytest.raises(dk.ModelFileError, match=rf"nan\.dbn .*{name}.* holds NaN"):
        dk.load(tmp_path / "nan.dbn")


def test_nan_is_saved_in_a_buffer_of_ones_own_but_in_no_parameter(tmp_path):
    class Marked(Counts):
        def __init__(self, child, state):
            super().__init__(child, state)
            self.register_buffer("last_seen", torch.tensor(torch.nan))

    model = dk.DBN(dk.Categorical(STATE), Marked(COUNT, STATE)).compile()
    model.save(tmp_path / "model.dbn")
    model.net["count"].log_rate.data[0] = torch.nan
    with pytest.raises(dk.ModelFileError, match=r"cannot be saved: .*log_rate holds NaN"):
        model.save(tmp_path / "model.dbn")
    assert dk.load(tmp_path / "model.dbn", classes=[Marked]).net["count"].last_seen.isnan()


def test_a_sound_file_is_not_blamed_when_memory_runs_out(saved, monkeypatch):
    monkeypatch.setattr(torch, "from_numpy", lambda _: torch.empty(2**57))
    with pytest.raises(MemoryError, match=r"opening .*model\.dbn"):
        dk.load(saved)


@seeded(150)
@given(st.data())
def test_damaged_bytes_give_the_same_model_or_a_clear_error(saved, data):
    content = bytearray(saved.read_bytes())
    position = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[position:]
    else:
        content[position] ^= data.draw(st.integers(1, 255))
    damaged = saved.with_name("damaged.dbn")
    damaged.write_bytes(content)
    try:
        dk.load(damaged).save(damaged)
    except dk.ModelFileError as error:
        assert "damaged.dbn" in str(error)
    else:
        assert damaged.read_bytes() == saved.read_bytes()


@seeded(100)
@given(st.data())
def test_an_edited_document_gives_a_model_or_a_clear_error(saved, data):
    def edit(node):
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 4)):
            return edit(node[key])
        node[key] = data.draw(st.sampled_from([None, -1, 10**30, 1e400, "", "cpds", [], {}, [[]]]))
        return None

    edited = saved.with_name("edited.dbn")
    edited.write_bytes(rewritten(saved, edit))
    try:
        assert isinstance(dk.load(edited), dk.Model)
    except (dk.ModelFileError, dk.TooLargeError) as error:
        assert len(str(error)) > 30


def test_what_cannot_be_rebuilt_is_refused_and_the_old_file_stays(tmp_path):
    class Wrapped(Counts):
        def __init__(self, child, state, layer):
            super().__init__(child, state)
            self.layer = layer

    late = Counts(COUNT, STATE)
    late.extra = torch.nn.Parameter(torch.zeros(1))
    (file := tmp_path / "model.dbn").write_text("earlier")
    for cpd, message in (
        (Wrapped(COUNT, STATE, torch.nn.ReLU()), "given a ReLU"),
        (late, "inside __init__"),
    ):
        with pytest.raises(dk.ModelFileError, match=message):
            dk.DBN(dk.Categorical(STATE), cpd).compile().save(file)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
