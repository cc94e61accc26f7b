"""Soft (virtual) evidence: a likelihood for each state, in place of the state itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from dbnkit.errors import DataError
from dbnkit.network.variables import Variable


class Soft:
    """Uncertain values of a discrete variable, hidden or observed: `{"state": Soft(rows)}`.

    Entry `[t, k]` is p(whatever was seen | state k at step t), and multiplies the probability of
    every path through that state. Rows need not sum to 1: scaling one changes the likelihood, and
    no belief. A one-hot row is a label, and a row of ones or of NaN is a missing value.

    Args:
        likelihoods: `[T, states]`, of 0 or more. A stream takes one row, `[states]`, or
            `[n, states]` for n sequences. A static variable takes one row too. Indexing a `Soft`
            selects its steps.
    """

    def __init__(self, likelihoods: Any) -> None:
        if hasattr(likelihoods, "detach"):
            likelihoods = likelihoods.detach().cpu().double().numpy()
        try:
            self.likelihoods = np.ma.filled(np.asanyarray(likelihoods, dtype=np.float64), np.nan)
        except (TypeError, ValueError):
            raise DataError("Soft takes an array of numbers, [steps, states].") from None

    def __len__(self) -> int:
        return len(self.likelihoods)

    def __getitem__(self, steps: Any) -> Soft:
        return Soft(self.likelihoods[steps])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.likelihoods, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Soft({np.array2string(self.likelihoods, separator=', ', prefix='Soft(')})"


class Likelihoods(Variable):
    """The key under which checked data hold a variable's soft evidence, `[T, states]`.

    It is there only if some row is neither a label nor missing. The variable's own column has the
    labels, and is missing at the other steps, which makes the variable latent.
    """

    def __init__(self, variable: Variable) -> None:
        self._define(f"the likelihoods of {variable.name}", hidden=False, static=variable.static)
