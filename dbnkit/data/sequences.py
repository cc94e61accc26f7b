"""A ragged collection of sequences, with ids."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dbnkit.errors import DataError


class Sequences:
    """Sequences of any lengths, each a `{name: array}` whose arrays have time first.

    `data[i]` is one sequence, `data[name]` lists that array for every sequence, and a slice or
    a list of positions gives a smaller `Sequences`.
    """

    def __init__(
        self, sequences: Iterable[Mapping[str, Any]], ids: Iterable[str] | None = None
    ) -> None:
        self._sequences = [dict(sequence) for sequence in sequences]
        self.ids = [str(id_) for id_ in (range(len(self._sequences)) if ids is None else ids)]
        if len(self.ids) != len(self._sequences):
            raise DataError(f"There are {len(self.ids)} ids for {len(self._sequences)} sequences.")

    def __len__(self) -> int:
        return len(self._sequences)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self._sequences)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return [sequence[key] for sequence in self._sequences]
        return self._sequences[key]
