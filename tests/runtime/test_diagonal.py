"""A diagonal Gaussian of many states, beside its plain twin."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dbnkit as dk
from dbnkit.cpds.regression.diagonal import Diagonal


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("narrowest", [1, 1e-5], ids=["wide states", "a state far narrower"])
def test_densities_and_an_iteration_are_those_of_the_plain_program(gaps, narrowest, monkeypatch):
    rng = np.random.default_rng(0)
    state, y = dk.Discrete("state", 16, hidden=True), dk.Continuous("y", 8)
    variances = rng.uniform(0.5, 2, (16, 8, 1)) * np.eye(8)
    variances[0] *= narrowest**2
    emission = dk.Gaussian(
        y, [state], 3 * rng.normal(size=(16, 8)), variances, "diagonal", floor=1e-14
    )
    net = dk.DBN(dk.Categorical(state, probs=np.full(16, 1 / 16)), emission)
    data = [
        {"y": np.where(rng.random((200, 8)) < gaps, np.nan, each["y"])}
        for each in net.compile().sample(4, 200, seed=0)
    ]
    used, statistics = [], Diagonal.statistics
    monkeypatch.setattr(Diagonal, "statistics", lambda *a: used.append(1) or statistics(*a))

    tuned, plain = copy.deepcopy(net).compile(), net.compile(passes=(), backend="torch")
    assert_allclose(*(model.log_likelihood(data).detach() for model in (tuned, plain)), rtol=1e-9)
    for model in (tuned, plain):
        model.fit(data, max_iter=1, tol=None)
    assert used
    for name in ("mean", "covariance"):
        assert_allclose(*(getattr(m.net["y"], name).detach() for m in (tuned, plain)), rtol=1e-7)
