"""The axes that `optimize` searches: a list of values, a numeric range, or a priority order."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from qcli.decide.core.overrides import Changes, value_text
from qcli.decide.core.vary import ValueRange

NEVER = "never"
_SCAN_POINTS = 13  # points in the first scan of a range
_MAX_CLASSES_LISTED = 5  # with at most so many classes, every order is listed


class Axis(ABC):
    """One dimension of the search. Its values are hashable."""

    paths: tuple[str, ...]
    default: Any  # the search starts here, and this value wins a tie
    listed = True  # whether `scan` gives every value

    @abstractmethod
    def changes(self, value: Any) -> Changes:
        """The `--set` values that this value stands for."""

    @abstractmethod
    def scan(self, value: Any) -> Sequence[Any]:
        """Values from across the axis, to try in place of this one."""

    @property
    def count(self) -> int | None:
        """How many values there are. None for a continuous range."""
        return len(self.scan(self.default))

    def every(self) -> Iterable[Any]:
        """All the values of an axis that has a `count`."""
        return self.scan(self.default)

    def near(self, value: Any, level: int) -> Sequence[Any]:
        """The neighbours of a value. Their distance halves with each level."""
        return ()

    def on_bound(self, value: Any) -> bool:
        """Whether the value is at an end of a range, so that a better one may lie beyond."""
        return False

    def label(self, value: Any) -> str:
        return value_text(self.changes(value)[self.paths[0]])

    @property
    def title(self) -> str:
        return self.paths[0]


def changes_at(axes: Sequence[Axis], point: Sequence[Any]) -> Changes:
    """The changes to the file for a value of each axis. An empty point changes nothing."""
    pairs = zip(axes, point, strict=False)
    return {path: to for axis, value in pairs for path, to in axis.changes(value).items()}


@dataclass
class ListAxis(Axis):
    """A list of values for one path. The axis's values are indices into it."""

    paths: tuple[str]
    values: Sequence[Any]
    default: int = 0
    is_explicit: bool = False  # listed by the user, so that an invalid value is an error
    is_range: bool = False  # the values are the points of `LO..HI:N`

    def changes(self, value: int) -> Changes:
        return {self.paths[0]: self.values[value]}

    def scan(self, value: int) -> Sequence[int]:
        return range(len(self.values))

    def on_bound(self, value: int) -> bool:
        return self.is_range and value in (0, len(self.values) - 1)


@dataclass
class RangeAxis(Axis):
    """A numeric range, in which infinity stands for `never`.

    A wide range is searched on a logarithmic scale. Values are rounded to suit the step size.
    """

    paths: tuple[str]
    span: ValueRange
    is_integer_range: bool = False
    includes_never: bool = False
    breakpoints: tuple[float, ...] = ()  # values at which the objective may jump

    def __post_init__(self) -> None:
        low, high = self.span.low, self.span.high
        self.listed = self.is_integer_range and high - low < 2 * _SCAN_POINTS
        self._logarithmic = high > 20 * low > 0
        width = math.log(high / low) if self._logarithmic else high - low
        self._step = width / (_SCAN_POINTS - 1)
        self.default = math.inf if self.includes_never else self._moved(low, width / 2, self._step)

    def changes(self, value: float) -> Changes:
        return {self.paths[0]: NEVER if value == math.inf else self.span.value(value)}

    def scan(self, value: float) -> Sequence[float]:
        low, high = self.span.low, self.span.high
        if self.listed:
            return self.every()
        inner = (self._moved(low, k * self._step, self._step) for k in range(1, _SCAN_POINTS - 1))
        values = sorted({low, *inner, *self.breakpoints, high})
        return [*values, math.inf] if self.includes_never else values

    @property
    def count(self) -> int | None:
        return int(self.span.high - self.span.low) + 1 if self.is_integer_range else None

    def every(self) -> range:
        return range(int(self.span.low), int(self.span.high) + 1)

    def near(self, value: float, level: int) -> Sequence[float]:
        step = self._step / 2**level
        return [self._moved(value, offset, step) for offset in (-step, step) if value < math.inf]

    def on_bound(self, value: float) -> bool:
        return value == self.span.low or (value == self.span.high and not self.includes_never)

    def _moved(self, value: float, by: float, step: float) -> float:
        moved = value * math.exp(by) if self._logarithmic else value + by
        spacing = moved * step if self._logarithmic else step
        digits = 0 if self.is_integer_range else -math.floor(math.log10(spacing / 4))
        return min(max(round(moved, digits), self.span.low), self.span.high)


@dataclass
class PriorityAxis(Axis):
    """The priority orders of the classes. A value is a tuple with each class's priority."""

    paths: tuple[str, ...]
    names: tuple[str, ...]
    default: tuple[int, ...]

    def __post_init__(self) -> None:
        self.listed = len(self.names) <= _MAX_CLASSES_LISTED
        # By name, so that the order of the classes in the file does not steer the search.
        self._by_name = sorted(range(len(self.names)), key=self.names.__getitem__)

    def changes(self, value: tuple[int, ...]) -> Changes:
        return dict(zip(self.paths, value, strict=True))

    def scan(self, value: tuple[int, ...]) -> Sequence[tuple[int, ...]]:
        """Every order if there are few classes, and otherwise each move of one class."""
        if self.listed:
            return self.every()
        classes, orders = self._by_name, list[Sequence[int]]()
        for moved in classes:
            rest = sorted((other for other in classes if other != moved), key=value.__getitem__)
            orders += ([*rest[:place], moved, *rest[place:]] for place in range(len(classes)))
        return self._values(orders)

    @property
    def count(self) -> int:
        shared_levels = [v for v in self._values([]) if len(set(v)) < len(self.names)]
        return math.factorial(len(self.names)) + len(shared_levels)

    def every(self) -> list[tuple[int, ...]]:
        return self._values(permutations(self._by_name))

    def _values(self, orders: Iterable[Sequence[int]]) -> list[tuple[int, ...]]:
        """The file's priorities, equal priorities, and the priorities of each of these orders."""
        classes = range(len(self.names))
        ranks = (tuple(order.index(index) + 1 for index in classes) for order in orders)
        return list(dict.fromkeys([self.default, (1,) * len(classes), *ranks]))

    def label(self, value: tuple[int, ...]) -> str:
        pairs = list(zip(self.names, value, strict=True))
        levels = ([name for name, rank in pairs if rank == level] for level in sorted(set(value)))
        return " > ".join(" = ".join(names) for names in levels)

    @property
    def title(self) -> str:
        return "priority"
