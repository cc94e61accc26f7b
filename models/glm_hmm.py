"""The GLM-HMM: a hidden chain picks a regression of counts, flags, amounts or angles.

(state[t-1]) ---> (state[t])       (hidden)
                      v
                  sensors[t]
                      ^
                covariates[t]      (an input)
"""

from collections.abc import Sequence

import dbnkit as dk


def glm_hmm(
    states: int,
    sensors: int | Sequence[str],
    covariates: int | Sequence[str] = 1,
    family: str = "poisson",
) -> dk.DBN:
    """Each state has its own weights and bias. `family` is one of those of `GLM`."""
    state = dk.Discrete("state", states, hidden=True)
    inputs = dk.Continuous("covariates", covariates)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(state, given=[state.prev]),
        dk.GLM(readings, given=[state, inputs], family=family),
        inputs=[inputs],
    )
