"""Error labels for the moments of a solution that may have missed a rare, long service.

Such a service can be too rare to move any probability and still dominate a mean or a variance, so
a check on the probability that a method neglects is not enough.
"""

import math
from collections.abc import Callable
from functools import cache

from qcli.analytic.solver import Solution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import MAX_APPROXIMATE_ERROR, MAX_EXACT_ERROR, Approximate

_MEANS = ("mean_wait", "mean_response", "mean_queue", "mean_number", "mean_storage")
_UNAFFECTED = ("arrival_rate", "throughput", "offered_load")


class CheckedMoments:
    """`solution`, with its means and variances labelled approximate or declined by their error.

    `error(order)` estimates the relative error in that moment of the wait.
    """

    def __init__(self, solution: Solution, error: Callable[[int], float]) -> None:
        self._solution, self._error = solution, cache(error)

    def value(self, query: Query) -> float | None:
        """The figure's value, as in `Solution`."""
        value, order = self._solution.value(query), _moment_order(query.measure)
        if value is None or order is None or math.isinf(value):
            return value
        error = self._error(order)
        if error <= MAX_EXACT_ERROR:
            return value
        if not error < MAX_APPROXIMATE_ERROR:
            raise NotApplicableError("it depends on rare, long services that the method misses")
        return Approximate(value, f"rare, long services may cause a relative error of {error:.0e}")


def _moment_order(measure: Measure) -> int | None:
    """The moment of the wait that a measure depends on. An unlisted one gets the stricter check."""
    if measure.dimension == "share" or measure.definition.argument == "percentile":
        return None
    if measure.kind in _UNAFFECTED:
        return None
    return 1 if measure.kind in _MEANS else 2
