"""The distribution of a sum over independent stations: of the tasks present, or of their sizes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Mixture,
)
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import invert_tail
from qcli.numerics.lattice import common_step
from qcli.numerics.poisson import tail_probabilities
from qcli.numerics.roots import tail_quantile

_MAX_POINTS = 2**21
_MAX_WORK = 3e8


class CompoundSum(NamedTuple):
    """The total size at one station: a random number of tasks, each with an independent size."""

    queue_length: TabulatedOccupancy
    size: Distribution
    # Set at an M/M/1 queue whose service time is proportional to size. The task in service is then
    # length-biased, and its attained service is correlated with the number waiting.
    service_by_size: bool = False

    def transform(self, size: Complexes) -> Complexes:
        """Return the transform of the sum, given the same transform of one size."""
        if not self.service_by_size:
            return self.queue_length.generating(size)
        load = self.queue_length.ratio
        waiting = (1 - load) * (1 + load / (1 - load * size))
        # the attained service, and arrivals in it
        in_service = size / (1 + load * size * (1 - size))
        return 1 - load + load * waiting * in_service * size


class LatticeSum(NamedTuple):
    """A sum whose values are multiples of `step`."""

    multiples: TabulatedOccupancy
    step: float

    def percentile(self, level: float) -> float:
        tail = tail_probabilities(self.multiples.probabilities)
        return float(np.argmax(tail <= (1 - level) + 1e-12)) * self.step


def sum_on_lattice(parts: Sequence[CompoundSum]) -> LatticeSum | None:
    """Add independent compound sums by the fast Fourier transform.

    Return None unless all sizes are multiples of one step, and the grid is small enough.
    """
    atoms = [part.size.atoms() for part in parts]
    if any(abs(math.fsum(each.values()) - 1) > 1e-9 for each in atoms):
        return None
    step = common_step({value for each in atoms for value in each}, _MAX_POINTS, 1e-14)
    if step is None:
        return None
    mean = sum(part.queue_length.mean * part.size.mean for part in parts)
    variance = sum(
        (part.queue_length.variance() + part.queue_length.mean) * part.size.moment(2)
        for part in parts
    )
    upper = mean + 10 * math.sqrt(variance) + 4 * max(max(each) for each in atoms)
    points = 2 ** math.ceil(math.log2(2 * upper / step + 16))
    terms = sum(part.queue_length.last + 8 for part in parts)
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
        if probabilities[points // 2 :].sum() < 1e-11:  # otherwise the FFT may have aliased
            weights = np.maximum(probabilities[: points // 2], 0.0)
            return LatticeSum(TabulatedOccupancy.from_weights(weights), step)
        points *= 2
    return None


def percentile(parts: Sequence[CompoundSum], level: float) -> float | None:
    """Return a percentile of the total of independent compound sums, or None if it is out of reach.

    Discrete sizes use the FFT, and exponential or gamma sizes use Laplace inversion.
    """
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
            empty = transform(lambda dist: np.array([dist.atoms().get(0.0, 0.0)], dtype=complex))
            return 1 - float(empty[0].real)
        return invert_tail(
            lambda s: 1 - transform(lambda dist: 1 - np.asarray(dist.one_minus_lst(s))), t
        )

    scale = max(part.size.mean * (1 + part.queue_length.mean) for part in parts)
    return tail_quantile(tail, 1 - level, scale)


def length_biased(dist: Distribution) -> Distribution | None:
    """Return the length-biased distribution, or None if it has no simple form.

    This is the size of a task that is present, if its stay is proportional to its size.
    """
    if isinstance(dist, Exponential):
        return Gamma(2.0, dist.scale)
    if isinstance(dist, Gamma):
        return Gamma(dist.shape + 1, dist.scale)
    if isinstance(dist, Empirical):
        pairs = [
            (v, v * w / dist.mean) for v, w in zip(dist.values, dist.weights, strict=True) if v
        ]
        return Empirical(tuple(v for v, _ in pairs), tuple(w for _, w in pairs))
    return dist if isinstance(dist, Deterministic) else None


def _is_smooth(dist: Distribution) -> bool:
    """Whether numerical Laplace inversion is accurate for sums of these sizes."""
    if isinstance(dist, Mixture):
        return all(map(_is_smooth, dist.parts))
    return isinstance(dist, Exponential | Gamma) or dist == Deterministic(0.0)
