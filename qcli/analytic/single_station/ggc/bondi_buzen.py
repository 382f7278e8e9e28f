"""M/G/c with priorities, by the approximation of Bondi and Buzen (1984).

It assumes that priorities change the mean waits on c servers in the same ratio as on one server
that is c times as fast.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from qcli.analytic.single_station.delay_cycle.analysis import level_delay_cycles
from qcli.analytic.single_station.delay_cycle.streams import PreemptiveResumeStream
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.ggc.formulas import TwoMomentQueue, kimura
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.analytic.single_station.overload import stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.errors import NotApplicableError
from qcli.numerics.erlang import erlang_c


class _MeanWaits(FCFSWaits):
    def __init__(self, mean: float, probability: float) -> None:
        self.mean, self.probability = mean, probability


def bondi_buzen_waits(station: StationModel) -> list[FCFSWaits]:
    """Return the waits of each class. An overloaded level contributes only what is served."""
    stable, _ = stable_levels(station)
    for index in chain.from_iterable(station.levels[: stable + 1]):
        if math.isinf(station.services[index].variance) or not station.load([index]):
            raise NotApplicableError("a service time is 0, or its variance is infinite")
    services = [service.scaled(1 / station.servers) for service in station.services]
    fast = replace(station, servers=1, services=services)
    method = _preemptive if station.preemption == "resume" else _non_preemptive
    found = dict(method(fast, int(station.servers))) if stable else {}
    return [found.get(index) or _MeanWaits(math.inf, 1.0) for index in range(len(services))]


def _scaling(traffic: PoissonTraffic, servers: int) -> float:
    """Return the FCFS mean wait on `servers` servers divided by that on the fast server."""
    if traffic.load >= 1 - 1e-6:
        return 1.0
    mean = traffic.load / traffic.rate
    scv = max(traffic.second / (traffic.load * mean) - 1, 0.0)
    several = kimura(TwoMomentQueue(servers, traffic.load, mean * servers, 1.0, scv))
    return several * 2 * (1 - traffic.load) / traffic.second


def _non_preemptive(fast: StationModel, servers: int) -> Iterator[tuple[int, FCFSWaits]]:
    """Yield each class's waits by Cobham's formula, scaled to several servers."""
    cycles = list(level_delay_cycles(fast))
    total = cycles[0].own + cycles[0].lower
    scaling, probability = _scaling(total, servers), erlang_c(servers, servers * total.load)
    for members, cycle in zip(fast.levels, cycles, strict=False):
        for index in members:
            yield index, _MeanWaits(scaling * cycle.moments[0], probability)


def _preemptive(fast: StationModel, servers: int) -> Iterator[tuple[int, FCFSWaits]]:
    """Yield each class's waits, scaling the joint queue of each level and those above it."""
    on_one = on_several = 0.0
    rates, services = fast.rates, fast.services
    for members, cycle in zip(fast.levels, level_delay_cycles(fast), strict=False):
        cumulative = cycle.higher + cycle.own
        alone = {
            index: PreemptiveResumeStream(rates[index], services[index], cycle).mean_wait()
            for index in members
        }
        own = math.fsum(rates[index] * wait for index, wait in alone.items())
        scaling, on_one = _scaling(cumulative, servers), on_one + own
        # The difference of two approximations can be too small; the scaling is a lower bound.
        factor = max((scaling * on_one - on_several) / own, scaling)
        on_several += factor * own
        probability = erlang_c(servers, servers * cumulative.load)
        for index, wait in alone.items():
            yield index, _MeanWaits(factor * wait, probability)
