"""The SMS-VAR without its phase. Nothing is hidden.

duration[t-1] ---> duration[t]       duration[t-1] also gates mode[t]
                       ^
    mode[t-1] --->   mode[t]
                       v
 sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk

from .smm import smm


def mode_var(modes: int, sensors: int | Sequence[str]) -> dk.DBN:
    """Every mode has a VAR of its own. A ridge keeps those of rare modes in bounds."""
    switches = smm(modes)
    readings = dk.Continuous("sensors", sensors)
    mode = switches.variable("mode")
    return dk.DBN(
        *switches,
        dk.VARGaussian(readings, given=[mode], noise="identity", intercept=False, ridge=0.01),
    )
