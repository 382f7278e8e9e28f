"""M/G/1 with preemptive-repeat priorities, by the completion times of Gaver (1962).

A preempted task starts again, with the same service time (`restart`, repeat-identical) or a new one
(`resample`, repeat-different). Lost work counts as service, so a level can be overloaded at an
offered load below 1.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import expectation
from qcli.analytic.single_station.delay_cycle.analysis import moment_product
from qcli.analytic.single_station.delay_cycle.traffic import mixture_components, traffic_of
from qcli.analytic.single_station.mg1.priority_levels import MG1Result, solve_levels
from qcli.analytic.single_station.mg1.sjf import solve_sjf
from qcli.analytic.single_station.overload import starved_streams
from qcli.analytic.single_station.station_model import StationModel, saturates
from qcli.analytic.single_station.streams import BusyOrIdle, MeansOnlyStream, OverloadedStream
from qcli.analytic.station import Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model import distributions
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats

_MAX_EXPONENT = 300.0  # beyond this, the squared number of attempts overflows


class _RepeatMoments(NamedTuple):
    """The terms of the first two moments of a completion time (from first start to finish).

    `failures` is the mean number of preemptions. If preemptions occur at rate r and each lasts Y,
    let h = 1 / r + E[Y]. The completion time then has mean h * failures and second moment 2 h^2 *
    square + E[Y^2] * failures + 2 h * cross_term / r.
    """

    failures: float
    square: float
    cross_term: float


class _HigherLevels(NamedTuple):
    """The arrival rate of the higher levels, and that rate times their busy period's moments."""

    rate: float = 0.0
    first: float = 0.0
    second: float = 0.0

    @property
    def busy(self) -> float:
        """The fraction of time that these levels occupy the server."""
        return self.first / (1 + self.first)


def _expectation(service: Distribution, rate: float, f: Callable[[Floats], Floats]) -> float:
    """Return E[f(rate * S)], or raise `NotApplicableError` if the quadrature is imprecise."""
    value, error = expectation(service, lambda time: f(rate * time))
    if not error <= 1e-8 * abs(value):
        raise NotApplicableError("the number of repeated attempts cannot be computed precisely")
    return value


def _expm1_minus_x(x: Floats) -> Floats:
    """Return exp(x) - 1 - x without cancellation."""
    x = np.minimum(x, _MAX_EXPONENT)
    small = np.clip(x, -1e-3, 1e-3)
    return np.where(x == small, small**2 / 2 * (1 + small / 3 + small**2 / 12), np.expm1(x) - x)


def _resample_moments(service: Distribution, rate: float) -> _RepeatMoments:
    """Return the moments under repeat-different, with preemptions at `rate`."""
    succeeds = _expectation(service, rate, lambda x: np.exp(-x))
    if succeeds < math.exp(-_MAX_EXPONENT):
        return _RepeatMoments(math.inf, math.inf, 0.0)
    fails = _expectation(service, rate, lambda x: -np.expm1(-x))
    twice = _expectation(
        service, rate, lambda x: np.exp(-np.minimum(x, _MAX_EXPONENT)) * _expm1_minus_x(x)
    )
    return _RepeatMoments(
        fails / succeeds, (fails / succeeds) ** 2, (twice - fails**2) / succeeds**2
    )


def _restart_moments(service: Distribution, rate: float) -> _RepeatMoments:
    """Return the moments under repeat-identical, with preemptions at `rate`."""
    parts = [
        (weight, _component_restart_moments(part, rate))
        for weight, part in mixture_components(service)
    ]
    return _RepeatMoments(*(math.fsum(w * part[field] for w, part in parts) for field in range(3)))


def _component_restart_moments(service: Distribution, rate: float) -> _RepeatMoments:
    """A task of length S fails exp(rate S) - 1 times on average: infinite for heavy tails."""
    heavy = isinstance(
        service, distributions.Lognormal | distributions.Pareto | distributions.Frechet
    )
    if heavy or (isinstance(service, distributions.Weibull) and service.shape < 1):
        return _RepeatMoments(math.inf, math.inf, 0.0)
    if (
        isinstance(service, distributions.Exponential | distributions.Gamma)
        and rate * service.scale > 1e-6
    ):
        return _gamma_restart_moments(service.mean / service.scale, rate * service.scale)
    if rate * service.inverse_tail(1e-30) > _MAX_EXPONENT:
        if rate * service.mean > _MAX_EXPONENT / 2:
            return _RepeatMoments(math.inf, math.inf, 0.0)
        raise NotApplicableError("the number of repeated attempts cannot be computed precisely")
    return _RepeatMoments(
        _expectation(service, rate, np.expm1),
        _expectation(service, rate, lambda x: np.expm1(x) ** 2),
        -_expectation(service, rate, lambda x: np.exp(x) * _expm1_minus_x(-x)),
    )


def _gamma_restart_moments(shape: float, scale: float) -> _RepeatMoments:
    """Return the moments in closed form. `scale` is in units of the mean time to a preemption."""

    def growth(y: float) -> float:
        exponent = math.inf if saturates(y, 1) else -shape * math.log1p(-y)
        return math.expm1(exponent) if exponent < 2 * _MAX_EXPONENT else math.inf

    failures, doubled = growth(scale), growth(2 * scale)
    if doubled == math.inf:
        return _RepeatMoments(failures, math.inf, 0.0)
    cross_term = failures - shape * scale * (1 + failures) / (1 - scale)
    return _RepeatMoments(failures, doubled - 2 * failures, cross_term)


class _RepeatStream(MeansOnlyStream):
    """A class that repeats work. `serving` is its mean time in service, including lost work."""

    serving = 0.0

    def busy_servers(self) -> float:
        return self.arrival_rate * self.serving

    def mean_response(self) -> float | None:
        return None if self.wait is None else self.wait + self.serving


class _RepeatLevel:
    """One priority level, analysed as an M/G/1 queue whose service times are completion times."""

    def __init__(self, station: StationModel, members: list[int], higher: _HigherLevels) -> None:
        self.station, self.members, self.higher = station, members, higher
        self.rates = [station.rates[index] for index in members]
        self.lcfs = station.discipline == "lcfs"  # then the level's own arrivals preempt too
        self.preemption_rate = higher.rate + (math.fsum(self.rates) if self.lcfs else 0.0)
        attempts = _restart_moments if station.preemption == "restart" else _resample_moments
        self.by_class = [
            attempts(station.services[index], self.preemption_rate) for index in members
        ]
        self.total = _RepeatMoments(
            *(float(np.dot(self.rates, part)) for part in zip(*self.by_class, strict=True))
        )
        self.work = self.total.failures / self.preemption_rate
        self.load = self.work * (1 + higher.first)  # relative to the time that higher levels leave

    def _completion_second_moment(self) -> float:
        """Return the sum over the classes of rate times the completion time's second moment."""
        _, first, second = self.higher
        cycle = (1 + first) / self.preemption_rate
        own = 2 * cycle * (cycle * self.total.square + self.total.cross_term / self.preemption_rate)
        return own + moment_product(second / self.preemption_rate, self.total.failures)

    def including_this_level(self) -> _HigherLevels:
        """Return the higher levels as the next level down sees them."""
        higher, free = self.higher, 1 - self.load
        first = (1 + higher.first) / free - 1
        rate = higher.rate + math.fsum(self.rates)
        if self.lcfs:
            return _HigherLevels(rate, first, math.nan)  # no formula here needs the second moment
        own = (1 + higher.first) * self._completion_second_moment() / free**3
        return _HigherLevels(rate, first, own + higher.second / free**2)

    def streams(self) -> dict[int, Stream]:
        """Return the streams of a stable level, by class index."""
        higher, below, free = self.higher, self.including_this_level(), 1 - self.load
        if self.lcfs:
            start, preempted, delay_probability = 0.0, below.first, higher.busy
        else:
            start = higher.second / (2 * (1 + higher.first))
            start += self._completion_second_moment() / (2 * free)
            preempted, delay_probability = higher.first, below.busy
        known = not higher.rate if self.lcfs else self.station.discipline != "sjf"
        streams: dict[int, Stream] = {}
        for index, rate, attempts in zip(self.members, self.rates, self.by_class, strict=True):
            serving = attempts.failures / self.preemption_rate
            wait = start + serving * preempted if known else None
            stream = _RepeatStream(rate, self.station.services[index].mean, wait, delay_probability)
            stream.serving, streams[index] = serving, stream
        return streams

    def overloaded(self) -> dict[int, Stream]:
        """Return the streams of an unstable level, by class index."""
        if self.station.discipline == "sjf" and len(self.members) > 1:
            raise NotApplicableError("the shortest tasks may get through an overloaded level")
        equal_shares = self.station.discipline in ("fcfs", "random")
        streams: dict[int, Stream] = {}
        for index, rate, attempts in zip(self.members, self.rates, self.by_class, strict=True):
            busy = 1 - self.higher.busy if len(self.members) == 1 else None
            if equal_shares and self.work < math.inf:
                busy = rate * attempts.failures / self.preemption_rate / self.load
            streams[index] = OverloadedStream(
                rate,
                self.station.services[index].mean,
                finished=rate / self.load if equal_shares else None,
                busy=busy,
                delay_probability=self.higher.busy if self.lcfs else 1.0,
                stranded=float(equal_shares),
            )
        return streams


def _top_level(station: StationModel) -> tuple[dict[int, Stream], _HigherLevels | None]:
    """Solve the top level, which is never preempted. The second result is None if unstable."""
    members = station.levels[0]
    alone = replace(station, levels=[members], preemption="resume")
    streams, _ = (solve_sjf if station.discipline == "sjf" else solve_levels)(alone)
    load = station.load(members)
    if saturates(load, 1):
        return streams, None
    traffic = traffic_of(station, members)
    return streams, _HigherLevels(traffic.rate, load / (1 - load), traffic.second / (1 - load) ** 3)


def solve_preemptive_repeat(station: StationModel) -> MG1Result:
    """Solve the levels in order, from the highest priority down."""
    lcfs = station.discipline == "lcfs"
    streams, higher = ({}, _HigherLevels()) if lcfs else _top_level(station)
    for members in station.levels[0 if lcfs else 1 :]:
        if higher is None:
            streams |= starved_streams(station, [members])
            continue
        level = _RepeatLevel(station, members, higher)
        is_stable = not saturates(level.load, 1)
        streams |= level.streams() if is_stable else level.overloaded()
        higher = level.including_this_level() if is_stable else None
    return streams, UnboundedOccupancy() if higher is None else BusyOrIdle(higher.busy)
