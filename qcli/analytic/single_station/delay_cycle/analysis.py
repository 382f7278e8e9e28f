"""Delay-cycle analysis (Conway, Maxwell and Miller 1967): the time until a task first starts.

A task waits for the work that it finds ahead of it, and for all work that overtakes it in the
meantime. Disciplines differ only in which traffic is ahead and which overtakes. With one FCFS level
this gives the Pollaczek-Khinchine formulas, and with several it gives Cobham's (1954).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate

import numpy as np

from qcli.analytic.distributions.panels import TAIL_CUTOFF
from qcli.analytic.distributions.transforms import limited_mean, one_minus_lst, transform_cost
from qcli.analytic.single_station.budget import InversionBudget
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic, traffic_of
from qcli.analytic.single_station.overload import stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution, Exponential
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import LaplaceInverse, Transform, label_probability

TailFunction = Callable[[float], float]
KnownPart = Callable[[float], tuple[float, float]]  # t -> (known part of a tail, its error)

_SERIES_MICROSECONDS = 3e5  # heuristic limit on the cost of one inversion series


def moment_product(a: float, b: float) -> float:
    """Multiply, treating 0 * inf as 0 (a class with no arrivals adds no work)."""
    return a * b if a and b else 0.0


@dataclass
class DelayCycle:
    """The delay until a task of one priority level first starts service at a single server.

    `higher` and `own` are the traffic above the level and in it. `lower` is the traffic of lower
    levels that is served and cannot be preempted. `scale` multiplies the probability of a delay, so
    that the busy servers of M/M/c can be treated as one fast server.
    """

    higher: PoissonTraffic
    own: PoissonTraffic
    lower: PoissonTraffic
    budget: InversionBudget
    lcfs: bool = False
    preemptive: bool = False
    scale: float = 1.0

    def __post_init__(self) -> None:
        level = self.higher + self.own
        self.overtaking = level if self.lcfs else self.higher
        self._ahead = self.higher if self.lcfs else level
        self._own_blocks = self.lcfs and not self.preemptive
        self._blocking = self.own + self.lower if self._own_blocks else self.lower
        self._busy = min(self._ahead.load + self._blocking.load, 1.0)
        self.delay_probability = self.scale * self._busy
        self._prepared = False
        self._cache: dict[tuple[complex, int], tuple[Complexes, Complexes]] = {}

    def prepare(self, service: Distribution | None = None) -> None:
        """Charge the budget for setting up the level's transforms, and `service`'s if given."""
        if not self._prepared:
            self.budget.levels.spend(1)
            self.budget.time.spend((self.overtaking + self.own + self.lower).setup_cost)
            self._prepared = True
        if service:
            self.budget.time.spend(PoissonTraffic([(1.0, service)]).setup_cost)

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and variance of the delay.

        The mean is Cobham's formula, R / ((1 - load ahead) (1 - overtaking load)), where R is the
        mean residual service time. With one level it is the Pollaczek-Khinchine formula,
        rate * E[S^2] / (2 (1 - rho)).
        """
        ahead, blocking, free = self._ahead, self._blocking, 1 - self._ahead.load
        # The first two moments of the work that an arrival finds ahead of it.
        work = (ahead.second + blocking.second) / (2 * free)
        square = (ahead.third + blocking.third) / (3 * free)
        square += moment_product(work, ahead.second) / free
        slowdown = 1 / (1 - self.overtaking.load)
        mean = moment_product(self.scale, work * slowdown)
        if not mean < math.inf:
            return mean, mean
        square = square * slowdown**2 + moment_product(work, self.overtaking.second) * slowdown**3
        return mean, moment_product(self.scale, square) - mean**2

    def transforms(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """Return 1 - E[exp(-sD)] for the delay D, and the overtakers' busy-period exponent.

        This generalizes the Pollaczek-Khinchine transform equation to priorities and LCFS.
        """
        key = (complex(s[0]), len(s))
        if key not in self._cache:
            self.budget.time.spend(self._cost * len(s) + 300)
            busy_period_exponent = self.overtaking.busy_period_exponent(s)
            z = s + busy_period_exponent
            own = self.own.laplace_exponent(z)
            numerator = (
                (1 - self._busy) * z
                + self.lower.laplace_exponent(z)
                + (own if self._own_blocks else 0)
            )
            denominator = s + own if self.lcfs else s - own
            self._cache[key] = self.scale * (1 - numerator / denominator), busy_period_exponent
        return self._cache[key]

    @cached_property
    def tail(self) -> TailFunction:
        """The function P(delay > t).

        If nothing overtakes, its sharpest kinks come from the residuals of deterministic service
        times. Those terms are known in closed form, so only the remainder is inverted.
        """
        self.prepare()
        kinked = [] if self.overtaking.count else self._services_with_atoms()

        def remainder(s: Complexes) -> Complexes:
            known = sum(w * (each.mean - one_minus_lst(each, s) / s) for w, each in kinked)
            return self.transforms(s)[0] - known

        def known(t: float) -> tuple[float, float]:
            at = np.array(t)
            return sum(w * (each.mean - float(limited_mean(each, at))) for w, each in kinked), 0

        cost = sum(transform_cost(service) for _, service in kinked)
        return cache(self.invert(remainder, self.delay_probability, known, cost))

    def invert(
        self,
        complement: Transform,
        at_zero: float,
        known: KnownPart | None = None,
        cost: float = 0.0,
    ) -> TailFunction:
        """Return the tail function whose 1 - LST is `complement`, plus a `known` part.

        `at_zero` is the tail at 0. `cost` is the microseconds per value of s beyond those of
        `transforms`.
        """

        def transform(s: Complexes) -> Complexes:
            self.budget.time.spend(cost * len(s) + 50)
            return complement(s) / s

        @cache
        def inverse() -> LaplaceInverse:
            terms = min(max(_SERIES_MICROSECONDS / (self._cost + cost), 768), 49_152)
            return LaplaceInverse(
                transform,
                noise=self.noise,
                detail=self._ripple_period,
                most_terms=int(terms),
                scale=self.own.load / self.own.rate if self.own.load else 1.0,
            )

        def tail(t: float) -> float:
            if t <= 0:
                return at_zero
            if t > TAIL_CUTOFF / 1000:
                raise NotApplicableError("this is too far into the tail to compute")
            value, error = inverse()(max(t, 1 / TAIL_CUTOFF))
            known_value, known_error = known(t) if known else (0.0, 0.0)
            return label_probability(
                min(max(value + known_value, 0.0), at_zero), error + known_error
            )

        return tail

    @cached_property
    def noise(self) -> float:
        """The estimated relative error of `transforms`."""
        self.prepare()
        error = max(self.overtaking.error, self.own.error, self.lower.error)
        return (error + 1e-15) / (1 - self.higher.load - self.own.load)

    @cached_property
    def _cost(self) -> float:
        """The estimated microseconds that `transforms` takes per value of s."""
        self.prepare()
        closed_form = self.overtaking.count and isinstance(self.overtaking.service, Exponential)
        evaluations = 1 if closed_form else 8  # to solve for the busy period
        return evaluations * self.overtaking.cost + self.own.cost + self.lower.cost + 0.2

    @cached_property
    def _ripple_period(self) -> float:
        """The shortest period of the ripple left in the tail by nearly deterministic overtakers."""
        services = [service for _, service in self.overtaking.components()]
        periods = [service.mean for service in services if service.scv < 0.05]
        periods += [x for service in services for x, p in service.atoms().items() if p > 0.01]
        return min((period for period in periods if period > 0), default=math.inf)

    def _services_with_atoms(self) -> list[tuple[float, Distribution]]:
        """Return the weight in the delay's transform of each service time that has atoms."""
        return [
            (weight * traffic.rate * probability, service)
            for weight, traffic in ((1 - self._busy, self._ahead), (1.0, self._blocking))
            for probability, service in traffic.components()
            if any(service.atoms())
        ]


def level_delay_cycles(station: StationModel) -> Iterator[DelayCycle]:
    """Yield the FCFS delay cycle of each stable level, highest priority first."""
    stable, spare = stable_levels(station)
    preemptive = station.preemption != "none"
    served = [traffic_of(station, members) for members in station.levels[:stable]]
    overloaded = PoissonTraffic()  # the part of the first unstable level that is served
    if stable < len(station.levels) and not preemptive:
        members = station.levels[stable]
        overloaded = traffic_of(station, members, spare / station.load(members))
    blocking = [] if preemptive else served[:0:-1]
    below = list(accumulate(blocking, initial=overloaded))
    budget = InversionBudget(station)
    for own, higher in zip(served, accumulate(served, initial=PoissonTraffic()), strict=False):
        lower = overloaded if preemptive else below.pop()
        yield DelayCycle(higher, own, lower, budget, preemptive=preemptive)
