"""What queries return: tensors by variable name, in the caller's order of sequences."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dbnkit.cpds.special import large_empty
from dbnkit.errors import DeclarationError
from dbnkit.network.values import missing_value
from dbnkit.network.variables import Discrete, Ref, Variable, state_values

if TYPE_CHECKING:
    import pandas as pd

    from dbnkit.runtime.queries import OnDemand


class ByName(Mapping[str, Any]):
    """Values by variable. The variable itself serves as a key, as well as its name."""

    def __init__(self, values: Mapping[Variable, Any]) -> None:
        self._variables = {variable.name: variable for variable in values}
        self._values = {variable.name: value for variable, value in values.items()}

    def __getitem__(self, variable: str | Variable) -> Any:
        name = variable.name if isinstance(variable, Variable) else variable
        if name not in self._values:
            raise KeyError(f"There is no result for {name!r}. There are some for {list(self)}.")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self))})"


class Marginals(ByName):
    """Beliefs by variable. That about a hidden continuous one is a mean, and has a covariance."""

    def __init__(self, values: Mapping[Variable, Any], covariances: Mapping[Variable, Any]) -> None:
        ByName.__init__(self, values)
        self._covariances = ByName(covariances)

    def covariance(self, variable: str | Variable) -> Any:
        """That of a hidden continuous variable. It has the shape of its mean, `self[variable]`,
        with one more axis of channels: `[T_i, D, D]` for each sequence, or in a stream `[D, D]`."""
        name = variable.name if isinstance(variable, Variable) else variable
        if name not in self._covariances:
            raise DeclarationError(
                f"{name!r} has no covariance, as only hidden continuous variables have one. Here "
                f"those are {list(self._covariances)}."
            )
        return self._covariances[name]


class BySequence(ByName):
    """For each variable, a list of one tensor for each sequence. A static variable's tensors have
    no time axis.

    Attributes:
        ids: Those of the sequences, or their positions as text.
    """

    _static_step = -1  # the one that stands for all in the result of a static variable

    def __init__(self, values: Mapping[Variable, list[Tensor]], ids: list[str]) -> None:
        ByName.__init__(self, _timeless(values, self._static_step))
        self.ids = ids

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; {len(self.ids)} sequences)"

    def to_frame(self) -> pd.DataFrame:
        """A long table: `id`, `step`, and a column for each variable, state or channel."""
        import pandas as pd

        frames = []
        for index, id_ in enumerate(self.ids):
            arrays = {v: self[v][index].cpu().numpy() for v in self._variables.values()}
            steps = max((len(x) for v, x in arrays.items() if not v.static), default=1)
            arrays |= {v: x[None].repeat(steps, axis=0) for v, x in arrays.items() if v.static}
            parts = [self._frame(variable, values) for variable, values in arrays.items()]
            frames.append(pd.concat(parts or [pd.DataFrame()], axis=1).rename_axis("step"))
            frames[-1] = pd.concat({id_: frames[-1]}, names=["id"])
        return pd.concat(frames).reset_index(allow_duplicates=True)

    def _frame(self, variable: Variable, values: np.ndarray) -> pd.DataFrame:
        import pandas as pd

        columns = [f"{variable.name}={state}" for state in state_values(variable)]
        return pd.DataFrame(values, columns=columns)


class Beliefs(BySequence, Marginals):
    """`beliefs[name][i]` is `[T_i, states]`: the probability of each state at each step.

    It covers the hidden variables, and the observed discrete ones that are missing somewhere.
    A sequence that is impossible under the model has NaN. A static variable has `[states]`, which
    is the belief at the last step. A hidden continuous variable has `[T_i, channels]` of means,
    and a `covariance`.

    Attributes:
        log_likelihood: `[N]`, log p(sequence).
    """

    def __init__(
        self,
        probabilities: Mapping[Variable, list[Tensor]],
        ids: list[str],
        log_likelihood: Tensor,
        later: OnDemand,
        covariances: Mapping[Variable, list[Tensor]],
    ) -> None:
        super().__init__(probabilities, ids)
        self.log_likelihood, self._later = log_likelihood, later
        self._shared = covariances

    @cached_property
    def _covariances(self) -> ByName:  # type: ignore[override]
        """Sequences that are alike share one tensor, until each needs its own to hand out."""
        return BySequence({v: _apart(each) for v, each in self._shared.items()}, self.ids)

    @cached_property
    def log(self) -> BySequence:
        """The discrete beliefs as logs, which are exact where the probabilities underflow."""
        variables = [v for v in self._variables.values() if not Ref(v).continuous]
        return BySequence(dict(zip(variables, self._later.logs(variables), strict=True)), self.ids)

    def joint(self, *variables: str | Variable | Ref, log: bool = False) -> list[Tensor]:
        """The joint belief about several discrete variables, given by name, as `v` or as `v.prev`.

        Sequence i gets `[T_i - k, *states]`, where k is the longest lag among them. So
        `joint(x.prev, x)[i][t]` is p(x[t], x[t + 1] | data). If all are static, there is no time
        axis.
        """
        return self._later.joint(variables, log)


class Paths(BySequence):
    """`paths[name][i]` is `[T_i]`: a variable's values on the jointly most probable path.

    A sequence that is impossible under the model has no path. All its values are missing: -1, or
    NaN for a variable that has -1 among its labels. A hidden continuous one has `[T_i, channels]`.

    Attributes:
        log_prob: `[N]`, log p(path, sequence).
    """

    def __init__(
        self, paths: Mapping[Variable, list[Tensor]], ids: list[str], log_prob: Tensor
    ) -> None:
        super().__init__(paths, ids)
        self.log_prob = log_prob

    def _frame(self, variable: Variable, values: np.ndarray) -> pd.DataFrame:
        import pandas as pd

        if values.ndim > 1:
            return super()._frame(variable, values)
        labels = variable.labels if isinstance(variable, Discrete) else None
        text = labels and all(isinstance(label, str) for label in labels)
        column = pd.Series(np.array(labels)[values] if text else values, name=variable.name)
        return column.mask(values == missing_value(variable)).to_frame()


class Residuals(BySequence):
    """`residuals[name][i]` is `[T_i, channels]` for a continuous variable, and `[T_i]` for a
    discrete one. Under the true model, each channel is standard normal white noise.

    It is NaN where a value is missing or only conditioned on.
    """

    _static_step = 0

    def _frame(self, variable: Variable, values: np.ndarray) -> pd.DataFrame:
        import pandas as pd

        if values.ndim == 1:
            return pd.DataFrame({variable.name: values})
        return super()._frame(variable, values)


class Draws(ByName):
    """`draws[name][i]` is `[n, T_i, ...]`: n samples for sequence i, drawn jointly. A static
    variable has `[n, ...]`."""

    def __init__(self, values: Mapping[Variable, list[Tensor]]) -> None:
        super().__init__(_timeless(values, (slice(None), -1)))


class Forecast(BySequence):
    """`forecast[name][i]` is `[horizon, states]` of probabilities for a discrete variable, and
    `[horizon, channels]` of means for a continuous one.

    Attributes:
        samples: `samples[name][i]` is `[n, horizon, ...]`, the simulated futures.
    """

    def __init__(
        self, values: Mapping[Variable, list[Tensor]], ids: list[str], samples: Draws
    ) -> None:
        super().__init__(values, ids)
        self.samples = samples

    def interval(self, variable: str | Variable, level: float = 0.9) -> list[Tensor]:
        """For each sequence, `[2, horizon, ...]`: the lower and the upper end of the central
        interval that holds the share `level` of the simulated futures."""
        if not 0 < level < 1:
            raise DeclarationError(f"`level` must lie between 0 and 1, not {level!r}.")
        ends = [(1 - level) / 2, (1 + level) / 2]
        return [
            torch.from_numpy(np.quantile(each.cpu().numpy(), ends, axis=0)).to(each.device)
            for each in self.samples[variable]
        ]


def _apart(tensors: list[Tensor]) -> list[Tensor]:
    """The same values, with no tensor in the list twice."""
    if len(set(map(id, tensors))) == len(tensors):
        return tensors
    lengths = [len(each) for each in tensors]
    room = large_empty(tensors[0], sum(lengths), *tensors[0].shape[1:])
    return list(torch.cat(tensors, out=room).split(lengths))


def _timeless(values: Mapping[Variable, list[Tensor]], step: Any) -> dict[Variable, list[Tensor]]:
    """The same results, with those of static variables taken at one `step`."""
    return {v: [x[step] for x in each] if v.static else each for v, each in values.items()}
