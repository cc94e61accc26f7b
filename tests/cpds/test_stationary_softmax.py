"""A Softmax may start from the stationary law of its first transition matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import dbnkit as dk

S, U, X = dk.Discrete("s", 3, hidden=True), dk.Discrete("u", 2), dk.Continuous("x", 2)


@pytest.mark.parametrize("swapped", [False, True])
def test_the_first_step(swapped):
    rng = np.random.default_rng(0)
    weights, bias, x = (rng.normal(size=shape) for shape in [(2, 3, 2, 3), (2, 3, 3), (2, 2)])
    given = [S.prev, X, U] if swapped else [U, S.prev, X]
    values = (each.swapaxes(0, 1) if swapped else each for each in (weights, bias))
    chain = dk.Softmax(S, given, *values, initial="stationary")
    model, inputs = dk.DBN(chain, inputs=[U, X]).compile(backend="torch"), {"u": [1, 0], "x": x}
    law = np.linalg.matrix_power(softmax(bias[1] + x[0] @ weights[1], -1), 4096)[0]
    assert_allclose(model.filter([inputs])["s"][0][0], law, 1e-9)
    first = [each["s"][0] for each in model.sample(2000, 2, seed=0, inputs=inputs)]
    assert_allclose(np.bincount(first) / 2000, law, atol=0.04)


@pytest.mark.parametrize(
    ("given", "initial"),
    [([S.prev, X.prev], "stationary"), ([X], "stationary"), ([S.prev, X], "steady")],
)
def test_refusals(given, initial):
    with pytest.raises(dk.DeclarationError, match="one lagged parent"):
        dk.Softmax(S, given, initial=initial)
