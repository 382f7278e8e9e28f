"""Waits that are known by their Laplace transform."""

import math
from functools import cache

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.model.distributions import Distribution, Exponential, Gamma, Mixture
from qcli.numerics.accuracy import InvertedProbability, derived
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.inversion import LaplaceInverse, Transform, error_of, label_probability

_FEW_VALUES = 8
_MOST_WORK = 1e6  # the terms of a series times their effort


class InvertedWaits(FCFSWaits):
    """An inversion blurs jumps and kinks, so the wait's atoms are summed apart from the rest."""

    noise: float = 0.0  # the relative error of `spread_gap`
    effort: float = 1.0  # what one value of it costs, as in `effort_of`

    def __init__(self) -> None:
        self._inverses: dict[tuple[Distribution | None, float], LaplaceInverse] = {}
        # Every class needs these same values, which take time in proportion to the classes.
        self._gaps: dict[bytes, Complexes] = {}
        self._detail = cache(self.detail)

    def atoms(self) -> tuple[Floats, Floats]:
        """The waits that have a chance of their own, and those chances."""
        raise NotImplementedError

    def spread_gap(self, s: Complexes) -> Complexes:
        """E[1 - exp(-s wait)], over the waits that are not atoms."""
        raise NotImplementedError

    def detail(self, t: float) -> float:
        """The length of the finest ripple that the tail may have near t."""
        return math.inf

    def tail(self, t: float) -> float:
        values, chances = self.atoms()
        jumps = float(chances[values > t * (1 + 1e-12)].sum())
        if t == 0:
            return jumps + 1 - float(chances.sum())
        return self._inverted(None, self.spread_gap, t, jumps)

    def response_tail(self, service: Distribution, t: float) -> float:
        fixed = service.atoms()
        if len(fixed) <= _FEW_VALUES and math.isclose(sum(fixed.values()), 1, rel_tol=1e-12):
            tails = [self.tail(t - time) if time <= t else 1.0 for time in fixed]
            error = max(map(error_of, tails))
            return derived(
                InvertedProbability(float(np.dot(list(fixed.values()), tails)), error), *tails
            )
        values, chances = self.atoms()
        spread = 1 - float(chances.sum())
        jumps = float(chances @ service.tail(t - values + 1e-12 * values))
        if t == 0:
            return jumps + spread

        def gap(s: Complexes) -> Complexes:
            own = self._shared_gap(s)
            return own + (spread - own) * one_minus_lst(service, s)

        return self._inverted(service, gap, t, jumps)

    def _shared_gap(self, s: Complexes) -> Complexes:
        key = s.tobytes()
        if key not in self._gaps:
            self._gaps[key] = self.spread_gap(s)
        return self._gaps[key]

    def _inverted(
        self, service: Distribution | None, gap: Transform, t: float, jumps: float
    ) -> float:
        reach = 2.0 ** math.ceil(math.log2(t))
        terms, detail = (
            int(min(max(_MOST_WORK / self.effort, 700), 20_000)),
            self._detail(reach / 2),
        )
        inverse = LaplaceInverse(
            lambda s: gap(s) / s, noise=self.noise, detail=detail, most_terms=terms
        )
        value, error = self._inverses.setdefault((service, reach), inverse)(t)
        if 16 * reach / detail > 2 * terms:  # too few to see the ripple, of at most one step
            error = max(error, abs(value) * detail / t)
        return label_probability(jumps + max(value, 0.0), error)


def effort_of(law: Distribution) -> float:
    """What one value of its transform costs, in exponentials."""
    parts = law.parts if isinstance(law, Mixture) else (law,)
    return sum(
        len(part.atoms()) or (1 if isinstance(part, Exponential | Gamma) else 300) for part in parts
    )


def ripple(service: Distribution, t: float) -> float:
    """Service times that vary little leave a ripple in the wait, which their sum smooths out."""
    return max(service.mean, 6 * math.sqrt(service.scv * service.mean * t))
