"""Bisection over the integers.

The standard `bisect` module needs a sequence whose length fits in a machine word.
"""

from collections.abc import Callable


def first_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The smallest n in [low, high] for which `holds(n)` is true.

    `holds` must stay true once it is true. It is assumed true at `high`, and is not called there.
    """
    while low < high:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle + 1
    return high


def first_true_from_zero(holds: Callable[[int], bool], limit: int) -> int | None:
    """Like `first_true` with no known upper bound. None if the search passes `limit`."""
    low = high = 0
    while high <= limit:
        if holds(high):
            return first_true(holds, low, high)
        low, high = high + 1, 2 * high + 2
    return None
