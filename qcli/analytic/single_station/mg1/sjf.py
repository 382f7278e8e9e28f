"""M/G/1 with the shortest task of a level first: a priority for every length (Phipps 1956)."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import expectation, partial_mean
from qcli.analytic.single_station.delay_cycle.streams import MeansOnlyStream
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.mg1.priority_levels import MG1Result, traffic_of
from qcli.analytic.single_station.overload import stable_levels, starved_streams
from qcli.analytic.single_station.station_model import ROUNDING, StationModel
from qcli.analytic.single_station.streams import BusyOrIdle, OverloadedStream
from qcli.analytic.station import Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Floats
from qcli.numerics.quadrature import Integral
from qcli.numerics.roots import find_root


class _SJFLevel:
    """`spare` is the share of time that the higher levels leave."""

    def __init__(self, own: PoissonTraffic, spare: float, *, keeps_up: bool) -> None:
        self.own, self.spare, self.keeps_up = own, spare, keeps_up
        self._stretches: dict[Distribution, Integral] = {}

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        places, chances = np.array([*sorted(self.own.law.atoms().items()), (math.inf, 0.0)]).T
        return places, chances

    @cached_property
    def _work_up_to(self) -> Callable[[Floats], Floats]:
        return partial_mean(self.own.law)

    @cached_property
    def _kinks(self) -> tuple[float, ...]:
        return self.own.law.kinks()

    def free(self, x: Floats) -> tuple[Floats, Floats]:
        """The share of time left by all that is shorter than x, and by all up to x."""
        places, chances = self._atoms
        nearest = np.searchsorted(places, x)
        tied = np.where(places[nearest] == x, chances[nearest] * x, 0.0)
        after = self.spare - self.own.rate * self._work_up_to(x)
        return after + self.own.rate * tied, after

    def stretch(self, law: Distribution) -> Integral:
        """The mean wait of a class, over the mean work left of the task in service."""
        if law not in self._stretches:
            self._stretches[law] = expectation(
                law, lambda x: 1 / np.prod(self.free(x), axis=0), self._kinks
            )
        return self._stretches[law]

    @cached_property
    def cut(self) -> tuple[float, float]:
        """Under overload: the length from which tasks pile up, and the share served of those that
        are exactly so long."""
        places = np.array(sorted(self._kinks), dtype=float)
        before, after = self.free(places)
        for index in np.flatnonzero((before > ROUNDING) & (after <= ROUNDING)):
            return float(places[index]), min(before[index] / (before[index] - after[index]), 1.0)
        # Tasks of bounded length may fill the server exactly, and the root below is not unique.
        for index in np.flatnonzero(np.abs(before) <= ROUNDING):
            return float(places[index]), 0.0

        def left(log: float) -> float:
            return float(self.free(np.array([self.own.law.mean * math.exp(log)]))[1][0])

        return self.own.law.mean * math.exp(find_root(left, -100.0, 200.0, rtol=1e-15)), 1.0

    def served(self, law: Distribution, order: int) -> float:
        """E[S^order; the task is served]."""
        if self.own.load <= self.spare + ROUNDING:
            return law.moment(order)
        longest, share = self.cut

        def part(x: Floats) -> Floats:
            weight = np.where(x == longest, share, x < longest)
            return np.asarray(weight * np.minimum(x, longest) ** order)

        return expectation(law, part, [longest]).value

    @property
    def is_on_the_brink(self) -> bool:
        return self.keeps_up and self.spare - self.own.load < 1e-7

    def piles_up(self, law: Distribution) -> bool:
        if self.keeps_up:
            return False
        if self.own.load > self.spare + ROUNDING:
            return bool(law.tail(self.cut[0] * (1 - ROUNDING)) > 0)
        if law != self.own.law:
            raise NotApplicableError("at a load of exactly 1, a class of short tasks may keep up")
        return True


class _SJFStream(MeansOnlyStream):
    """`residual` is the mean work left of the task in service, among those that hold it up."""

    def __init__(
        self, rate: float, law: Distribution, level: _SJFLevel, residual: float, delayed: float
    ) -> None:
        super().__init__(rate, law.mean, None, delayed)
        self.law, self.level, self.residual = law, level, residual
        self.interrupted = 0.0

    def mean_wait(self) -> float:
        if self.wait is None and self.residual == math.inf:
            self.wait = math.inf
        if self.wait is None:
            stretch = self.level.stretch(self.law)
            self.wait = self.residual * stretch.value + self.interrupted
            # Near a load of 1, the time left for the longest tasks is a small difference.
            if stretch.error > 1e-7 * stretch.value or self.level.is_on_the_brink:
                self.wait = Approximate(
                    self.wait, "numerical integration did not reach full precision"
                )
        return self.wait


def solve_sjf(stage: StationModel) -> MG1Result:
    stable, _ = stable_levels(stage)
    spare = 1.0
    levels, residuals = [], [0.0]
    for rank, members in enumerate(stage.levels[: stable + 1]):
        own = traffic_of(stage, members)
        levels.append(_SJFLevel(own, spare, keeps_up=rank < stable))
        residuals.append(residuals[-1] + own.rate * levels[-1].served(own.law, 2) / 2)
        spare = max(spare - own.load, 0.0) if rank < stable else 0.0
    streams = starved_streams(stage, stage.levels[stable + 1 :])
    for members, level, residual in zip(stage.levels, levels, residuals[1:], strict=False):
        for index in members:
            if stage.preemption == "none":
                streams[index] = _stream(stage, index, level, residuals[-1], 1 - spare)
            else:
                delayed = min(1 - level.spare + level.own.load, 1.0)
                streams[index] = _stream(stage, index, level, residual, delayed)
    return streams, BusyOrIdle(1 - spare) if stable == len(stage.levels) else UnboundedOccupancy()


def _stream(
    stage: StationModel, index: int, level: _SJFLevel, residual: float, delayed: float
) -> Stream:
    rate, law = stage.rates[index], stage.laws[index]
    if level.piles_up(law):
        share, work = level.served(law, 0), level.served(law, 1)
        return OverloadedStream(
            rate, law.mean, finished=rate * share, busy=rate * work, stranded=1 - share
        )
    stream = _SJFStream(rate, law, level, residual, delayed)
    if stage.preemption != "none":
        stream.interrupted = law.mean * (1 - level.spare) / level.spare
    return stream
