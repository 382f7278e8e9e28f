"""M/G/c with priorities, by Bondi and Buzen's (1984) scaling: priorities change the waits on
several servers in the same ratio as on one server that is as fast as all of them together."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from qcli.analytic.single_station.ggc.formulas import TwoMomentQueue, kimura
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.analytic.single_station.ggc.two_moment import mmc_wait_probability
from qcli.analytic.single_station.overload import stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.errors import NotApplicableError


class _FastServerTraffic(NamedTuple):
    """At the one fast server."""

    rate: float = 0.0
    load: float = 0.0
    residual: float = 0.0  # the mean work left of the service that an arrival finds

    def plus(self, other: "_FastServerTraffic") -> "_FastServerTraffic":
        return _FastServerTraffic(*(a + b for a, b in zip(self, other, strict=True)))

    def scaling(self, servers: int) -> float:
        """The wait on `servers` over that on one, first come first served."""
        if self.load >= 1 - 1e-6:
            return 1.0
        mean = self.load / self.rate
        scv = max(2 * self.residual / (self.load * mean) - 1, 0.0)
        several = kimura(TwoMomentQueue(servers, self.load, mean * servers, 1.0, scv))
        return several * (1 - self.load) / self.residual


class _MeanWaits(FCFSWaits):
    def __init__(self, mean: float, probability: float) -> None:
        self.mean, self.probability = mean, probability


def bondi_buzen_waits(stage: StationModel) -> list[FCFSWaits]:
    """Under overload, the first priority that cannot keep up brings just what is served of it."""
    servers, (stable, spare) = int(stage.servers), stable_levels(stage)
    traffic = [_FastServerTraffic()] * len(stage.laws)
    for level, members in enumerate(stage.levels[: stable + 1]):
        share = 1.0 if level < stable else spare / stage.load(members)
        for index in members:
            rate, law = share * stage.rates[index], stage.laws[index]
            if math.isinf(law.variance) or not rate * law.mean:
                raise NotApplicableError("a service time is 0, or its variance is infinite")
            residual = rate * law.moment(2) / (2 * servers**2)
            traffic[index] = _FastServerTraffic(rate, rate * law.mean / servers, residual)
    method = _preemptive if stage.preemption == "resume" else _non_preemptive
    found = dict(method(traffic, stage.levels[:stable], servers))
    return [found.get(index) or _MeanWaits(math.inf, 1.0) for index in range(len(traffic))]


def _levels(
    traffic: list[_FastServerTraffic], steady: list[list[int]]
) -> Iterator[tuple[list[int], _FastServerTraffic, _FastServerTraffic]]:
    """The classes of each priority, the traffic above it, and that with its own."""
    so_far = _FastServerTraffic()
    for indexes in steady:
        above = so_far
        for index in indexes:
            so_far = so_far.plus(traffic[index])
        yield indexes, above, so_far


def _non_preemptive(
    traffic: list[_FastServerTraffic], steady: list[list[int]], servers: int
) -> Iterator[tuple[int, FCFSWaits]]:
    total = _FastServerTraffic(*map(math.fsum, zip(*traffic, strict=True)))
    first_free = total.residual * total.scaling(servers)
    for indexes, above, so_far in _levels(traffic, steady):
        mean = first_free / ((1 - above.load) * (1 - so_far.load))
        waits = _MeanWaits(mean, mmc_wait_probability(servers, total.load))
        yield from ((index, waits) for index in indexes)


def _preemptive(
    traffic: list[_FastServerTraffic], steady: list[list[int]], servers: int
) -> Iterator[tuple[int, FCFSWaits]]:
    """The scaling is applied to the queue of each priority and those above it together."""
    on_one = on_several = 0.0
    for indexes, above, so_far in _levels(traffic, steady):
        to_start = so_far.residual / (1 - so_far.load)
        alone = {
            index: (to_start + above.load * traffic[index].load / traffic[index].rate)
            / (1 - above.load)
            for index in indexes
        }
        own = math.fsum(traffic[index].rate * wait for index, wait in alone.items())
        scaling, on_one = so_far.scaling(servers), on_one + own
        # The difference of two approximations can be too small; a lower rank gains no more.
        factor = max((scaling * on_one - on_several) / own, scaling)
        on_several += factor * own
        chance = mmc_wait_probability(servers, so_far.load)
        yield from ((index, _MeanWaits(factor * wait, chance)) for index, wait in alone.items())
