"""The SMS-VAR on a hidden state, behind noisy sensors.

duration[t-1] ---> duration[t]       duration[t-1] also gates mode[t] and phase[t]
                       ^
    mode[t-1] --->   mode[t]
                       v
  (phase[t-1]) ---> (phase[t])       (hidden)
                       v
  (state[t-1]) ---> (state[t])       (hidden, continuous)
                       v
                   sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def latent_sms_var(
    modes: int, phases: int, sensors: int | Sequence[str], states: int = 4
) -> dk.DBN:
    """As in `sms_var`, the phase picks a VAR with identity noise. Here that drives a hidden state
    of `states` channels, whose units are free, so the sensors need not be standardised."""
    mode = dk.Discrete("mode", modes)
    duration = dk.Counter("duration")
    phase = dk.Discrete("phase", phases, hidden=True)
    state = dk.Continuous("state", states, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    changes = dk.Categorical(mode, [mode.prev], self_transitions=False, prior=1 / mode.states)
    return dk.DBN(
        dk.Hold(changes, until=duration),
        dk.Countdown(duration, dk.durations.Poisson(), given=[mode], prior=0.01),
        dk.Hold(dk.Categorical(phase, [phase.prev, mode], prior=0.01), until=duration),
        dk.VARGaussian(state, given=[phase], noise="identity", intercept=False),
        dk.LinearGaussian(readings, given=[state], noise="diagonal"),
    )
