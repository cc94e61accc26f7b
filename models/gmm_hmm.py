"""The HMM whose states each emit a mixture of Gaussians.

(state[t-1]) ---> (state[t]) ---> (component[t])       (hidden)
                      v                 |
                  sensors[t] <----------'
"""

from collections.abc import Sequence

import dbnkit as dk


def gmm_hmm(
    states: int, sensors: int | Sequence[str], components: int = 2, noise: str = "full"
) -> dk.DBN:
    """Each state has components of its own, and one of them is drawn afresh at every step."""
    state = dk.Discrete("state", states, hidden=True)
    component = dk.Discrete("component", components, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev]),
        dk.Categorical(component, given=[state]),
        dk.Gaussian(readings, given=[state, component], noise=noise),
    )
