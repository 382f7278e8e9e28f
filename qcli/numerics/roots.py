"""Root finding. Importing scipy.optimize would take longer than a whole closed-form command."""

import math
from collections.abc import Callable

from qcli.numerics.accuracy import derived

_MAX_SCALES = 1e15  # a tail that is flat at this multiple of the scale has mass at infinity
_ROUNDING = 1e-13


def find_root(f: Callable[[float], float], low: float, high: float, rtol: float = 1e-12) -> float:
    """A point where `f` changes sign in [low, high], by Chandrupatla's (1997) method."""
    a, fa, b, fb = low, f(low), high, f(high)
    if fa == 0 or fb == 0:
        return a if fa == 0 else b
    fraction = 0.5
    for _ in range(2200):  # enough to bisect the whole range of floats
        x = a + fraction * (b - a)
        fx = f(x)
        if (fx > 0) == (fa > 0):
            c, fc = a, fa
        else:
            c, fc, b, fb = b, fb, a, fa
        a, fa = x, fx
        best = a if abs(fa) < abs(fb) else b
        margin = (rtol * abs(best) + 1e-300) / abs(b - a) if a != b else 1.0
        if fa == 0 or margin > 0.5:
            break
        # Inverse quadratic interpolation if the three points allow it, and bisection otherwise.
        fraction = 0.5
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        if phi**2 < xi and (1 - phi) ** 2 < 1 - xi:
            fraction = fa / (fb - fa) * fc / (fb - fc)
            fraction += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        fraction = min(max(fraction, margin), 1 - margin)
    return best


def tail_quantile(tail: Callable[[float], float], target: float, scale: float) -> float:
    """The smallest t with tail(t) <= target, or inf. `scale` is a typical value of t.

    The result is labelled approximate if the tail is approximate there.
    """
    threshold = target * (1 + 1e-12)  # a tail that equals the target but for rounding meets it
    at_zero = tail(0.0)
    if at_zero <= threshold:
        return derived(0.0, at_zero)
    low, high, at_low = 0.0, scale, at_zero
    while (at_high := tail(high)) > threshold:
        if high > 1e300 or (high > scale * _MAX_SCALES and at_high > at_low * (1 - 1e-6)):
            return derived(math.inf, at_high)
        low, high, at_low = high, high * (4 if high < 1e3 * scale else 1e3), at_high

    def excess(time: float) -> float:
        # A match to within rounding is a root, so that the time unit cannot add a step.
        log_ratio = math.log(max(tail(time), 1e-300) / threshold)
        return log_ratio if abs(log_ratio) > _ROUNDING else 0.0

    found = find_root(excess, low, high, rtol=1e-10)
    return derived(found, tail(found))
