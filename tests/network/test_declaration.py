import numpy as np
import pytest

import dbnkit as dk
from dbnkit.cpds.durations import Poisson, Table

A, B = dk.Discrete("a", 2, hidden=True), dk.Discrete("b", 3)
Y, LEFT = dk.Continuous("y", 2), dk.Counter("left")

FAULTS = {
    "cycle within a step: 'a' -> 'b' -> 'a'.*prev": lambda: dk.DBN(
        dk.Categorical(A, [B]), dk.Categorical(B, [A])
    ),
    "'a' is its own parent": lambda: dk.Categorical(A, [A]),
    "'a' is defined twice": lambda: dk.DBN(dk.Categorical(A), dk.Categorical(A, [A.prev])),
    "'b' is defined twice": lambda: dk.DBN(dk.Categorical(B), inputs=[B]),
    "'b' is a parent of 'a' but has no CPD.*inputs": lambda: dk.DBN(dk.Categorical(A, [B])),
    "'left' is a parent of 'b' but has no CPD": lambda: dk.DBN(dk.Hold(dk.Categorical(B), LEFT)),
    "Two different variables are named 'a'": lambda: dk.DBN(
        dk.Categorical(A), dk.Categorical(B, [dk.Discrete("a", 5)])
    ),
    r"`probs` of 'a' must sum to 1.*row \[1\] sums to 0.99": lambda: dk.Categorical(
        A, [A.prev], [[1, 0], [0.5, 0.49]]
    ),
    "`initial` of 'a' must sum to 1": lambda: dk.Categorical(A, [A.prev], initial=[1, 1]),
    "must not be negative": lambda: dk.Categorical(A, probs=np.log([0.5, 0.5])),
    "must be finite": lambda: dk.Categorical(A, probs=[np.nan, 1]),
    "rectangular": lambda: dk.Categorical(A, [A.prev], [[1], [0, 1]]),
    "`initial` has no use for 'a'": lambda: dk.Categorical(A, initial=[1, 0]),
    '"stationary" only if': lambda: dk.Categorical(A, [A.prev, B], initial="stationary"),
    r"above 0 at \[0, 0\]": lambda: dk.Categorical(A, [A.prev], np.eye(2), self_transitions=False),
    "needs the last value of 'a'": lambda: dk.Categorical(A, self_transitions=False),
    "no state to go to": lambda: dk.Categorical(A, [A.prev], mask=[[1, 1], [0, 0]]),
    "`prior` of 'a' must be finite, and 0 or more": lambda: dk.Categorical(A, prior=-1),
    "continuous parent 'y'. Use Softmax": lambda: dk.Categorical(A, [Y]),
    "given twice": lambda: dk.Categorical(A, [B, B]),
    "'b' is none of them": lambda: dk.Categorical(A, ["b"]),
    "child of a Gaussian must be a Continuous": lambda: dk.Gaussian(A),
    "positive definite": lambda: dk.Gaussian(Y, covariance=[[1, 2], [2, 1]]),
    "symmetric": lambda: dk.Gaussian(Y, covariance=[[1, 0.5], [0, 1]]),
    "must be diagonal": lambda: dk.Gaussian(Y, covariance=[[2, 1], [1, 2]], noise="diagonal"),
    "is tied": lambda: dk.Gaussian(Y, [A], covariance=[np.eye(2), 2 * np.eye(2)], noise="tied"),
    'because noise="identity"': lambda: dk.Gaussian(Y, covariance=2 * np.eye(2), noise="identity"),
    "`noise` of 'y' must be one of": lambda: dk.Gaussian(Y, noise="diag"),
    "because intercept=False": lambda: dk.VARGaussian(Y, bias=[1, 1], intercept=False),
    r"it must be \[2, 2, 4\]": lambda: dk.VARGaussian(Y, [A], 2, np.zeros((2, 2, 2))),
    "Leave it out of `given`": lambda: dk.VARGaussian(Y, [Y.prev]),
    "two-state Discrete": lambda: dk.Hold(dk.Categorical(A), until=B),
    "cannot be a parent, as its value lies in the future": lambda: dk.Gaussian(Y, [LEFT]),
    "may change within a run": lambda: dk.DBN(
        dk.Categorical(A), dk.Countdown(LEFT, Poisson(), [A])
    ),
    "must be one of dbnkit.durations": lambda: dk.Countdown(LEFT, Poisson),
    "`rate` of 'left' must be above 0": lambda: dk.Countdown(LEFT, Poisson(0)),
    "The longest run of 'left'": lambda: dk.Countdown(LEFT, Table()),
    r"gives 2 for \(2,\)": lambda: dk.Deterministic(A, [B], lambda b: b),
    "needs a limit": lambda: dk.Counter("left", hidden=True),
    "list 'up' twice": lambda: dk.Discrete("gear", ["up", "up"]),
    "whole number of 1 or more, not 0": lambda: dk.Discrete("gear", 0),
    "whole number of 0 or more, not -1": lambda: A.lag(-1),
    "non-empty text": lambda: dk.Discrete("", 2),
    "An input must be an observed": lambda: dk.DBN(dk.Categorical(B), inputs=[A]),
    "is not one": lambda: dk.DBN([dk.Categorical(A)]),
    "no variable 'c'. It has 'a'": lambda: dk.DBN(dk.Categorical(A))["c"],
    "has no parameter 'mean'": lambda: dk.Categorical(A).freeze("mean"),
    "no parameter 'means'. It has `covariance`, `mean`": lambda: setattr(
        dk.Gaussian(Y), "means", [1, 2]
    ),
    "must be diagonal. For": lambda: dk.Gaussian(
        Y, [A], covariance=[[2, 1], [1, 2]], noise="diagonal"
    ),
    "one kind and shape": lambda: dk.Categorical(A).tie("probs", to=dk.Categorical(B)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_at_declaration(message):
    with pytest.raises(dk.DeclarationError, match=message):
        FAULTS[message]()


@pytest.mark.parametrize(
    "declare",
    [
        lambda: dk.Discrete("many", 10**9),
        lambda: dk.Continuous("wide", 10**6),
        lambda: A.lag(10**6),
        lambda: dk.Counter("long", 10**9, hidden=True),
        lambda: dk.Categorical(A, [B.lag(k) for k in range(40)]),
        lambda: dk.VARGaussian(dk.Continuous("wide", 1000), order=100),
    ],
)
def test_sizes_past_the_limits_are_refused(declare):
    with pytest.raises(dk.TooLargeError, match="limit is"):
        declare()


def test_a_network_shows_its_cpds():
    net = dk.models.sms_var(4, 3, 2)
    assert "Hold(Categorical(phase[t] | phase[t-1], mode[t]), until=duration)" in repr(net)
    assert net["phase"].probs.shape == (3, 4, 3)
    assert net["phase"].initial.shape == (4, 3)
    assert net[net.variable("duration")].rate.shape == (4,)
