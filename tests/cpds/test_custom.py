"""CPDs that a user writes, and the checker that tests them."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.distributions import Normal, Poisson

import dbnkit as dk

STATE, COUNT = dk.Discrete("state", 2, hidden=True), dk.Continuous("count", 1)


class Counts(dk.CPD):
    def __init__(self, child, state, rate=1.0):
        super().__init__(child, given=[state])
        self.log_rate = torch.nn.Parameter(torch.full((state.states, child.channels), rate).log())

    def log_prob(self, value, state):
        return Poisson(self.log_rate[state].exp()).log_prob(value).sum(-1)

    def sample(self, state):
        return Poisson(self.log_rate[state].exp()).sample()


class ClosedFormCounts(Counts):
    def statistics(self, weights, value, state):
        return torch.stack([weights @ value, weights.sum(-1, keepdim=True).expand(-1, 1)])

    def maximize(self, statistics):
        self.log_rate.copy_((statistics[0] / statistics[1]).log())


class NeuralStep(dk.CPD):
    """The mean is a small network of the last value, with one head for each state."""

    def __init__(self, child, state):
        super().__init__(child, given=[state, child.prev])
        layers = torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, state.states)
        self.heads = torch.nn.Sequential(*layers)

    def law(self, state, last):
        chosen = self.heads(last) * torch.nn.functional.one_hot(state, 2)
        return Normal(chosen.sum(-1, keepdim=True), 0.2)

    def log_prob(self, value, state, last):
        return self.law(state, last).log_prob(value).sum(-1)

    def sample(self, state, last):
        return self.law(state, last).sample()


def poisson_hmm(states, kind=Counts):
    state = dk.Discrete("state", states, hidden=True)
    return dk.DBN(dk.Categorical(state, [state.prev]), kind(COUNT, state))


@pytest.mark.parametrize("kind", [Counts, ClosedFormCounts])
@pytest.mark.parametrize(("states", "published"), [(2, -341.8787), (3, -328.5275)])
def test_the_earthquake_hmms_from_the_default_start(real_data, kind, states, published):
    data = [{"count": np.loadtxt(real_data / "classics/earthquakes.txt")}]
    report = poisson_hmm(states, kind).compile().fit(data)
    assert report.log_likelihood == pytest.approx(published, abs=1e-4)


@pytest.mark.parametrize(
    ("probs", "rates", "published"),
    [
        ([[0.9284, 0.0716], [0.1190, 0.8810]], [15.421, 26.018], -341.8787),
        (
            [[0.9393, 0.0321, 0.0286], [0.0404, 0.9064, 0.0532], [0, 0.1903, 0.8097]],
            [13.134, 19.713, 29.710],
            -328.5275,
        ),
    ],
)
def test_the_earthquake_hmms_at_the_published_parameters(real_data, probs, rates, published):
    """Zucchini and MacDonald's EM estimates, which start in the quietest state."""
    net = poisson_hmm(len(rates))
    net["state"].probs, net["state"].initial = probs, np.eye(len(rates))[0]
    net["count"].log_rate.data = torch.tensor(rates).log()[:, None]
    data = [{"count": np.loadtxt(real_data / "classics/earthquakes.txt")}]
    assert net.compile().log_likelihood(data).item() == pytest.approx(published, abs=1e-4)


def test_a_neural_emission_trains_with_a_torch_optimiser(tmp_path):
    rng, truth = np.random.default_rng(0), np.arange(600) // 50 % 2
    values = np.zeros(600)
    for t in range(1, 600):
        values[t] = [np.sin(2 * values[t - 1]), -0.8 * values[t - 1]][truth[t]] + 0.2 * rng.normal()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        emission = NeuralStep(dk.Continuous("y", 1), STATE)
    model = dk.DBN(
        dk.Categorical(STATE, [STATE.prev], [[0.9, 0.1], [0.1, 0.9]]), emission
    ).compile()
    optimiser, data = torch.optim.AdamW(model.parameters(), lr=0.03), [{"y": values}]
    for _ in range(120):
        optimiser.zero_grad()
        (-model(data).sum()).backward()
        optimiser.step()
    same = np.mean(model.viterbi(data)["state"][0].numpy() == truth)
    assert max(same, 1 - same) > 0.95
    assert model.net["state"].probs.diagonal().min() > 0.95
    model.save(tmp_path / "neural.dbn")
    assert dk.load(tmp_path / "neural.dbn")(data).item() == model(data).item()


def test_a_step_with_a_gap_is_passed_over_unless_the_cpd_handles_it():
    model = dk.DBN(dk.Categorical(STATE), Counts(dk.Continuous("y", 2), STATE)).compile()
    with pytest.warns(dk.DbnkitWarning, match="handles_missing"):
        steps = model.log_predictive([{"y": [[0, 0], [np.nan, 3], [np.nan, np.nan]]}])[0]
    assert_allclose(steps, [-2, 0, 0], atol=1e-12)


MODE, Y, LEFT = (
    dk.Discrete("mode", ["up", "down", "level"]),
    dk.Continuous("y", 2),
    dk.Counter("left", 6, True),
)


@pytest.mark.parametrize(
    "cpd",
    [
        Counts(COUNT, STATE, 3.0),
        NeuralStep(COUNT, STATE),
        dk.Categorical(STATE, [MODE, STATE.lag(2)], stickiness=0),
        dk.Softmax(STATE, [Y, STATE.prev, MODE]),
        dk.Deterministic(STATE, [MODE, STATE.prev], lambda mode, was: was ^ (mode == "up")),
        dk.Hold(dk.Categorical(MODE, [STATE]), until=LEFT),
        dk.Gaussian(Y, [STATE, LEFT], noise="diagonal"),
        dk.VARGaussian(Y, [STATE, COUNT], order=2, noise="tied"),
        dk.VARStudent(Y, [STATE, MODE], dof=4),
        *(
            dk.Countdown(LEFT, getattr(dk.durations, law)(), [STATE])
            for law in dk.durations.__all__
        ),
    ],
    ids=repr,
)
def test_sound_cpds_pass_the_checker_and_are_left_alone(cpd):
    before = [parameter.clone() for parameter in cpd.parameters()]
    assert "the sampler draws from the density" in dk.check(cpd)
    assert all(map(torch.equal, before, cpd.parameters()))


class WrongSampler(Counts):
    def sample(self, state):
        return Poisson(1.2 * self.log_rate[state].exp()).sample()


class WrongStep(Counts):
    def maximize(self, statistics):
        self.log_rate += 0.5


class PeeksAtOtherSteps(Counts):
    def log_prob(self, value, state):
        return super().log_prob(value, state) - value.mean()


class KeepsTheChannels(Counts):
    def log_prob(self, value, state):
        return Poisson(self.log_rate[state].exp()).log_prob(value)


class Unnormalised(dk.CPD):
    def log_prob(self, value, state):
        return -1.0 * (value != state)

    def sample(self, state):
        return state


@pytest.mark.parametrize(
    ("cpd", "fault"),
    [
        (WrongSampler(COUNT, STATE, 3.0), "the sampler draws from the density: other parameters"),
        (WrongStep(COUNT, STATE, 3.0), "EM never lowers its objective"),
        (PeeksAtOtherSteps(COUNT, STATE), "one sequence at a time"),
        (KeepsTheChannels(COUNT, STATE), "sum over the last axis"),
        (Unnormalised(dk.Discrete("echo", 2), [STATE]), "sum to 1"),
        (dk.CPD(COUNT, [STATE]), "must define sample"),
    ],
)
def test_the_checker_names_what_is_wrong(cpd, fault):
    with pytest.raises(dk.CoherenceError, match=fault):
        dk.check(cpd)


def test_gradient_ascent_steps_back_from_values_that_torch_refuses():
    class Spread(dk.CPD):
        def __init__(self, child):
            super().__init__(child)
            self.deviation = torch.nn.Parameter(torch.ones(1))

        def log_prob(self, value):
            return Normal(0.0, self.deviation).log_prob(value).sum(-1)

    cpd = Spread(COUNT)
    dk.DBN(cpd).compile().fit([{"count": [0.1, -0.1] * 20}])
    assert cpd.deviation.item() == pytest.approx(0.1, rel=1e-4)
