"""A parameter of one's own may have any name that the CPD does not need itself."""

import pytest
import torch

import dbnkit as dk

S, Y = dk.Discrete("s", 2, hidden=True), dk.Continuous("y", 1)


class Named(dk.CPD):
    def __init__(self, name):
        super().__init__(Y, [S])
        self.key = name
        setattr(self, name, torch.nn.Parameter(torch.tensor([[-1.0], [1.0]])))

    def log_prob(self, value, s):
        return -(value - getattr(self, self.key)[s]).square().sum(-1) / 2

    def sample(self, s):
        return getattr(self, self.key)[s] + torch.randn(len(s), 1)


@pytest.mark.parametrize("name", ["draw", "centre", "scale", "initial", "raw", "law", "normal"])
def test_names_that_work(name, tmp_path):
    model = dk.DBN(dk.Categorical(S).freeze(), Named(name)).compile(backend="torch")
    data = [{"s": [0, 0, 1, 1], "y": [10, 12, 50, 54]}]
    model.fit(data, restarts=1)
    model.save(tmp_path / "model.dbn")
    model = dk.load(tmp_path / "model.dbn")
    assert model.plan
    assert getattr(model.net["y"], name).flatten().tolist() == pytest.approx([11, 52])
    assert model.standard_errors(data)["y"][name].flatten().tolist() == pytest.approx(
        [0.5**0.5] * 2
    )


@pytest.mark.parametrize(
    "name", ["order", "parents", "given", "factors", "sample", "until", "type", "slots"]
)
def test_names_that_clash(name):
    with pytest.raises(dk.DeclarationError, match=f"Named cannot have .* named '{name}'"):
        Named(name)


def test_scale_may_be_a_constant_that_a_fit_leaves_alone():
    for declare in (setattr, dk.CPD.register_buffer):
        cpd = Named("mean")
        declare(cpd, "scale", torch.tensor([7.0]))
        dk.DBN(dk.Categorical(S), cpd).compile(backend="torch").fit([{"y": [1, 2]}], 1, restarts=1)
        assert cpd.scale == 7


def test_freezing_own_probs_leaves_the_initial_table_free():
    class Chain(dk.CPD):
        pass

    cpd = Chain(S, [S.prev])
    cpd.probs = torch.nn.Parameter(torch.zeros(2, 2))
    assert dk.DBN(cpd.freeze("probs")).compile().free_parameters == 1


def test_a_table_of_durations_refuses_a_continuous_parent():
    with pytest.raises(dk.DeclarationError, match="continuous parent 'y'"):
        dk.Countdown(dk.Counter("left"), dk.durations.Table(longest=3), [Y])
