"""The time scale of a distribution, and its tail as a piecewise polynomial."""

from functools import lru_cache

import numpy as np

from qcli.model.distributions import Distribution
from qcli.numerics.piecewise import Piecewise, doublings, fit, merged_edges

# The solvers cycle through the classes, so a cache smaller than the model would never hit.
_CACHE_SIZE = 16_384


@lru_cache(_CACHE_SIZE)
def typical_time(distribution: Distribution) -> float:
    """A time on the scale of the distribution, even one with no mean; 1 if it is always 0."""
    median = float(distribution.inverse_tail(distribution.tail(0.0) / 2))
    return max(median, distribution.mean * 1e-3 if distribution.mean < np.inf else 0.0) or 1.0


@lru_cache(_CACHE_SIZE)
def tail_curve(distribution: Distribution) -> Piecewise:
    """P(X > t), from 0 to where it falls to 1e-18."""
    scale = typical_time(distribution)
    end = min(float(distribution.inverse_tail(1e-18)), scale * 1e18) or scale
    edges = merged_edges(0.0, end, distribution.kinks(), doublings(scale, end))
    return fit(distribution.tail, edges)
