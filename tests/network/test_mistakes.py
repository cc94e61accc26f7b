"""Mistakes that would otherwise pass in silence, or end in a raw traceback."""

import numpy as np
import pandas as pd
import pytest
import torch
from dbnkit.models import hmm

import dbnkit as dk

pytestmark = pytest.mark.filterwarnings("error")
Y = dk.Continuous("y", 1)
READINGS = [0.0, 1.0, 2.0]


def chain(name="state", states=2, **options):
    state = dk.Discrete(name, states, hidden=True)
    return dk.DBN(dk.Categorical(state, [state.prev], **options), dk.Gaussian(Y, [state]))


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("state", "states"),
        ("state", "satte"),
        ("z", "Z"),
        ("chain_1", "Chain 1"),
        ("flight_phase", "fligt_phases"),
        ("state", dk.Discrete("state", 2, hidden=True)),
    ],
)
def test_a_misspelt_key_gets_one_warning(name, key):
    model = chain(name).compile(backend="torch")
    with pytest.warns(dk.DbnkitWarning, match=f"ignored.*{name!r}") as caught:
        model.viterbi([{"y": READINGS, key: [0, 1, 1]}] * 3)
        stream = model.stream()
        for _ in range(3):
            stream.update({"y": 0.0, key: 1})
    assert [each.filename for each in caught] == [__file__] * 2


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("state", ["phase", "date", "true_state", "state2", "in a pause", 7]),
        ("z", ["x", "z1"]),
        ("chain_1", ["chain_2"]),
        ("state", ["state", "states"]),
    ],
)
def test_unrelated_keys_get_none(name, keys):
    chain(name).compile().viterbi([{"y": READINGS} | dict.fromkeys(keys, (0, 1, 1))])


@pytest.mark.parametrize(
    ("sequence", "message"),
    [
        ({"Y": READINGS}, "Did you mean 'y'"),
        ({"y": None}, "its value is None"),
        ({"y": list(torch.zeros(3, requires_grad=True))}, "is not an array"),
        ({"y": READINGS, "state": np.ones((3, 2))}, "use dbnkit.Soft"),
        ({"y": [0, 1], "state": np.array([np.zeros(2), np.zeros(3)], object)}, "one value for"),
    ],
)
def test_bad_data_are_explained(sequence, message):
    with pytest.raises(dk.DataError, match=message):
        chain().compile().smooth([sequence])


def test_a_tables_columns_are_matched_to_the_channels_by_name():
    net = hmm(1, ["a", "b"])
    net["sensors"].mean = [[0, 9]]
    table = pd.DataFrame({"b": [9.0], "a": [0.0]})
    first, second = net.compile().log_likelihood([{"sensors": table}, table])
    assert first == second


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: dk.Discrete("s", 2, ["on", "off"]), "should be True or False"),
        (lambda: dk.Discrete("s", {"on", "off"}), "order changes from run to run"),
        (lambda: dk.Continuous("y", (100, 3)), "For a count, give one number"),
    ],
)
def test_doubtful_declarations_get_a_warning(declare, message):
    with pytest.warns(dk.DbnkitWarning, match=message) as caught:
        declare()
    assert caught[0].filename == __file__


def test_a_network_answers_plain_guesses():
    net = chain()
    assert "state" in net and Y in net and net["y"] in net and "other" not in net
    assert Y.prev.prev == Y.lag(2) and dk.Discrete("s", torch.tensor(3)).size == 3
    with pytest.raises(AttributeError, match="Compile it first"):
        net.fit([])
    with pytest.raises(dk.DeclarationError, match="An input must be"):
        dk.DBN(*net, inputs=None)
    with pytest.raises(dk.DeclarationError, match="no states to match"):
        dk.align(net.compile(), net.compile(), [{"y": READINGS}], "y")


@pytest.mark.parametrize(
    ("changes", "blamed"),
    [
        ({"state": [-1, 1, 0, -1]}, "Step 2 .* the value of 'state'"),
        ({"state": [-1, 1, -1, -1], "alarm": [1, 1, 1, 0]}, "Step 3 .* the value of 'alarm'"),
        ({"state": [-1, 1, -1, -1], "alarm": [-1, 0, 1, 1]}, "Step 1 .* the value of 'alarm'"),
        ({"mode": [1, 0, 0, 1]}, "Step 0 .* the value of 'mode'"),
        ({"mode": [0, 0, 0, 1]}, "Step 2 .* the length of a run of 'left'"),
    ],
)
def test_an_impossible_step_names_its_variable(changes, blamed):
    net = chain(probs=[[0.5, 0.5], [0, 1]])
    mode, left = dk.Discrete("mode", 2), dk.Counter("left")
    model = dk.DBN(
        dk.Categorical(dk.Discrete("alarm", 2), [net.variable("state")], [[0.5, 0.5], [0, 1]]),
        *net,
        dk.Hold(dk.Categorical(mode, [mode.prev], [[0, 1], [1, 0]], initial=[1, 0]), left),
        dk.Countdown(left, dk.durations.Table([0.5, 0.5])),
    ).compile()
    sound = {"y": np.zeros(4), "alarm": [1] * 4, "mode": [0, 0, 1, 1]}
    with pytest.raises(dk.DataError, match=blamed):
        model.sample_posterior([sound, sound | changes])


@pytest.mark.parametrize(
    ("states", "missing"), [([0, 1], -1), (["up", "down"], -1), ([5, 7], -1), ([-1, 1], np.nan)]
)
def test_an_impossible_sequence_has_no_path(states, missing):
    model = chain(states=states, probs=np.eye(2)).compile()
    data = [{"y": READINGS, "state": [states[0], None, last]} for last in states]
    paths = model.viterbi(data)
    assert paths.log_prob[0].isfinite() and paths.log_prob[1] == -np.inf
    np.testing.assert_array_equal(paths["state"][1], [missing] * 3)
    column = paths.to_frame()["state"]
    assert list(column[:3]) == [states[0]] * 3 and column[3:].isna().all()


def test_options_of_the_wrong_kind_are_named():
    with pytest.raises(dk.DeclarationError, match="parents of 'y' must be variables"):
        dk.Gaussian(dk.Continuous("y", 1), given=None)
    with pytest.raises(dk.DeclarationError, match="`passes` must be a list"):
        dk.models.hmm(2, 1).compile(passes=True)
