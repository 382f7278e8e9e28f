"""Four numbers that the compiled kernel adds or multiplies in one instruction."""

import ctypes
import operator
from collections.abc import Callable, Iterable

from qcli.simulation.kernel.primitives import Record

LANE_COUNT = 4


class Lanes(Record):
    """Compiled, it is a value. In Python a field's is a view, so do not keep one past a store."""

    _fields_ = (("values", ctypes.c_double * LANE_COUNT),)

    @classmethod
    def of(cls, values: Iterable[float]) -> "Lanes":
        """The lanes that are left over hold 0."""
        return cls(tuple(values))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._combined(operator.add, other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._combined(operator.sub, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._combined(operator.mul, other)

    def _combined(self, how: Callable[[float, float], float], other: "Lanes | float") -> "Lanes":
        values = other.values if isinstance(other, Lanes) else [other] * LANE_COUNT
        return Lanes.of(map(how, self.values, values))


def alike(value: float) -> Lanes:
    return Lanes.of([value] * LANE_COUNT)


def between(low: Lanes, key: float, high: Lanes, value: float) -> Lanes:
    """The value in each lane whose bounds hold the key, and 0 in the others."""
    bounds = zip(low.values, high.values, strict=True)
    return Lanes.of(value if first <= key <= last else 0.0 for first, last in bounds)
