"""M/M/c with non-preemptive priorities or LCFS, reduced to a single server (Davis 1966).

While all c servers are busy, they act as one server that is c times as fast. A wait is therefore
that of the fast M/M/1 queue, rescaled to the Erlang C probability of waiting.
"""

from collections.abc import Sequence
from dataclasses import replace

from qcli.analytic.single_station.delay_cycle.analysis import level_delay_cycles
from qcli.analytic.single_station.delay_cycle.streams import NonPreemptedStream
from qcli.analytic.single_station.mmc.erlang import MMcNumber
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.single_station.streams import MeansOnlyStream
from qcli.analytic.station import Occupancy, Stream
from qcli.model.distributions import Exponential


def non_preemptive_streams(station: StationModel, scale: float) -> dict[int, Stream]:
    """Return the streams of the stable levels, by class index.

    `scale` is the probability of waiting divided by that at the single fast server.
    """
    fast = Exponential(station.services[0].mean / station.servers)
    pooled = replace(station, servers=1, services=[fast] * len(station.services))
    streams: dict[int, Stream] = {}
    for members, unscaled in zip(station.levels, level_delay_cycles(pooled), strict=False):
        cycle = replace(unscaled, scale=scale, lcfs=station.discipline == "lcfs")
        for index in members:
            rate, service = station.rates[index], station.services[index]
            if station.discipline == "random":
                wait = cycle.moments[0]
                streams[index] = MeansOnlyStream(rate, service.mean, wait, cycle.delay_probability)
            else:
                streams[index] = NonPreemptedStream(rate, service, cycle)
    return streams


def lcfs_streams(
    station: StationModel, total: MMcNumber, numbers: Sequence[Occupancy]
) -> list[Stream]:
    """Return the streams of a single LCFS level, given each class's number in system."""
    streams = non_preemptive_streams(station, total.delay_probability * total.servers / total.load)
    for stream, number in zip(streams.values(), numbers, strict=True):
        assert isinstance(stream, MeansOnlyStream)
        stream.number = number
    return list(streams.values())
