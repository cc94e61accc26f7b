"""The autoregressive hidden Markov model, or Markov-switching VAR.

(state[t-1]) ---> (state[t])       (hidden)
                      v
sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def ar_hmm(states: int, sensors: int | Sequence[str], order: int = 1) -> dk.DBN:
    """A hidden Markov chain picks a VAR."""
    state = dk.Discrete("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev]),
        dk.VARGaussian(readings, given=[state], order=order),
    )
