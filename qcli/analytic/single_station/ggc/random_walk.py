"""The highest point of a random walk that drifts down, which is the wait in Lindley's equation.

The steps are put on a fine lattice, where Spitzer's (1956) identity is one Fourier transform.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import limited_mean
from qcli.errors import NotApplicableError
from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root

_MOST_POINTS = 2**18
_FINENESS = (300, 100, 40)  # lattice points to the spread of a step, tried in turn
_NEGLECTED = 1e-13  # the chance in each far tail that is cut off
_DECAYS = 80  # the lattice spans so many of the lengths in which the wait's tail falls by e


class StepTerm(NamedTuple):
    """A part of a step: so many independent draws are added, or taken away if negative."""

    law: Distribution
    draws: int


class RandomWalkMaximum:
    """The law of the highest point. `weights[k]` is the sum over n of P(n steps make k) / n."""

    def __init__(self, weights: Floats, spacing: float, *, atomic: bool) -> None:
        self._weights, self._spacing, self._atomic = weights, spacing, atomic
        heights = spacing * np.arange(len(weights))
        self.mean = float(weights @ heights)
        self.second_moment = float(weights @ heights**2) + self.mean**2

    @property
    def longest(self) -> float:
        """A height that is passed with a chance of 1e-10 at most."""
        return self._spacing * (1 + int(np.count_nonzero(self._beyond > 1e-10)))

    def tail(self, t: Floats) -> Floats:
        beyond, place = self._beyond, t / self._spacing
        if self._atomic:
            return np.asarray(beyond[np.minimum(place + 1e-9, len(beyond) - 1).astype(int)])
        # A point stands for the cell around it, so its tail belongs half a cell further on.
        at_zero = min(max(1.5 * beyond[0] - 0.5 * beyond[1], beyond[0]), 1.0)
        return np.asarray(
            np.interp(place - 0.5, self._places, beyond)
            + np.maximum(1 - 2 * place, 0) * (at_zero - beyond[0])
        )

    @cached_property
    def _places(self) -> Floats:
        return np.arange(len(self._beyond), dtype=float)

    @cached_property
    def _beyond(self) -> Floats:
        size = 2 * len(self._weights)
        exponent = np.fft.rfft(self._weights, size) - self._weights.sum()
        chances = np.fft.irfft(np.expm1(exponent), size)[1 : size // 2]
        return np.asarray(np.r_[np.maximum(np.cumsum(chances[::-1])[::-1], 0.0), 0.0])


def random_walk_maximum(terms: Sequence[StepTerm], scale: float) -> RandomWalkMaximum:
    """`scale` is the finest detail that matters. Raises if the lattice would be too long."""
    if common := _common_spacing(terms):
        weights = _weights(terms, common)
        if weights is not None:
            return RandomWalkMaximum(weights, common, atomic=True)
    # Each draw that is put on the lattice gains a variance of a sixth of its spacing squared.
    draws = sum(abs(term.draws) for term in terms if term.law.variance)
    for fineness in _FINENESS:
        spacing = scale / max(fineness, fineness * math.sqrt(draws) / 3)
        if (weights := _weights(terms, spacing)) is not None:
            return RandomWalkMaximum(weights, spacing, atomic=False)
    raise NotApplicableError("the waits spread over too long a range for its lattice")


def _common_spacing(terms: Sequence[StepTerm]) -> float | None:
    """Where every value is a multiple of one length, ties matter, and that lattice keeps them."""
    if not all(isinstance(term.law, Deterministic | Empirical) for term in terms):
        return None
    values = [value for term in terms for value in term.law.atoms()]
    largest, parts = max(values), 1
    for value in values:
        ratio = Fraction(value / largest).limit_denominator(10_000)
        parts = math.lcm(parts, ratio.denominator)
        if abs(ratio - value / largest) > 1e-13 or parts > 10_000:
            return None
    return largest / parts


class _LatticeTerm(NamedTuple):
    points: Floats  # whole numbers, with the sign of the term
    chances: Floats
    draws: int

    def tilted(self, rate: float) -> tuple[Floats, float]:
        """The chances times exp(rate x), scaled to add up to 1, and the log of their sum."""
        logs = np.log(self.chances) + rate * self.points
        scaled = np.exp(logs - logs.max())
        return scaled / scaled.sum(), float(logs.max() + math.log(scaled.sum()))


def _weights(terms: Sequence[StepTerm], spacing: float) -> Floats | None:
    parts = _lattices(terms, spacing)
    if parts is None:
        return None

    def growth(rate: float) -> float:
        return sum(part.draws * part.tilted(rate)[1] for part in parts)

    slowest, fastest = _DECAYS / _MOST_POINTS, 8.0
    if growth(slowest) >= 0:
        return None
    decay = fastest if growth(fastest) <= 0 else find_root(growth, slowest, fastest, rtol=0.01)
    reach = sum(part.draws * part.points.max() for part in parts)
    size = 2 ** math.ceil(math.log2(max(_DECAYS / decay, 1024)))
    if reach <= 0:
        return np.zeros(4)
    # Tilted by half of the decay rate, the step's transform is under 1 all round the circle.
    transform = np.full(size // 2 + 1, math.exp(growth(decay / 2)), dtype=complex)
    for part in parts:
        wrapped = np.bincount(part.points.astype(int) % size, part.tilted(decay / 2)[0], size)
        transform *= np.fft.rfft(wrapped) ** part.draws
    series = np.where(np.abs(transform) < 1e-8, transform, -np.log(1 - transform))
    weights = np.fft.irfft(series, size)[: size // 2] * np.exp(-decay / 2 * np.arange(size // 2))
    weights[0] = 0.0
    return np.asarray(np.maximum(weights, 0.0))


def _lattices(terms: Sequence[StepTerm], spacing: float) -> list[_LatticeTerm] | None:
    """Each value is shared between the two points beside it, so that means are kept."""
    found = []
    for law, draws in terms:
        if not law.variance:
            law, draws = Deterministic(law.mean * abs(draws)), 1 if draws > 0 else -1
        low, high = law.inverse_tail(np.array([1 - _NEGLECTED, _NEGLECTED])) / spacing
        if high - low > _MOST_POINTS:
            if draws > 0:
                return None
            high = low + _MOST_POINTS  # a gap so long leaves no wait, however much longer it is
        points = np.arange(math.floor(low + 1e-9), math.ceil(high - 1e-9) + 1, dtype=float)
        chances = -np.diff(cell_tails(law, points, spacing), prepend=1.0, append=0.0)
        real = chances > 1e-18
        found.append(_LatticeTerm(np.sign(draws) * points[real], chances[real], abs(draws)))
    return found


def cell_tails(law: Distribution, points: Floats, spacing: float) -> Floats:
    """The mean of the tail between each point and the next."""
    return np.asarray(np.diff(limited_mean(law, points * spacing)) / spacing)
