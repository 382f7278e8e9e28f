"""The period or horizon cut into staffing intervals, and a first estimate of each one's staff."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from qcli.analytic.selector import solve
from qcli.decide.core.constraints import constraints_of, interval_windows
from qcli.decide.core.monotonicity import group_by_direction, usual_direction
from qcli.decide.core.stability import offered_loads
from qcli.decide.core.wording import Window, clock_text, duration_text
from qcli.errors import InputError, Problem
from qcli.model.core import Model, Station, TaskClass
from qcli.model.distributions import Exponential
from qcli.numerics.bisection import first_true

MAX_INTERVALS = 2_000
_NEGLIGIBLE_RATE = 1e-12


class StaffingPeriod:
    """The intervals in which the staff is constant.

    Their length is `interval` if given, or else the shortest `per`. With neither, they are the
    steps of the profiles.
    """

    def __init__(self, models: Sequence[Model], interval: float | None) -> None:
        first = models[0]
        self.units, self.period = first.units, first.period
        self.span = first.period or first.horizon or 0.0
        if any(model.profiles and model.period != self.period for model in models):
            raise InputError("the scenarios have different periods. Pick one with --scenario")
        per_lengths = (
            standard.per for model in models for standard in model.standards if standard.per
        )
        length = interval or min(per_lengths, default=None)
        if length and self.span / length > MAX_INTERVALS:
            message = f"that makes more than {MAX_INTERVALS:,} intervals. Give a longer one"
            raise InputError(Problem(message, "--interval"))
        windows = interval_windows(replace(first, horizon=self.span), length)
        self.intervals = windows or self._profile_steps(models)
        self.starts = [start for start, _ in self.intervals]
        self.step = min(end - start for start, end in self.intervals)

    def _profile_steps(self, models: Sequence[Model]) -> list[Window]:
        profiles = (profile for model in models for profile in model.profiles)
        starts = {float(f"{at:.12g}") for profile in profiles for at in profile.changes(self.span)}
        if len(starts) > MAX_INTERVALS:
            raise InputError(f"the profiles have over {MAX_INTERVALS:,} steps. Give --interval")
        return list(pairwise(sorted({0.0, *starts, self.span})))

    def overlapping(self, window: Window | None) -> list[int]:
        """The indices of the intervals that a window overlaps, or of all if there is no window."""
        count = len(self.intervals)
        if window is None or window[1] - window[0] >= self.span:
            return list(range(count))
        tolerance = 1e-6 * min(self.step, window[1] - window[0])
        first = bisect_right(self.starts, (window[0] + tolerance) % self.span) - 1
        last = bisect_left(self.starts, (window[1] - tolerance) % self.span) - 1
        if last < first:  # the window wraps around the end of the period
            last += count
        return [index % count for index in range(first, last + 1)]

    def profile(self, staff: Sequence[int]) -> dict[str, Any]:
        """The staff as a profile, in the form that a model file uses."""
        steps = {
            clock_text(start, self.units, self.step): count
            for index, (start, count) in enumerate(zip(self.starts, staff, strict=True))
            if index == 0 or count != staff[index - 1]
        }
        period = {"period": duration_text(self.period, self.units)} if self.period else {}
        return {"profile": steps, **period}


def stationary_staffing(model: Model, stations: Sequence[int], window: Window) -> list[int]:
    """The servers that each station would need in steady state at the interval's mean rates.

    This is the stationary independent period-by-period (SIPP) estimate. It only starts the search,
    so approximate results are acceptable. It is 0 where no work arrives.
    """
    stationary = _stationary_model(model, window)
    work = [offered_loads(stationary)[index] for index in stations]

    # Square-root staffing, a + beta * sqrt(a), from a little below the offered load a upwards.
    def staff(level: int) -> list[int]:
        beta = (level - 8) / max(4.0, math.sqrt(max(work)))
        return [max(math.ceil(load + beta * math.sqrt(load)), 1) for load in work]

    def enough(level: int) -> bool:
        counts = dict(zip(stations, staff(level), strict=True))
        staffed = tuple(
            replace(each, servers=min(counts.get(index, each.servers), each.capacity or math.inf))
            for index, each in enumerate(stationary.stations)
        )
        answers = solve(
            replace(stationary, stations=staffed), [constraint.query for constraint in constraints]
        )
        values = [(constraint, answers[constraint.query].value) for constraint in constraints]
        if any(value is None for _, value in values):
            return level >= max_level // 3
        return all(
            constraint.slack(value) >= 0 for constraint, value in values if value is not None
        )

    if max(work) < 1e3 * _NEGLIGIBLE_RATE * _longest_service(stationary):
        return [0] * len(stations)
    constraints = group_by_direction(
        constraints_of(stationary), lambda c: usual_direction(c.query, "servers")
    ).more
    max_level = 8 + 4 * math.ceil(max(4.0, math.sqrt(max(work))))
    return staff(first_true(enough, 0, max_level))


def _longest_service(model: Model) -> float:
    return max(offered_loads(model, [1.0] * len(model.classes)))


def _stationary_model(model: Model, window: Window) -> Model:
    """The model with each profile replaced by its average over the window."""
    stations = tuple(
        replace(
            station,
            shifts=None,
            at_shift_end="finish",
            speed_profile=None,
            speed=station.speed * _mean_speed_factor(station, window),
        )
        for station in model.stations
    )
    classes = tuple(_stationary_class(tasks, window) for tasks in model.classes)
    return replace(model, stations=stations, classes=classes, period=None, horizon=None)


def _stationary_class(tasks: TaskClass, window: Window) -> TaskClass:
    if not tasks.arrival_profile:
        return tasks
    rate = tasks.arrival_profile.average(*window) or _NEGLIGIBLE_RATE
    return replace(tasks, arrival_profile=None, arrivals=Exponential(1 / rate))


def _mean_speed_factor(station: Station, window: Window) -> float:
    if not station.speed_profile:
        return 1.0
    return station.speed_profile.average(*window) or 1.0  # a stationary speed cannot be 0
