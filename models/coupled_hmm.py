"""The coupled HMM: each chain has its own sensors, and heeds its neighbours.

                     sensors_0[t]
                          ^
(chain_0[t-1]) --.-> (chain_0[t])       (hidden)
                 X
(chain_1[t-1]) --'-> (chain_1[t])
                          v
                     sensors_1[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def coupled_hmm(states: int, sensors: int | Sequence[str], chains: int = 2) -> dk.DBN:
    """The chains stand in a row. The sensors are dealt out to them in turn."""
    hidden = [dk.Discrete(f"chain_{i}", states, hidden=True) for i in range(chains)]
    cpds: list[dk.CPD] = []
    for i, chain in enumerate(hidden):
        share = len(range(i, sensors, chains)) if isinstance(sensors, int) else sensors[i::chains]
        neighbours = [other.prev for other in hidden[max(i - 1, 0) : i + 2]]
        cpds.append(dk.Categorical(chain, given=neighbours))
        cpds.append(dk.Gaussian(dk.Continuous(f"sensors_{i}", share), given=[chain]))
    return dk.DBN(*cpds)
