"""The left-to-right (Bakis) HMM, whose states are stages that come in order.

(state[t-1]) ---> (state[t])       (hidden: 0 -> 1 -> 2 -> ..., and never back)
                      v
                  sensors[t]
"""

from collections.abc import Sequence

import numpy as np

import dbnkit as dk


def left_to_right_hmm(states: int, sensors: int | Sequence[str]) -> dk.DBN:
    """A sequence starts in the first state. At each step it stays, or moves on to the next."""
    state = dk.Discrete("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    stay, move_on = np.eye(state.states), np.eye(state.states, k=1)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev], initial=stay[0], mask=stay + move_on),
        dk.Gaussian(readings, given=[state]),
    )
