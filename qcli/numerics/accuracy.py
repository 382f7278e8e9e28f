"""Numbers that carry their accuracy.

`ValueWithError` is for computing with an error bound. A solver turns it into the float that it
returns: a plain one if the figure is exact, and an `Approximate` if it is not.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

# A figure is reported as exact up to the first estimated error, and declined beyond the second.
MAX_EXACT_ERROR = 1e-7
MAX_APPROXIMATE_ERROR = 1e-2


@dataclass(frozen=True, slots=True)
class ValueWithError:
    """A value and an estimate of its absolute error. It unpacks as `value, error`."""

    value: float
    error: float = 0.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.value, self.error))

    def __add__(self, other: "ValueWithError") -> "ValueWithError":
        return ValueWithError(self.value + other.value, self.error + other.error)

    def __sub__(self, other: "ValueWithError") -> "ValueWithError":
        return ValueWithError(self.value - other.value, self.error + other.error)

    def __mul__(self, factor: float) -> "ValueWithError":
        """Multiply by an exact factor, treating 0 * inf as 0."""
        if not factor:
            return ValueWithError(0.0)
        return ValueWithError(self.value * factor, self.error * abs(factor))

    def __truediv__(self, other: "ValueWithError") -> "ValueWithError":
        """The ratio, with its error to first order. It is NaN unless the divisor is positive."""
        if other.value <= 0:
            return ValueWithError(math.nan)
        ratio = self.value / other.value
        if math.isinf(ratio):
            return ValueWithError(ratio)
        return ValueWithError(ratio, (self.error + abs(ratio) * other.error) / other.value)

    def sqrt(self) -> "ValueWithError":
        """The square root. A negative value, which can only be a rounding error, counts as 0."""
        value = math.sqrt(max(self.value, 0.0))
        error = math.sqrt(value**2 + self.error) - value if self.error else 0.0
        return ValueWithError(value, error)


def _keeping_label(operation: Callable[..., Any], *, reflected: bool = False) -> Any:
    """An operator method for `Approximate` that labels its result."""

    def method(self: "Approximate", *others: Any) -> Any:
        operands = (*others, float(self)) if reflected else (float(self), *others)
        return self._label(operation(*map(_unlabelled, operands)))

    return method


def _unlabelled(operand: Any) -> Any:
    return float(operand) if isinstance(operand, Approximate) else operand


class Approximate(float):
    """A float that is reported as approximate, with a `note` that says why.

    Arithmetic and NumPy's scalar functions keep the label, but not `error`. Python offers no way
    to keep it through `float()`, the `math` functions, an array, or a `min` or `max` that returns
    its other argument: pass such a result through `derived`.
    """

    note: str
    error: float | None  # absolute, if it is known

    def __new__(cls, value: float, note: str, error: float | None = None) -> "Approximate":
        number = super().__new__(cls, value)
        number.note, number.error = note, error
        return number

    def _label(self, result: Any) -> Any:
        return Approximate(result, self.note) if isinstance(result, float) else result

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self._label(getattr(ufunc, method)(*map(_unlabelled, inputs), **options))

    __add__ = _keeping_label(operator.add)
    __sub__ = _keeping_label(operator.sub)
    __mul__ = _keeping_label(operator.mul)
    __truediv__ = _keeping_label(operator.truediv)
    __floordiv__ = _keeping_label(operator.floordiv)
    __mod__ = _keeping_label(operator.mod)
    __pow__ = _keeping_label(operator.pow)
    __radd__ = _keeping_label(operator.add, reflected=True)
    __rsub__ = _keeping_label(operator.sub, reflected=True)
    __rmul__ = _keeping_label(operator.mul, reflected=True)
    __rtruediv__ = _keeping_label(operator.truediv, reflected=True)
    __rfloordiv__ = _keeping_label(operator.floordiv, reflected=True)
    __rmod__ = _keeping_label(operator.mod, reflected=True)
    __rpow__ = _keeping_label(operator.pow, reflected=True)
    __neg__ = _keeping_label(operator.neg)
    __pos__ = _keeping_label(operator.pos)
    __abs__ = _keeping_label(abs)
    __round__ = _keeping_label(round)


class GridOptimum(Approximate):
    """The exact result of the best rule on a grid, which only approximates that of the optimum.

    Arithmetic on it gives a plain `Approximate`.
    """


class InvertedProbability(float):
    """A probability from a numerical inversion that is accurate enough to be reported as exact.

    It keeps its absolute `error`, because a percentile found from it may still be approximate.
    """

    error: float

    def __new__(cls, value: float, error: float) -> "InvertedProbability":
        number = super().__new__(cls, value)
        number.error = error
        return number


def error_of(number: float) -> float:
    """The absolute error that a number carries, or 0 if it carries none."""
    if isinstance(number, Approximate | InvertedProbability):
        return number.error or 0.0
    return 0.0


def derived(value: float, *inputs: float) -> float:
    """`value`, labelled approximate if any of the `inputs` that it was computed from is."""
    for number in inputs:
        if isinstance(number, Approximate):
            return Approximate(value, number.note)
    return value
