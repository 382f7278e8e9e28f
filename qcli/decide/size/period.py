"""A day, or any period or horizon, cut into the intervals that are staffed."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from qcli.analytic.selector import solve
from qcli.decide.core.constraints import constraints_of, interval_windows
from qcli.decide.core.exact_constraints import average
from qcli.decide.core.monotonicity import group_by_direction, usual_direction
from qcli.decide.core.stability import offered_loads
from qcli.decide.core.wording import Window, clock_text, duration_text
from qcli.decide.search.branch_and_bound import first_true
from qcli.errors import InputError, Problem
from qcli.model.core import Model, TaskClass
from qcli.model.distributions import Exponential

MOST_INTERVALS = 2_000
_NEXT_TO_NONE = 1e-12


class StaffingPeriod:
    """Its intervals are `interval` long, or else the shortest `per`, or the profiles' steps."""

    def __init__(self, models: Sequence[Model], interval: float | None) -> None:
        first = models[0]
        self.units, self.period = first.units, first.period
        self.span = first.period or first.horizon or 0.0
        if any(model.profiles and model.period != self.period for model in models):
            raise InputError("the scenarios have different periods. Pick one with --scenario")
        pers = (standard.per for model in models for standard in model.standards if standard.per)
        each = interval or min(pers, default=None)
        if each and self.span / each > MOST_INTERVALS:
            message = f"that makes more than {MOST_INTERVALS:,} intervals. Give a longer one"
            raise InputError(Problem(message, "--interval"))
        self.intervals = interval_windows(replace(first, horizon=self.span), each) or self._steps(
            models
        )
        self.starts = [start for start, _ in self.intervals]
        self.step = min(end - start for start, end in self.intervals)

    def _steps(self, models: Sequence[Model]) -> list[Window]:
        profiles = (profile for model in models for profile in model.profiles)
        starts = {float(f"{at:.12g}") for profile in profiles for at in profile.changes(self.span)}
        if len(starts) > MOST_INTERVALS:
            raise InputError(f"the profiles have over {MOST_INTERVALS:,} steps. Give --interval")
        return list(pairwise(sorted({0.0, *starts, self.span})))

    def overlapping(self, window: Window | None) -> list[int]:
        """The intervals that a window of `per` touches; all of them for the day as a whole."""
        count = len(self.intervals)
        if window is None or window[1] - window[0] >= self.span:
            return list(range(count))
        slop = 1e-6 * min(self.step, window[1] - window[0])
        first = bisect_right(self.starts, (window[0] + slop) % self.span) - 1
        last = bisect_left(self.starts, (window[1] - slop) % self.span) - 1
        return [index % count for index in range(first, last + 1 + count * (last < first))]

    def profile(self, staff: Sequence[int]) -> dict[str, Any]:
        """As a model file has it."""
        steps = {
            clock_text(start, self.units, self.step): count
            for index, (start, count) in enumerate(zip(self.starts, staff, strict=True))
            if index == 0 or count != staff[index - 1]
        }
        period = {"period": duration_text(self.period, self.units)} if self.period else {}
        return {"profile": steps, **period}


def stationary_staffing(model: Model, stations: Sequence[int], window: Window) -> list[int]:
    """The staff that the interval would need if it lasted for ever; 0 where no work arrives.

    It only starts the search, so an approximation will do.
    """
    steady = _frozen(model, window)
    work = [offered_loads(steady)[index] for index in stations]

    # A little below the offered load, then above it by ever more of its square root.
    def staff(rung: int) -> list[int]:
        spare = (rung - 8) / max(4.0, math.sqrt(max(work)))
        return [max(math.ceil(load + spare * math.sqrt(load)), 1) for load in work]

    def enough(rung: int) -> bool:
        counts = dict(zip(stations, staff(rung), strict=True))
        staffed = tuple(
            replace(each, servers=min(counts.get(index, each.servers), each.capacity or math.inf))
            for index, each in enumerate(steady.stations)
        )
        answers = solve(replace(steady, stations=staffed), [bound.query for bound in wanted])
        values = [(bound, answers[bound.query].value) for bound in wanted]
        if any(value is None for _, value in values):
            return rung >= top // 3
        return all(bound.slack(value) >= 0 for bound, value in values if value is not None)

    if max(work) < 1e3 * _NEXT_TO_NONE * _longest_service(steady):
        return [0] * len(stations)
    wanted = group_by_direction(
        constraints_of(steady), lambda b: usual_direction(b.query, "servers")
    ).more
    top = 8 + 4 * math.ceil(max(4.0, math.sqrt(max(work))))
    return staff(first_true(enough, 0, top))


def _longest_service(model: Model) -> float:
    return max(offered_loads(model, [1.0] * len(model.classes)))


def _frozen(model: Model, window: Window) -> Model:
    stations = tuple(
        replace(
            station,
            shifts=None,
            at_shift_end="finish",
            speed_profile=None,
            speed=station.speed
            * ((station.speed_profile and average(station.speed_profile, window)) or 1.0),
        )
        for station in model.stations
    )
    classes = tuple(_steady(tasks, window) for tasks in model.classes)
    return replace(model, stations=stations, classes=classes, period=None, horizon=None)


def _steady(tasks: TaskClass, window: Window) -> TaskClass:
    if not tasks.arrival_profile:
        return tasks
    rate = average(tasks.arrival_profile, window) or _NEXT_TO_NONE
    return replace(tasks, arrival_profile=None, arrivals=Exponential(1 / rate))
