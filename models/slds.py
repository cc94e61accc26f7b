"""The switching linear dynamical system.

(regime[t-1]) ---> (regime[t])       (hidden)
                        v
 (state[t-1]) --->  (state[t])       (hidden, continuous)
                        v
                    sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def slds(regimes: int = 3, states: int = 2, sensors: int | Sequence[str] = 1) -> dk.DBN:
    """A Markov chain picks the VAR of a hidden state, which has `states` channels."""
    regime = dk.Discrete("regime", regimes, hidden=True)
    state = dk.Continuous("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(regime, given=[regime.prev]),
        dk.VARGaussian(state, given=[regime]),
        dk.LinearGaussian(readings, given=[state], noise="diagonal"),
    )
