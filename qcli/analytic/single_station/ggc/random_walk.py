"""The all-time maximum of a random walk with negative drift, which solves Lindley's equation.

The steps are discretized on a fine lattice, where Spitzer's (1956) identity is one Fourier
transform.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import limited_mean
from qcli.errors import NotApplicableError
from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.numerics.arrays import Floats
from qcli.numerics.lattice import common_step
from qcli.numerics.roots import find_root

_MAX_POINTS = 2**18
_RESOLUTIONS = (300, 100, 40)  # heuristic: lattice points per step's spread, tried in order
_TRUNCATION = 1e-13  # the probability that is cut off in each tail
_DECAY_LENGTHS = 80  # the lattice spans this many e-folding lengths of the wait's tail


class StepTerm(NamedTuple):
    """One term of a step: the sum of `draws` independent values, subtracted if negative."""

    distribution: Distribution
    draws: int


class RandomWalkMaximum:
    """The distribution of the maximum, from Spitzer's weights.

    `weights[k]` is the sum over n of P(the walk is at point k after n steps) / n. `atomic` says
    that the lattice is exact, and not a discretization.
    """

    def __init__(self, weights: Floats, spacing: float, *, atomic: bool) -> None:
        self._weights, self._spacing, self._atomic = weights, spacing, atomic
        heights = spacing * np.arange(len(weights))
        self.mean = float(weights @ heights)
        self.second_moment = float(weights @ heights**2) + self.mean**2

    @property
    def upper_bound(self) -> float:
        """A value that is exceeded with probability at most 1e-10."""
        return self._spacing * (1 + int(np.count_nonzero(self._tail > 1e-10)))

    def tail(self, t: Floats) -> Floats:
        """Return P(maximum > t)."""
        tail_values, position = self._tail, t / self._spacing
        if self._atomic:
            return np.asarray(
                tail_values[np.minimum(position + 1e-9, len(tail_values) - 1).astype(int)]
            )
        # A point stands for the cell around it, so its tail belongs half a cell further on.
        at_zero = min(max(1.5 * tail_values[0] - 0.5 * tail_values[1], tail_values[0]), 1.0)
        return np.asarray(
            np.interp(position - 0.5, self._indexes, tail_values)
            + np.maximum(1 - 2 * position, 0) * (at_zero - tail_values[0])
        )

    @cached_property
    def _indexes(self) -> Floats:
        return np.arange(len(self._tail), dtype=float)

    @cached_property
    def _tail(self) -> Floats:
        size = 2 * len(self._weights)
        exponent = np.fft.rfft(self._weights, size) - self._weights.sum()
        probabilities = np.fft.irfft(np.expm1(exponent), size)[1 : size // 2]
        return np.asarray(np.r_[np.maximum(np.cumsum(probabilities[::-1])[::-1], 0.0), 0.0])


def random_walk_maximum(terms: Sequence[StepTerm], scale: float) -> RandomWalkMaximum:
    """Return the maximum of the walk whose step is the sum of `terms`.

    `scale` is the finest detail that matters. Raises `NotApplicableError` if the lattice would be
    too long.
    """
    if common := _common_spacing(terms):
        weights = _weights(terms, common)
        if weights is not None:
            return RandomWalkMaximum(weights, common, atomic=True)
    # Each draw that is put on the lattice gains a variance of a sixth of its spacing squared.
    draws = sum(abs(term.draws) for term in terms if term.distribution.variance)
    for resolution in _RESOLUTIONS:
        spacing = scale / max(resolution, resolution * math.sqrt(draws) / 3)
        if (weights := _weights(terms, spacing)) is not None:
            return RandomWalkMaximum(weights, spacing, atomic=False)
    raise NotApplicableError("the waits have too wide a range for the lattice")


def _common_spacing(terms: Sequence[StepTerm]) -> float | None:
    """Return a spacing of which every value is a multiple, if there is one. It preserves ties."""
    if not all(isinstance(term.distribution, Deterministic | Empirical) for term in terms):
        return None
    values = [value for term in terms for value in term.distribution.atoms()]
    return common_step(values, 10_000, 1e-13)


class _LatticeTerm(NamedTuple):
    """A `StepTerm` on the lattice."""

    points: Floats  # integers, with the sign of the term
    probabilities: Floats
    draws: int

    def tilted(self, rate: float) -> tuple[Floats, float]:
        """Return the probabilities tilted by exp(rate x), and their log normalizing constant."""
        logs = np.log(self.probabilities) + rate * self.points
        scaled = np.exp(logs - logs.max())
        return scaled / scaled.sum(), float(logs.max() + math.log(scaled.sum()))


def _weights(terms: Sequence[StepTerm], spacing: float) -> Floats | None:
    """Return Spitzer's weights, or None if the lattice would be too long."""
    parts = _discretize(terms, spacing)
    if parts is None:
        return None

    def cumulant(rate: float) -> float:
        return sum(part.draws * part.tilted(rate)[1] for part in parts)

    slowest, fastest = _DECAY_LENGTHS / _MAX_POINTS, 8.0
    if cumulant(slowest) >= 0:
        return None
    decay = fastest if cumulant(fastest) <= 0 else find_root(cumulant, slowest, fastest, rtol=0.01)
    max_step = sum(part.draws * part.points.max() for part in parts)
    size = 2 ** math.ceil(math.log2(max(_DECAY_LENGTHS / decay, 1024)))
    if max_step <= 0:
        return np.zeros(4)
    # Tilted by half of the decay rate, the step's transform is under 1 all round the circle.
    transform = np.full(size // 2 + 1, math.exp(cumulant(decay / 2)), dtype=complex)
    for part in parts:
        wrapped = np.bincount(part.points.astype(int) % size, part.tilted(decay / 2)[0], size)
        transform *= np.fft.rfft(wrapped) ** part.draws
    series = np.where(np.abs(transform) < 1e-8, transform, -np.log(1 - transform))
    weights = np.fft.irfft(series, size)[: size // 2] * np.exp(-decay / 2 * np.arange(size // 2))
    weights[0] = 0.0
    return np.asarray(np.maximum(weights, 0.0))


def _discretize(terms: Sequence[StepTerm], spacing: float) -> list[_LatticeTerm] | None:
    """Put each term on the lattice, splitting each value between two points to keep the mean."""
    found = []
    for distribution, draws in terms:
        if not distribution.variance:
            distribution, draws = (
                Deterministic(distribution.mean * abs(draws)),
                1 if draws > 0 else -1,
            )
        low, high = distribution.inverse_tail(np.array([1 - _TRUNCATION, _TRUNCATION])) / spacing
        if high - low > _MAX_POINTS:
            if draws > 0:
                return None
            high = low + _MAX_POINTS  # any longer interarrival time also leaves no wait
        points = np.arange(math.floor(low + 1e-9), math.ceil(high - 1e-9) + 1, dtype=float)
        probabilities = -np.diff(cell_tails(distribution, points, spacing), prepend=1.0, append=0.0)
        significant = probabilities > 1e-18
        found.append(
            _LatticeTerm(
                np.sign(draws) * points[significant], probabilities[significant], abs(draws)
            )
        )
    return found


def cell_tails(distribution: Distribution, points: Floats, spacing: float) -> Floats:
    """Return the mean of the tail function between each lattice point and the next."""
    return np.asarray(np.diff(limited_mean(distribution, points * spacing)) / spacing)
