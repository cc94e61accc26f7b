"""The hidden semi-Markov model, with explicit durations.

(duration[t-1]) ---> (duration[t])     duration[t-1] also gates state[t]
                          ^
   (state[t-1]) --->  (state[t])       (hidden)
                          v
                      sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def hsmm(states: int, sensors: int | Sequence[str], limit: int = 60) -> dk.DBN:
    """Each state lasts a negative binomial time. The cost is linear in the counter's `limit`."""
    state = dk.Discrete("state", states, hidden=True)
    duration = dk.Counter("duration", limit, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Hold(dk.Categorical(state, [state.prev], self_transitions=False), until=duration),
        dk.Countdown(duration, dk.durations.NegativeBinomial(), given=[state]),
        dk.Gaussian(readings, given=[state]),
    )
