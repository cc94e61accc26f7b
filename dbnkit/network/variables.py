"""The variables of a network, and references to their earlier values."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dbnkit.errors import DbnkitWarning, DeclarationError, TooLargeError

MAX_STATES = 1_000_000
MAX_CHANNELS = 10_000
MAX_LAG = 1_000

Label = str | int | float | bool


class Variable:
    """A quantity with one value at each step, or if it is `static`, one for a whole sequence."""

    name: str
    hidden: bool
    static: bool = False

    @property
    def size(self) -> int:
        """The number of states or channels."""
        raise NotImplementedError

    @property
    def prev(self) -> Ref:
        """This variable one step earlier."""
        return Ref(self, 1)

    def lag(self, steps: int) -> Ref:
        """This variable `steps` steps earlier."""
        return Ref(self, whole_number(steps, f"A lag of {self.name!r}", 0, MAX_LAG))

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def _define(self, name: str, **fields: Any) -> None:
        if not isinstance(name, str) or not name:
            raise DeclarationError(f"A variable's name must be non-empty text, not {name!r}.")
        vars(self).update(name=name, **fields)

    def _flags(self) -> str:
        return ", hidden=True" * self.hidden + ", static=True" * self.static


class Ref(NamedTuple):
    """A variable as it was `lag` steps before the current one."""

    variable: Variable
    lag: int = 0

    def __repr__(self) -> str:
        return f"{self.variable.name}[t-{self.lag}]" if self.lag else f"{self.variable.name}[t]"

    @property
    def continuous(self) -> bool:
        return isinstance(self.variable, Continuous)

    @property
    def prev(self) -> Ref:
        return self.variable.lag(self.lag + 1)

    def earlier(self, steps: int = 1) -> Ref:
        return Ref(self.variable, self.lag + steps)


Given = Iterable[Variable | Ref] | Variable | Ref


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Discrete(Variable):
    """A variable with finitely many states.

    Args:
        name: The key of its values in the data.
        states: A count, or a list of labels. Data give a state by its label. Where the labels
            are text, a state's position in the list serves too.
        hidden: Whether it is summed over. A value given for a hidden variable is a label.
        static: Whether it has one value for a whole sequence. Its data and its results then have
            no time axis, and its parents must be static too.
    """

    name: str
    states: int
    labels: tuple[Label, ...] | None
    hidden: bool

    def __init__(
        self,
        name: str,
        states: int | Iterable[Label],
        hidden: bool = False,
        *,
        static: bool = False,
    ) -> None:
        count, labels = _count_or_labels(states, f"The states of {name!r}", MAX_STATES)
        hidden, static = _flag(name, "hidden", hidden), _flag(name, "static", static)
        self._define(name, states=count, labels=labels, hidden=hidden, static=static)

    @property
    def size(self) -> int:
        return self.states

    def __repr__(self) -> str:
        states = list(self.labels) if self.labels else self.states
        return f"Discrete({self.name!r}, {states}{self._flags()})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Continuous(Variable):
    """A vector of real numbers.

    Args:
        name: The key of its `[T, channels]` array in the data.
        channels: A count, or a list of names. With names, the data may hold one `[T]` column
            for each channel instead.
        hidden: Whether it is integrated out, by a Kalman filter. Its CPD and those of its
            continuous children must then be linear and normal. A value given for it is a label.
        static: Whether it has one value, `[channels]`, for a whole sequence, as for `Discrete`.
    """

    name: str
    channels: int
    labels: tuple[str, ...] | None
    hidden: bool

    def __init__(
        self,
        name: str,
        channels: int | Iterable[str],
        hidden: bool = False,
        *,
        static: bool = False,
    ) -> None:
        count, labels = _count_or_labels(channels, f"The channels of {name!r}", MAX_CHANNELS)
        if isinstance(channels, tuple) and all(isinstance(each, Integral) for each in channels):
            _doubt(f"The channels of {name!r} are named {channels}. For a count, give one number.")
        hidden, static = _flag(name, "hidden", hidden), _flag(name, "static", static)
        self._define(name, channels=count, labels=labels, hidden=hidden, static=static)

    @property
    def size(self) -> int:
        return self.channels

    def __repr__(self) -> str:
        channels = list(self.labels) if self.labels else self.channels
        return f"Continuous({self.name!r}, {channels}{self._flags()})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Counter(Variable):
    """The steps left in a run: 1, 2, 3, ...

    Args:
        name: The key of its values in results.
        limit: The number of states of a hidden counter. The last means "this many or more".
        hidden: Whether it is summed over. An observed counter is derived from the runs of the
            observed variables that it holds, and has no use for a limit.
    """

    name: str
    limit: int | None
    hidden: bool

    def __init__(self, name: str, limit: int | None = None, hidden: bool = False) -> None:
        if limit is not None:
            limit = whole_number(limit, f"The limit of {name!r}", 2, MAX_STATES)
        elif hidden:
            raise DeclarationError(
                f"The hidden counter {name!r} needs a limit, for example limit=100."
            )
        self._define(name, limit=limit, hidden=_flag(name, "hidden", hidden))

    @property
    def size(self) -> int:
        if self.limit is None or not self.hidden:
            raise DeclarationError(
                f"The observed counter {self.name!r} cannot be a parent, as its value lies in the "
                "future. Use it as the `until` of a Hold, or declare it hidden, with a limit."
            )
        return self.limit

    def __repr__(self) -> str:
        limit = f", limit={self.limit}" if self.limit else ""
        return f"Counter({self.name!r}{limit}{self._flags()})"


def is_derived(variable: Variable) -> bool:
    """Whether this is an observed counter, which is read off the runs in the data."""
    return isinstance(variable, Counter) and not variable.hidden


def ran_out_state(gate: Variable) -> int:
    """The state in which a counter, or a two-state variable that a Hold waits on, has run out."""
    return 0 if isinstance(gate, Counter) else 1


def as_refs(child: Variable, given: Given) -> tuple[Ref, ...]:
    """A user's `given` as distinct references."""
    single = isinstance(given, Variable | Ref | str) or not isinstance(given, Iterable)
    listed: list[Any] = [given] if single else list(given)  # type: ignore[arg-type]
    refs = tuple(Ref(parent) if isinstance(parent, Variable) else parent for parent in listed)
    for position, ref in enumerate(refs):
        if not isinstance(ref, Ref):
            raise DeclarationError(
                f"The parents of {child.name!r} must be variables, `v.prev` or `v.lag(k)`, and "
                f"{ref!r} is none of them."
            )
        if ref in refs[:position]:
            raise DeclarationError(f"{ref!r} is given twice for {child.name!r}. List it once.")
        if ref == Ref(child):
            raise DeclarationError(
                f"There is a cycle within a step: {child.name!r} is its own parent. Use `.prev`."
            )
    return refs


def state_values(variable: Variable) -> list[Label]:
    """What users call each state or channel: its label, its steps left, or its position."""
    first = int(isinstance(variable, Counter))
    return list(getattr(variable, "labels", None) or range(first, first + variable.size))


def whole_number(value: Any, what: str, least: int, most: int | None = None) -> int:
    """Check that `value`, which an error would call `what`, is an integer in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DeclarationError(f"{what} must be a whole number of {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise TooLargeError(f"{what} is {int(value):,}; the limit is {most:,}.")
    return int(value)


def non_negative(value: float, title: str) -> float:
    """Check a user's hyperparameter."""
    if not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise DeclarationError(f"{title} must be a finite number of 0 or more, not {value!r}.")
    return float(value)


def _flag(name: str, flag: str, value: Any) -> bool:
    if isinstance(value, str | list | tuple):
        _doubt(
            f"`{flag}` of {name!r} should be True or False. {value!r} counts as {bool(value)}.", 4
        )
    return bool(value)


def _doubt(message: str, stacklevel: int = 3) -> None:
    warnings.warn(message, DbnkitWarning, stacklevel=stacklevel)


def _count_or_labels(spec: Any, what: str, most: int) -> tuple[int, tuple[Label, ...] | None]:
    spec = spec.tolist() if hasattr(spec, "tolist") else spec
    if isinstance(spec, str) or not isinstance(spec, Iterable):
        return whole_number(spec, f"{what}, unless listed,", 1, most), None
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in spec)
    if not all(isinstance(label, Label) and label == label for label in labels):
        raise DeclarationError(f"{what} must be labelled with text or numbers.")
    if isinstance(spec, set | frozenset) and any(isinstance(label, str) for label in labels):
        _doubt(f"{what} are a set, whose order changes from run to run. Give a list.", 4)
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise DeclarationError(f"{what} list {repeated!r} twice. Give each its own label.")
    return whole_number(len(labels), f"{what}: their number", 1, most), labels
