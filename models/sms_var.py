"""The semi-Markov switching VAR of Melnyk, Banerjee, Matthews and Oza (2016).

duration[t-1] ---> duration[t]       duration[t-1] also gates mode[t] and phase[t]
                       ^
    mode[t-1] --->   mode[t]
                       v
  (phase[t-1]) ---> (phase[t])       (hidden)
                       v
 sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def sms_var(modes: int, phases: int, sensors: int | Sequence[str]) -> dk.DBN:
    """Observed modes last Poisson durations. Where one ends, the hidden phase may change, and
    the phase picks a VAR with identity noise, which suits standardised sensors.

    Each table of modes gets one pseudo-count a row, so an unseen change has a finite score.
    """
    mode = dk.Discrete("mode", modes)
    duration = dk.Counter("duration")
    phase = dk.Discrete("phase", phases, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    changes = dk.Categorical(mode, [mode.prev], self_transitions=False, prior=1 / mode.states)
    return dk.DBN(
        dk.Hold(changes, until=duration),
        dk.Countdown(duration, dk.durations.Poisson(), given=[mode], prior=0.01),
        dk.Hold(dk.Categorical(phase, [phase.prev, mode], prior=0.01), until=duration),
        dk.VARGaussian(readings, given=[phase], noise="identity", intercept=False),
    )
