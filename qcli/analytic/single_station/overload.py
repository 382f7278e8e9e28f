"""What gets through a station that has more work than it can do."""

import math

import numpy as np

from qcli.analytic.single_station.station_model import ROUNDING, StationModel, saturates
from qcli.analytic.single_station.streams import OverloadedStream
from qcli.analytic.station import Stream
from qcli.numerics.roots import find_root


def stable_levels(stage: StationModel) -> tuple[int, float]:
    """How many levels keep up, from the top, and the servers' worth of time that they leave."""
    load = 0.0
    for count, members in enumerate(stage.levels):
        own = stage.load(members)
        if saturates(load + own, stage.servers):
            return count, stage.servers - load
        load += own
    return len(stage.levels), stage.servers - load


def starved_streams(stage: StationModel, levels: list[list[int]]) -> dict[int, Stream]:
    return {
        index: OverloadedStream(stage.rates[index], stage.laws[index].mean, finished=0.0, busy=0.0)
        for members in levels
        for index in members
    }


def overloaded_streams(
    stage: StationModel, level: int, spare: float, higher_busy: float | None = None
) -> dict[int, Stream]:
    """The streams of the first level that cannot keep up, and of those below it.

    `higher_busy` is the chance that higher levels hold every server, if it is known.
    """
    members = stage.levels[level]
    delayed = (higher_busy if level else 0.0) if stage.serves_newcomers else 1.0
    streams = starved_streams(stage, stage.levels[level + 1 :])
    for index, (share, busy) in zip(members, _shares(stage, level, spare), strict=True):
        rate, mean = stage.rates[index], stage.laws[index].mean
        overtaken = stage.discipline in ("lcfs", "sjf")
        streams[index] = OverloadedStream(
            rate,
            mean,
            finished=None if share is None else rate * share,
            busy=spare if len(members) == 1 else busy,
            delayed=delayed,
            stranded=1 - (1.0 if share is None else share) if overtaken else 1.0,
        )
    return streams


def _shares(
    stage: StationModel, level: int, spare: float
) -> list[tuple[float | None, float | None]]:
    """For each class, the share of its tasks that finish, and the servers that it keeps busy."""
    members = stage.levels[level]
    load = stage.load(members)
    if load == math.inf:
        return [(None, None)] * len(members)
    if load <= spare + stage.servers * ROUNDING or _is_blind(stage, members):
        share = min(spare / load, 1.0)
        return [(share, share * stage.load([index])) for index in members]
    lone_stack = stage.discipline == "lcfs" and stage.servers == 1 and level == 0
    if stage.discipline == "ps" or (lone_stack and stage.is_poisson):
        return list(_short_ones_finish(stage, members, spare))
    return [(None, None)] * len(members)


def _is_blind(stage: StationModel, members: list[int]) -> bool:
    """Whether a task's chance to finish is the same for every class and length of service."""
    if stage.discipline in ("fcfs", "random"):
        return True
    if stage.discipline == "sjf" or not (stage.is_poisson or len(members) == 1):
        return False
    return not stage.serves_newcomers or stage.exponential_mean(members) is not None


def _short_ones_finish(
    stage: StationModel, members: list[int], spare: float
) -> list[tuple[float, float]]:
    """Under processor sharing, the service that the tasks of the past have had is exponential
    (Jean-Marie and Robert 1994). So is the service that a task gets before it is buried for good
    under preemptive last come first served. Its rate is the one that uses up the servers."""
    from qcli.analytic.distributions.transforms import one_minus_lst

    def unfinished(decay: float) -> list[float]:
        at = np.array([decay], dtype=complex)
        return [float(one_minus_lst(stage.laws[index], at)[0].real) for index in members]

    rates = np.array([stage.rates[index] for index in members])
    most = rates.sum() / spare
    log_decay = find_root(
        lambda log: rates @ unfinished(most * math.exp(log)) / (most * math.exp(log)) - spare,
        -200.0,
        1.0,
        rtol=1e-14,
    )
    decay = most * math.exp(log_decay)
    pairs = zip(rates.tolist(), unfinished(decay), strict=True)
    return [(1 - left, rate * left / decay) for rate, left in pairs]
