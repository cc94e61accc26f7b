"""The paper's baseline for the switches alone.

duration[t-1] ---> duration[t]       duration[t-1] also gates mode[t]
                       ^
    mode[t-1] --->   mode[t]
"""

import dbnkit as dk


def smm(modes: int) -> dk.DBN:
    """A semi-Markov chain of observed modes with Poisson durations: the top of the SMS-VAR."""
    mode = dk.Discrete("mode", modes)
    duration = dk.Counter("duration")
    changes = dk.Categorical(mode, [mode.prev], self_transitions=False, prior=1 / mode.states)
    return dk.DBN(
        dk.Hold(changes, until=duration),
        dk.Countdown(duration, dk.durations.Poisson(), given=[mode], prior=0.01),
    )
