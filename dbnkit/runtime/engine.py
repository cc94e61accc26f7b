"""Programs for whatever the data turn out to be, and the batches that run through them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from dbnkit.compiler.gaussian import StateSpace
from dbnkit.compiler.program import Program
from dbnkit.compiler.step import (
    build_prediction,
    build_step,
    collapse,
    collapsing_gates,
    initial_slices,
)
from dbnkit.cpds.parameters.snapshot import Snapshot
from dbnkit.cpds.parametrised import hold_still
from dbnkit.errors import DataError, DeclarationError
from dbnkit.network.dbn import DBN
from dbnkit.network.factors import Axes, Pattern
from dbnkit.network.observations import Observations, length, runs_end
from dbnkit.network.values import Columns, has_gaps
from dbnkit.network.variables import Continuous, Variable, is_derived
from dbnkit.runtime.backends import Backend, Job, choose_route, compiles_kalman
from dbnkit.runtime.batch import Batch
from dbnkit.runtime.semirings import MaxProduct, SumProduct
from dbnkit.runtime.state_space.system import Series
from dbnkit.shards import Lazy, cut, shard_steps

# A batch holds at most this many numbers of data, so that its copies stay modest.
BATCH_VALUES = 2**25
# Operations of the forward steps. So many take a few milliseconds to emit.
MOST_TO_EMIT = 40


class Engine:
    """A network, with where and how to run it."""

    def __init__(
        self,
        net: DBN,
        device: torch.device,
        dtype: torch.dtype,
        passes: frozenset[str],
        memory_limit: int,
        backend: Backend,
    ) -> None:
        self.net, self.device, self.dtype = net, device, dtype
        self.passes, self.memory_limit, self.backend = passes, memory_limit, backend
        self.sum, self.max = SumProduct(dtype, device), MaxProduct(dtype, device)
        self._options = device, dtype, passes, memory_limit, backend
        self._programs: dict[tuple, Program] = {}
        self._stages: dict[tuple[Pattern, bool], tuple[tuple[Variable, ...], list[Pattern]]] = {}
        self.state_space = StateSpace(net, memory_limit) if net.hidden_continuous else None

    def __reduce__(self) -> tuple:
        # Programs close over their CPDs, so a copy must compile its own.
        return Engine, (self.net, *self._options)

    def frozen(self) -> Engine:
        """A copy whose parameters stay as they are now."""
        engine = Engine(Snapshot(self.net).as_copy_of(self.net), *self._options)
        hold_still(engine.net)
        return engine

    @property
    def all_continuous(self) -> bool:
        return all(isinstance(variable, Continuous) for variable in self.net.variables.values())

    @property
    def shard_steps(self) -> int:
        """The most steps that are loaded, or bound for reuse, at a time."""
        observed = (v for v in self.net.variables.values() if isinstance(v, Continuous))
        return shard_steps(self.memory_limit, sum(variable.size for variable in observed))

    def place(self) -> None:
        """Bring the parameters here: another model of the same network may have moved them."""
        probe = next(self.net.buffers())
        if (probe.device, probe.dtype) != (self.device, torch.float64):
            self.net.to(self.device, torch.float64)

    def program(self, pattern: Pattern, by_run: bool = False) -> Program:
        if (pattern, by_run) not in self._programs:
            initial = pattern.time < initial_slices(self.net, pattern)
            suffix = "_by_run" * by_run + f"_at_{pattern.time}" * initial
            self._programs[pattern, by_run] = Program(
                build_step(self.net, pattern), self.passes, suffix
            )
        return self._programs[pattern, by_run]

    def prediction(
        self, pattern: Pattern, targets: tuple[Variable, ...], known: tuple[Variable, ...]
    ) -> Program:
        if (key := (pattern, targets, known)) not in self._programs:
            step = build_prediction(self.net, *key)
            self._programs[key] = Program(step, self.passes, "_predicted")
        return self._programs[key]

    def stages(self, pattern: Pattern, runs: bool) -> tuple[tuple[Variable, ...], list[Pattern]]:
        """The gates that delimit rows, if `runs` may be collapsed, and each segment's pattern."""
        if (key := (pattern, runs and "collapse" in self.passes)) not in self._stages:
            gates = collapsing_gates(self.net, pattern) if key[1] else ()
            row = collapse(pattern, gates)
            times = range(initial_slices(self.net, row) + 1)
            self._stages[key] = gates, [replace(row, time=time) for time in times]
        return self._stages[key]

    def emit(self) -> None:
        """Emit the torch code that smooths and fits data without gaps or labels, unless that is
        much work. Any other function is emitted when it is first needed."""
        gates, patterns = self.stages(self.complete_pattern(), runs=True)
        work = len(patterns) * len(self.program(patterns[-1], bool(gates)).forward.ops)
        if self.net.hidden_discrete and self.backend != "numba" and work <= MOST_TO_EMIT:
            for pattern in patterns:
                self.program(pattern, bool(gates)).emit(self.net.hidden_discrete)

    def complete_pattern(self) -> Pattern:
        """The pattern of data without gaps or labels."""
        return Pattern(tuple((variable, variable.size) for variable in self.net.hidden_discrete))

    def pattern_of(self, sequence: Columns) -> Pattern:
        """Which variables must be summed over in this sequence."""
        latent = {}
        for variable in self.net.variables.values():
            if variable.hidden or (variable in sequence and has_gaps(variable, sequence[variable])):
                latent[variable] = variable.size
        for variable in self.net.hidden_continuous:  # which no sum runs over
            del latent[variable]
        for counter in filter(is_derived, self.net.variables.values()):
            ended, unknown = runs_end(self.net, counter, sequence)
            self.check_law_parents(counter, latent, bool(unknown.any()))
            if unknown.any():
                longest = np.diff(np.flatnonzero(np.r_[True, ended, True])).max()
                latent[counter] = age_states(int(longest))
        ordered = tuple((v, latent[v]) for v in self.net.variables.values() if v in latent)
        return Pattern(ordered, labelled=tuple(v for v, _ in ordered if v in sequence))

    def check_law_parents(self, counter: Variable, latent: dict, ends_unknown: bool) -> None:
        """An observed counter's law needs its parents' values at the start of each run."""
        for parent, _ in self.net[counter].given:
            steady = parent.static or parent in self.net.held_by(counter)
            if (ends_unknown or parent in latent) and not steady:
                raise DataError(
                    f"Gaps in the data hide what {parent.name!r} was when a run of "
                    f"{counter.name!r} started. Fill them, or declare the counter hidden."
                )

    def batches(
        self,
        sequences: Sequence[Columns],
        job: Job,
        *,
        runs: bool = True,
        causal: bool = False,
        reach: Axes = (),
        reused: bool = False,
        bare: bool = False,
    ) -> Iterator[Batch]:
        """Group sequences by their program and by length, within the memory limit.

        Args:
            job: What they are for, by which the back end is chosen.
            runs: Whether rows may be whole runs.
            causal: Whether the tables of a step must not depend on later data.
            reach: References that the messages must carry.
            reused: Whether the batches will be run many times.
            bare: Whether they may go without segments, if a compiled Kalman filter is all there is.
        """
        self.place()
        for pattern, group in self._groups(sequences):
            pattern = replace(
                pattern, causal=causal, reach=tuple(r for r in pattern.axes(*reach) if r.lag)
            )
            gates, patterns = self.stages(pattern, runs)
            programs = [self.program(pattern, bool(gates)) for pattern in patterns]
            for part in self._within_memory(programs[-1], group, reused):
                data = Observations.join(self.net, [group[i] for i in part], pattern.sizes)
                batch = Batch(data, part, gates, self.device)
                route = choose_route(self.backend, self.device, programs[-1], batch.lengths, job)
                if space := self.state_space:
                    compiled = compiles_kalman(
                        self.backend, self.device, space, pattern, data.lengths, job
                    )
                    shares = "matmul" in self.passes
                    batch.series = Series(space, pattern, data, self.device, compiled, shares)
                bound = [] if bare and space and space.alone and compiled else programs
                yield batch.bind(bound, route, reused and "moments" in self.passes)

    def _groups(self, sequences: Sequence[Columns]) -> Iterator[tuple[Pattern, dict[int, Columns]]]:
        """Sequences that share a pattern, by position. Lazy ones are loaded a shard at a time."""
        shards = [slice(0, None)]
        if isinstance(sequences, Lazy):
            shards = cut(sequences.lengths, self.shard_steps)
        same = self.complete_pattern() if self.all_continuous else None
        for shard in shards:
            groups: dict[tuple, dict[int, Columns]] = defaultdict(dict)
            for position, sequence in enumerate(sequences[shard], shard.start):
                groups[same or self.pattern_of(sequence), *sequence][position] = sequence
            yield from ((pattern, group) for (pattern, *_), group in groups.items())

    def _within_memory(
        self, program: Program, sequences: dict[int, Columns], reused: bool
    ) -> Iterator[list[int]]:
        positions = sorted(sequences, key=lambda position: -length(sequences[position]))
        longest, itemsize = length(sequences[positions[0]]), self.dtype.itemsize
        what = f"sequence {positions[0]}, of {longest:,} steps,"
        program.check_memory(longest, itemsize, self.memory_limit, what)
        per_step = itemsize * (4 * program.states + program.table_entries)
        if self.state_space:
            per_step += self.state_space.check_memory(
                self.memory_limit, program.step.pattern, longest
            )
        per_sequence = itemsize * 4 * program.forward.largest[0]
        width = sum(column[0].size for column in sequences[positions[0]].values())
        most = self.shard_steps + 0.5 if reused else BATCH_VALUES / width
        part: list[int] = []
        load = 0.0
        for position in positions:
            steps = length(sequences[position])
            share = max((steps * per_step + per_sequence) / self.memory_limit, steps / most)
            if part and load + share > 1:
                yield part
                part, load = [], 0.0
            part.append(position)
            load += share
        yield part


def age_states(longest: int) -> int:
    """Enough states for the age of a run, rounded up so that few programs serve all data."""
    return max(2, 1 << (longest - 1).bit_length())


def available(device: str | torch.device) -> torch.device:
    """The device as torch names it once a tensor is there. It must have float64, in which
    parameters are kept whatever the model's dtype."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = "it has no float64" if "float64" in str(error) else str(error).rstrip(".")
        raise DeclarationError(
            f"The device {str(device)!r} cannot be used: {reason}. Try device='cpu'."
        ) from None
