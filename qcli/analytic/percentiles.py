"""Percentiles from tail probabilities. One is exact only if the tail's error cannot move it."""

import math
from collections.abc import Callable, Sequence

from qcli.errors import NotApplicableError
from qcli.numerics.accuracy import Approximate, InvertedProbability, derived
from qcli.numerics.bisection import first_true_from_zero
from qcli.numerics.roots import tail_quantile

Tail = Callable[[float], float | None]

_TOLERANCE = 1e-6  # the largest relative error of an exact percentile
_NEGLIGIBLE_TIME = 1e-90  # a gamma distribution with a large cv can have so small a median
_MAX_COUNT = 2**62


class _MixtureTail:
    """P(X > t) for a mixture. `error` is the absolute error of the latest value."""

    def __init__(self, tails: Sequence[tuple[float, Tail]], time_name: str) -> None:
        self.tails, self.time_name = tails, time_name
        self.error = 0.0

    def __call__(self, t: float) -> float:
        total = self.error = 0.0
        approximate: tuple[float, ...] = ()
        for share, tail in self.tails:
            value = tail(t)
            if value is None:
                raise NotApplicableError(
                    f"the distribution of the {self.time_name} is not known for this model"
                )
            total += float(share) * float(value)
            if isinstance(value, InvertedProbability | Approximate) and value.error is not None:
                self.error += float(share) * value.error
            elif isinstance(value, Approximate):
                approximate = (value,)
            if isinstance(share, Approximate):
                approximate = (share,)
        return derived(total, *approximate)


def time_percentile(
    tails: Sequence[tuple[float, Tail]], level: float, scale: float, time_name: str
) -> float:
    """A percentile of a mixture, which is given as (probability, tail function) pairs.

    `scale` is a typical time. `time_name` is "wait" or "response", for messages.
    """
    tail, target = _MixtureTail(tails, time_name), 1 - level
    found = tail_quantile(tail, target, scale)
    if isinstance(found, Approximate) or found == math.inf:
        return found
    if 0 < found < _NEGLIGIBLE_TIME:
        return 0.0
    residual, error = abs(tail(found) - target), tail.error
    if residual > _TOLERANCE * target:
        found = _rounded_atom(found)
    if not error or (found == 0 and residual > error):
        return found
    # Find the narrowest interval that brackets the percentile despite the error of the tail.
    for width in (_TOLERANCE, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1):
        if found and (
            tail(found * (1 - width)) - tail.error > target
            and tail(found * (1 + width)) + tail.error < target
        ):
            note = f"a numerical method, good to about 1 part in {1 / width:,.0f}"
            return found if width == _TOLERANCE else Approximate(found, note)
    raise NotApplicableError("the numerical method is not precise enough for this percentile")


def _rounded_atom(time: float) -> float:
    """Round to 9 digits if that is within the tolerance of the search.

    An atom lies at a fixed time from the model, and the search ends just beside it.
    """
    rounded = float(f"{time:.9g}")
    return rounded if abs(rounded - time) <= 3e-10 * time else time


def number_percentile(over: Callable[[int], float | None], level: float) -> float | None:
    """The smallest n with P(N > n) <= 1 - level, where `over` gives P(N > n), or None."""
    target = (1 - level) * (1 + 1e-12)
    seen: list[float | None] = []

    def is_enough(n: int) -> bool:
        seen.append(probability := over(n))
        return probability is None or not probability > target  # None: stop going up

    found = first_true_from_zero(is_enough, _MAX_COUNT)
    known = [probability for probability in seen if probability is not None]
    if len(known) < len(seen):
        return None
    return math.inf if found is None else derived(float(found), *reversed(known))
