"""The recurrent switching linear dynamical system: where the state was decides when it switches.

(regime[t-1]) ---> (regime[t])       (hidden)
              .--^      v
 (state[t-1]) --->  (state[t])       (hidden, continuous)
                        v
                    sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def recurrent_slds(regimes: int = 3, states: int = 2, sensors: int | Sequence[str] = 1) -> dk.DBN:
    """An `slds` whose next regime is a logistic regression on the last regime and state."""
    regime = dk.Discrete("regime", regimes, hidden=True)
    state = dk.Continuous("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Softmax(regime, given=[regime.prev, state.prev]),
        dk.VARGaussian(state, given=[regime]),
        dk.LinearGaussian(readings, given=[state], noise="diagonal"),
    )
