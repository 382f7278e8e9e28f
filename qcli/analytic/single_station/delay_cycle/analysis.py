"""The time until a task of one level first starts at a single server.

A task waits for the work that it finds ahead of it, and for all that overtakes it meanwhile. The
orders of service differ only in which traffic is ahead, and which overtakes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qcli.analytic.distributions.panels import TAIL_CUTOFF
from qcli.analytic.distributions.transforms import limited_mean, one_minus_lst, transform_cost
from qcli.analytic.single_station.budget import InversionBudget
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution, Exponential, Mixture
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import LaplaceInverse, Transform, label_probability

Tail = Callable[[float], float]
KnownPart = Callable[[float], tuple[float, float]]  # a part of a tail, and an error to add

_SERIES_MICROSECONDS = 3e5  # what one series may cost on its way to a hard point


def moment_product(a: float, b: float) -> float:
    """A product in which nothing, times an infinite moment, is nothing."""
    return a * b if a and b else 0.0


def mixture_components(law: Distribution) -> list[tuple[float, Distribution]]:
    if isinstance(law, Mixture):
        return list(zip(law.weights, law.parts, strict=True))
    return [(1.0, law)]


@dataclass
class DelayCycle:
    """`lower` is the traffic of lower levels that gets served and cannot be preempted.

    `share` scales the chance of any wait: several exponential servers, while they are all busy,
    act as one fast one.
    """

    higher: PoissonTraffic
    own: PoissonTraffic
    lower: PoissonTraffic
    effort: InversionBudget
    newest_first: bool = False
    preemptive: bool = False
    share: float = 1.0

    def __post_init__(self) -> None:
        level = self.higher + self.own
        self.overtaking = level if self.newest_first else self.higher
        self._ahead = self.higher if self.newest_first else level
        self._holds_own = self.newest_first and not self.preemptive
        self._behind = self.own + self.lower if self._holds_own else self.lower
        self._busy = min(self._ahead.load + self._behind.load, 1.0)
        self.delayed = self.share * self._busy
        self._prepared = False
        self._known: dict[tuple[complex, int], tuple[Complexes, Complexes]] = {}

    def prepare(self, law: Distribution | None = None) -> None:
        """Answer for the work of setting up transforms, those of a class's own `law` too."""
        if not self._prepared:
            self.effort.start_level()
            self.effort.spend((self.overtaking + self.own + self.lower).setup_cost)
            self._prepared = True
        if law:
            self.effort.spend(PoissonTraffic([(1.0, law)]).setup_cost)

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        ahead, behind, free = self._ahead, self._behind, 1 - self._ahead.load
        work = (ahead.second + behind.second) / (2 * free)
        square = (ahead.third + behind.third) / (3 * free) + moment_product(
            work, ahead.second
        ) / free
        stretch = 1 / (1 - self.overtaking.load)
        mean = moment_product(self.share, work * stretch)
        square = square * stretch**2 + moment_product(work, self.overtaking.second) * stretch**3
        return mean, moment_product(self.share, square) - mean**2 if mean < math.inf else mean

    def transforms(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """1 - E[exp(-sD)] for the time D to the first start, and the overtakers' busy gap."""
        key = (complex(s[0]), len(s))
        if key not in self._known:
            self.effort.spend(self._cost * len(s) + 300)
            busy_gap = self.overtaking.busy_gap(s)
            z = s + busy_gap
            own = self.own.gap(z)
            top = (1 - self._busy) * z + self.lower.gap(z) + (own if self._holds_own else 0)
            bottom = s + own if self.newest_first else s - own
            self._known[key] = self.share * (1 - top / bottom), busy_gap
        return self._known[key]

    @cached_property
    def tail(self) -> Tail:
        """Where nothing overtakes, the sharpest kinks are those of the rest of a fixed service
        time. That term is known, so only what remains is inverted."""
        self.prepare()
        kinked = [] if self.overtaking.count else self._fixed_services()

        def rest(s: Complexes) -> Complexes:
            known = sum(rate * (law.mean - one_minus_lst(law, s) / s) for rate, law in kinked)
            return self.transforms(s)[0] - known

        def known(t: float) -> tuple[float, float]:
            at = np.array(t)
            return sum(rate * (law.mean - float(limited_mean(law, at))) for rate, law in kinked), 0

        return cache(
            self.invert(rest, self.delayed, known, sum(transform_cost(k[1]) for k in kinked))
        )

    def invert(
        self, gap: Transform, at_zero: float, known: KnownPart | None = None, cost: float = 0.0
    ) -> Tail:
        """The tail whose transform is `gap`, plus a known part. `cost` is for each s, on top of
        that of `transforms`."""

        def transform(s: Complexes) -> Complexes:
            self.effort.spend(cost * len(s) + 50)
            return gap(s) / s

        @cache
        def inverse() -> LaplaceInverse:
            most = min(max(_SERIES_MICROSECONDS / (self._cost + cost), 768), 49_152)
            return LaplaceInverse(
                transform, noise=self.noise, detail=self._detail, most_terms=int(most)
            )

        def tail(t: float) -> float:
            if t <= 0:
                return at_zero
            if t > TAIL_CUTOFF / 1000:
                raise NotApplicableError("this is too far out in the tail to compute")
            value, error = inverse()(max(t, 1 / TAIL_CUTOFF))
            more, doubt = known(t) if known else (0.0, 0.0)
            return label_probability(min(max(value + more, 0.0), at_zero), error + doubt)

        return tail

    @cached_property
    def noise(self) -> float:
        self.prepare()
        error = max(self.overtaking.error, self.own.error, self.lower.error)
        return (error + 1e-15) / (1 - self.higher.load - self.own.load)

    @cached_property
    def _cost(self) -> float:
        """Of `transforms`, in microseconds for each s."""
        self.prepare()
        closed = self.overtaking.count and isinstance(self.overtaking.law, Exponential)
        return (1 if closed else 8) * self.overtaking.cost + self.own.cost + self.lower.cost + 0.2

    @cached_property
    def _detail(self) -> float:
        """Overtakers of a nearly fixed length leave a ripple of that period in the tail."""
        laws = (
            [law for _, law in mixture_components(self.overtaking.law)]
            if self.overtaking.count
            else []
        )
        periods = [law.mean for law in laws if law.scv < 0.05]
        periods += [x for law in laws for x, chance in law.atoms().items() if chance > 0.01]
        return min((period for period in periods if period > 0), default=math.inf)

    def _fixed_services(self) -> list[tuple[float, Distribution]]:
        return [
            (weight * traffic.rate * share, law)
            for weight, traffic in ((1 - self._busy, self._ahead), (1.0, self._behind))
            for share, law in (mixture_components(traffic.law) if traffic.count else [])
            if any(law.atoms())
        ]
