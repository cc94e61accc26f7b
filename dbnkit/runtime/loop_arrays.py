"""Tables and messages as the generated loops read them.

torch has the rows last, as in `[*axes, rows]`. A loop wants each row's entries side by side, with
the axes in the order that `nests.in_memory` chooses.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from dbnkit.compiler.codegen.nests import Arithmetic, in_memory
from dbnkit.compiler.program import Program
from dbnkit.compiler.step import Step
from dbnkit.network.factors import Axes, Table

# A table is run through as a list if at most this share of its entries are not zero.
SPARSE_SHARE = 0.2

_STORAGE: WeakKeyDictionary[Step, dict[Axes, tuple]] = WeakKeyDictionary()


def to_rows(step: Step, axes: Axes, table: Tensor) -> np.ndarray:
    """A tensor `[*axes, rows]` as the array `[rows, entries]` that a loop reads."""
    array = table.numpy().transpose(_storage(step, axes)[1])
    kind = float if array.dtype.kind == "f" else np.int64
    return np.ascontiguousarray(array, kind).reshape(len(array), -1)


def from_rows(step: Step, axes: Axes, rows: np.ndarray) -> Tensor:
    """The reverse, as a view."""
    shape, _, order = _storage(step, axes)
    return torch.from_numpy(rows.reshape(len(rows), *shape).transpose(order))


def _storage(step: Step, axes: Axes) -> tuple[tuple[int, ...], list[int], list[int]]:
    """The shape of a stored row, the order of a tensor's dimensions in memory, and its inverse."""
    if len(axes) == 1:
        return (step.pattern.size(axes[0]),), [1, 0], [1, 0]
    if axes not in (known := _STORAGE.setdefault(step, {})):
        stored = in_memory(axes, step.pattern.size)
        order = [len(axes), *map(axes.index, stored)]
        known[axes] = step.shape(stored), order, np.argsort(order).tolist()
    return known[axes]


def nonzero_entries(
    program: Program, arrays: dict[Table, np.ndarray], arithmetic: Arithmetic
) -> dict[Table, np.ndarray]:
    """For each shared table that is mostly zeros, the list that a `Kernel` takes."""
    listed, step = {}, program.step
    for table, array in arrays.items():
        if table.shared and table.real and len(table.axes) > 1 and "sparse" in program.passes:
            used = array != float(arithmetic.zero)
            if np.count_nonzero(used) <= SPARSE_SHARE * used.size:
                found = np.argwhere(
                    used.reshape(step.shape(in_memory(table.axes, step.pattern.size)))
                )
                listed[table] = np.append(len(found), found)
    return listed
