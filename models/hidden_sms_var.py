"""The SMS-VAR for recordings without switches: the modes and their durations are hidden too.

(duration[t-1]) ---> (duration[t])     duration[t-1] also gates regime[t] and phase[t]
                          ^
  (regime[t-1]) --->  (regime[t])      (hidden)
                          v
   (phase[t-1]) --->  (phase[t])
                          v
   sensors[t-1] --->  sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def hidden_sms_var(
    phases: int, sensors: int | Sequence[str], regimes: int = 3, limit: int = 60
) -> dk.DBN:
    """The hidden mode is called `regime`, so that a `mode` in the data is not taken for its
    label. `limit` is that of the counter."""
    regime = dk.Discrete("regime", regimes, hidden=True)
    duration = dk.Counter("duration", limit, hidden=True)
    phase = dk.Discrete("phase", phases, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        dk.Hold(dk.Categorical(regime, [regime.prev], self_transitions=False), until=duration),
        dk.Countdown(duration, dk.durations.Poisson(), given=[regime]),
        dk.Hold(dk.Categorical(phase, [phase.prev, regime]), until=duration),
        dk.VARGaussian(readings, given=[phase], noise="identity", intercept=False),
    )
