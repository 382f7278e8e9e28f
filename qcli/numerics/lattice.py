"""The coarsest lattice on which a set of numbers lies."""

import math
from collections.abc import Collection
from fractions import Fraction


def common_step(values: Collection[float], max_steps: int, tolerance: float) -> float | None:
    """The greatest step of which all the values are multiples, or 1 if they are all 0.

    It is None if the largest value would be over `max_steps` steps. `tolerance` is relative to the
    largest value.
    """
    largest, steps = max(values), 1
    if not largest:
        return 1.0
    for value in values:
        ratio = Fraction(value / largest).limit_denominator(max_steps)
        steps = math.lcm(steps, ratio.denominator)
        if steps > max_steps or abs(ratio - value / largest) > tolerance:
            return None
    return largest / steps
