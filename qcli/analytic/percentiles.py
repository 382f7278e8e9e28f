"""Percentiles from tails. One is exact only if the error of the tail cannot move it."""

import math
from collections.abc import Callable, Sequence

from qcli.errors import NotApplicableError
from qcli.numerics.accuracy import Approximate, InvertedProbability, derived
from qcli.numerics.roots import tail_quantile

Tail = Callable[[float], float | None]

_TOLERANCE = 1e-6
_AS_GOOD_AS_ZERO = 1e-90  # a gamma law of a large cv has its median down there
_MOST_TASKS = 2**62


class _Blend:
    """The tail of a mixture. It remembers the error of its latest value."""

    def __init__(self, tails: Sequence[tuple[float, Tail]], of: str) -> None:
        self.tails, self.of = tails, of
        self.error = 0.0

    def __call__(self, t: float) -> float:
        total = self.error = 0.0
        rough: tuple[float, ...] = ()
        for share, tail in self.tails:
            value = tail(t)
            if value is None:
                raise NotApplicableError(
                    f"the distribution of the {self.of} is not known for this model"
                )
            total += float(share) * float(value)
            if isinstance(value, InvertedProbability | Approximate) and value.error is not None:
                self.error += float(share) * value.error
            elif isinstance(value, Approximate):
                rough = (value,)
            if isinstance(share, Approximate):
                rough = (share,)
        return derived(total, *rough)


def time_percentile(
    tails: Sequence[tuple[float, Tail]], level: float, scale: float, of: str
) -> float:
    """Of a mixture of (share, tail) pairs. `scale` is a typical time, and `of` names it."""
    tail, target = _Blend(tails, of), 1 - level
    found = tail_quantile(tail, target, scale)
    if isinstance(found, Approximate) or found == math.inf:
        return found
    if 0 < found < _AS_GOOD_AS_ZERO:
        return 0.0
    miss, error = abs(tail(found) - target), tail.error
    if miss > _TOLERANCE * target:
        found = _tidy(found)
    if not error or (found == 0 and miss > error):
        return found
    for width in (_TOLERANCE, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1) if found else ():
        if (
            tail(found * (1 - width)) - tail.error > target
            and tail(found * (1 + width)) + tail.error < target
        ):
            note = f"numerical inversion, good to about 1 part in {1 / width:,.0f}"
            return found if width == _TOLERANCE else Approximate(found, note)
    raise NotApplicableError("numerical inversion is not precise enough for this percentile")


def _tidy(jump: float) -> float:
    """A jump is at a fixed time that someone wrote down, and the search ends a hair beside it."""
    short = float(f"{jump:.9g}")
    return short if abs(short - jump) <= 3e-10 * jump else jump


def number_percentile(over: Callable[[int], float | None], level: float) -> float | None:
    """The least n with over(n) <= 1 - level."""
    target = (1 - level) * (1 + 1e-12)
    low, high = -1, None
    doubt: tuple[float, ...] = ()
    while high is None or high - low > 1:
        n = 2 * low + 2 if high is None else (low + high) // 2
        share = over(n)
        if share is None:
            return None
        if n > _MOST_TASKS:
            return math.inf
        if isinstance(share, Approximate):
            doubt = (share,)
        low, high = (n, high) if share > target else (low, n)
    return derived(float(high), *doubt)
