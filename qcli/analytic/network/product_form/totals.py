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

_MOST_POINTS = 2**21
_MOST_WORK = 3e8


class Pile(NamedTuple):
    """The tasks at one station, each with an independent size."""

    crowd: MarginalQueueLength
    size: Distribution
    # At an M/M/1 whose service time goes with the size, the task in service is a long one, and
    # the longer it has been served, the more have come.
    sized_service: bool = False

    def transform(self, size: Complexes) -> Complexes:
        """From that of one size."""
        if not self.sized_service:
            return self.crowd.generating(size)
        load = self.crowd.ratio
        found_waiting = (1 - load) * (1 + load / (1 - load * size))
        so_far = size / (1 + load * size * (1 - size))  # the part served, and those who came
        return 1 - load + load * found_waiting * so_far * size


class Total:
    """A sum that takes only multiples of `step`."""

    def __init__(self, chances: Floats, step: float) -> None:
        self.crowd, self.step = MarginalQueueLength(chances), step

    def percentile(self, level: float) -> float:
        beyond = np.append(np.cumsum(self.crowd.head[:0:-1])[::-1], 0.0)
        return float(np.argmax(beyond <= (1 - level) + 1e-12)) * self.step


def on_lattice(piles: Sequence[Pile]) -> Total | None:
    """By the fast Fourier transform, if all sizes are multiples of one."""
    atoms = [pile.size.atoms() for pile in piles]
    if any(abs(math.fsum(each.values()) - 1) > 1e-9 for each in atoms):
        return None
    step = _common_step({value for each in atoms for value in each})
    if step is None:
        return None
    mean = sum(pile.crowd.mean * pile.size.mean for pile in piles)
    spread = sum((pile.crowd.variance() + pile.crowd.mean) * pile.size.moment(2) for pile in piles)
    reach = mean + 10 * math.sqrt(spread) + 4 * max(max(each) for each in atoms)
    points, terms = (
        2 ** math.ceil(math.log2(2 * reach / step + 16)),
        sum(p.crowd.last + 8 for p in piles),
    )
    while points <= _MOST_POINTS and points * terms <= _MOST_WORK:
        spectra: dict[Distribution, Complexes] = {}
        product = np.ones(points // 2 + 1, dtype=complex)
        for pile, sizes in zip(piles, atoms, strict=True):
            if pile.size not in spectra:
                places = [round(value / step) for value in sizes]
                spectra[pile.size] = np.fft.rfft(np.bincount(places, list(sizes.values()), points))
            product *= pile.transform(spectra[pile.size])
        chances = np.fft.irfft(product)
        if chances[points // 2 :].sum() < 1e-11:  # so nothing has wrapped round
            return Total(np.maximum(chances[: points // 2], 0.0), step)
        points *= 2
    return None


def percentile(piles: Sequence[Pile], level: float) -> float | None:
    if not piles:
        return 0.0
    if total := on_lattice(piles):
        return total.percentile(level)
    if not all(_is_smooth(pile.size) for pile in piles):
        return None

    def transform(of_size: Callable[[Distribution], Complexes]) -> Complexes:
        product = np.ones(1, dtype=complex)
        for pile in piles:
            product = product * pile.transform(of_size(pile.size))
        return product

    def tail(t: float) -> float:
        if t == 0:
            empty = transform(lambda law: np.array([law.atoms().get(0.0, 0.0)], dtype=complex))
            return 1 - float(empty[0].real)
        return invert_tail(
            lambda s: 1 - transform(lambda law: 1 - np.asarray(law.one_minus_lst(s))), t
        )

    return tail_quantile(tail, 1 - level, max(p.size.mean * (1 + p.crowd.mean) for p in piles))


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


def length_biased(law: Distribution) -> Distribution | None:
    """The size of a task that is present, where its stay is in proportion to its size."""
    if isinstance(law, Exponential):
        return Gamma(2.0, law.scale)
    if isinstance(law, Gamma):
        return Gamma(law.shape + 1, law.scale)
    if isinstance(law, Empirical):
        pairs = [(v, v * w / law.mean) for v, w in zip(law.values, law.weights, strict=True) if v]
        return Empirical(tuple(v for v, _ in pairs), tuple(w for _, w in pairs))
    return law if isinstance(law, Deterministic) else None


def _is_smooth(law: Distribution) -> bool:
    if isinstance(law, Mixture):
        return all(map(_is_smooth, law.parts))
    return isinstance(law, Exponential | Gamma) or law == Deterministic(0.0)


def _common_step(values: set[float]) -> float | None:
    largest, parts = max(values), 1
    for value in values if largest else ():
        ratio = Fraction(value / largest).limit_denominator(_MOST_POINTS)
        parts = math.lcm(parts, ratio.denominator)
        if parts > _MOST_POINTS or abs(ratio - value / largest) > 1e-14:
            return None
    return largest / parts or 1.0
