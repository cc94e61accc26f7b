"""A ragged collection of sequences, with ids."""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, cast, overload

import numpy as np

from dbnkit.errors import DataError
from dbnkit.shards import Lazy

if TYPE_CHECKING:
    import pandas as pd


class Sequences:
    """Sequences of any lengths, each a `{name: array}` whose arrays have time first.

    `data[i]` is one sequence, `data[name]` lists that array for every sequence, and a slice or
    a list of positions gives a smaller `Sequences`. Arrays and tensors are held as given.
    `static` names the values that belong to a whole sequence, and so have no time axis.
    """

    static: frozenset[str] = frozenset()

    def __init__(
        self,
        sequences: Iterable[Mapping[str, Any]],
        ids: Iterable[str] | None = None,
        *,
        static: Iterable[str] = (),
    ) -> None:
        self.static = frozenset([static] if isinstance(static, str) else static)
        self._sequences: Sequence[dict[str, Any]]
        try:
            lazy = isinstance(sequences, Lazy)  # and then all have the same names
            self._sequences = cast(Lazy, sequences) if lazy else [{**each} for each in sequences]
        except TypeError as error:
            raise DataError("Sequences are given as a list of {name: array}.") from error
        self.ids = [str(id_) for id_ in (range(len(self._sequences)) if ids is None else ids)]
        if len(self.ids) != len(self._sequences):
            raise DataError(f"There are {len(self.ids)} ids for {len(self._sequences)} sequences.")

    @staticmethod
    def from_frame(
        frame: Any,
        variables: Mapping[str, str | Sequence[str]] | None = None,
        *,
        id: str | None = None,
        time: str | None = None,
    ) -> Sequences:
        """Split a pandas or Polars frame into sequences, one row to a step.

        Values are taken as they are. `dbnkit.read` also resamples and unifies spellings.

        Args:
            frame: The table. Named levels of a pandas index count as columns.
            variables: For each variable, a column (giving `[T]`) or a list of columns (giving
                `[T, D]`). By default, each column but `id` and `time` under its own name.
            id: The column that tells sequences apart. They come in order of first appearance.
            time: The column by which each sequence is sorted.
        """
        from dbnkit.data.tidy import split_frame

        return Sequences(*split_frame(frame, variables, id, time))

    @property
    def names(self) -> list[str]:
        """Every name that some sequence has, in order of first appearance."""
        return list(dict.fromkeys(name for sequence in self._typical() for name in sequence))

    @property
    def lengths(self) -> list[int]:
        """The number of steps in each sequence."""
        if isinstance(self._sequences, Lazy):
            return list(self._sequences.lengths)
        return [_length(each, id_, self.static) for id_, each in zip(self.ids, self, strict=True)]

    def select(self, *names: str) -> Self:
        """The same sequences with only these arrays."""
        self._require(names)
        return self._part(range(len(self)), names)

    def drop(self, *names: str) -> Self:
        """The same sequences without these arrays."""
        self._require(names)
        return self.select(*(name for name in self.names if name not in names))

    def to_frame(self) -> pd.DataFrame:
        """One long table: `id`, `step`, then each array, `[T, D]` ones as `name_0`, `name_1`, …."""
        import pandas as pd

        frames = []
        for position, length in enumerate(self.lengths):
            columns = self._keys(position, length)
            for name, values in flat_columns(along_time(self[position], self.static, length)):
                if name in columns:
                    raise DataError(f"The frame would have two columns {name!r}. Rename one.")
                columns[name] = values
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["id"])

    def __len__(self) -> int:
        return len(self._sequences)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self._sequences)

    @overload
    def __getitem__(self, key: str) -> list[Any]: ...
    @overload
    def __getitem__(self, key: int | np.integer[Any]) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, key: slice | Iterable[SupportsIndex]) -> Self: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            for id_, sequence in zip(self.ids, self._typical(), strict=False):
                if key not in sequence:
                    raise KeyError(f"Sequence {id_!r} has no {key!r}, only {list(sequence)}.")
            if isinstance(self._sequences, Lazy):  # a view would keep its whole recording
                return [sequence[key].copy() for sequence in self]
            return [sequence[key] for sequence in self]
        if isinstance(key, slice):
            return self._part(range(len(self))[key], self.names)
        if np.ndim(key) == 0:
            return self._sequences[operator.index(key)]
        positions = np.arange(len(self))[as_numpy(key)].tolist() if len(key) else []
        return self._part(positions, self.names)

    def __repr__(self) -> str:
        try:
            lengths = sorted(set(self.lengths)) or [0]
            steps = f"{lengths[0]:,}" + (f" to {lengths[-1]:,}" if len(lengths) > 1 else "")
        except DataError:
            steps = "mismatched"
        return f"<{type(self).__name__}: {len(self):,} of {steps} steps; {self._contents()}>"

    def _typical(self) -> Sequence[dict[str, Any]]:
        """Enough sequences to show every set of names."""
        return self._sequences[:1] if isinstance(self._sequences, Lazy) else self._sequences

    def _contents(self) -> str:
        return shortlist(self.names) or "no arrays"

    def _keys(self, position: int, length: int) -> dict[str, Any]:
        """The columns that place a sequence's rows in a long table."""
        return {"id": [self.ids[position]] * length, "step": np.arange(length)}

    def _part(self, positions: Sequence[int], names: Sequence[str]) -> Self:
        part = copy.copy(self)
        if isinstance(self._sequences, Lazy):
            part._sequences = self._sequences.take(positions).map(partial(_only, names))
        else:
            part._sequences = [_only(names, self._sequences[position]) for position in positions]
        part.ids = [self.ids[position] for position in positions]
        return part

    def _require(self, names: Iterable[str]) -> None:
        known = self.names
        if unknown := [name for name in names if name not in known]:
            raise DataError(f"No sequence has {shortlist(unknown)}. There are {shortlist(known)}.")


def as_numpy(values: Any) -> np.ndarray:
    """An array, a list or a tensor on any device, as an array."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    return np.asarray(values)


def along_time(sequence: Mapping[str, Any], static: Iterable[str], steps: int) -> dict[str, Any]:
    """The same sequence, with its `static` values repeated at each of its steps."""
    once = {name: as_numpy(sequence[name])[None] for name in static if name in sequence}
    return {**sequence, **{name: value.repeat(steps, axis=0) for name, value in once.items()}}


def flat_columns(arrays: Mapping[Any, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Each `[T]` array, and each column of a wider one, with its name."""
    for name, values in arrays.items():
        array = as_numpy(values)
        for index in np.ndindex(array.shape[1:]):
            yield "_".join(map(str, (name, *index))), array[..., *index]


def shortlist(names: Iterable[str], most: int = 8) -> str:
    """The first few names, quoted, for a message."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def _only(names: Sequence[str], sequence: Mapping[str, Any]) -> dict[str, Any]:
    return {name: sequence[name] for name in names if name in sequence}


def _length(sequence: Mapping[str, Any], id_: str, static: frozenset[str]) -> int:
    try:
        lengths = {name: len(values) for name, values in sequence.items() if name not in static}
    except TypeError as error:
        raise DataError(
            f"Sequence {id_!r} holds a scalar. Give one value per step, or name it in `static`."
        ) from error
    if len(set(lengths.values())) > 1:
        raise DataError(
            f"The arrays of sequence {id_!r} differ in length: {lengths}. Put time first in each."
        )
    return next(iter(lengths.values()), min(len(sequence), 1))
