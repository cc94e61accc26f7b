"""The hierarchical HMM: a slow chain that moves only when the fast one below it has finished.

 (task[t-1]) ---> (task[t])        finished[t-1] gates task[t], and restarts state[t]
                     v             (hidden)
(state[t-1]) ---> (state[t]) ---> (finished[t]) <--- (task[t])
                     v
                 sensors[t] <--- (task[t])
"""

from collections.abc import Sequence

import dbnkit as dk


def hierarchical_hmm(states: int, sensors: int | Sequence[str], tasks: int = 2) -> dk.DBN:
    """Each task is an HMM of its own, with a chance of finishing in each of its states."""
    task = dk.Discrete("task", tasks, hidden=True)
    state = dk.Discrete("state", states, hidden=True)
    finished = dk.Discrete("finished", 2, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Hold(dk.Categorical(task, [task.prev], self_transitions=False), until=finished),
        dk.Categorical(state, given=[finished.prev, task, state.prev]),
        dk.Categorical(finished, given=[task, state]),
        dk.Gaussian(readings, given=[task, state], noise="tied"),
    )
