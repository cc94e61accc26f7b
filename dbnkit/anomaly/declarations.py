"""The networks from which the surprise score is built. A `Detector` takes others in their place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dbnkit.cpds.autoregression import VARGaussian
from dbnkit.cpds.base import CPD
from dbnkit.cpds.categorical import Categorical
from dbnkit.cpds.countdown import Countdown
from dbnkit.cpds.durations import NegativeBinomial
from dbnkit.cpds.gaussian import Gaussian
from dbnkit.cpds.hold import Hold
from dbnkit.network.dbn import DBN
from dbnkit.network.variables import Continuous, Counter, Discrete

__all__ = ["dynamics", "operating_points", "phase_change", "progress"]


def dynamics(phases: int, modes: int = 0, sensors: Sequence[str] = ()) -> DBN:
    """The default `model`: an SMS-VAR whose probabilities can be believed.

    It has wide durations, a first run that may be under way, learned noise, and priors under which
    what training never showed is rare, not absurd. Without switches the phase is a Markov chain,
    and without sensors there is none.
    """
    phase, cpds = Discrete("phase", phases, hidden=True), list[CPD]()
    chain: CPD = Categorical(phase, [phase.prev], prior=0.5)
    if modes:
        mode, duration = Discrete("mode", modes), Counter("duration")
        changes = Categorical(mode, [mode.prev], self_transitions=False, prior=1 / modes)
        lengths = Countdown(duration, NegativeBinomial(), given=[mode], prior=1, under_way=True)
        cpds += [Hold(changes, until=duration), lengths]
        chain = Hold(Categorical(phase, [phase.prev, mode], prior=0.5), until=duration)
    if sensors:
        cpds += [chain, VARGaussian(Continuous("sensors", sensors), [phase], floor=1e-6, ridge=0.1)]
    return DBN(*cpds)


def progress(states: int, sensors: int | Sequence[str]) -> DBN:
    """A view: a recording passes through stages in order, and each has its usual levels.

    At each step it stays, moves on, or skips one stage. It never goes back.
    """
    stage = Discrete("stage", states, hidden=True)
    onward = sum(np.eye(states, k=ahead) for ahead in range(3))
    return DBN(
        Categorical(stage, [stage.prev], mask=onward, prior=0.1),
        Gaussian(Continuous("sensors", sensors), [stage], noise="diagonal", floor=3e-3),
    )


def operating_points(states: int, sensors: int | Sequence[str]) -> DBN:
    """A view: at each step the machine is near one of many operating points, in any order."""
    point = Discrete("point", states, hidden=True)
    return DBN(
        Categorical(point, prior=1),
        Gaussian(Continuous("sensors", sensors), [point], noise="diagonal", floor=3e-3),
    )


def phase_change(states: int) -> DBN:
    """A fault: inside a run, where the model holds its phase, one of the `states` takes over.

    In state 0 of `fault` all is as the model predicts, and in state k the sensors follow phase
    k - 1. Such a fault begins about once in 70 steps, and lasts about 20.
    """
    fault, begins, ends = Discrete("fault", 1 + states, hidden=True), 0.015, 0.05
    moves = np.eye(1 + states) * (1 - ends)
    moves[0], moves[:, 0] = begins / states, ends
    moves[0, 0] = 1 - begins
    return DBN(Categorical(fault, [fault.prev], probs=moves, initial=moves[0]))
