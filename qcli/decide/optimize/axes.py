"""What `optimize` may vary: a list of values, a range of numbers, or an order of the classes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from qcli.decide.core.overrides import Changes, value_text
from qcli.decide.core.vary import ValueRange

NEVER = "never"
_SCANNED = 13  # points of a range in the first look at it
_MOST_ORDERED = 5  # classes, of which every order is listed


class Axis(ABC):
    """Its values are hashable, and `changes` says what each means for the file."""

    paths: tuple[str, ...]
    plainest: Any  # the search starts there, and it wins a tie
    listed = True  # `scan` gives every value

    @abstractmethod
    def changes(self, value: Any) -> Changes: ...

    @abstractmethod
    def scan(self, value: Any) -> Sequence[Any]:
        """Values from all over the axis, to be tried in place of this one."""

    @property
    def count(self) -> int | None:
        """How many values there are. None for a continuous range."""
        return len(self.scan(self.plainest))

    def every(self) -> Iterable[Any]:
        """All the values of an axis that has a `count`."""
        return self.scan(self.plainest)

    def near(self, value: Any, level: int) -> Sequence[Any]:
        """Neighbours, half as far away at each level."""
        return ()

    def on_bound(self, value: Any) -> bool:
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
    paths: tuple[str]
    values: Sequence[Any]
    plainest: int = 0
    given: bool = False  # by the user, so that one which the model refuses is an error
    rising: bool = False  # the points of a range, which has ends

    def changes(self, value: int) -> Changes:
        return {self.paths[0]: self.values[value]}

    def scan(self, value: int) -> Sequence[int]:
        return range(len(self.values))

    def on_bound(self, value: int) -> bool:
        return self.rising and value in (0, len(self.values) - 1)


@dataclass
class RangeAxis(Axis):
    """Infinity stands for `never`. Numbers are rounded as far as the step allows."""

    paths: tuple[str]
    span: ValueRange
    whole: bool = False
    endless: bool = False  # `never` is a contender
    marks: tuple[float, ...] = ()  # where the figure may jump

    def __post_init__(self) -> None:
        low, high = self.span.low, self.span.high
        self.listed = self.whole and high - low < 2 * _SCANNED
        self._logarithmic = high > 20 * low > 0
        width = math.log(high / low) if self._logarithmic else high - low
        self._step = width / (_SCANNED - 1)
        self.plainest = math.inf if self.endless else self._moved(low, width / 2, self._step)

    def changes(self, value: float) -> Changes:
        return {self.paths[0]: NEVER if value == math.inf else self.span.value(value)}

    def scan(self, value: float) -> Sequence[float]:
        low, high = self.span.low, self.span.high
        if self.listed:
            return self.every()
        inner = (self._moved(low, k * self._step, self._step) for k in range(1, _SCANNED - 1))
        return [*sorted({low, *inner, *self.marks, high}), *[math.inf] * self.endless]

    @property
    def count(self) -> int | None:
        return int(self.span.high - self.span.low) + 1 if self.whole else None

    def every(self) -> range:
        return range(int(self.span.low), int(self.span.high) + 1)

    def near(self, value: float, level: int) -> Sequence[float]:
        step = self._step / 2**level
        return [self._moved(value, way, step) for way in (-step, step) if value < math.inf]

    def on_bound(self, value: float) -> bool:
        return value == self.span.low or (value == self.span.high and not self.endless)

    def _moved(self, value: float, by: float, step: float) -> float:
        moved = value * math.exp(by) if self._logarithmic else value + by
        spacing = moved * step if self._logarithmic else step
        digits = 0 if self.whole else -math.floor(math.log10(spacing / 4))
        return min(max(round(moved, digits), self.span.low), self.span.high)


@dataclass
class PriorityAxis(Axis):
    """A value holds the priority of each class."""

    paths: tuple[str, ...]
    names: tuple[str, ...]
    plainest: tuple[int, ...]

    def __post_init__(self) -> None:
        self.listed = len(self.names) <= _MOST_ORDERED
        # By name, so that the order of the classes in the file does not steer the search.
        self._by_name = sorted(range(len(self.names)), key=self.names.__getitem__)

    def changes(self, value: tuple[int, ...]) -> Changes:
        return dict(zip(self.paths, value, strict=True))

    def scan(self, value: tuple[int, ...]) -> Sequence[tuple[int, ...]]:
        """Every order, or else each that moves one class; and no priorities at all."""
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
        """The file's priorities, none at all, and those of each order of the classes."""
        classes = range(len(self.names))
        ranks = (tuple(order.index(index) + 1 for index in classes) for order in orders)
        return list(dict.fromkeys([self.plainest, (1,) * len(classes), *ranks]))

    def label(self, value: tuple[int, ...]) -> str:
        pairs = list(zip(self.names, value, strict=True))
        levels = ([name for name, rank in pairs if rank == level] for level in sorted(set(value)))
        return " > ".join(" = ".join(names) for names in levels)

    @property
    def title(self) -> str:
        return "priority"
