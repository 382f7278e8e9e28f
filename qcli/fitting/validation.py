"""Validating a fitted model: comparing its waits and losses with those observed in the log.

If they differ, a warning names the likely cause. The thresholds for that are heuristics.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.selector import solve
from qcli.fitting.estimation.estimates import LogEstimates
from qcli.fitting.formatting import format_duration, format_number
from qcli.measures.query import Answer, Query
from qcli.measures.result import Row, Run
from qcli.model.core import Model
from qcli.model.measure_registry import parse_measure
from qcli.model.scaling import scaled
from qcli.numerics.arrays import Bools, Floats
from qcli.numerics.bisection import first_true
from qcli.simulation.settings import DEFAULT_PRECISION, Settings
from qcli.tables.arrays import drop_nan, time_resolution
from qcli.tables.log.outcomes import TaskOutcome
from qcli.tables.log.tasks import TaskLog
from qcli.text import shell
from qcli.text.wording import quoted

_SIMULATED_TASKS = 400_000
_TIME_LIMIT = 20.0
_BATCHES = 20
MISMATCH_THRESHOLD = 0.2  # the relative difference from the log that counts as a mismatch
_MIN_CLASS_SHARE = 0.1  # a class with this fraction of the tasks is also compared separately


@dataclass(frozen=True, slots=True, kw_only=True)
class ComparedRow(Row):
    """A result of the model, with the value of the same measure in the log."""

    log: float
    differs: bool  # by more than 20%, and by more than sampling error and rounding explain


class LogComparison(NamedTuple):
    """The compared rows, the simulation run if one was needed, and the warnings."""

    rows: tuple[ComparedRow, ...]
    run: Run | None
    warnings: list[str]


class _LogStatistic(NamedTuple):
    """The value of a measure in the log."""

    value: float
    standard_error: float
    rounding: float  # a difference this small may be due to rounding, or is negligible


def compare_with_log(
    model: Model, log: TaskLog, estimates: LogEstimates, settings: Settings
) -> LogComparison:
    """Solve or simulate the model for the measures that the log has, and compare the values."""
    if settings.progress:
        settings.progress("Checking the model against the log", 0.95)
    in_log = _log_statistics(model, log, estimates)
    overload = _overload_warning(model)
    answers, run = _evaluate(model, list(in_log), settings) if in_log else ({}, None)
    rows = tuple(
        ComparedRow.of(
            model,
            query,
            answers[query],
            log=observed.value,
            differs=_differs(answers[query], observed),
        )
        for query, observed in in_log.items()
    )
    warnings = [overload] if overload else _mismatch_warnings(rows, model, log, estimates, settings)
    return LogComparison(rows, run, warnings)


def _log_statistics(
    model: Model, log: TaskLog, estimates: LogEstimates
) -> dict[Query, _LogStatistic]:
    """Compute the log's waits, abandonment and blocking, overall and for each large class."""
    groups: dict[str | None, Bools] = {None: np.ones(len(log.outcome), bool)}
    for code, tasks in enumerate(estimates.classes):
        if (
            _MIN_CLASS_SHARE <= tasks.tasks / len(log.outcome) < 1
            and tasks.name in model.class_index
        ):
            groups[tasks.name] = estimates.assignment.codes == code
    ended = log.outcome != TaskOutcome.UNKNOWN
    half_step = time_resolution(drop_nan(log.wait)) / 2
    wait_tolerance = max(half_step, 0.005 * min(tasks.service.mean for tasks in estimates.classes))
    found = {}
    for name, rows in groups.items():
        waits = drop_nan(log.wait[rows])
        samples = {"mean_wait": _batch_estimate(waits, np.mean, wait_tolerance)}
        if name is None:
            samples["wait_p95"] = _batch_estimate(
                waits, lambda part: np.quantile(part, 0.95), 2 * wait_tolerance
            )
        for measure, outcome in (
            ("abandonment", TaskOutcome.ABANDONED),
            ("blocking", TaskOutcome.DROPPED),
        ):
            if np.any(log.outcome == outcome):
                samples[measure] = _batch_estimate(
                    1.0 * (log.outcome[rows & ended] == outcome), np.mean, 0.001
                )
        for measure, observed in samples.items():
            if observed:
                found[Query(parse_measure(measure, model.units), None, name)] = observed
    return found


def _batch_estimate(
    values: Floats, statistic: Callable[[Floats], np.floating], rounding: float
) -> _LogStatistic | None:
    """Return a statistic with its standard error, or None if there are too few values.

    Successive waits are correlated, so the standard error comes from the method of batch means.
    """
    if len(values) < 2:
        return None
    parts = [statistic(part) for part in np.array_split(values, min(_BATCHES, len(values)))]
    standard_error = float(np.std(parts, ddof=1)) / math.sqrt(len(parts))
    return _LogStatistic(float(statistic(values)), standard_error, rounding)


def _overload_warning(model: Model) -> str | None:
    """Return a warning if the model is unstable. This needs no waits in the log."""
    station = model.stations[0]
    patient = [tasks for tasks in model.classes if tasks.patience is None]
    load = sum(tasks.arrival_rate * model.service_time(tasks).mean for tasks in patient)
    staff = station.shifts.mean if station.shifts else station.servers
    if load < staff or station.capacity:
        return None
    return (
        f"The model is overloaded: its offered load is {format_number(load, 3)} servers, and it "
        f"has {format_number(staff, 3)}{' on average' if station.shifts else ''}, so its queue "
        "grows without bound. Check the servers and the service times, and set them with "
        "--servers or --service."
    )


def _evaluate(
    model: Model, queries: list[Query], settings: Settings
) -> tuple[dict[Query, Answer], Run | None]:
    """Answer the queries exactly where that is fast, and by simulation otherwise."""
    # Exact results for profiles, or for several classes, can take longer than a short simulation.
    single_server = model.stations[0].servers == 1 and not any(t.patience for t in model.classes)
    quick = not model.profiles and (len(model.classes) == 1 or single_server)
    answers = solve(model, queries, exact_only=True) if quick else {}
    unsolved = [query for query in queries if query not in answers or answers[query].value is None]
    if not unsolved:
        return answers, None
    from qcli.simulation.estimate import estimate

    tasks = settings.tasks or (
        _SIMULATED_TASKS if settings.precision == DEFAULT_PRECISION else None
    )
    limit = settings.time_limit or _TIME_LIMIT
    simulated = estimate(model, unsolved, replace(settings, tasks=tasks, time_limit=limit))
    return answers | simulated.answers, simulated.run


def _differs(answer: Answer, observed: _LogStatistic) -> bool:
    """Whether the model's value differs from the log's both materially and significantly."""
    if answer.value is None or math.isinf(answer.value):
        return answer.value is not None
    half_width = 0.0 if answer.high is None else answer.high - answer.value
    # A log with low waits also underestimates their variance, so scale up to the model's value.
    noise = observed.standard_error * (
        min(max(answer.value / observed.value, 1), 1.5) if observed.value else 1
    )
    tolerance = math.hypot(3 * noise + observed.rounding, half_width)
    return abs(answer.value - observed.value) > max(MISMATCH_THRESHOLD * observed.value, tolerance)


def _mismatch_warnings(
    rows: tuple[ComparedRow, ...],
    model: Model,
    log: TaskLog,
    estimates: LogEstimates,
    settings: Settings,
) -> list[str]:
    """Return a warning with the likely cause, if the model differs from the log."""
    differing = [row for row in rows if row.differs]
    if not differing:
        return []
    overall = [row for row in differing if row.task_class is None]
    reported = [row for row in overall if row.measure != "wait_p95"] or overall or differing[:2]
    availability = estimates.station.servers.availability
    model_is_lower = reported[0].value is not None and reported[0].value < reported[0].log
    served_waits = np.append(drop_nan(log.wait[log.outcome == TaskOutcome.SERVED]), 0.0)
    advice = "Do not staff on this model until the difference is explained."
    if not overall:
        cause = "The classes may have different priorities in reality, or separate servers."
    elif model_is_lower and np.mean(served_waits <= 2 * time_resolution(served_waits)) < 0.1:
        cause = (
            "Hardly any task starts at once, so the log's waits seem to include a delay other than "
            "queueing, such as a menu, ringing or triage. The model has only the wait for a server."
        )
    elif model_is_lower and availability is not None and availability < 0.95:
        cause = (
            f"While tasks waited, only {availability:.0%} of the servers were serving: "
            "wrap-up, breaks or separate teams could explain that."
        )
        if availability > 0.5:
            advice = _pace_advice(model, rows, settings) or advice
    elif model_is_lower:
        cause = "The log may have delays other than queueing, or bursts that the model lacks."
    else:
        cause = "There may have been more servers, or they may have worked faster under pressure."
    differences = "; ".join(map(_describe_difference, reported))
    return [f"The model does not match the log: {differences}. {cause} {advice}"]


def _pace_advice(model: Model, rows: tuple[ComparedRow, ...], settings: Settings) -> str | None:
    """Suggest the slower `pace` at which the model has the log's mean wait.

    Returns None unless the other measures then come close to the log's too.
    """
    overall = {row.measure: row for row in rows if row.task_class is None}
    queries = {name: Query(parse_measure(name, model.units)) for name in overall}
    if "mean_wait" not in overall:
        return None
    target = overall["mean_wait"].log
    asked, quiet = list(queries.values()), replace(settings, progress=None)
    tried: dict[int, dict[str, float]] = {}  # by pace, in percent

    def is_fast_enough(pace: int) -> bool:
        slower = scaled(model, 1.0, pace / 100)
        answers = {} if _overload_warning(slower) else _evaluate(slower, asked, quiet)[0]
        values = {name: answers[q].value if answers else None for name, q in queries.items()}
        tried[pace] = {name: math.inf if v is None else v for name, v in values.items()}
        return tried[pace]["mean_wait"] <= target

    first_true(is_fast_enough, 51, 100)  # tries the paces on both sides of the target
    pace = min(tried, key=lambda pace: abs(tried[pace]["mean_wait"] - target))
    errors = {
        name: abs(tried[pace][name] - row.log) / (row.log or 1) for name, row in overall.items()
    }
    if errors["mean_wait"] > MISMATCH_THRESHOLD or max(errors.values()) > 2 * MISMATCH_THRESHOLD:
        return None
    abandonment = tried[pace].get("abandonment")
    check = ""
    if abandonment is not None:
        check = f", and abandonment of {format_number(100 * abandonment, 3)}%"
    suggested = shell.flag("--set", f"pace={pace / 100:g}")
    return (
        f"To allow for it, add {suggested} to the other commands: "
        f"the model then has the log's mean wait{check}."
    )


def _describe_difference(row: ComparedRow) -> str:
    def shown(value: float | None) -> str:
        if value is None:
            return "unbounded"
        return format_duration(value) if row.unit else f"{format_number(100 * value, 3)}%"

    whose = f" of {quoted(row.task_class)}" if row.task_class else ""
    measure = row.measure.replace("mean_wait", "the mean wait")
    return f"{measure}{whose} is {shown(row.value)} in the model and {shown(row.log)} in the log"
