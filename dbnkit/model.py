"""A compiled network: the one object through which users query, sample and fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import networkx as nx
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dbnkit.compiler.codegen import gaussian_source, torch_source
from dbnkit.compiler.operations import Function
from dbnkit.compiler.passes import choose_passes
from dbnkit.compiler.plan import REFERENCE_STEPS, Plan, make_plan, named_tree
from dbnkit.compiler.program import Program
from dbnkit.compiler.step import Step
from dbnkit.data.sequences import Sequences
from dbnkit.errors import DeclarationError
from dbnkit.learning import coordinates, fitting, selection, uncertainty
from dbnkit.learning.report import FitReport
from dbnkit.network.checking import check_data
from dbnkit.network.dbn import DBN
from dbnkit.network.randomness import seeded
from dbnkit.network.values import Data
from dbnkit.network.variables import non_negative, whole_number
from dbnkit.runtime import backends, compiled, forecast, queries, residuals
from dbnkit.runtime.engine import Engine, available
from dbnkit.runtime.forecast import Inputs
from dbnkit.runtime.results import Beliefs, Draws, Forecast, Paths, Residuals
from dbnkit.runtime.state_space import compiled as compiled_kalman
from dbnkit.runtime.stream import Stream

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client


class Model(torch.nn.Module):
    """A network with its inference code. Get one from `DBN.compile` or `dbnkit.load`.

    `data` is a list of `{variable name: array}`, or a `Sequences`. Arrays have time first, and
    sequences may have any lengths. NaN, None, or -1 for a discrete variable, is a missing value.
    A value given for a hidden variable is a label. Results are in the order of the data. A static
    variable has no time axis, in the data or in any result. The belief about a hidden continuous
    variable is `[T_i, channels]` of means, and `result.covariance(name)` has their covariances.

    `to`, `cuda`, `cpu`, `float` and `double` change the device or the dtype in place, as if they
    had been given to `compile`. So parameters move to the device, and stay in float64.

    Attributes:
        net: The network. Its CPDs hold the parameters.
    """

    def __init__(
        self,
        net: DBN,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
        *,
        collapse: bool = True,
        passes: Iterable[str] | None = None,
        memory_limit: int = 4 * 2**30,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        limit = whole_number(memory_limit, "`memory_limit`", 1)
        self.net = net
        place, chosen = available(device), choose_passes(passes, collapse)
        # The way in for the rest of dbnkit. Unlike the documented methods, it may change.
        self.engine = Engine(
            net, place, _precision(dtype), chosen, limit, backends.check_backend(backend, place)
        )
        self.attachments: dict[str, Any] = {}
        what = f"a sequence of {REFERENCE_STEPS:,} steps"
        self.steady.check_memory(REFERENCE_STEPS, dtype.itemsize, limit, what)
        self.engine.emit()
        net.to(self.device, torch.float64)

    def __repr__(self) -> str:
        return f"Model({self.net!r}, device={str(self.device)!r}, dtype={self.dtype})"

    @property
    def device(self) -> torch.device:
        return self.engine.device

    @property
    def dtype(self) -> torch.dtype:
        return self.engine.dtype

    @property
    def backend(self) -> str:
        """What was asked for: "auto", "torch" or "numba". The plan says what "auto" picks."""
        return self.engine.backend

    @property
    def plan(self) -> Plan:
        """The cliques, passes and cost of one step, and the back ends, for data without gaps."""
        program = self.steady
        fired = {"collapse"} if program.suffix else set()
        if program.incoming:
            fired |= {"scan"} if self.backend != "numba" else set()
            fired |= {"scale"} if self.backend != "torch" and self.device.type == "cpu" else set()
        fired |= (
            {"moments"} if any(getattr(cpd, "normal", 0) is True for cpd in self.net) else set()
        )
        return make_plan(
            program,
            fired,
            self.dtype.itemsize,
            backends.describe(self.engine.backend, self.device, program, self.engine.state_space),
            self.engine.state_space,
        )

    @property
    def junction_tree(self) -> nx.Graph:
        """The tree of one step. A node is a frozen set of names such as "phase[t-1]", and each
        edge has a `separator`. Observed variables have been removed."""
        return named_tree(self.drawn_step)

    @property
    def source(self) -> str:
        """The emitted torch code of the forward and backward steps and of the expected counts,
        for data without gaps or labels.

        Other data, paths and joints get further functions when they first need them.
        """
        engine, functions = self.engine, dict[str, Function]()
        for runs in (False, True):
            gates, patterns = engine.stages(engine.complete_pattern(), runs)
            for pattern in (patterns[-1], *patterns[:-1]):
                program = engine.program(pattern, bool(gates))
                functions |= {each.name: each for each in (program.forward, program.backward)}
        counts = self.steady.posteriors(self.steady.counted)
        discrete = [torch_source.source(each) for each in (*functions.values(), counts)]
        gaussian = [gaussian_source.source(engine.state_space)] if engine.state_space else []
        return "\n\n".join([torch_source.PREAMBLE, *gaussian, *discrete])

    @property
    def numba_source(self) -> str:
        """The emitted loops that numba compiles for a fit and for Viterbi, after the first steps
        of data without gaps or labels. Other jobs get further loops when they first need them."""
        if not (space := self.engine.state_space):
            return compiled.source(self.steady)
        discrete = [compiled.source(self.steady)] if self.steady.incoming else []
        return "\n\n".join([compiled_kalman.source(space, self.steady), *discrete])

    def log_likelihood(self, data: Data) -> Tensor:
        """`[N]`: log p(sequence), or -inf for one that is impossible.

        It is differentiable once in the parameters, so any torch optimiser can train
        `model.parameters()`. Use `torch.no_grad()` to save memory when that is not needed.
        """
        return queries.log_likelihood(self.engine, check_data(self.net, data)[0])

    forward = log_likelihood

    def log_predictive(self, data: Data, *, causal: bool = True) -> list[Tensor]:
        """For each sequence, `[T_i]`: log p(step t | steps before t). They sum to its likelihood.

        An observed counter contributes its hazard at every step, as in a stream. With
        `causal=False` it contributes each run's whole duration potential at the run's first step.
        """
        return queries.log_predictive(self.engine, check_data(self.net, data)[0], causal)

    def predict(self, data: Data) -> Beliefs:
        """p(hidden variable at t | steps before t): `result[name][i]` is `[T_i, states]`.

        Discrete parents in step t are summed over, even observed ones. Inputs, continuous
        parents, and whether an observed run has just ended are taken as known.
        """
        return queries.beliefs(self.engine, *check_data(self.net, data), "predict")

    def filter(self, data: Data) -> Beliefs:
        """p(variable at t | steps up to t): `result[name][i]` is `[T_i, states]`."""
        return queries.beliefs(self.engine, *check_data(self.net, data), "filter")

    def smooth(self, data: Data) -> Beliefs:
        """p(variable at t | the whole sequence): `result[name][i]` is `[T_i, states]`."""
        return queries.beliefs(self.engine, *check_data(self.net, data), "smooth")

    def viterbi(self, data: Data) -> Paths:
        """The jointly most probable values of all hidden variables and missing discrete values.

        `result[name][i]` is `[T_i]`, and `result.log_prob` is `[N]`: log p(path, sequence).
        Hidden continuous variables, `[T_i, channels]`, are integrated out while the discrete path
        is chosen, and then take their likeliest values along it.
        """
        return queries.viterbi(self.engine, *check_data(self.net, data))

    def residuals(self, data: Data, seed: int | None = 0) -> Residuals:
        """One-step pseudo-residuals of each observed variable: the standard normal quantile of
        P(value at t or less | steps before t, and the variable's own ancestors in step t).

        `result[name][i]` is `[T_i, channels]`, or `[T_i]` for a discrete variable. The `seed`
        serves states and counts, which are spread at random over the jumps of that probability,
        and a CPD of your own without `log_cdf`, which is simulated.
        """
        with seeded(seed, self.net):
            return residuals.residuals(self.engine, *check_data(self.net, data))

    def sample(
        self, n: int, length: int | Sequence[int], seed: int | None = None, *, inputs: Inputs = None
    ) -> Sequences:
        """Simulate `n` sequences of one `length`, or of a length each.

        `result[i][name]` is `[T_i, ...]`. Hidden variables are included, and would count as
        labels: `result.drop(...)` leaves them out. `inputs` gives the network's inputs, as one
        `{name: [length, ...]}` or as a list of n.
        """
        count = whole_number(n, "`n`", 1)
        lengths = list(length) if isinstance(length, Iterable) else [length] * count
        if len(lengths) != count:
            raise DeclarationError(f"There are {len(lengths)} lengths for {count} sequences.")
        lengths = [whole_number(each, "`length`", 1) for each in lengths]
        with seeded(seed, self.net):
            static = [name for name, variable in self.net.variables.items() if variable.static]
            return Sequences(forecast.sample(self.engine, lengths, inputs), static=static)

    def sample_posterior(self, data: Data, n: int = 1, seed: int | None = None) -> Draws:
        """Draw whole paths from p(hidden variables and missing discrete values | sequence).

        `result[name][i]` is `[n, T_i]`, or `[n, T_i, channels]`.
        """
        count = whole_number(n, "`n`", 1)
        with seeded(seed, self.net):
            return queries.sample_posterior(self.engine, *check_data(self.net, data), count)

    def forecast(
        self,
        data: Data,
        horizon: int,
        *,
        n: int = 1000,
        seed: int | None = 0,
        inputs: Inputs = None,
    ) -> Forecast:
        """p(the next `horizon` steps | sequence), from `n` simulated futures of each sequence.

        Discrete probabilities are exact, not simulated, unless the network has an observed
        counter or a discrete child of a continuous variable. `inputs` gives the future inputs,
        as for `sample`.
        """
        sizes = whole_number(horizon, "`horizon`", 1), whole_number(n, "`n`", 1)
        with seeded(seed, self.net):
            return forecast.forecast(self.engine, *check_data(self.net, data), *sizes, inputs)

    def stream(self, *, lag: int = 0, n: int | None = None) -> Stream:
        """A filter that takes one step at a time, for one sequence or for `n` in step.

        With a `lag`, each update also smooths the step that many steps back.
        """
        count = None if n is None else whole_number(n, "`n`", 1)
        return Stream(self.engine, count, whole_number(lag, "`lag`", 0))

    def fit(
        self,
        data: Data,
        max_iter: int = 200,
        tol: float | None = 1e-7,
        restarts: int | None = None,
        seed: int | None = 0,
        *,
        weights: ArrayLike | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Client | None = None,
    ) -> FitReport:
        """Raise the log-likelihood plus the log-prior by EM, in place.

        Every value that was given or fitted before is kept as the start. If that leaves the
        hidden states open, the fit searches for the best optimum, and then climbs it.

        Args:
            data: The sequences.
            max_iter: The most iterations of each start.
            tol: Stop when an iteration gains less than this for each step of data. None runs
                every iteration.
            restarts: A number of plain starts, in place of the search. The best is kept. All but
                the first set every parameter that is not frozen from the data.
            seed: It settles the result. Global random state is left untouched.
            weights: `[N]`. A sequence with a weight of 3 counts as three copies.
            progress: Whether to show a bar. The default shows one on a terminal.
            checkpoint: A file in which to note the fit's progress. If it exists, the same call
                goes on from there, to the result that it would have had without a break.
            client: A Dask client, among whose workers the sequences are shared out.
        """
        from dbnkit.learning.checkpoint import Checkpoint

        limits = (
            whole_number(max_iter, "`max_iter`", 0),
            None if tol is None else non_negative(tol, "`tol`"),
            None if restarts is None else whole_number(restarts, "`restarts`", 1),
        )
        with seeded(seed, self.net):
            notes = None if checkpoint is None else Checkpoint(checkpoint, self, *limits, seed)
            sequences, ids = check_data(self.net, data)
            return fitting.fit(
                self.engine, sequences, ids, *limits, progress, notes, client, weights
            )

    def standard_errors(self, data: Data) -> dict[str, dict[str, Tensor]]:
        """The standard errors of a fit to `data`, from the observed information.

        `result[variable][parameter]` has that parameter's shape, and is on its own scale. An entry
        is 0 if it is fixed, and NaN if the data don't determine it or it lies on a boundary. Priors
        add no information. There is a warning if the parameters are not at an optimum.
        """
        return uncertainty.standard_errors(self.engine, *check_data(self.net, data))

    def summary(self, data: Data, level: float = 0.95) -> pd.DataFrame:
        """A table with one row for each entry of each parameter.

        Its columns are `variable`, `parameter`, `entry` (the index), `estimate`, `standard_error`,
        `lower`, `upper` and `status`: "estimated", "fixed", "on a boundary" or "not determined".
        In large samples the interval covers the true value with probability `level`. It stays
        within the parameter's range.
        """
        return uncertainty.summary(self.engine, *check_data(self.net, data), level)

    @property
    def free_parameters(self) -> int:
        """The degrees of freedom: frozen parameters count for nothing, and tied ones once."""
        return coordinates.free_parameters(self.net)

    def aic(self, data: Data) -> float:
        """2 k - 2 log p(data), for k free parameters. Lower is better."""
        return selection.criteria(self, data)["aic"]

    def bic(self, data: Data) -> float:
        """k log n - 2 log p(data), for k free parameters and n steps in all. Lower is better."""
        return selection.criteria(self, data)["bic"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network and its parameters to one file, which `dbnkit.load` opens."""
        from dbnkit.storage import save

        save(self, path)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What torch calls for `to` and its like."""
        old = self.engine
        try:
            probe = fn(torch.empty(0, dtype=old.dtype, device=old.device))
        except (AssertionError, RuntimeError, TypeError) as error:
            raise DeclarationError(f"The model cannot be moved there: {error}") from None
        device, dtype = available(probe.device), _precision(probe.dtype)
        backend = backends.check_backend(old.backend, device)
        super()._apply(lambda x: y if (y := fn(x)).dtype == x.dtype else x.to(device), recurse)
        self.engine = Engine(self.net, device, dtype, old.passes, old.memory_limit, backend)
        return self

    @property
    def steady(self) -> Program:
        # The program of all but the first steps, for data without gaps.
        gates, patterns = self.engine.stages(self.engine.complete_pattern(), runs=True)
        return self.engine.program(patterns[-1], bool(gates))

    @property
    def drawn_step(self) -> Step:
        # Its step as plans and pictures show it, with any hidden continuous variables.
        space, step = self.engine.state_space, self.steady.step
        return space.with_gaussian_clique(step) if space else step


def _precision(dtype: torch.dtype) -> torch.dtype:
    if dtype not in (torch.float64, torch.float32):
        raise DeclarationError(f"`dtype` must be torch.float64 or torch.float32, not {dtype!r}.")
    return dtype
