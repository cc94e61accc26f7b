"""The SMS-VAR with wider durations and learned noise. Its graph is the same.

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


def overdispersed_sms_var(modes: int, phases: int, sensors: int | Sequence[str]) -> dk.DBN:
    """Negative binomial durations, as real runs vary far more than Poisson's do, and a VAR with
    an intercept and a full covariance for each phase."""
    mode = dk.Discrete("mode", modes)
    duration = dk.Counter("duration")
    phase = dk.Discrete("phase", phases, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    changes = dk.Categorical(mode, [mode.prev], self_transitions=False, prior=1 / mode.states)
    return dk.DBN(
        dk.Hold(changes, until=duration),
        dk.Countdown(duration, dk.durations.NegativeBinomial(), given=[mode], prior=1),
        dk.Hold(dk.Categorical(phase, [phase.prev, mode], prior=0.01), until=duration),
        dk.VARGaussian(readings, given=[phase], floor=1e-6),
    )
