"""The recurrent AR-HMM: where the sensors were decides when the dynamics switch.

(state[t-1]) ---> (state[t])       (hidden)
             .--^     v
sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def recurrent_ar_hmm(states: int, sensors: int | Sequence[str]) -> dk.DBN:
    """The next state is a logistic regression on the last state and the last readings."""
    state = dk.Discrete("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Softmax(state, given=[state.prev, readings.prev]),
        dk.VARGaussian(readings, given=[state]),
    )
