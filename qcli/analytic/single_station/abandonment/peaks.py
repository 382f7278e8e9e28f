"""Areas under functions with one peak, which may be far too high or narrow for plain floats."""

import math
from typing import NamedTuple

import numpy as np

from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, Piecewise, fit, merged_edges

_DEPTH = 70.0  # below the top, in the logarithm: the rest is left out
_TERMS_AT_ONCE = 256


class Peak(NamedTuple):
    shape: Piecewise  # the function over about its greatest value
    log_area: float
    error: float  # relative


def peak_of(growth: Function, fall: float, breaks: Floats) -> Peak:
    """exp(growth(x) - fall x) for x >= 0, where `growth` is concave and smooth between breaks."""

    def log_f(x: Floats) -> Floats:
        return growth(x) - fall * x

    mode, width, top = _summit(log_f, 1 / fall)
    steps = width * 2.0 ** np.arange(70)
    sides = [np.maximum(mode - steps, 0.0), mode + steps]
    left, right = (side[: np.count_nonzero(log_f(side) > top - _DEPTH) + 1] for side in sides)
    # The exponent is the difference of two terms of this size, and is rounded accordingly.
    noise = 1e-15 * (fall * right[-1] + abs(top))
    if noise > 1e-3:
        raise NotApplicableError("the queue is too long to work out in floating point")
    edges = merged_edges(left[-1], right[-1], left, [mode], right, breaks)
    shape = fit(lambda x: np.exp(log_f(x) - top), edges, max(1e-12, 4 * noise))
    return Peak(shape, top + math.log(shape.total), noise + shape.error / shape.total)


def _summit(log_f: Function, scale: float) -> tuple[float, float, float]:
    """Where the top is, a step that stays near it, and its height."""
    grid = np.append(0.0, scale * 2.0 ** np.arange(60))
    for _ in range(12):
        heights = log_f(grid)
        best = int(heights.argmax())
        before, after = max(best - 1, 0), min(best + 1, len(grid) - 1)
        mode, width = grid[best], grid[after] - grid[before]
        if heights[best] - min(heights[before], heights[after]) <= 2:
            break
        grid = np.linspace(grid[before], grid[after], 17)
    return float(mode), float(width) or scale, float(heights[best])


def log_partial_exp(count: int, y: Floats) -> Floats:
    """log(1 + y + y^2/2 + ...), to `count` terms. Terms are summed away from the largest."""
    y = np.maximum(y, 1e-300)
    log_last = (count - 1) * np.log(y) - math.lgamma(count)
    found, high = np.empty(y.shape), y >= count
    found[high] = log_last[high] + np.log1p(_run(y[high], count - 1, -1))
    left_out = np.exp(log_last[~high] - y[~high]) * _run(y[~high], count, 1)
    found[~high] = y[~high] + np.log1p(-left_out)
    return found


def _run(y: Floats, first: int, direction: int) -> Floats:
    """The terms of the series above (1) or below (-1) a given one, summed, over that term."""
    total, term = np.zeros(len(y)), np.ones(len(y))
    while len(live := np.flatnonzero(term > 1e-18)):
        index = np.maximum(first + direction * np.arange(_TERMS_AT_ONCE), 0)
        ratios = y[live, None] / index if direction > 0 else index / y[live, None]
        terms = term[live, None] * np.cumprod(ratios, axis=1)
        total[live] += terms.sum(axis=1)
        term[live] = terms[:, -1]
        first += direction * _TERMS_AT_ONCE
    return total
