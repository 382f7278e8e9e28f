"""Critical values of Student's t distribution.

SciPy has these, but importing `scipy.stats` takes longer than most simulations do. The tests
compare the two.
"""

import math
from functools import lru_cache


def _central_probability(angle: float, dof: int) -> float:
    """Return P(|T| < sqrt(dof) tan(angle)), by Abramowitz and Stegun 26.7.3 and 26.7.4."""
    odd, squared = dof % 2, math.cos(angle) ** 2
    term, total = 1.0, float(dof > 1)
    for k in range(2 + odd, dof - 1, 2):
        term *= squared * (k - 1) / k
        total += term
    if odd:
        return (angle + math.sin(angle) * math.cos(angle) * total) * 2 / math.pi
    return math.sin(angle) * total


@lru_cache(maxsize=4096)
def t_value(confidence: float, dof: int) -> float:
    """Return the half-width of a two-sided confidence interval, in standard errors."""
    if dof < 1:
        return math.inf
    low, high = 0.0, math.pi / 2
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if _central_probability(middle, dof) < confidence else (low, middle)
        )
    return math.sqrt(dof) * math.tan(high)
