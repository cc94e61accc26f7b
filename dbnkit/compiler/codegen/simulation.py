"""The loop over time that draws some variables which depend on each other's past."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from dbnkit.compiler.text import identifier, indent, join
from dbnkit.cpds import samplers
from dbnkit.cpds.samplers import Sampler
from dbnkit.network.variables import Ref, Variable


def can_compile(sampler: Sampler) -> bool:
    inner = sampler.inner if isinstance(sampler, samplers.Held) else sampler
    return not isinstance(inner, samplers.Callback)


class Simulation:
    """`source` defines `loop(start, stop, count, *arrays)`, which fills in those rows of the
    `drawn` variables' `values`. Values and noise are `[steps, count, ...]`."""

    def __init__(
        self,
        drawn: Mapping[Variable, Sampler],
        values: Mapping[Variable, Tensor],
        noise: Mapping[Variable, Tensor],
    ) -> None:
        self._values, self._names = values, dict[int, str]()
        self.arrays: list[np.ndarray] = []
        body = []
        for variable, sampler in drawn.items():
            self._child, width = variable, noise[variable].shape[-1]
            body += [
                f"# {identifier(variable.name)}",
                f"noise = row({self._array('noise', noise[variable])}, now, {width})",
                *self._draw(sampler),
            ]
        lines = [
            f"def loop({join(['start', 'stop', 'count', *self._names.values()])}):",
            "    for now in range(start * count, stop * count):",
            *indent(body, 2),
        ]
        self.source = "\n".join(lines) + "\n"

    def _draw(self, sampler: Sampler) -> list[str]:
        child = self._value(Ref(self._child))
        if isinstance(sampler, samplers.Held):
            last, gate = map(self._value, sampler.parents)
            redrawn = indent(self._draw(sampler.inner))
            return [f"if {gate} == {sampler.ran_out}:", *redrawn, "else:", f"    {child} = {last}"]
        state = f"s = {self._state(sampler)}"
        match sampler:
            case samplers.Function(_, table):
                return [state, f"{child} = {self._array('table', table)}[s]"]
            case samplers.Tabular(_, probs):
                edges, width = self._array("edges", sampler.edges), probs.shape[1]
                return [state, f"{child} = search(row({edges}, s, {width}), s + noise[0], {width})"]
            case samplers.Logistic(_, bias, weights):
                logits = self._array("logits", bias.new_empty(bias.shape[1]))
                drawn = f"{child} = choose_softmax({logits}, noise[0], {bias.shape[1]})"
                return [state, *self._regress(logits, sampler, bias, weights), drawn]
            case samplers.Linear(_, bias, weights, factor, dof):
                size = bias.shape[1]
                matrix = f"row({self._array('factor', factor)}, s, {size * size})"
                stretch = "1.0" if dof is None else f"noise[{size} + s]"
                return [
                    state,
                    *self._regress(child, sampler, bias, weights),
                    f"add_product({child}, {matrix}, noise, {stretch}, {size}, {size})",
                ]
        assert isinstance(sampler, samplers.Counting)
        left, top = self._value(sampler.last), sampler.lengths.probs.shape[1] - 1
        stay = f"{self._array('stay', sampler.stay)}[{self._state(sampler)}]"
        return [
            f"if {left} == 0:",
            *indent(self._draw(sampler.lengths)),
            "else:",
            f"    {child} = {left} - 1 + ({left} == {top} and noise[0] < {stay})",
        ]

    def _regress(self, out: str, sampler: Sampler, bias: Tensor, weights: Tensor) -> list[str]:
        size, start = bias.shape[1], 0
        lines = [
            f"for i in range({size}):",
            f"    {out}[i] = {self._array('bias', bias)}[s * {size} + i]",
        ]
        for ref in (ref for ref in sampler.parents if ref.continuous):
            width = ref.variable.size
            block = self._array("weights", weights[..., start : (start := start + width)].clone())
            matrix = f"row({block}, s, {size * width})"
            lines.append(f"add_product({out}, {matrix}, {self._value(ref)}, 1.0, {size}, {width})")
        return lines

    def _state(self, sampler: Sampler) -> str:
        state = ""
        for ref in (ref for ref in sampler.parents if not ref.continuous):
            scaled = f"({state}) * {ref.variable.size} + " if state else ""
            state = scaled + self._value(ref)
        return state or "0"

    def _value(self, ref: Ref) -> str:
        array = self._array("values", self._values[ref.variable], ref.variable)
        when = f"now - {ref.lag} * count" if ref.lag else "now"
        return (
            f"row({array}, {when}, {ref.variable.size})" if ref.continuous else f"{array}[{when}]"
        )

    def _array(self, role: str, tensor: Tensor, variable: Variable | None = None) -> str:
        """The name under which the loop is given a tensor."""
        array = np.ascontiguousarray(tensor.numpy())
        key = array.ctypes.data
        if key not in self._names:
            about = identifier((variable or self._child).name)
            self._names[key] = f"{role}_{about}_{len(self.arrays)}"
            self.arrays.append(array)
        return self._names[key]
