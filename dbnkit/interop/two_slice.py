"""The one table that pgmpy can state and `Categorical` cannot."""

from __future__ import annotations

from torch import Tensor

from dbnkit.cpds.categorical import Categorical
from dbnkit.network.variables import Ref


class TwoSliceCategorical(Categorical):
    """A Categorical that has no lagged parent, and yet follows `initial` at the first step.

    It counts the child's last value as a parent, which sets the first step apart, and then
    ignores that value.
    """

    def log_prob(self, value: Tensor, *parents: Tensor) -> Tensor:
        return super().log_prob(value, *parents[:-1])

    def statistics(self, weights: Tensor, value: Tensor, *parents: Tensor) -> Tensor:
        return super().statistics(weights, value, *parents[:-1])

    def _implied_parents(self) -> tuple[Ref, ...]:
        return (self.child.prev,)
