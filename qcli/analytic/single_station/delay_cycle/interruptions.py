"""The atoms in the waiting and response times of preempted tasks with discrete service times.

Numerical inversion cannot resolve a jump, so the atoms are enumerated and subtracted from the
transform. By the ballot theorem (Takács 1967), work x that is interrupted by a total of y ends at x
+ y with x / (x + y) times the probability that exactly y arrives in that time.
"""

import math

import numpy as np

from qcli.analytic.distributions.transforms import (
    atoms_one_minus_lst,
    merged_atoms,
    quadrature_rule,
)
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.station_model import ROUNDING
from qcli.model.distributions import Distribution
from qcli.numerics import poisson
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.roots import find_root

_MAX_ROUNDS = 3_000
_MAX_WORK = 4_000_000
_MAX_ATOMS = 10_000
_NEGLIGIBLE = 1e-11


class InterruptionAtoms:
    """The atoms of a task's total interruption time, plus its service time if `with_service`.

    Their probabilities are multiplied by `share`.
    """

    def __init__(
        self, service: Distribution, overtaking: PoissonTraffic, share: float, *, with_service: bool
    ) -> None:
        fixed = {x: overtaking.rate * p for x, p in overtaking.service.atoms().items() if x > 0}
        self.values, self.probabilities = np.empty(0), np.empty(0)
        # Every atom below `complete_below` is listed, and no other has more than `max_unlisted`.
        self.max_unlisted, self.complete_below = 0.0, math.inf
        if service.atoms() if with_service else fixed:
            own = (
                np.array(list(service.atoms().items())).T
                if with_service
                else quadrature_rule(service)
            )
            rate = overtaking.rate * float(overtaking.service.tail(0.0))
            self._enumerate(own[0], share * own[1], fixed, rate, with_service=with_service)

    def _enumerate(
        self,
        x: Floats,
        weights: Floats,
        fixed: dict[float, float],
        rate: float,
        *,
        with_service: bool,
    ) -> None:
        """List the atoms by the number of interruptions, until the remaining mass is negligible.

        The task's service time takes the values `x` with the given `weights`. `fixed` maps each
        atom of the interrupting service times to its arrival rate, and `rate` is the total rate.
        """
        steps, rates = np.array(list(fixed)), np.array(list(fixed.values()))
        fixed_rate = float(rates.sum())
        remaining = float(weights @ np.exp(-_continuous_interruption_rate(steps, rates, rate) * x))
        values, probabilities = [], []
        # The distribution of the total work of `count` interruptions.
        totals, total_probabilities = np.zeros(1), np.ones(1)
        work = listed = 0
        # No single atom can hold more than this share of the mass of any later round.
        max_share = float(weights.max() / weights.sum()) if with_service else 1.0
        for count in range(_MAX_ROUNDS):
            ends = np.add.outer(totals, x)
            if count:
                log = poisson.log_pmf(count, fixed_rate * ends) - (rate - fixed_rate) * ends
                mass = np.outer(total_probabilities, weights * x) / ends * np.exp(log)
            else:
                mass = weights * np.exp(-rate * ends)
            values.append(ends.ravel() if with_service else totals)
            probabilities.append(mass.ravel() if with_service else mass.sum(axis=1))
            remaining -= mass.sum()
            work += mass.size
            listed += int(np.count_nonzero(probabilities[-1] > _NEGLIGIBLE / 100))
            if remaining < _NEGLIGIBLE or not fixed or len(totals) * len(steps) > _MAX_WORK:
                break
            totals, total_probabilities = merged_atoms(
                np.add.outer(totals, steps), np.outer(total_probabilities, rates / fixed_rate)
            )
            next_count = len(totals) * (len(x) if with_service else 1)
            if work + len(totals) * len(x) > _MAX_WORK or listed + next_count > _MAX_ATOMS:
                break
        self.values, self.probabilities = merged_atoms(
            np.concatenate(values), np.concatenate(probabilities)
        )
        significant = (self.probabilities > _NEGLIGIBLE / 100) & (self.values > 0)
        self.values, self.probabilities = self.values[significant], self.probabilities[significant]
        self.max_unlisted = abs(remaining) * min(max_share, float(total_probabilities.max()))
        self.complete_below = (count + 1) * min(fixed, default=math.inf)

    def one_minus_lst(self, s: Complexes) -> Complexes:
        """Return the atoms' contribution to 1 - E[exp(-sX)]."""
        near = int(np.searchsorted(self.values * s.real.min(), 40.0))
        far = self.probabilities[near:].sum()
        return np.asarray(
            atoms_one_minus_lst(self.values[:near], self.probabilities[:near], s) + far
        )

    def tail(self, t: float) -> tuple[float, float]:
        """Return the mass of the atoms above t, and a bound on any unlisted atom at t."""
        at = t * (1 + ROUNDING)
        error = self.max_unlisted if at >= self.complete_below else 0.0
        return float(self.probabilities[self.values > at].sum()), error


def _continuous_interruption_rate(steps: Floats, rates: Floats, rate: float) -> float:
    """Return the rate of interruptions whose busy period includes a non-atomic service time."""
    if rate - rates.sum() <= ROUNDING * rate:
        return 0.0
    return find_root(lambda r: rate - float(rates @ np.exp(-r * steps)) - r, 0.0, rate)
