"""The network: one CPD for each variable, checked as a whole."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, cast

import networkx as nx
import torch

from dbnkit.errors import DeclarationError
from dbnkit.network.variables import Continuous, Counter, Ref, Variable, is_derived

if TYPE_CHECKING:
    from dbnkit.cpds.base import CPD
    from dbnkit.model import Model

# What newcomers ask of a network, and only its model can answer.
_QUERIES = {"fit", "filter", "smooth", "predict", "viterbi", "sample", "log_likelihood", "save"}


class DBN(torch.nn.Module):
    """A dynamic Bayesian network. Its edges follow from its CPDs.

    Args:
        *cpds: One CPD for each variable. `net[name]` returns it.
        inputs: Observed variables that are conditioned on, and have no CPD.

    Attributes:
        variables: Every variable by name: the inputs, then the CPDs' children as declared.
    """

    def __init__(self, *cpds: CPD, inputs: Iterable[Variable] = ()) -> None:
        super().__init__()
        listed = isinstance(inputs, Iterable) and not isinstance(inputs, str | Ref)
        self.inputs: tuple[Variable, ...] = tuple(inputs) if listed else (cast(Variable, inputs),)
        _check_kinds(cpds, self.inputs)
        self.cpds = torch.nn.ModuleList(cpds)
        self._by_name = {cpd.child.name: cpd for cpd in cpds}
        self.variables = _by_unique_name([*self.inputs, *(cpd.child for cpd in cpds)])
        self._check_parents()
        self._check_static()
        self._check_counters()
        self._ancestral = self._sort_within_step()
        # The hidden continuous variables, and the discrete parents of the CPDs that link them.
        self.hidden_continuous = [v for v in self.hidden if isinstance(v, Continuous)]
        selectors = (ref for cpd in cpds if cpd.hidden_continuous for ref in cpd.kalman_selectors())
        self.selectors = tuple(dict.fromkeys(selectors))

    def __getitem__(self, variable: str | Variable) -> Any:
        """The CPD of a variable."""
        name = self.variable(variable).name
        if name not in self._by_name:
            raise DeclarationError(f"{name!r} is an input, so it has no CPD.")
        return self._by_name[name]

    def __iter__(self) -> Iterator[CPD]:
        return iter(self._by_name.values())

    def __contains__(self, item: object) -> bool:
        """Whether this is one of its variables, their names or its CPDs."""
        return item in (*self.variables, *self.variables.values(), *self)

    def __getattr__(self, name: str) -> Any:
        if name in _QUERIES:
            raise AttributeError(f"A DBN has no `{name}`. Compile it first: net.compile().{name}.")
        return super().__getattr__(name)

    def __repr__(self) -> str:
        inputs = [f"inputs={list(self.inputs)}"] if self.inputs else []
        return "DBN(\n" + "".join(f"    {line},\n" for line in [*self, *inputs]) + ")"

    def _repr_png_(self) -> bytes | None:
        from dbnkit.plot.unrolled import as_png

        return as_png(self)

    def variable(self, variable: str | Variable) -> Variable:
        """The variable of this network that has the given name."""
        name = variable.name if isinstance(variable, Variable) else variable
        if not isinstance(name, str) or name not in self.variables:
            known = ", ".join(map(repr, self.variables))
            raise DeclarationError(f"The network has no variable {name!r}. It has {known}.")
        return self.variables[name]

    @property
    def hidden(self) -> list[Variable]:
        """The hidden variables, as declared."""
        return [variable for variable in self.variables.values() if variable.hidden]

    @property
    def hidden_discrete(self) -> list[Variable]:
        """Those that are summed over: all but the continuous ones."""
        return [variable for variable in self.hidden if not isinstance(variable, Continuous)]

    @property
    def order(self) -> int:
        """The longest lag of any parent."""
        return max(cpd.order for cpd in self)

    def ancestral(self) -> list[CPD]:
        """The CPDs, each after those of its same-step parents."""
        return [self._by_name[name] for name in self._ancestral if name in self._by_name]

    def ancestors(self, variable: Variable) -> tuple[Variable, ...]:
        """Those in the same step, without the inputs."""
        found = {variable}
        for cpd in reversed(self.ancestral()):
            if cpd.child in found:
                found.update(parent for parent, lag in cpd.parents if not lag)
        return tuple(cpd.child for cpd in self if cpd.child in found - {variable})

    def held_by(self, gate: Variable) -> list[Variable]:
        """The variables that keep their values until `gate` runs out."""
        return [cpd.child for cpd in self if cpd.until == gate]

    def compile(  # type: ignore[override]
        self,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
        *,
        collapse: bool = True,
        passes: Iterable[str] | None = None,
        memory_limit: int = 4 * 2**30,
        backend: str = "auto",
    ) -> Model:
        """Build the junction tree and emit the inference code.

        The model shares this network's parameters: fitting it changes the CPDs.

        Args:
            device: Where parameters, messages and results live.
            dtype: The precision of messages and results. Parameters stay in float64.
            collapse: Whether a run over which observed values hold every hidden variable may
                be treated as one step.
            passes: The optimisations to allow, out of "collapse", "sparse", "matmul", "scale",
                "moments" and "scan". The default is all; `()` gives the plain program. None of
                them changes a result beyond rounding.
            memory_limit: Bytes that inference may use for messages and tables. A network in
                which one sequence of 1,000 steps would need more is refused.
            backend: What runs the loop over time: "torch", "numba", which compiles it for the
                CPU, or "auto", which takes the better for each job. Results agree to 1e-9.
        """
        from dbnkit.model import Model

        return Model(
            self,
            device,
            dtype,
            collapse=collapse,
            passes=passes,
            memory_limit=memory_limit,
            backend=backend,
        )

    def _check_parents(self) -> None:
        for cpd in self:
            for parent, _ in cpd.parents:
                if parent.name not in self.variables:
                    raise DeclarationError(
                        f"{parent.name!r} is a parent of {cpd.child.name!r} but has no CPD. "
                        "Give it one, or list it in `inputs`."
                    )
                if parent != self.variables[parent.name]:
                    raise DeclarationError(
                        f"Two different variables are named {parent.name!r}: {parent!r} and "
                        f"{self.variables[parent.name]!r}. Use one of them, or rename one."
                    )

    def _check_static(self) -> None:
        for cpd in self:
            for parent, lag in cpd.parents:
                if parent.static and lag:
                    raise DeclarationError(
                        f"{cpd!r} needs an earlier value of {parent.name!r}, which is static and "
                        "has only one. Give it without a lag, a Hold or an autoregression."
                    )
                if cpd.child.static and not parent.static:
                    raise DeclarationError(
                        f"{cpd.child.name!r} is static, so it cannot depend on {parent.name!r}, "
                        "which changes from step to step. Turn the edge around."
                    )

    def _check_counters(self) -> None:
        for counter in filter(is_derived, self.variables.values()):
            held = self.held_by(counter)
            for parent, _ in self[counter].given:
                if parent.hidden and not parent.static and parent not in held:
                    raise DeclarationError(
                        f"The observed counter {counter.name!r} depends on {parent.name!r}, which "
                        "is hidden and may change within a run. Hold it until the counter runs "
                        "out, or declare the counter hidden, with a limit."
                    )

    def _sort_within_step(self) -> list[str]:
        graph: nx.DiGraph = nx.DiGraph()
        graph.add_nodes_from(self.variables)
        for cpd in self:
            graph.add_edges_from((v.name, cpd.child.name) for v, lag in cpd.parents if not lag)
        if not nx.is_directed_acyclic_graph(graph):
            names = [parent for parent, _ in nx.find_cycle(graph)]
            raise DeclarationError(
                f"There is a cycle within a step: {' -> '.join(map(repr, [*names, names[0]]))}. "
                "Take one of these parents from the step before, with `.prev`."
            )
        return list(nx.lexicographical_topological_sort(graph, key=list(self.variables).index))


def _check_kinds(cpds: tuple[Any, ...], inputs: tuple[Any, ...]) -> None:
    if not cpds:
        raise DeclarationError("A DBN needs at least one CPD.")
    for cpd in cpds:
        if not (isinstance(cpd, torch.nn.Module) and hasattr(cpd, "factors")):
            raise DeclarationError(f"DBN takes CPDs, one to an argument, and {cpd!r} is not one.")
    for variable in inputs:
        if isinstance(variable, Ref | Counter) or getattr(variable, "hidden", True):
            raise DeclarationError(
                f"An input must be an observed Discrete or Continuous, and {variable!r} is not."
            )


def _by_unique_name(variables: list[Variable]) -> dict[str, Variable]:
    named: dict[str, Variable] = {}
    for variable in variables:
        if variable.name in named:
            raise DeclarationError(
                f"{variable.name!r} is defined twice. Give each variable exactly one CPD, "
                "or list it once in `inputs` and give it none."
            )
        named[variable.name] = variable
    return named
