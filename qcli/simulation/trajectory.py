"""Measures as functions of time, estimated from many independent runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qcli.errors import InputError, NoAnswerError, Problem
from qcli.measures.query import Answer, Query, Timeline
from qcli.measures.result import Run
from qcli.model.core import Model
from qcli.model.profile import Profile
from qcli.simulation.budget import TimeBudget
from qcli.simulation.lowering.plan import UnstableParts
from qcli.simulation.lowering.slots import TimeSlots, steps
from qcli.simulation.settings import Settings
from qcli.simulation.study import Study, not_simulated


class Trajectory(NamedTuple):
    """The simulated curves, with the run's totals and warnings."""

    curves: dict[Query, list[Answer]]  # an answer for each of the timeline's times
    run: Run
    warnings: tuple[str, ...]


def trajectory(
    model: Model, queries: Sequence[Query], timeline: Timeline, settings: Settings
) -> Trajectory:
    """Estimate each query at the timeline's times. The precision is relative to a curve's peak."""
    known, windows = not_simulated(model, queries), steps(timeline.times)
    asked = [query for query in dict.fromkeys(queries) if query not in known]
    points = {query: [query._replace(window=window) for window in windows] for query in asked}
    origin = 0.0
    if timeline.start == "steady":
        budget = TimeBudget(settings)
        origin = _warmup_time(model, budget.share(2))
        settings = budget.share()
    time_slots = TimeSlots(
        tuple(timeline.times), horizon=timeline.until, origin=origin, snapshots=True
    )
    listed = [point for curve in points.values() for point in curve]
    study = Study(replace(model, horizon=timeline.until), listed, settings)
    if isinstance(timeline.start, int):
        study.backlog = _backlog(model, timeline.start)
    found = study.run(time_slots)
    curves = {query: [found.answers[point] for point in curve] for query, curve in points.items()}
    curves.update({query: [answer] * len(windows) for query, answer in known.items()})
    return Trajectory({query: curves[query] for query in queries}, found.run, found.warnings)


def _warmup_time(model: Model, settings: Settings) -> float:
    """Return the warm-up time for `--start steady`. Aperiodic profiles keep their first value."""

    def held(profile: Profile | None) -> Profile | None:
        return profile if not profile or profile.period else Profile((0.0,), profile.values[:1])

    periods = [profile.period for profile in model.profiles if profile.period]
    period = model.period or max(periods, default=None)
    classes = tuple(replace(c, arrival_profile=held(c.arrival_profile)) for c in model.classes)
    stations = tuple(
        replace(s, shifts=held(s.shifts), speed_profile=held(s.speed_profile))
        for s in model.stations
    )
    before = replace(model, classes=classes, stations=stations, period=period, horizon=None)
    plain = replace(settings, tasks=None, replications=None, warmup=None, variance_reduction=False)
    if plain.time_limit == math.inf:  # a count of tasks limited the run, and does not apply here
        plain = replace(plain, time_limit=None)
    study = Study(before, [], plain)
    found = study.run(TimeSlots(period=period), lambda _, __: True)
    if found.run.stopped_by == "interrupt":
        raise KeyboardInterrupt
    if study.overload != UnstableParts():
        raise NoAnswerError(
            "there is no steady state to start from: the model is overloaded. Use --start empty."
        )
    if not found.is_warmed_up:
        raise NoAnswerError(
            "the model did not reach steady state within the time limit. Raise --time-limit, or"
            " use --start empty."
        )
    warm = study.length / 4  # as much as a steady-state run discards
    return math.ceil(warm / period - 1e-9) * period if period else warm


def _backlog(model: Model, count: int) -> dict[int, int]:
    """Divide a backlog among the classes by arrival rate, by the largest remainder method."""
    weights = [tasks.arrival_rate for tasks in model.classes]
    if not any(weights):
        weights = [float(tasks.population or 1) for tasks in model.classes]
    quotas = [count * weight / sum(weights) for weight in weights]
    shares = dict(enumerate(map(int, quotas)))
    for k in sorted(shares, key=lambda k: shares[k] - quotas[k])[: count - sum(shares.values())]:
        shares[k] += 1
    if any(shares[k] > (tasks.population or count) for k, tasks in enumerate(model.classes)):
        raise InputError(Problem("the backlog is larger than the population", "--start"))
    return shares
