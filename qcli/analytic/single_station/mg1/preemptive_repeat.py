"""M/G/1 in which a preempted task starts afresh: the completion times of Gaver (1962).

The work that is lost counts as service, so a level can be overloaded at an offered load below 1.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import expectation
from qcli.analytic.single_station.delay_cycle.analysis import mixture_components, moment_product
from qcli.analytic.single_station.delay_cycle.streams import MeansOnlyStream
from qcli.analytic.single_station.mg1.priority_levels import MG1Result, solve_levels
from qcli.analytic.single_station.mg1.sjf import solve_sjf
from qcli.analytic.single_station.overload import starved_streams
from qcli.analytic.single_station.station_model import StationModel, saturates
from qcli.analytic.single_station.streams import BusyOrIdle, OverloadedStream
from qcli.analytic.station import Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model import distributions as laws
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats

_MOST_EXPONENT = 300.0  # beyond it, the square of a count of attempts is no float


class _RepeatMoments(NamedTuple):
    """A task is preempted `failures` times on average. With preemptions at the rate r, that each
    last Y, and h = 1 / r + E[Y], its time from first start to end has the mean h * failures and
    the second moment 2 h^2 * square + E[Y^2] * failures + 2 h * rest / r."""

    failures: float
    square: float
    rest: float


class _HigherLevels(NamedTuple):
    """The levels above one: their rate, and that times the moments of their busy period."""

    rate: float = 0.0
    first: float = 0.0
    second: float = 0.0

    @property
    def busy(self) -> float:
        return self.first / (1 + self.first)


def _mean_of(law: Distribution, rate: float, f: Callable[[Floats], Floats]) -> float:
    value, error = expectation(law, lambda time: f(rate * time))
    if not error <= 1e-8 * abs(value):
        raise NotApplicableError("the number of repeated attempts cannot be computed precisely")
    return value


def _beyond_linear(x: Floats) -> Floats:
    """exp(x) - 1 - x."""
    x = np.minimum(x, _MOST_EXPONENT)
    small = np.clip(x, -1e-3, 1e-3)
    return np.where(x == small, small**2 / 2 * (1 + small / 3 + small**2 / 12), np.expm1(x) - x)


def _resampled(law: Distribution, rate: float) -> _RepeatMoments:
    ends = _mean_of(law, rate, lambda x: np.exp(-x))
    if ends < math.exp(-_MOST_EXPONENT):
        return _RepeatMoments(math.inf, math.inf, 0.0)
    fails = _mean_of(law, rate, lambda x: -np.expm1(-x))
    twice = _mean_of(
        law, rate, lambda x: np.exp(-np.minimum(x, _MOST_EXPONENT)) * _beyond_linear(x)
    )
    return _RepeatMoments(fails / ends, (fails / ends) ** 2, (twice - fails**2) / ends**2)


def _restarted(law: Distribution, rate: float) -> _RepeatMoments:
    parts = [(weight, _restarted_part(part, rate)) for weight, part in mixture_components(law)]
    return _RepeatMoments(*(math.fsum(w * part[field] for w, part in parts) for field in range(3)))


def _restarted_part(law: Distribution, rate: float) -> _RepeatMoments:
    """A task of length S fails exp(rate S) - 1 times, which has no mean under a heavy tail."""
    heavy = isinstance(law, laws.Lognormal | laws.Pareto | laws.Frechet)
    if heavy or (isinstance(law, laws.Weibull) and law.shape < 1):
        return _RepeatMoments(math.inf, math.inf, 0.0)
    if isinstance(law, laws.Exponential | laws.Gamma) and rate * law.scale > 1e-6:
        return _restarted_gamma(law.mean / law.scale, rate * law.scale)
    if rate * law.inverse_tail(1e-30) > _MOST_EXPONENT:
        if rate * law.mean > _MOST_EXPONENT / 2:
            return _RepeatMoments(math.inf, math.inf, 0.0)
        raise NotApplicableError("the number of repeated attempts cannot be computed precisely")
    return _RepeatMoments(
        _mean_of(law, rate, np.expm1),
        _mean_of(law, rate, lambda x: np.expm1(x) ** 2),
        -_mean_of(law, rate, lambda x: np.exp(x) * _beyond_linear(-x)),
    )


def _restarted_gamma(shape: float, scale: float) -> _RepeatMoments:
    def growth(y: float) -> float:
        exponent = math.inf if saturates(y, 1) else -shape * math.log1p(-y)
        return math.expm1(exponent) if exponent < 2 * _MOST_EXPONENT else math.inf

    failures, doubled = growth(scale), growth(2 * scale)
    if doubled == math.inf:
        return _RepeatMoments(failures, math.inf, 0.0)
    rest = failures - shape * scale * (1 + failures) / (1 - scale)
    return _RepeatMoments(failures, doubled - 2 * failures, rest)


class _RepeatStream(MeansOnlyStream):
    """`serving` is the mean of all its time in service, lost work included."""

    serving = 0.0

    def busy_servers(self) -> float:
        return self.arrival_rate * self.serving

    def mean_response(self) -> float | None:
        return None if self.wait is None else self.wait + self.serving


class _RepeatLevel:
    def __init__(self, stage: StationModel, members: list[int], above: _HigherLevels) -> None:
        self.stage, self.members, self.above = stage, members, above
        self.rates = [stage.rates[index] for index in members]
        self.stacks = stage.discipline == "lcfs"  # then its own arrivals preempt too
        self.hazard = above.rate + (math.fsum(self.rates) if self.stacks else 0.0)
        attempts = _restarted if stage.preemption == "restart" else _resampled
        self.each = [attempts(stage.laws[index], self.hazard) for index in members]
        self.total = _RepeatMoments(
            *(float(np.dot(self.rates, part)) for part in zip(*self.each, strict=True))
        )
        self.work = self.total.failures / self.hazard
        self.load = self.work * (1 + above.first)  # as a share of the time that is left to it

    def _squares(self) -> float:
        """The sum of rate times the second moment of the time from first start to end."""
        _, first, second = self.above
        cycle = (1 + first) / self.hazard
        own = 2 * cycle * (cycle * self.total.square + self.total.rest / self.hazard)
        return own + moment_product(second / self.hazard, self.total.failures)

    def with_above(self) -> _HigherLevels:
        above, free = self.above, 1 - self.load
        first = (1 + above.first) / free - 1
        rate = above.rate + math.fsum(self.rates)
        if self.stacks:
            return _HigherLevels(rate, first, math.nan)  # no formula here needs the second moment
        own = (1 + above.first) * self._squares() / free**3
        return _HigherLevels(rate, first, own + above.second / free**2)

    def streams(self) -> dict[int, Stream]:
        above, below, free = self.above, self.with_above(), 1 - self.load
        if self.stacks:
            start, preempted, delayed = 0.0, below.first, above.busy
        else:
            start = above.second / (2 * (1 + above.first))
            start += self._squares() / (2 * free)
            preempted, delayed = above.first, below.busy
        known = not above.rate if self.stacks else self.stage.discipline != "sjf"
        streams: dict[int, Stream] = {}
        for index, rate, attempts in zip(self.members, self.rates, self.each, strict=True):
            serving = attempts.failures / self.hazard
            wait = start + serving * preempted if known else None
            stream = _RepeatStream(rate, self.stage.laws[index].mean, wait, delayed)
            stream.serving, streams[index] = serving, stream
        return streams

    def overloaded(self) -> dict[int, Stream]:
        if self.stage.discipline == "sjf" and len(self.members) > 1:
            raise NotApplicableError("the shortest tasks may get through an overloaded level")
        in_turn = self.stage.discipline in ("fcfs", "random")
        streams: dict[int, Stream] = {}
        for index, rate, attempts in zip(self.members, self.rates, self.each, strict=True):
            busy = 1 - self.above.busy if len(self.members) == 1 else None
            if in_turn and self.work < math.inf:
                busy = rate * attempts.failures / self.hazard / self.load
            streams[index] = OverloadedStream(
                rate,
                self.stage.laws[index].mean,
                finished=rate / self.load if in_turn else None,
                busy=busy,
                delayed=self.above.busy if self.stacks else 1.0,
                stranded=float(in_turn),
            )
        return streams


def _top_level(stage: StationModel) -> tuple[dict[int, Stream], _HigherLevels | None]:
    """Nothing preempts it, so it is as if alone."""
    members = stage.levels[0]
    alone = replace(stage, levels=[members], preemption="resume")
    streams, _ = (solve_sjf if stage.discipline == "sjf" else solve_levels)(alone)
    load = stage.load(members)
    if saturates(load, 1):
        return streams, None
    rate = math.fsum(stage.rates[index] for index in members)
    second = math.fsum(stage.rates[index] * stage.laws[index].moment(2) for index in members)
    return streams, _HigherLevels(rate, load / (1 - load), second / (1 - load) ** 3)


def solve_preemptive_repeat(stage: StationModel) -> MG1Result:
    stacks = stage.discipline == "lcfs"
    streams, above = ({}, _HigherLevels()) if stacks else _top_level(stage)
    for members in stage.levels[0 if stacks else 1 :]:
        if above is None:
            streams |= starved_streams(stage, [members])
            continue
        level = _RepeatLevel(stage, members, above)
        keeps_up = not saturates(level.load, 1)
        streams |= level.streams() if keeps_up else level.overloaded()
        above = level.with_above() if keeps_up else None
    return streams, UnboundedOccupancy() if above is None else BusyOrIdle(above.busy)
