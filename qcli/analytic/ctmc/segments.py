"""Divides time into segments within which every profile, and so the generator, is constant."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from qcli.analytic.ctmc.budget import TooLargeError
from qcli.model.core import Model
from qcli.model.profile import Profile

MAX_SEGMENTS = 50_000
INFINITE_COUNT = 2**30  # stands for infinitely many servers or tasks
_SAME_INSTANT = 1e-12  # relative tolerance, so that 0.1 * 3 and 0.3 are one instant


class Regime(NamedTuple):
    """The values of all profiles at one time. A speed or arrival rate with no profile is 1."""

    staff: tuple[int, ...]
    speeds: tuple[float, ...]
    rates: tuple[float, ...]

    @property
    def factors(self) -> tuple[float, ...]:
        """The multiplier of each channel.

        A channel is a set of transitions whose rates follow the same profile: channel 0 follows
        none, then come each class's arrivals, then each station's services.
        """
        return (1.0, *self.rates, *self.speeds)


class TimeSegment(NamedTuple):
    """An interval of time with a constant regime."""

    start: float
    end: float
    regime: Regime

    @property
    def length(self) -> float:
        return self.end - self.start


def regime_at(model: Model, time: float) -> Regime:
    """The regime that holds just after `time`."""
    time *= 1 + 4 * _SAME_INSTANT
    return Regime(
        tuple(
            round(s.shifts.at(time) if s.shifts else min(s.servers, INFINITE_COUNT))
            for s in model.stations
        ),
        tuple(s.speed_profile.at(time) if s.speed_profile else 1.0 for s in model.stations),
        tuple(c.arrival_profile.at(time) if c.arrival_profile else 1.0 for c in model.classes),
    )


def split_into_segments(
    model: Model, start: float, end: float, cuts: Iterable[float] = ()
) -> list[TimeSegment]:
    """Split the time from `start` to `end` at every change of a profile and at `cuts`."""
    inner = {cut for cut in cuts if start < cut < end}
    inner.update(time for profile in model.profiles for time in _changes(profile, start, end))
    if len(inner) > MAX_SEGMENTS:
        raise TooLargeError(f"there are more than {MAX_SEGMENTS:,} time segments")
    times = [start]
    for time in sorted(inner):
        if not (same_instant(time, times[-1]) or same_instant(time, end)):
            times.append(time)
    return [TimeSegment(a, b, regime_at(model, (a + b) / 2)) for a, b in pairwise([*times, end])]


def same_instant(a: float, b: float) -> bool:
    """Whether two times are equal up to rounding."""
    return math.isclose(a, b, rel_tol=_SAME_INSTANT)


def index_of_instant(times: list[float], time: float) -> int | None:
    """The index of `time` in the sorted `times`, up to rounding, or None if it is not there."""
    index = bisect_left(times, time * (1 - _SAME_INSTANT))
    return index if index < len(times) and same_instant(times[index], time) else None


def last_change(model: Model) -> float:
    """The time after which the profiles that have no period are constant."""
    return max((p.starts[-1] for p in model.profiles if p.period is None), default=0.0)


def longest_period(model: Model) -> float:
    """The longest period of any profile, or 0 if none is periodic."""
    return max((profile.period or 0.0 for profile in model.profiles), default=0.0)


def staff_changes(model: Model) -> set[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Every change of staffing that occurs, as (servers before, servers after) by station."""
    if not any(station.shifts for station in model.stations):
        return set()
    end = 2 * (last_change(model) + (model.period or longest_period(model))) or 1.0
    staffs = [segment.regime.staff for segment in split_into_segments(model, 0.0, end)]
    return {(before, after) for before, after in pairwise(staffs) if before != after}


def _changes(profile: Profile, start: float, end: float) -> Iterable[float]:
    if profile.period is None:
        return profile.starts[
            bisect_right(profile.starts, start) : bisect_left(profile.starts, end)
        ]
    cycles = range(int(start // profile.period), math.ceil(end / profile.period))
    if (cycles.stop - cycles.start - 2) * len(profile.starts) > MAX_SEGMENTS:
        raise TooLargeError(f"there are more than {MAX_SEGMENTS:,} time segments")
    times: list[float] = []
    for cycle in cycles:
        offset = cycle * profile.period
        first = max(bisect_left(profile.starts, start - offset) - 1, 0)  # one more, for rounding
        steps = profile.starts[first : bisect_right(profile.starts, end - offset) + 1]
        times += (offset + step for step in steps)
    return (time for time in times if start < time < end)
