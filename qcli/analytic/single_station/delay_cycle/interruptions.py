"""The jumps in the laws of preempted tasks, which come from service times of fixed lengths.

Inversion cannot resolve a jump, so they are listed here and taken out of the transform. By the
ballot theorem (Takács 1967), work x that is interrupted by work y in all ends at x + y with
x / (x + y) times the chance that exactly y arrives in that time.
"""

import math

import numpy as np

from qcli.analytic.distributions.counts import log_poisson
from qcli.analytic.distributions.transforms import (
    atoms_one_minus_lst,
    merged_atoms,
    quadrature_rule,
)
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.station_model import ROUNDING
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.roots import find_root

_MOST_ROUNDS = 3_000
_MOST_WORK = 4_000_000
_MOST_JUMPS = 10_000
_NEGLIGIBLE = 1e-11


class InterruptionAtoms:
    """The atoms of the time that a task is interrupted, or of that time and its service together,
    each multiplied by `share`."""

    def __init__(
        self, law: Distribution, overtaking: PoissonTraffic, share: float, *, with_service: bool
    ) -> None:
        fixed = {x: overtaking.rate * p for x, p in overtaking.law.atoms().items() if x > 0}
        self.places, self.chances = np.empty(0), np.empty(0)
        self.missing, self.whole_below = 0.0, math.inf  # the largest not listed, and from where
        if law.atoms() if with_service else fixed:
            own = np.array(list(law.atoms().items())).T if with_service else quadrature_rule(law)
            rate = overtaking.rate * float(overtaking.law.tail(0.0))
            self._list(own[0], share * own[1], fixed, rate, with_service)

    def _list(
        self, x: Floats, weights: Floats, fixed: dict[float, float], rate: float, with_service: bool
    ) -> None:
        steps, rates = np.array(list(fixed)), np.array(list(fixed.values()))
        fixed_rate = float(rates.sum())
        left = float(weights @ np.exp(-_spoiling_rate(steps, rates, rate) * x))
        places, chances = [], []
        totals, ways = np.zeros(1), np.ones(1)  # the law of the work in `count` fixed tasks
        work = listed = 0
        # No one place can hold more than this share of the jumps of any later round.
        sharpest = float(weights.max() / weights.sum()) if with_service else 1.0
        for count in range(_MOST_ROUNDS):
            ends = np.add.outer(totals, x)
            if count:
                log = log_poisson(count, fixed_rate * ends) - (rate - fixed_rate) * ends
                mass = np.outer(ways, weights * x) / ends * np.exp(log)
            else:
                mass = weights * np.exp(-rate * ends)
            places.append(ends.ravel() if with_service else totals)
            chances.append(mass.ravel() if with_service else mass.sum(axis=1))
            left -= mass.sum()
            work += mass.size
            listed += int(np.count_nonzero(chances[-1] > _NEGLIGIBLE / 100))
            if left < _NEGLIGIBLE or not fixed or len(totals) * len(steps) > _MOST_WORK:
                break
            totals, ways = merged_atoms(
                np.add.outer(totals, steps), np.outer(ways, rates / fixed_rate)
            )
            coming = len(totals) * (len(x) if with_service else 1)
            if work + len(totals) * len(x) > _MOST_WORK or listed + coming > _MOST_JUMPS:
                break
        self.places, self.chances = merged_atoms(np.concatenate(places), np.concatenate(chances))
        real = (self.chances > _NEGLIGIBLE / 100) & (self.places > 0)
        self.places, self.chances = self.places[real], self.chances[real]
        self.missing = abs(left) * min(sharpest, float(ways.max()))
        self.whole_below = (count + 1) * min(fixed, default=math.inf)

    def gap(self, s: Complexes) -> Complexes:
        near = int(np.searchsorted(self.places * s.real.min(), 40.0))
        far = self.chances[near:].sum()
        return np.asarray(atoms_one_minus_lst(self.places[:near], self.chances[:near], s) + far)

    def tail(self, t: float) -> tuple[float, float]:
        """The mass beyond t, and the most that a jump at t which is not listed could add."""
        at = t * (1 + ROUNDING)
        return float(self.chances[self.places > at].sum()), self.missing * (at >= self.whole_below)


def _spoiling_rate(steps: Floats, rates: Floats, rate: float) -> float:
    """The rate of the interruptions whose busy period holds a service of no fixed length."""
    if rate - rates.sum() <= ROUNDING * rate:
        return 0.0
    return find_root(lambda r: rate - float(rates @ np.exp(-r * steps)) - r, 0.0, rate)
