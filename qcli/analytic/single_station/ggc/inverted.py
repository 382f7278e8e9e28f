"""Waiting-time distributions that are computed by inverting their Laplace transform."""

import math
from functools import cache

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.model.distributions import Distribution, Exponential, Gamma, Mixture
from qcli.numerics.accuracy import InvertedProbability, derived, error_of
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.inversion import LaplaceInverse, Transform, label_probability, octave_end

_FEW_VALUES = 8
_MAX_WORK = 1e6  # heuristic limit on the terms of a series times their cost
_MIN_TERMS, _MAX_TERMS = 700, 80_000  # a time just beside a kink needs the longest series


class InvertedWaits(FCFSWaits):
    """Base class for waits given by their atoms and the transform of their continuous part.

    Numerical inversion blurs jumps, so the atoms are summed separately.
    """

    noise: float = 0.0  # the relative error of `continuous_one_minus_lst`
    cost: float = 1.0  # the cost of one evaluation of it, as in `evaluation_cost`

    def __init__(self, mean_service: float) -> None:
        self._scale = mean_service
        self._inverses: dict[tuple[Distribution | None, float], LaplaceInverse] = {}
        # Every class needs these same values, which take time in proportion to the classes.
        self._transform_cache: dict[bytes, Complexes] = {}
        self._ripple_period = cache(self.ripple_period)

    def atoms(self) -> tuple[Floats, Floats]:
        """Return the values of the wait that have positive probability, and those probabilities."""
        raise NotImplementedError

    def continuous_one_minus_lst(self, s: Complexes) -> Complexes:
        """Return E[1 - exp(-sW)], restricted to the continuous part of the wait W."""
        raise NotImplementedError

    def ripple_period(self, t: float) -> float:
        """Return the period of the finest ripple that the tail may have near t."""
        return math.inf

    def tail(self, t: float) -> float:
        values, probabilities = self.atoms()
        atom_tail = float(probabilities[values > t * (1 + 1e-12)].sum())
        if t == 0:
            return atom_tail + 1 - float(probabilities.sum())
        return self._inverted(None, self.continuous_one_minus_lst, t, atom_tail)

    def response_tail(self, service: Distribution, t: float) -> float:
        fixed = service.atoms()
        if len(fixed) <= _FEW_VALUES and math.isclose(sum(fixed.values()), 1, rel_tol=1e-12):
            tails = [self.tail(t - time) if time <= t else 1.0 for time in fixed]
            error = max(map(error_of, tails))
            return derived(
                InvertedProbability(float(np.dot(list(fixed.values()), tails)), error), *tails
            )
        values, probabilities = self.atoms()
        continuous_mass = 1 - float(probabilities.sum())
        atom_tail = float(probabilities @ service.tail(t - values + 1e-12 * values))
        if t == 0:
            return atom_tail + continuous_mass

        def complement(s: Complexes) -> Complexes:
            own = self._cached_transform(s)
            return own + (continuous_mass - own) * one_minus_lst(service, s)

        return self._inverted(service, complement, t, atom_tail)

    def _cached_transform(self, s: Complexes) -> Complexes:
        key = s.tobytes()
        if key not in self._transform_cache:
            self._transform_cache[key] = self.continuous_one_minus_lst(s)
        return self._transform_cache[key]

    def _inverted(
        self, service: Distribution | None, complement: Transform, t: float, atom_tail: float
    ) -> float:
        """Return the tail at t. One inverse is cached per service time and octave of t."""
        horizon = octave_end(t, self._scale)
        terms, ripple_period = (
            int(min(max(_MAX_WORK / self.cost, _MIN_TERMS), _MAX_TERMS)),
            self._ripple_period(horizon / 2),
        )
        inverse = LaplaceInverse(
            lambda s: complement(s) / s,
            noise=self.noise,
            detail=ripple_period,
            most_terms=terms,
            scale=self._scale,
        )
        value, error = self._inverses.setdefault((service, horizon), inverse)(t)
        if 16 * horizon / ripple_period > 2 * terms:  # too few terms to resolve the ripple
            error = max(error, abs(value) * ripple_period / t)
        return label_probability(atom_tail + max(value, 0.0), error)


def evaluation_cost(distribution: Distribution) -> float:
    """Return a heuristic cost of one evaluation of the LST, in calls of exp."""
    parts = distribution.parts if isinstance(distribution, Mixture) else (distribution,)
    return sum(
        len(part.atoms()) or (1 if isinstance(part, Exponential | Gamma) else 300) for part in parts
    )


def ripple(service: Distribution, t: float) -> float:
    """Return the length scale near t of the ripple that low-variance service leaves in the wait."""
    return max(service.mean, 6 * math.sqrt(service.scv * service.mean * t))
