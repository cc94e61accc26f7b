"""Whole paths: the most probable one (Viterbi), or a draw from the posterior.

Both go back through the forward messages. Once x[t] is chosen, x[t-1] has the scores

    alpha[t-1] p(x[t], e[t] | x[t-1])

If alpha holds maxima, the best score continues the best path. If it holds sums, the scores are
proportional to p(x[t-1] | x[t], all data), and a draw from them continues a posterior sample.

So no back-pointers, Rabiner's psi, are stored: each is worked out when it is needed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from dbnkit.network import randomness
from dbnkit.network.variables import Ref, Variable
from dbnkit.runtime.forward_backward import Trellis, joined_by, prepare
from dbnkit.runtime.inference import Inference
from dbnkit.runtime.semirings import MaxProduct

Path = dict[Variable, Tensor]  # [steps] of states


def decode(inference: Inference) -> Path:
    """The state of each latent variable at each step.

    The interface is chosen on the way back through time. Given that, the steps are independent,
    so each other variable is chosen for all steps at once.
    """
    path = _choose_interface(inference)
    for variable in inference.batch.pattern.sizes:
        if variable not in path:
            path[variable] = _choose_given(inference, variable, path)
    return path


def backtrack(trellis: Trellis, last: Tensor, uniforms: Tensor | None) -> tuple[Tensor, Tensor]:
    """The flat state of the interface at each row of a segment, and the message that the first
    of those sends to the segment before. `last` is the one that came from the segment after."""
    layout, segment, device = trellis.layout, trellis.segment, trellis.semiring.device
    step = prepare(segment.program.backtrack, segment, trellis.semiring, trellis.values)
    ends = trellis.ends + last.index_select(-1, torch.from_numpy(layout.sequence).to(device))
    chances = [None] * len(layout.sizes) if uniforms is None else uniforms.split(layout.sizes)
    message, states = ends[..., :0], []
    for time, size in reversed(list(enumerate(layout.sizes))):
        scores = trellis.alphas[time + 1][..., : message.shape[-1]] + message
        states.append(choose(joined_by(scores, ends, size).reshape(-1, size), chances[time]))
        message = step(*unravel(states[-1], segment.program.outgoing), *trellis.slices[time])
    first = torch.from_numpy(layout.first).to(device)
    return torch.cat(states[::-1]), message.index_select(-1, first)


def choose(scores: Tensor, uniforms: Tensor | None) -> Tensor:
    """`[rows]`: the best of the `[states, rows]`, or with `uniforms` a draw from them."""
    if uniforms is None:
        return scores.max(0).indices
    return randomness.invert((scores - scores.amax(0)).double().exp().T, uniforms)


def unravel(flat: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """The state of each axis, from row-major positions."""
    states = []
    for size in reversed(shape[1:]):
        flat, state = flat // size, flat % size
        states.append(state)
    return [flat, *reversed(states)]


def _choose_interface(inference: Inference) -> Path:
    parts: dict[Variable, list[Tensor]] = defaultdict(list)
    message, uniforms = inference.final_ones(), _uniforms(inference)
    for trellis in reversed(inference.trellises) if message.ndim > 1 else ():
        program, _, layout, *_ = segment = trellis.segment
        chances = None if uniforms is None else uniforms[inference.batch.tensor(layout.rows)]
        last = inference.narrow(message, segment)
        if isinstance(trellis, Trellis):
            flat, message = backtrack(trellis, last, chances)
        else:
            flat, message = trellis.backtrack(last, chances)
        message = inference.widen(message, segment)
        for ref, states in zip(program.step.outgoing, unravel(flat, program.outgoing), strict=True):
            if not ref.lag:
                parts[ref.variable].append(states)
    return {variable: inference.batch.by_step(each[::-1]) for variable, each in parts.items()}


def _choose_given(inference: Inference, variable: Variable, path: Path) -> Tensor:
    batch, semiring, values = inference.batch, inference.semiring, inference.values
    parts, uniforms = [], _uniforms(inference)
    for trellis, chunk in inference.chunks():
        segment = trellis.segment
        step, rows = segment.program.step, segment.layout.rows[chunk.part]
        known = [ref for ref in step.axes if ref.variable in path]
        pins = [
            semiring.one_hot(
                path[ref.variable].index_select(0, batch.tensor(batch.first[rows] - ref.lag)),
                step.pattern.size(ref),
            )
            for ref in known
        ]
        function = segment.program.marginal([(), *((ref,) for ref in known)], (Ref(variable),))
        marginal = prepare(function, segment, semiring, values)
        scores = marginal(semiring.ones(len(rows)), *pins, *values.of(chunk.potentials))
        parts.append(choose(scores, None if uniforms is None else uniforms[batch.tensor(rows)]))
    return batch.by_step(parts)


def _uniforms(inference: Inference) -> Tensor | None:
    """One for each row, in the order of the data, so that a seed serves both back ends alike."""
    if isinstance(inference.semiring, MaxProduct):
        return None
    return randomness.uniform(len(inference.batch.first)).to(inference.batch.device)
