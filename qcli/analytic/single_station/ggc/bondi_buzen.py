"""M/G/c with priorities, by the approximation of Bondi and Buzen (1984).

It assumes that priorities change the mean waits on c servers in the same ratio as on one server
that is c times as fast.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from qcli.analytic.single_station.ggc.formulas import TwoMomentQueue, kimura
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.analytic.single_station.overload import stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.errors import NotApplicableError
from qcli.numerics.erlang import erlang_c


class _FastServerTraffic(NamedTuple):
    """The traffic of some classes at the single fast server."""

    rate: float = 0.0
    load: float = 0.0
    residual: float = 0.0  # the mean residual service time that an arrival finds

    def plus(self, other: "_FastServerTraffic") -> "_FastServerTraffic":
        return _FastServerTraffic(*(a + b for a, b in zip(self, other, strict=True)))

    def scaling(self, servers: int) -> float:
        """Return the FCFS mean wait on `servers` servers divided by that on the fast server."""
        if self.load >= 1 - 1e-6:
            return 1.0
        mean = self.load / self.rate
        scv = max(2 * self.residual / (self.load * mean) - 1, 0.0)
        several = kimura(TwoMomentQueue(servers, self.load, mean * servers, 1.0, scv))
        return several * (1 - self.load) / self.residual


class _MeanWaits(FCFSWaits):
    def __init__(self, mean: float, probability: float) -> None:
        self.mean, self.probability = mean, probability


def bondi_buzen_waits(station: StationModel) -> list[FCFSWaits]:
    """Return the waits of each class. An overloaded level contributes only what is served."""
    servers, (stable, spare) = int(station.servers), stable_levels(station)
    traffic = [_FastServerTraffic()] * len(station.services)
    for level, members in enumerate(station.levels[: stable + 1]):
        share = 1.0 if level < stable else spare / station.load(members)
        for index in members:
            rate, service = share * station.rates[index], station.services[index]
            if math.isinf(service.variance) or not rate * service.mean:
                raise NotApplicableError("a service time is 0, or its variance is infinite")
            residual = rate * service.moment(2) / (2 * servers**2)
            traffic[index] = _FastServerTraffic(rate, rate * service.mean / servers, residual)
    method = _preemptive if station.preemption == "resume" else _non_preemptive
    found = dict(method(traffic, station.levels[:stable], servers))
    return [found.get(index) or _MeanWaits(math.inf, 1.0) for index in range(len(traffic))]


def _cumulative_traffic(
    traffic: list[_FastServerTraffic], levels: list[list[int]]
) -> Iterator[tuple[list[int], _FastServerTraffic, _FastServerTraffic]]:
    """Yield each level's classes, the traffic above it, and that traffic plus its own."""
    cumulative = _FastServerTraffic()
    for members in levels:
        above = cumulative
        for index in members:
            cumulative = cumulative.plus(traffic[index])
        yield members, above, cumulative


def _non_preemptive(
    traffic: list[_FastServerTraffic], levels: list[list[int]], servers: int
) -> Iterator[tuple[int, FCFSWaits]]:
    """Yield each class's waits by Cobham's formula, scaled to several servers."""
    total = _FastServerTraffic(*map(math.fsum, zip(*traffic, strict=True)))
    scaled_residual = total.residual * total.scaling(servers)
    for members, above, cumulative in _cumulative_traffic(traffic, levels):
        mean = scaled_residual / ((1 - above.load) * (1 - cumulative.load))
        waits = _MeanWaits(mean, erlang_c(servers, servers * total.load))
        yield from ((index, waits) for index in members)


def _preemptive(
    traffic: list[_FastServerTraffic], levels: list[list[int]], servers: int
) -> Iterator[tuple[int, FCFSWaits]]:
    """Yield each class's waits, scaling the joint queue of each level and those above it."""
    on_one = on_several = 0.0
    for members, above, cumulative in _cumulative_traffic(traffic, levels):
        to_start = cumulative.residual / (1 - cumulative.load)
        alone = {
            index: (to_start + above.load * traffic[index].load / traffic[index].rate)
            / (1 - above.load)
            for index in members
        }
        own = math.fsum(traffic[index].rate * wait for index, wait in alone.items())
        scaling, on_one = cumulative.scaling(servers), on_one + own
        # The difference of two approximations can be too small; the scaling is a lower bound.
        factor = max((scaling * on_one - on_several) / own, scaling)
        on_several += factor * own
        probability = erlang_c(servers, servers * cumulative.load)
        yield from (
            (index, _MeanWaits(factor * wait, probability)) for index, wait in alone.items()
        )
