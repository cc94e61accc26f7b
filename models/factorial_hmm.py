"""The factorial HMM: independent chains that act on the same sensors.

(chain_0[t-1]) ---> (chain_0[t]) ---.          (hidden)
                                     >---> sensors[t]
(chain_1[t-1]) ---> (chain_1[t]) ---'
"""

from collections.abc import Sequence

import dbnkit as dk


def factorial_hmm(states: int, sensors: int | Sequence[str], chains: int = 2) -> dk.DBN:
    """Each combination of the chains' states has a mean of its own. The noise is shared."""
    hidden = [dk.Discrete(f"chain_{i}", states, hidden=True) for i in range(chains)]
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        *(dk.Categorical(chain, given=[chain.prev]) for chain in hidden),
        dk.Gaussian(readings, given=hidden, noise="tied"),
    )
