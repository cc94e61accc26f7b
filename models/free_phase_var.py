"""The SMS-VAR with a phase that may change at any step.

duration[t-1] ---> duration[t]       duration[t-1] also gates mode[t], and nothing else
                       ^
    mode[t-1] --->   mode[t]
                       v
  (phase[t-1]) ---> (phase[t])       (hidden)
                       v
 sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk

from .smm import smm


def free_phase_var(modes: int, phases: int, sensors: int | Sequence[str]) -> dk.DBN:
    """The phase is a sticky Markov chain, with one transition matrix for each mode."""
    switches = smm(modes)
    mode = switches.variable("mode")
    phase = dk.Discrete("phase", phases, hidden=True)
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(
        *switches,
        dk.Categorical(phase, [phase.prev, mode], prior=0.01, stickiness=1),
        dk.VARGaussian(readings, given=[phase], noise="identity", intercept=False),
    )
