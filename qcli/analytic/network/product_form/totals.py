"""The law of a sum over independent stations: of the tasks present, or of their sizes."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.product_form.marginals import MarginalQueueLength
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Mixture,
)
from qcli.numerics.accuracy import derived
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.inversion import invert_tail
from qcli.numerics.roots import tail_quantile

_MAX_POINTS = 2**21
_MAX_WORK = 3e8


class CompoundSum(NamedTuple):
    """The tasks at one station, each with an independent size."""

    queue_length: MarginalQueueLength
    size: Distribution
    # At an M/M/1 whose service time goes with the size, the task in service is a long one, and
    # the longer it has been served, the more have come.
    service_by_size: bool = False

    def transform(self, size: Complexes) -> Complexes:
        """From that of one size."""
        if not self.service_by_size:
            return self.queue_length.pgf(size)
        load = self.queue_length.ratio
        waiting = (1 - load) * (1 + load / (1 - load * size))
        in_service = size / (1 + load * size * (1 - size))  # the part served, and those who came
        return 1 - load + load * waiting * in_service * size


class LatticeSum:
    """A sum that takes only multiples of `step`."""

    def __init__(self, probabilities: Floats, step: float) -> None:
        self.queue_length, self.step = MarginalQueueLength(probabilities), step

    def percentile(self, level: float) -> float:
        tail = np.append(np.cumsum(self.queue_length.head[:0:-1])[::-1], 0.0)
        return float(np.argmax(tail <= (1 - level) + 1e-12)) * self.step


def sum_on_lattice(parts: Sequence[CompoundSum]) -> LatticeSum | None:
    """By the fast Fourier transform, if all sizes are multiples of one."""
    atoms = [part.size.atoms() for part in parts]
    if any(abs(math.fsum(each.values()) - 1) > 1e-9 for each in atoms):
        return None
    step = _common_step({value for each in atoms for value in each})
    if step is None:
        return None
    mean = sum(part.queue_length.mean * part.size.mean for part in parts)
    variance = sum(
        (part.queue_length.variance() + part.queue_length.mean) * part.size.moment(2)
        for part in parts
    )
    upper = mean + 10 * math.sqrt(variance) + 4 * max(max(each) for each in atoms)
    points, terms = (
        2 ** math.ceil(math.log2(2 * upper / step + 16)),
        sum(p.queue_length.last + 8 for p in parts),
    )
    while points <= _MAX_POINTS and points * terms <= _MAX_WORK:
        spectra: dict[Distribution, Complexes] = {}
        product = np.ones(points // 2 + 1, dtype=complex)
        for part, sizes in zip(parts, atoms, strict=True):
            if part.size not in spectra:
                positions = [round(value / step) for value in sizes]
                spectra[part.size] = np.fft.rfft(
                    np.bincount(positions, list(sizes.values()), points)
                )
            product *= part.transform(spectra[part.size])
        probabilities = np.fft.irfft(product)
        if probabilities[points // 2 :].sum() < 1e-11:  # so nothing has wrapped round
            return LatticeSum(np.maximum(probabilities[: points // 2], 0.0), step)
        points *= 2
    return None


def percentile(parts: Sequence[CompoundSum], level: float) -> float | None:
    if not parts:
        return 0.0
    if total := sum_on_lattice(parts):
        return total.percentile(level)
    if not all(_is_smooth(part.size) for part in parts):
        return None

    def transform(of_size: Callable[[Distribution], Complexes]) -> Complexes:
        product = np.ones(1, dtype=complex)
        for part in parts:
            product = product * part.transform(of_size(part.size))
        return product

    def tail(t: float) -> float:
        if t == 0:
            empty = transform(
                lambda distribution: np.array([distribution.atoms().get(0.0, 0.0)], dtype=complex)
            )
            return 1 - float(empty[0].real)
        return invert_tail(
            lambda s: (
                1 - transform(lambda distribution: 1 - np.asarray(distribution.one_minus_lst(s)))
            ),
            t,
        )

    return tail_quantile(
        tail, 1 - level, max(p.size.mean * (1 + p.queue_length.mean) for p in parts)
    )


def count_percentile(over: Callable[[int], float | None], level: float) -> float | None:
    """The least n with over(n) <= 1 - level."""
    low, high, found = -1, 0, 0.0
    within = False  # whether `high` is known to be
    while not within or high - low > 1:
        trial = (low + high) // 2 if within else high
        share = over(trial)
        if share is None:
            return None
        if share <= 1 - level + 1e-12:
            high, within, found = trial, True, derived(trial, share)
        elif trial > 1e9:
            return derived(math.inf, share) if share == 1 else None
        else:
            low, high = trial, high if within else 4 * trial + 3
    return found


def length_biased(distribution: Distribution) -> Distribution | None:
    """The size of a task that is present, where its stay is in proportion to its size."""
    if isinstance(distribution, Exponential):
        return Gamma(2.0, distribution.scale)
    if isinstance(distribution, Gamma):
        return Gamma(distribution.shape + 1, distribution.scale)
    if isinstance(distribution, Empirical):
        pairs = [
            (v, v * w / distribution.mean)
            for v, w in zip(distribution.values, distribution.weights, strict=True)
            if v
        ]
        return Empirical(tuple(v for v, _ in pairs), tuple(w for _, w in pairs))
    return distribution if isinstance(distribution, Deterministic) else None


def _is_smooth(distribution: Distribution) -> bool:
    if isinstance(distribution, Mixture):
        return all(map(_is_smooth, distribution.parts))
    return isinstance(distribution, Exponential | Gamma) or distribution == Deterministic(0.0)


def _common_step(values: set[float]) -> float | None:
    largest, parts = max(values), 1
    for value in values if largest else ():
        ratio = Fraction(value / largest).limit_denominator(_MAX_POINTS)
        parts = math.lcm(parts, ratio.denominator)
        if parts > _MAX_POINTS or abs(ratio - value / largest) > 1e-14:
            return None
    return largest / parts or 1.0
