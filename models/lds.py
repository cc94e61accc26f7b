"""The linear dynamical system, or linear-Gaussian state-space model.

(state[t-1]) ---> (state[t])       (hidden, continuous)
                      v
                  sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def lds(states: int, sensors: int | Sequence[str]) -> dk.DBN:
    """A hidden VAR of `states` channels, which each sensor reads with noise of its own."""
    state = dk.Continuous("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.VARGaussian(state, intercept=False),
        dk.LinearGaussian(readings, given=[state], noise="diagonal"),
    )
