import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from dbnkit.data import Recordings, Sequences
from dbnkit.errors import DataError, DbnkitWarning


@pytest.fixture
def data():
    return Sequences(
        [{"y": torch.full((n, 2), float(n)), "m": np.arange(n)} for n in (3, 1, 2)], "abc"
    )


def test_arrays_are_held_as_given():
    tensor = torch.zeros(4, requires_grad=True)
    data = Sequences([{"y": tensor}])
    assert data[0]["y"] is tensor
    assert data["y"][0] is tensor
    assert data.ids == ["0"]


@pytest.mark.parametrize(
    ("key", "ids"),
    [
        (slice(1, None), ["b", "c"]),
        ([2, 0], ["c", "a"]),
        (np.array([True, False, True]), ["a", "c"]),
        (torch.tensor([-1]), ["c"]),
        ([], []),
    ],
)
def test_positions_give_sequences(data, key, ids):
    assert data[key].ids == ids
    assert data[key].lengths == [{"a": 3, "b": 1, "c": 2}[id_] for id_ in ids]


def test_select_and_drop(data):
    assert data.select("m").names == data.drop("y").names == ["m"]
    assert data.names == ["y", "m"]
    with pytest.raises(DataError, match="'z'"):
        data.drop("z")


def test_repr(data):
    assert repr(data) == "<Sequences: 3 of 1 to 3 steps; 'y', 'm'>"


def test_arrays_of_different_lengths_name_their_sequence():
    with pytest.raises(DataError, match="'odd'"):
        Sequences([{"a": [1, 2], "b": [1]}], ["odd"]).to_frame()


def test_to_frame_and_back(data):
    frame = data.to_frame()
    assert list(frame) == ["id", "step", "y_0", "y_1", "m"]
    shuffled = frame.iloc[[2, 3, 0, 5, 1, 4]]
    again = Sequences.from_frame(shuffled, {"y": ["y_0", "y_1"], "m": "m"}, id="id", time="step")
    assert again.ids == data.ids
    for ours, theirs in zip(again, data, strict=True):
        np.testing.assert_array_equal(ours["y"], theirs["y"])
        np.testing.assert_array_equal(ours["m"], theirs["m"])


@pytest.mark.parametrize("library", [pd, pl])
def test_from_frame_keeps_labels_and_gaps(library):
    frame = library.DataFrame(
        {"who": ["007", "7", "007"], "word": ["Up", "Down", None], "n": [1, 2, None]}
    )
    data = Sequences.from_frame(frame, id="who")
    assert data.ids == ["007", "7"]
    assert data.names == ["word", "n"]
    assert data[0]["word"].tolist() == ["Up", None]
    np.testing.assert_array_equal(data[0]["n"], [1, np.nan])


def test_from_frame_sorts_dates_as_dates():
    frame = pd.DataFrame({"day": ["10 Jan 2024", "9 Jan 2024", "11 Jan 2024"], "x": [2, 1, 3]})
    assert Sequences.from_frame(frame, time="day")[0]["x"].tolist() == [1, 2, 3]


def test_from_frame_does_not_hide_repeats_or_gaps():
    with pytest.raises(DataError, match="twice"):
        Sequences.from_frame(pd.DataFrame({"t": [0, 1, 0], "x": [1, 2, 3]}), time="t")
    with pytest.warns(DbnkitWarning, match="gaps"):
        Sequences.from_frame(pd.DataFrame({"t": [0, 1, 2, 9], "x": 1.0}), time="t")


def test_part_of_recordings_keeps_its_own_roles_and_times():
    recordings = Recordings(
        [{"a": np.ones(n), "b": np.ones(n), "s": np.zeros(n)} for n in (2, 3)],
        switches=["s"],
        units={"a": "ft", "b": "kt"},
    )
    part = recordings[1:].drop("a")
    assert (part.sensors, part.switches, part.units) == (["b"], ["s"], {"b": "kt"})
    assert part.options.sensors == ("b",)
    assert [times.tolist() for times in part.times] == [[0, 1, 2]]
    assert recordings.sensors == ["a", "b"]


def test_importing_the_data_layer_is_light():
    code = (
        "import sys, types; package = sys.modules['dbnkit'] = types.ModuleType('dbnkit');"
        f"package.__path__ = {list(sys.modules['dbnkit'].__path__)!r}; import dbnkit.data;"
        "print(*{'torch', 'pandas', 'scipy', 'pyarrow'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert result.stdout.strip() == b""
