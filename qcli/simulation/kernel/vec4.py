"""A vector of four floats, which the compiled kernel adds or multiplies in one instruction."""

import ctypes
import operator
from collections.abc import Callable, Iterable

from qcli.simulation.kernel.primitives import KernelRecord

LANE_COUNT = 4


class Vec4(KernelRecord):
    """Four floats, called lanes.

    In compiled code it is a value. In Python, reading a field gives a view, which changes when the
    field is assigned.
    """

    _fields_ = (("values", ctypes.c_double * LANE_COUNT),)

    @classmethod
    def of(cls, values: Iterable[float]) -> "Vec4":
        """Build a vector from up to four values. The remaining lanes are 0."""
        return cls(tuple(values))

    def __add__(self, other: "Vec4 | float") -> "Vec4":
        return self._combined(operator.add, other)

    def __sub__(self, other: "Vec4 | float") -> "Vec4":
        return self._combined(operator.sub, other)

    def __mul__(self, other: "Vec4 | float") -> "Vec4":
        return self._combined(operator.mul, other)

    def _combined(self, how: Callable[[float, float], float], other: "Vec4 | float") -> "Vec4":
        values = other.values if isinstance(other, Vec4) else [other] * LANE_COUNT
        return Vec4.of(map(how, self.values, values))


def broadcast(value: float) -> Vec4:
    """Return a vector with `value` in every lane."""
    return Vec4.of([value] * LANE_COUNT)


def select_in_range(low: Vec4, key: float, high: Vec4, value: float) -> Vec4:
    """Return `value` in each lane where low <= key <= high, and 0 in the others."""
    bounds = zip(low.values, high.values, strict=True)
    return Vec4.of(value if first <= key <= last else 0.0 for first, last in bounds)
