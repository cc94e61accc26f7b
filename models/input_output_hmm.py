"""The input-output HMM: an observed input steers the chain, and is not itself modelled.

                   mode[t]         (an input)
                      v
(state[t-1]) ---> (state[t])       (hidden)
                      v
                  sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def input_output_hmm(modes: int, states: int, sensors: int | Sequence[str]) -> dk.DBN:
    """The input picks the transition matrix. For a continuous input, use `Softmax`."""
    mode = dk.Discrete("mode", modes)
    state = dk.Discrete("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev, mode]),
        dk.Gaussian(readings, given=[state]),
        inputs=[mode],
    )
