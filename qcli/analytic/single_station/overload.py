"""The throughput of each class at a station whose offered load exceeds its servers."""

import math

import numpy as np

from qcli.analytic.single_station.station_model import ROUNDING, StationModel, saturates
from qcli.analytic.single_station.streams import OverloadedStream
from qcli.analytic.station import Stream
from qcli.numerics.roots import find_root


def stable_levels(station: StationModel) -> tuple[int, float]:
    """Return the number of stable priority levels and the server capacity that they leave spare."""
    load = 0.0
    for count, members in enumerate(station.levels):
        own = station.load(members)
        if saturates(load + own, station.servers):
            return count, station.servers - load
        load += own
    return len(station.levels), station.servers - load


def starved_streams(station: StationModel, levels: list[list[int]]) -> dict[int, Stream]:
    """Return the streams, by class index, of levels that get no service at all."""
    return {
        index: OverloadedStream(
            station.rates[index], station.services[index].mean, finished=0.0, busy=0.0
        )
        for members in levels
        for index in members
    }


def overloaded_streams(
    station: StationModel, level: int, spare: float, higher_busy: float | None = None
) -> dict[int, Stream]:
    """Return the streams, by class index, of the first unstable level and of those below it.

    `spare` is the capacity left by the higher levels, and `higher_busy` is the probability that
    they occupy every server, if it is known.
    """
    members = station.levels[level]
    delay_probability = (higher_busy if level else 0.0) if station.starts_on_arrival else 1.0
    streams = starved_streams(station, station.levels[level + 1 :])
    for index, (share, busy) in zip(
        members, _completion_shares(station, level, spare), strict=True
    ):
        rate, mean = station.rates[index], station.services[index].mean
        can_be_overtaken = station.discipline in ("lcfs", "sjf")
        streams[index] = OverloadedStream(
            rate,
            mean,
            finished=None if share is None else rate * share,
            busy=spare if len(members) == 1 else busy,
            delay_probability=delay_probability,
            stranded=1 - (1.0 if share is None else share) if can_be_overtaken else 1.0,
        )
    return streams


def _completion_shares(
    station: StationModel, level: int, spare: float
) -> list[tuple[float | None, float | None]]:
    """Return, for each class, the fraction of its tasks that finish and its mean busy servers."""
    members = station.levels[level]
    load = station.load(members)
    if load == math.inf:
        return [(None, None)] * len(members)
    if load <= spare + station.servers * ROUNDING or _ignores_service_time(station, members):
        share = min(spare / load, 1.0)
        return [(share, share * station.load([index])) for index in members]
    single_server_lcfs = station.discipline == "lcfs" and station.servers == 1 and level == 0
    if station.discipline == "ps" or (single_server_lcfs and station.is_poisson):
        return list(_length_dependent_shares(station, members, spare))
    return [(None, None)] * len(members)


def _ignores_service_time(station: StationModel, members: list[int]) -> bool:
    """Whether the probability of finishing is independent of a task's class and service time."""
    if station.discipline in ("fcfs", "random"):
        return True
    if station.discipline == "sjf" or not (station.is_poisson or len(members) == 1):
        return False
    return not station.starts_on_arrival or station.exponential_mean(members) is not None


def _length_dependent_shares(
    station: StationModel, members: list[int], spare: float
) -> list[tuple[float, float]]:
    """Return `_completion_shares` under processor sharing or preemptive LCFS.

    Under overloaded processor sharing, a task finishes if its service time is less than an
    exponential amount of service (Jean-Marie and Robert 1994). The same holds under preemptive
    LCFS. The exponential's rate, `decay`, is the one at which all the spare capacity is used.
    """
    from qcli.analytic.distributions.transforms import one_minus_lst

    def unfinished(decay: float) -> list[float]:
        at = np.array([decay], dtype=complex)
        return [float(one_minus_lst(station.services[index], at)[0].real) for index in members]

    rates = np.array([station.rates[index] for index in members])
    max_decay = rates.sum() / spare
    log_decay = find_root(
        lambda log: (
            rates @ unfinished(max_decay * math.exp(log)) / (max_decay * math.exp(log)) - spare
        ),
        -200.0,
        1.0,
        rtol=1e-14,
    )
    decay = max_decay * math.exp(log_decay)
    pairs = zip(rates.tolist(), unfinished(decay), strict=True)
    return [(1 - left, rate * left / decay) for rate, left in pairs]
