"""Relations that must hold among the figures of one model, whether exact or simulated."""

import math

from qcli.model.features import features_of
from qcli.model.measure_registry import MEASURES
from tests.crosscheck.answers import (
    PERCENTILES,
    RELATIVE_TOLERANCE,
    Interval,
    Key,
    Problem,
    describe,
    interval,
)

_SUMS_OVER_CLASSES = (
    *("mean_number", "mean_queue", "mean_storage", "arrival_rate", "throughput"),
    *("utilization", "offered_load"),
)
_SUMS_OVER_STATIONS = ("mean_number", "mean_queue", "mean_storage")
_ENDS_SERVICES_EARLY = {"allot", "options", "expires:in_service"}
_ONE = Interval(1, 1)


def check_conservation(source, model, answers, counts):
    """The problems among `answers`. `source` says in reports where they came from."""
    problems = [*_out_of_range(source, answers), *_percentiles_out_of_order(source, answers)]
    intervals = {key: interval(key, answer) for key, answer in answers.items()}
    for name, key, other_side in _equations(model, intervals):
        if intervals[key] is None or other_side is None:
            counts[f"skipped: conservation equations that lack a figure ({source})"] += 1
            continue
        counts[f"compared: conservation equations ({source})"] += 1
        if not intervals[key].overlaps(other_side):
            detail = f"{describe(answers[key])} against {other_side}"
            problems.append(Problem(f"{name} ({source})", key, detail))
    return problems


def _out_of_range(source, answers):
    for key, answer in answers.items():
        kind = MEASURES.get(key.measure.partition("(")[0])
        most = 1 if kind and kind.dimension == "share" else math.inf
        numbers = [x for x in (0, answer.low, answer.value, answer.high, most) if x is not None]
        if numbers != sorted(numbers) or any(map(math.isnan, numbers)):
            yield Problem(f"range ({source})", key, describe(answer))


def _percentiles_out_of_order(source, answers):
    low, high = PERCENTILES
    for key, lower in answers.items():
        if key.measure.endswith(low) and lower.value is not None:
            upper = answers[key._replace(measure=key.measure.replace(low, high))]
            if upper.value is not None and lower.value > upper.value * (1 + RELATIVE_TOLERANCE):
                detail = f"{describe(lower)} is above {describe(upper)}"
                yield Problem(f"order of percentiles ({source})", key, detail)


def _equations(model, intervals):
    """Triples of a name, a figure, and the interval that the other figures imply for it."""
    for key in intervals:
        if not key.in_window:
            yield from _sums(model, intervals, key)
            if model.horizon is None:
                yield from _steady_state_equations(model, intervals, key)


def _sums(model, intervals, key):
    if key.measure in _SUMS_OVER_CLASSES and key.task_class is None:
        parts = [key._replace(task_class=tasks.name) for tasks in model.classes]
        if parts := [intervals[part] for part in parts if part in intervals]:
            yield "sum over classes", key, _sum(parts)
    # In a message net, storage is also reported by node.
    is_by_node = model.net and key.measure == "mean_storage"
    if key.measure in _SUMS_OVER_STATIONS and key.station is None and not is_by_node:
        parts = [key._replace(station=station.name) for station in model.stations]
        if parts := [intervals[part] for part in parts if part in intervals]:
            yield "sum over stations", key, _sum(parts)


def _steady_state_equations(model, intervals, key):
    def figure(measure):
        return intervals.get(Key(measure, key.station, key.task_class))

    features = features_of(model)
    if key.measure in ("mean_number", "mean_queue"):
        admitted = _complement(figure("blocking"))
        if admitted and key.station is None and "network" in features:
            admitted = Interval(admitted.low, 1)  # a task that is dropped later was admitted
        mean_time = "mean_response" if key.measure == "mean_number" else "mean_wait"
        time = figure(mean_time)
        if time and time.high < math.inf and _has_starved_class(model, intervals, key):
            time = None
        yield "Little's law", key, _product(_product(figure("arrival_rate"), admitted), time)
    is_stable = figure("mean_number") and figure("mean_number").high < math.inf
    if key.measure == "throughput" and is_stable and not features & _ENDS_SERVICES_EARLY:
        served = _complement(_sum([figure("blocking"), figure("abandonment")]))
        yield "flow balance", key, _product(figure("arrival_rate"), served)
    if key.measure == "idle_probability":
        not_idle = _sum([figure("number_equals(1)"), figure("number_over(1)")])
        yield "total probability", key, _complement(not_idle)
    if key.measure == "mean_number" and key.station is None and key.task_class in model.class_index:
        tasks = model.classes[model.class_index[key.task_class]]
        if tasks.population and not tasks.retry:
            thinking = _product(figure("arrival_rate"), Interval(*[tasks.think.mean] * 2))
            yield "population", key, _difference(Interval(*[tasks.population] * 2), thinking)


def _has_starved_class(model, intervals, key):
    """Tasks that never leave count in the number present, but are no share of the arrivals."""
    if key.task_class is not None:
        return False
    for tasks in model.classes:
        time = intervals.get(Key("mean_response", key.station, tasks.name))
        # Under lcfs the starting order can decide which class is starved, so none has a value.
        returns_at_once = tasks.think and tasks.think.mean == 0
        if time is None and returns_at_once and "discipline:lcfs" in features_of(model):
            return True
        if time and time.low == math.inf:
            return True
    return False


# Interval arithmetic on numbers that are not negative. None stands for an unknown number.


def _sum(parts):
    if None in parts:
        return None
    return Interval(sum(part.low for part in parts), sum(part.high for part in parts))


def _difference(one, other):
    return other and Interval(one.low - other.high, one.high - other.low)


def _complement(probability):
    return _difference(_ONE, probability)


def _product(one, other):
    if one is None or other is None:
        return None
    if math.inf in (one.high, other.high) and min(one.low, other.low) <= 0:
        return None  # infinity times zero
    return Interval(max(one.low, 0) * max(other.low, 0), one.high * other.high)
