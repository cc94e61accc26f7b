"""A mixture of HMMs, which sorts whole sequences into clusters.

                  (cluster) -----.     (hidden, and static)
                      v          |
(state[t-1]) ---> (state[t])     |     (hidden)
                      v          |
                  sensors[t] <---'
"""

from collections.abc import Sequence

import dbnkit as dk


def hmm_mixture(states: int, sensors: int | Sequence[str], clusters: int = 2) -> dk.DBN:
    """A sequence belongs to one cluster, and each cluster has an HMM of its own."""
    cluster = dk.Discrete("cluster", clusters, hidden=True, static=True)
    state = dk.Discrete("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Categorical(cluster),
        dk.Categorical(state, given=[cluster, state.prev]),
        dk.Gaussian(readings, given=[cluster, state]),
    )
