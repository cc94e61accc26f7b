"""The hidden Markov model.

(state[t-1]) ---> (state[t])       (hidden)
                      v
                  sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def hmm(states: int, sensors: int | Sequence[str], noise: str = "full") -> dk.DBN:
    """A hidden Markov chain picks a Gaussian."""
    state = dk.Discrete("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev]),
        dk.Gaussian(readings, given=[state], noise=noise),
    )
