"""`free_parameters` is the rank of the information matrix, found here from the scores alone."""

import numpy as np
import pytest
import torch

import dbnkit as dk
from dbnkit import durations

A, B, U = dk.Discrete("a", 3), dk.Discrete("b", 3), dk.Discrete("u", 2)
X, Y, Z = (dk.Continuous(name, 2) for name in "xyz")
EYE, FIRST = np.eye(3, dtype=bool), np.array([True, False, False])


def semi_markov(law, hidden=False):
    left = dk.Counter("left", 6, hidden=True) if hidden else dk.Counter("left")
    chain = dk.Categorical(A, [A.prev], self_transitions=False)
    return dk.Hold(chain, left), dk.Countdown(left, law, [A])


def tied(first, second, name):
    return first, second.tie(name, to=first)


class Own(dk.CPD):
    def __init__(self):
        super().__init__(Y, [U])
        self.mean = torch.nn.Parameter(torch.zeros(2, 2))

    def log_prob(self, value, u):
        return -(value - self.mean[u]).square().sum(-1) / 2

    def sample(self, u):
        return self.mean[u] + torch.randn(len(u), 2)


CASES = {
    "table": lambda: dk.Categorical(A, [A.prev, U]),
    "masked table": lambda: dk.Categorical(A, [A.prev], mask=np.triu(np.ones((3, 3)))),
    "tied table": lambda: dk.Categorical(A, [U]).tie("probs"),
    "stationary table": lambda: dk.Categorical(A, [A.prev], initial="stationary"),
    "frozen diagonal": lambda: dk.Categorical(A, [A.prev]).freeze("probs", where=EYE),
    "all but one frozen": lambda: dk.Categorical(A, [A.prev]).freeze("probs", where=~EYE),
    "frozen start": lambda: dk.Categorical(A, [A.prev]).freeze("initial", where=FIRST),
    "shared table": lambda: tied(dk.Categorical(A, [U]), dk.Categorical(B, [U]), "probs"),
    "shared stationary table": lambda: tied(
        dk.Categorical(A, [A.prev]), dk.Categorical(B, [B.prev], initial="stationary"), "probs"
    ),
    "softmax": lambda: dk.Softmax(A, [U, X]),
    "softmax without channels": lambda: dk.Softmax(A, [U]),
    "tied softmax": lambda: dk.Softmax(A, [U, X]).tie("weights"),
    "shared softmax": lambda: tied(dk.Softmax(A, [X]), dk.Softmax(B, [X]), "weights"),
    "softmax with a reference": lambda: dk.Softmax(A, [X]).freeze("weights", "bias", where=FIRST),
    "softmax partly frozen": lambda: dk.Softmax(A, [X]).freeze("weights", where=[~FIRST, [0] * 3]),
    "softmax without bias": lambda: dk.Softmax(A, [X]).freeze("bias"),
    "stationary softmax": lambda: dk.Softmax(A, [X, A.prev], initial="stationary"),
    "deterministic": lambda: dk.Deterministic(A, [A.prev], [1, 2, 0]),
    **{
        f"{noise} gaussian": lambda noise=noise: dk.Gaussian(Y, [U], noise=noise)
        for noise in ("full", "diagonal", "tied", "identity")
    },
    "frozen means": lambda: dk.Gaussian(Y, [U]).freeze("mean", where=np.eye(2)),
    "frozen matrix": lambda: dk.Gaussian(Y, [U]).freeze("covariance", where=[[[1]], [[0]]]),
    "frozen variance": lambda: dk.Gaussian(Y, [U], noise="diagonal").freeze(
        "covariance", where=[1, 0]
    ),
    "shared covariance": lambda: tied(dk.Gaussian(Y), dk.Gaussian(Z), "covariance"),
    "var": lambda: dk.VARGaussian(Y, [U, X], order=2),
    "var without intercept": lambda: dk.VARGaussian(Y, [U], intercept=False),
    "tied and frozen var": lambda: (
        dk.VARGaussian(Y, [U]).freeze("weights", where=[0, 1]).tie("weights")
    ),
    "student": lambda: dk.VARStudent(Y, [U]).tie("dof"),
    "own": Own,
    "frozen own": lambda: Own().freeze("mean", where=np.eye(2)),
    **{
        f"{'hidden ' * hidden}{law.__name__}": lambda law=law, hidden=hidden: semi_markov(
            law(), hidden
        )
        for law in (
            durations.Poisson,
            durations.NegativeBinomial,
            durations.LogNormal,
            durations.Geometric,
        )
        for hidden in (False, True)
    },
    "duration table": lambda: semi_markov(durations.Table([0.3, 0, 0.3, 0.4])),
    "table past the limit": lambda: semi_markov(durations.Table(longest=10), hidden=True),
    "hidden duration table": lambda: semi_markov(durations.Table(), hidden=True),
}
QUICK = "softmax", "softmax partly frozen"


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=() if c in QUICK else pytest.mark.slow) for c in CASES]
)
def test_the_count_is_the_rank_of_the_information(case):
    cpds, rng = CASES[case](), np.random.default_rng(0)
    net = dk.DBN(*cpds if isinstance(cpds, tuple) else [cpds], inputs=[U, X])
    model = net.compile(backend="torch")
    inputs = [{"u": rng.integers(2, size=12), "x": rng.normal(size=(12, 2))} for _ in range(60)]
    data = model.sample(60, 12, seed=0, inputs=inputs).drop(*(v.name for v in net.hidden))
    data = [{name: x for name, x in each.items() if name != "left"} for each in data]
    totals, learnable = model(data), [p for p in model.parameters() if p.requires_grad]
    # Random mixtures of the sequences' scores span what the scores do.
    mixtures = torch.from_numpy(rng.normal(size=(model.free_parameters + 3, 60)))
    scores = [
        torch.autograd.grad(totals, learnable, w, True, materialize_grads=True) for w in mixtures
    ]
    matrix = torch.stack([torch.cat([each.flatten() for each in score]) for score in scores])
    assert model.free_parameters == torch.linalg.matrix_rank(matrix, rtol=1e-9)
    if case not in QUICK:
        dk.check(net)
