"""Signals, which are series that stay near a constant while all is well, and their families."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from dbnkit.anomaly.surprise.switch_chains import SWITCHES
from dbnkit.network.variables import Variable

Kind = Literal[
    "residual", "spread", "level", "swing", "pooled",
    "surprisal", "rival", "fault", "toggle", "setting",
]  # fmt: skip

SWING_STEPS = 4


class Family(NamedTuple):
    """The signals of one kind for one variable.

    residual   for each channel of a regression, its error in predictive deviations
    spread     the size of that error
    level      for each continuous channel, its z-score under a conditional Gaussian
    swing      how far that has moved in `SWING_STEPS`, under a view whose states come in order
    pooled     the size of the residuals, or of a view's levels, over all channels together
    surprisal  for any variable but a regression, -log p(value | past)
    rival      for each state of the hidden parents, its log-likelihood ratio to the prediction
    fault      the log-likelihood ratio of a fault's network to the model
    toggle     for each switch of a mode, its surprisal by itself
    setting    for each switch, how rare its state is at this stage of a recording

    Attributes:
        source: The name of the view or the fault that gives them, or "" for the model.
    """

    kind: Kind
    variable: Variable
    source: str = ""

    @property
    def in_nats(self) -> bool:
        return self.kind in ("surprisal", "rival", "fault", "toggle", "setting")

    @property
    def one_sided(self) -> bool:
        """Whether only high values are suspect."""
        return self.in_nats or self.kind == "pooled"

    @property
    def by_channel(self) -> bool:
        return self.kind in ("residual", "spread", "level", "swing")

    @property
    def errors(self) -> Family:
        """The family from which a pooled one, or one of sizes, is made."""
        return self._replace(kind="level" if self.source else "residual")


TOGGLES = Family("toggle", SWITCHES)

Signals = dict[Family, np.ndarray]  # [width, T] for each, NaN where there is nothing to say


def pools(widths: dict[Family, int]) -> list[Family]:
    """The pooled families that go with these."""
    wide = [family for family, width in widths.items() if width > 1]
    return [family._replace(kind="pooled") for family in wide if family == family.errors]


def pooled(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`[1, T]`, from `[C, T]` errors of that usual variance. A large one counts as its logarithm,
    so that many slight errors outweigh it."""
    return np.log1p(errors**2 / (4 * variance.clip(1)[:, None])).mean(0, keepdims=True)
