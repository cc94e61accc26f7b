"""The paper's baseline for the sensors alone.

sensors[t-1] ---> sensors[t]
"""

from collections.abc import Sequence

import dbnkit as dk


def var(sensors: int | Sequence[str]) -> dk.DBN:
    """One first-order VAR with identity noise and no intercept."""
    readings = dk.Continuous("sensors", sensors)
    return dk.DBN(dk.VARGaussian(readings, noise="identity", intercept=False))
