"""Sequences that are made on demand, and the shards in which they are taken.

A *shard* is a slice of the data, small enough to work on in memory. A slice of a `Lazy` is only
a recipe, so the same shard can be loaded here, loaded again later, or sent to a worker.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, overload

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, repr=False)
class Lazy(Sequence[Item]):
    """A list whose item i is `load(keys[i])`, of `lengths[i]` steps. No item is kept."""

    load: Callable[[Any], Item]
    keys: list[Any]
    lengths: list[int]

    @classmethod
    def over(cls, items: Sequence[Item], lengths: list[int]) -> Lazy[Item]:
        """Any list as a lazy one, so that what is mapped over it is not kept either."""
        return items if isinstance(items, Lazy) else Lazy(_itself, list(items), lengths)

    def take(self, positions: Iterable[int]) -> Lazy[Item]:
        chosen = list(positions)
        return Lazy(self.load, [self.keys[i] for i in chosen], [self.lengths[i] for i in chosen])

    def map(self, function: Callable[..., Result], *others: Iterable[Any]) -> Lazy[Result]:
        """Like the built-in `map`. The function must not change an item's length."""
        keys = list(zip(self.keys, *others, strict=True))
        return Lazy(partial(_mapped, function, self.load), keys, self.lengths)

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Item]:
        return map(self.load, self.keys)

    @overload
    def __getitem__(self, key: int) -> Item: ...
    @overload
    def __getitem__(self, key: slice) -> Lazy[Item]: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Lazy(self.load, self.keys[key], self.lengths[key])
        return self.load(self.keys[key])


def lengths_of(sequences: Sequence[Any]) -> list[int]:
    """The steps in each `{key: array}`, without loading any."""
    if isinstance(sequences, Lazy):
        return sequences.lengths
    return [len(next(iter(sequence.values()))) for sequence in sequences]


def shard_steps(memory_limit: int, width: int) -> int:
    """The steps in a shard whose steps hold `width` numbers each.

    Its data take 1/32 of the limit, which leaves room for their copies and moments. Narrow data
    count as wider, because their moments are kept step by step.
    """
    return max(1, memory_limit // (32 * 8 * max(width, 32)))


def cut(lengths: Sequence[int], most: int) -> list[slice]:
    """Shards of at most `most` steps, or of one sequence that has more."""
    starts, load = [0], 0
    for position, steps in enumerate(lengths):
        if load and load + steps > most:
            starts.append(position)
            load = 0
        load += steps
    return list(map(slice, starts, [*starts[1:], len(lengths)]))


def divide(lengths: Sequence[int], parts: int) -> list[slice]:
    """At most `parts` slices with about as many steps each."""
    starts, total, before = dict[int, int](), sum(lengths), 0
    for position, steps in enumerate(lengths):
        starts.setdefault((2 * before + steps) * parts // (2 * total), position)
        before += steps
    edges = [*starts.values(), len(lengths)]
    return list(map(slice, edges, edges[1:]))


def _itself(item: Item) -> Item:
    return item


def _mapped(function: Callable[..., Result], load: Callable[[Any], Any], key: tuple) -> Result:
    return function(load(key[0]), *key[1:])
